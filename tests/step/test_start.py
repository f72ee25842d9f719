"""What fires at the first time: dates, and levels that start at or below zero."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import kst
from standard import untraceable

BACKENDS = ["compiled", "python", "batched"]
DOSE = kst.Event("dose", at=[0, 12, 24], then=lambda c, t: c + 100, keep=3)
SPIKE = {"when": lambda v, t: 1 - v, "then": lambda v, t: 0 * v}


def moving(speed, *events, backend="compiled", noise=0.0, **options):
    def drift(y, t):
        return speed + 0 * y

    drift = untraceable(drift) if backend == "batched" else drift
    options = {"noise": "diagonal", "events": events, "vectorized": backend == "batched", **options}
    return kst.SDE(drift, lambda y, t: noise + 0 * y, **options)


def on(backend):
    return {"backend": "auto" if backend == "batched" else backend, "scheme": "euler", "paths": 3}


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_first_date_at_the_start_is_taken_once(backend):
    sde = moving(-1.0, DOSE, backend=backend)
    observe = {
        "low": kst.Running("min", lambda c, t: c),
        "fixings": kst.Running("sum", lambda c, t: c, at=[0, 12]),
        "twice": lambda c, t: 2 * c,
    }
    found = kst.solve(sde, 0.0, [0, 12, 30], dt=0.5, observe=observe, **on(backend))
    assert found.backend == backend
    last = found.isel(path=-1).squeeze()
    assert_allclose(last.y, [100, 188, 270])
    assert_allclose(last.twice, [200, 376, 540])
    assert_allclose(last.low, [100, 88, 88])
    assert_allclose(last.fixings, [100, 288, 288])
    assert_allclose([last.dose_count, last.dose_time], [[1, 2, 3], [0, 12, 24]])
    assert_allclose(last.dose_y, [0, 88, 176])


@pytest.mark.parametrize("form", [lambda x: x, lambda x: x.y, lambda x: x.y.isel(time=-1)])
def test_an_earlier_result_has_had_the_date_at_its_end(form):
    sde = moving(0.0, kst.Event("dose", at=[12, 24], then=lambda c, t: c + 100))
    observe = {
        "later": kst.Running("sum", lambda c, t: c, at=[12, 24]),
        "since": kst.Running("sum", lambda c, t: c, at=[12, 24], since=12),
    }
    end = kst.solve(sde, form(kst.solve(sde, 0.0, [0, 12])), [12, 30], observe=observe).isel(time=1)
    assert [end.y.item(), end.later.item(), end.since.item()] == [200, 200, 300]


def test_only_the_first_date_counts_and_states_from_another_time_start_afresh():
    sde = moving(0.0, DOSE)
    assert kst.solve(sde, 0.0, [12, 30]).y[0, -1] == 100
    assert kst.solve(sde, kst.solve(sde, 0.0, [0, 30]).y[:, -1], [0, 1]).y[0, -1] == 400


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_stepper_and_a_filter_see_the_start_after_its_events(backend):
    spike = kst.Event("spike", when=lambda c, t: 50 - c, then=lambda c, t: c - 70)
    sde = moving(-1.0, DOSE, spike, backend=backend)
    walk = kst.Stepper(sde, 0.0, dt=0.5, **on(backend))
    assert walk.t == 0 and not walk.status.any()
    assert_allclose([walk.y, walk.advance(5.0)], np.full((2, 3, 1), [[[30]], [[25]]]))

    def density(c, t, seen):
        return -((seen - c) ** 2) / 2

    found = kst.likelihood(sde, 0.0, [0, 5], [31, 27], density, dt=0.5, **on(backend))
    assert_allclose(found.log_likelihood_step, [-0.5, -2])


def test_a_stepper_keeps_the_numbers_of_solve():
    kick = kst.Event("kick", at=[0, 0.5], then=lambda y, t, rng: y + rng.normal())
    jump = kst.Event("jump", rate=3.0, then=lambda y, t: y - 1)
    sde = moving(1.0, kick, jump, kst.Event("spike", **SPIKE), noise=0.5)
    options = {"dt": 0.1, "paths": 40, "seed": 1, "scheme": "euler"}
    whole, walk = kst.solve(sde, 0.9, [0, 1], **options), kst.Stepper(sde, 0.9, **options)
    assert_allclose(np.stack([walk.y, walk.advance(1.0)], axis=1), whole.y, atol=1e-12)


def test_means_and_derivatives_take_the_first_date():
    dose = kst.Event("dose", at=[0, 1], then=lambda c, t, size: c + size)
    sde = kst.SDE(lambda c, t: -c, lambda c, t: 0.1, events=[dose], params={"size": 2.0})
    observe = {"total": kst.Running("sum", lambda c, t: c, at=[0, 2])}
    options = {"dt": 0.01, "paths": 1024, "seed": 1, "wrt": ["size", "y0"], "observe": observe}
    found = kst.expect(sde, 1.0, [0, 2], lambda c, t, total: total, **options)
    by_size, by_start = 1 + np.exp(-1) + np.exp(-2), 1 + np.exp(-2)
    assert_allclose(found.value, [3, 2 * by_size + by_start], atol=2e-3)
    assert_allclose([found.d_size, found.d_y0.squeeze()], [[1, by_size], [1, by_start]], atol=2e-3)


@pytest.mark.parametrize("backend", ["compiled", "python"])
def test_a_dose_at_the_start_comes_back_one_lag_later(backend):
    dose = kst.Event("dose", at=[0], then=lambda y, t: y + 1)
    sde = kst.SDE(lambda y, t, past: -past(0.75), lambda y, t: 0.0, events=[dose])
    assert_allclose(kst.solve(sde, 0.0, [0, 1.5], dt=0.1, backend=backend).y.squeeze(), [1, 0.25])
    assert_allclose(kst.Stepper(sde, 0.0, dt=0.1, backend=backend).advance(1.5), 0.25)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_test_on_the_first_date_may_stop_a_path(backend):
    out = kst.Event("out", when=lambda y, t: y, at=[0, 1], then="stop")
    found = kst.solve(
        moving(-1.0, out, backend=backend), [[-1], [0.5], [3]], [0, 2], dt=0.5, **on(backend)
    )
    assert_allclose(found.stop_time, [0, 1, np.nan])
    assert_allclose(found.y[..., 0], [[-1, -1], [0.5, -0.5], [3, 1]])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("n", [2, 20])
def test_a_neuron_above_its_threshold_fires_at_once(n, backend):
    spike = kst.Event(
        "spike", when=lambda v, t: 1 - v, then=lambda v, t, fired: np.where(fired, 0, v), keep=3
    )
    y0 = np.resize([0.25, 1.05], n)
    found = kst.solve(moving(1.0, spike, backend=backend), y0, [0, 2.5], dt=0.02, **on(backend))
    assert_array_equal(found.spike_count[-1, :, -2:], [[0, 1], [2, 3]])
    assert_allclose(found.spike_time[-1, -2:], [[0.75, 1.75, np.nan], [0, 1, 2]], atol=1e-9)


def test_random_starts_sweeps_and_chunks():
    spike = kst.Event("spike", when=lambda v, t, top: top - v, then=lambda v, t: -9.0)
    top = xr.DataArray([0.0, 1.0], dims="top")
    sde = moving(0.0, spike, params={"top": top})
    found = kst.solve(sde, lambda rng: rng.normal(), [0, 1], paths=20_000, seed=1, chunks=7000)
    assert_allclose(found.spike_count[..., 0].mean("path"), norm.sf(top), atol=0.01)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("then", "at_start", "counts"),
    [
        (lambda v, t: v - 1, None, [1, 1]),
        (lambda v, t: v - 1, False, [0, 0]),
        (lambda v, t: v + 1, True, [1, 1]),
        (None, True, [1, 1]),
        (None, False, [0, 0]),
    ],
)
def test_at_start_settles_it_in_silence(then, at_start, counts, backend):
    event = kst.Event("e", when=lambda v, t: 1 - v, then=then, at_start=at_start)
    found = kst.solve(moving(0.1, event, backend=backend), 1.5, [0, 1], dt=0.1, **on(backend))
    assert_array_equal(found.e_count[-1], counts)


def test_by_default_only_the_units_that_are_lifted_fire():
    event = kst.Event("e", when=lambda v, t: 1 - v, then=lambda v, t, fired: v - fired)
    with pytest.warns(kst.AccuracyWarning, match="at_start"):
        found = kst.solve(moving(0.0, event), [0.5, 1.5, 2.5], [0, 1])
    assert_array_equal(found.y[0], [[0.5, 0.5, 2.5]] * 2)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("n", [1, 20])
@pytest.mark.parametrize(("at_start", "time"), [(None, 0), (True, 0), (False, 2.5)])
def test_a_stop_may_wait(at_start, time, n, backend):
    def when(y, t):
        return 1 - (y - 1.5) ** 2

    sde = moving(1.0, kst.Event("e", when=when, then="stop", at_start=at_start), backend=backend)
    found = kst.solve(sde, np.zeros(n), [0, 4], dt=0.03, **on(backend))
    assert_allclose(found.stop_time, time, atol=1e-3)


def test_the_mean_and_the_slope_of_a_stop_that_waits():
    """The level rises above the path at t=1, and falls to zero at t=2."""
    event = kst.Event(
        "e", when=lambda y, t: y - 100 * ((t < 1) or (t > 2)), then="stop", at_start=False
    )
    sde = kst.SDE(lambda y, t, a: a, lambda y, t: 0.1, events=[event], params={"a": 1.0})
    found = kst.expect(sde, 5.0, [0, 3], dt=0.1, paths=1024, seed=1, wrt=["a"])
    assert_allclose([found.value[-1].item(), found.d_a[-1].item()], [7, 2], atol=0.02)


@pytest.mark.parametrize(
    "options",
    [{"at": [1], "at_start": True}, {"rate": 1, "at_start": False}, {**SPIKE, "at_start": "yes"}],
)
def test_at_start_is_checked(options):
    with pytest.raises((TypeError, ValueError), match="`at_start`"):
        kst.Event("e", **options)
