"""Events at levels, on dates and at random."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.stats import kstest
from test_walls import STOCK, assert_mean

import kst
import models
from standard import slope, untraceable

STILL = (lambda y, t: 0 * y), (lambda y, t: 0.0)
RESET = {"when": lambda v, t: 1 - v, "then": lambda v, t: 0.0}


def with_events(sde, *events):
    return kst.SDE(sde.drift, sde.diffusion, noise=sde.noise, events=events)


@pytest.mark.parametrize("n", [1, 3, 50])
def test_the_intervals_of_a_perfect_integrator(n):
    spike = kst.Event(
        "spike", when=lambda v, t: 1 - v, then=lambda v, t, fired: np.where(fired, 0, v), keep=300
    )
    sde = kst.SDE(lambda v, t: 1 + 0 * v, lambda v, t: 0.5, noise="diagonal", events=[spike])
    result = kst.solve(sde, np.zeros(n), [0, 200], dt=0.05, paths=900 // n, seed=1)
    intervals = np.diff(result.spike_time[..., :150]).ravel()
    assert result.backend == "compiled"
    assert abs(intervals.mean() - 1) < 0.005 and abs(intervals.var() - 0.25) < 0.006
    assert_array_equal(result.spike_time.notnull().sum("spike_firing"), result.spike_count[:, -1])


def normal_jump(S, t, rng):
    return S * np.exp(rng.normal(-0.1, 0.15))


def double_exponential_jump(S, t, rng):
    return S * np.exp(rng.exponential(0.1) if rng.uniform() < 0.4 else -rng.exponential(0.2))


JUMPS = {
    normal_jump: lambda u: np.exp(-0.1j * u - (0.15 * u) ** 2 / 2),
    double_exponential_jump: lambda u: 0.4 / (1 - 0.1j * u) + 0.6 / (1 + 0.2j * u),
}


@pytest.mark.parametrize("jump", JUMPS)
@pytest.mark.parametrize(("rate", "dt"), [(1, 1 / 16), (8, 1 / 2)])
@pytest.mark.thinned(3)
def test_mertons_and_kous_prices(jump, rate, dt):
    def transform(u):
        return np.exp(0.005j * u - (0.3 * u) ** 2 / 2 + rate * (JUMPS[jump](u) - 1))

    sde = with_events(STOCK, kst.Event("jump", rate=rate, then=jump))
    end = kst.solve(sde, 100.0, [0, 1], dt=dt, paths=400_000, seed=1).isel(time=-1)
    assert_mean((end.y[:, 0] - 100).clip(0), models.call_price(transform))
    assert_mean(end.jump_count, rate)


def test_bates_price():
    def jump(y, t, rng):
        y[0] = normal_jump(y[0], t, rng)
        return y

    result = models.heston(events=[kst.Event("jump", rate=2, then=jump)]).solve(paths=200_000)
    price = models.call_price(
        lambda u: models.heston_transform(u) * np.exp(2 * (JUMPS[normal_jump](u) - 1))
    )
    assert result.backend == "compiled"
    assert_mean((result.y[:, -1, 0] - 100).clip(0), price, bias=0.01)


def test_a_birth_process_and_a_rate_that_grows_within_the_step():
    birth = kst.Event("birth", rate=lambda y, t: y, then=lambda y, t: y + 1)
    clock = kst.Event("tick", rate=lambda y, t: 2 * t, keep=30)
    result = kst.solve(kst.SDE(*STILL, events=[birth, clock]), 3.0, [0, 2], paths=50_000, seed=1)
    assert_mean(result.y[:, -1, 0], 3 * np.exp(2))
    assert (
        kstest(result.tick_time.values[result.tick_time.notnull()] ** 2 / 4, "uniform").pvalue
        > 0.01
    )


def test_a_set_of_reactions():
    react = kst.Event(
        "react", rate=lambda y, t: np.array([10, y]), then=lambda y, t, fired: y + fired @ [1, -1]
    )
    end = kst.solve(kst.SDE(*STILL, events=[react]), 0.0, [0, 10], dt=1, paths=20_000, seed=1).isel(
        time=-1
    )
    assert_allclose([end.y.mean(), end.y.var()], 10, rtol=0.04)
    assert_array_equal(end.y[:, 0], end.react_count.values @ [1, -1])


@pytest.mark.parametrize("backend", ["compiled", "python"])
def test_doses_off_the_grid(backend):
    dates = np.array([0, 0.013, 0.017, 0.1 + 0.2, 0.777, 1, 2])
    dose = kst.Event("dose", at=dates, then=lambda y, t: y + 1 + t, keep=6)
    sde = kst.SDE(lambda y, t: -y, lambda y, t: 0, events=[dose])
    result = kst.solve(sde, 0.0, [0, 0.3, 1], dt=0.02, backend=backend).isel(path=0)
    exact = [sum((1 + s) * np.exp(s - t) for s in dates if s < t + 1e-9) for t in (0, 0.3, 1)]
    assert_allclose(result.y[:, 0], exact, rtol=1e-6)
    assert_allclose(result.dose_time, dates[:6])
    assert result.dose_count.values.tolist() == [1, 4, 6] and result.dose_y[0, 0] == 0


@pytest.mark.parametrize(("at", "price"), [(np.arange(1, 13) / 12, 11.646), (None, 9.393)])
def test_a_barrier_watched_monthly_or_always(at, price):
    sde = with_events(STOCK, kst.Event("out", when=lambda S, t: S - 90, at=at, then="stop"))
    result = kst.solve(sde, 100.0, [0, 1], dt=0.05, paths=500_000, seed=1)
    assert_mean(
        np.exp(-0.05) * (result.y[:, -1, 0] - 100).clip(0) * (result.status == 0), price, 0.02
    )
    assert_array_equal(result.out_count[:, -1], result.status)


def test_a_bouncing_ball():
    bounce = kst.Event("bounce", when=lambda y, t: y[0], then=lambda y, t: y * [1, -0.8], keep=3)
    sde = kst.SDE(
        lambda y, t: np.array([y[1], -2]), lambda y, t: 0, noise="diagonal", events=[bounce]
    )
    assert_allclose(
        kst.solve(sde, [1, 0], [0, 4], dt=0.003).bounce_time[0], [1, 2.6, 3.88], atol=1e-4
    )


def test_events_at_one_time_act_in_order_and_set_off_others():
    events = [
        kst.Event("high", when=lambda y, t: 5 - y, then=lambda y, t: y - 100),
        kst.Event("add", at=[0.5], then=lambda y, t: y + 2),
        kst.Event("double", at=[0.5], then=lambda y, t: 2 * y),
    ]
    result = kst.solve(kst.SDE(*STILL, events=events), 1.0, [0, 1], stop=lambda y, t: y + 50)
    assert (result.y[0, -1, 0], result.stop_time[0], result.high_count[0, -1]) == (-94, 0.5, 1)


def test_stop_is_an_event():
    options = {"y0": 100.0, "times": [0, 1], "dt": 0.1, "paths": 50, "seed": 1, "save_noise": True}
    event = kst.solve(
        with_events(STOCK, kst.Event("out", when=lambda S, t: S - 90, then="stop")), **options
    )
    xr.testing.assert_equal(
        event.drop_vars("out_count"), kst.solve(STOCK, stop=lambda S, t: S - 90, **options)
    )


def everything(drift=lambda y, t: np.array([1.5 - y[0], np.sin(y[0]) - y[1]]), **options):
    events = [
        kst.Event(
            "spike", when=lambda y, t: 1 - y[0], then=lambda y, t: y * np.array([0, 1]), keep=40
        ),
        kst.Event(
            "kick",
            rate=lambda y, t, k: k + y[1] ** 2,
            then=lambda y, t, rng: y + rng.normal(0, 0.2, 2),
        ),
        kst.Event("dose", at=[0.33, 1], then=lambda y, t: y + 0.1),
    ]
    sde = kst.SDE(
        drift,
        lambda y, t: 0.4 * np.array([[1 + 0 * y[0], y[1]], [np.cos(y[0]), 1 + 0 * y[0]]]),
        bounds=(np.array([-0.1, -0.3]), None),
        reflection="noise",
        events=events,
        params={"k": xr.DataArray([1.0, 4.0], dims="k")},
        vectorized=True,
    )
    observe = {"top": kst.Running("max", lambda y, t: y[1]), "now": lambda y, t: y[0] * t}
    usual = {"dt": 0.1, "paths": 11, "seed": 1, "save_noise": True, "q": 2, "observe": observe}
    return kst.solve(sde, [0.5, 0.0], [0, 1, 2], stop=lambda y, t: 1.2 - y[1], **usual | options)


@pytest.mark.filterwarnings("ignore:.*too long", "ignore:.*Zarr format 3")
@pytest.mark.parametrize("scheme", ["euler", "srk-1.0", "guarded-1.5"])
@pytest.mark.slow
def test_everything_at_once_is_the_same_in_every_backend(scheme, tmp_path):
    compiled = everything(scheme=scheme, backend="compiled")
    assert (
        compiled.spike_count.max() > 1 and compiled.kick_count.max() > 5 and compiled.status.any()
    )
    xr.testing.assert_allclose(
        everything(scheme=scheme, backend="python", paths=4),
        compiled.isel(path=range(4)),
        atol=1e-8,
    )
    xr.testing.assert_identical(
        everything(scheme=scheme, chunks={"path": 5, "k": 1}).compute(), compiled
    )
    if scheme != "guarded-1.5":
        batched = everything(
            untraceable(lambda y, t: np.array([1.5 - y[0], np.sin(y[0]) - y[1]])), scheme=scheme
        )
        assert batched.backend == "batched"
        xr.testing.assert_allclose(batched, compiled, atol=1e-6)
    compiled.to_netcdf(tmp_path / "a.nc")
    compiled.to_zarr(tmp_path / "a.zarr")
    for name in "a.nc", "a.zarr":
        xr.testing.assert_identical(xr.load_dataset(tmp_path / name), compiled)
    assert (
        len(compiled.isel(k=0).kst.raster().lines[0].get_xdata())
        == compiled.spike_count[0, :, -1].sum()
    )
    assert len(compiled.isel(k=0).kst.paths(0, count=2).lines) > 2


def test_an_event_changes_neither_w_nor_the_times_of_poisson_firings():
    sde = with_events(STOCK, kst.Event("jump", rate=3, then=normal_jump, keep=20))
    options = {"y0": 100.0, "times": [0, 1], "paths": 9, "seed": 1, "save_noise": True}
    coarse, fine = (kst.solve(sde, dt=dt, **options) for dt in (0.25, 0.01))
    assert_array_equal(coarse.W, kst.solve(STOCK, dt=0.25, **options).W)
    assert_allclose(coarse.jump_time, fine.jump_time)


def test_jumps_that_commute_with_the_noise_keep_the_strong_order():
    sde = with_events(STOCK, kst.Event("jump", rate=3, then=lambda S, t: 0.9 * S))

    def error(steps):
        end = kst.solve(
            sde, 1.0, [0, 1], dt=1 / steps, scheme="taylor-2.0", paths=2000, seed=1, save_noise=True
        ).isel(time=-1)
        exact = np.exp(0.005 + 0.3 * end.W[:, 0]) * 0.9**end.jump_count
        return float(((end.y[:, 0] - exact) ** 2).mean()) ** 0.5

    assert slope([error(steps) for steps in (16, 32, 64, 128)]) > 1.85


def test_a_network_is_the_same_compiled_and_not():
    model = models.neurons(60, kick=0.05)._replace(end=2)
    compiled, plain = (model.solve(paths=3, backend=x) for x in ("compiled", "python"))
    assert compiled.spike_count.max() >= 3
    xr.testing.assert_allclose(compiled, plain, atol=1e-8)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (kst.Event("e", rate=lambda y, t: 0.5 - t), "`rate` turned negative"),
        (kst.Event("e", rate=lambda y, t: np.where(t > 0.5, np.inf, 1)), "`rate` turned"),
        (kst.Event("e", rate=1e9), "without end"),
        (kst.Event("e", when=lambda y, t: 0.2 - y, then=lambda y, t: y - 1e-9), "without end"),
    ],
)
def test_trouble_fails_the_path_with_a_message(event, message):
    sde = kst.SDE(lambda y, t: 1.0, lambda y, t: 0.0, events=[event])
    with pytest.warns(kst.AccuracyWarning, match=message):
        assert (
            kst.solve(sde, 0.0, [0, 1], dt=0.1, paths=3, scheme="euler", seed=1).status == 2
        ).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"when": lambda y, t: -y, "then": lambda y, t: y}, "starts at or below zero"),
        ({"when": lambda y, t: 1 - y}, "Running"),
        ({"rate": 99, "keep": 2}, "keep="),
    ],
)
def test_warnings(options, message):
    sde = kst.SDE(lambda y, t: 1.0, lambda y, t: 0.5, events=[kst.Event("e", **options)])
    with pytest.warns(kst.AccuracyWarning, match=message):
        kst.solve(sde, 0.0, [0, 1], dt=0.1, scheme="euler", seed=1)


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (lambda: [kst.Event("e")], {}, "no trigger"),
        (lambda: [kst.Event("e", rate=-1)], {}, "not negative"),
        (lambda: [kst.Event("e", at=[1], then="halt")], {}, '"stop" or None'),
        (lambda: [kst.Event("e", when=lambda y, t: y > 1)], {}, "not a boolean"),
        (lambda: [kst.Event("e", at=[1], then=lambda y, t: None)], {}, "returned None"),
        (
            lambda: [kst.Event("e", at=[1], then=lambda y, t: np.ones(2))],
            {},
            "e.then` must return shape",
        ),
        (lambda: [kst.Event("e", at=[1])] * 2, {}, "Two events"),
        (lambda: [kst.Event("e", at=[1])], {"observe": {"e_count": lambda y, t: y}}, "'e_count'"),
        (lambda: [kst.Event("stop", at=[1], keep=1)], {}, "'stop_time'"),
        (list, {"observe": {"time": lambda y, t: y}}, "'time'"),
        (list, {"observe": {"y": lambda y, t: y}}, "'y'"),
        (lambda: [kst.Event("e", **RESET)], {"scheme": "sdeint-euler"}, "whole paths"),
    ],
)
def test_bad_input(events, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kst.solve(kst.SDE(*STILL, events=events()), 0.0, [0, 1], **options)


@pytest.mark.parametrize("form", ["sparse", "dense", "from the left", "uneven", "few targets"])
def test_spikes_go_along_their_own_links(form):
    """The plain backend multiplies with NumPy or SciPy, and compiled code by columns."""
    random, n = np.random.default_rng(3), 60
    weights = random.normal(0, 0.05, (n, n)) * (random.random((n, n)) < 0.5)
    weights[:, ::7] = 0
    links = sparse.csr_array(weights if form == "uneven" else 0.03 * (weights > 0.05))
    kicks = {
        "dense": lambda fired: weights @ fired,
        "from the left": lambda fired: fired.astype(float) @ weights,
        "few targets": lambda fired: (weights[:2] @ fired).sum(),
    }.get(form, lambda fired: links @ fired)
    spike = kst.Event(
        "spike",
        when=lambda v, t: 1 - v,
        then=lambda v, t, fired: np.where(fired, 0, v + kicks(fired)),
    )
    sde = kst.SDE(lambda v, t: 1.5 - v, lambda v, t: 0.3, noise="diagonal", events=[spike])
    compiled, plain = (
        kst.solve(
            sde, np.linspace(0, 0.9, n), [0, 2], dt=0.02, paths=5, seed=1, scheme="euler", backend=x
        )
        for x in ("compiled", "python")
    )
    assert plain.spike_count[:, -1].sum() > 5 * n
    np.testing.assert_allclose(compiled.y, plain.y, atol=1e-7)


@pytest.mark.parametrize("end", [6, 100])
def test_kept_times_are_right_in_law_with_no_options(end):
    """The counts of this neuron are right with steps of any length, but its intervals are not."""
    spike = kst.Event("spike", when=lambda v, t: 1 - v, then=lambda v, t: 0.0, keep=2)
    sde = kst.SDE(lambda v, t: 1.4, lambda v, t: 0.5, events=[spike])
    with pytest.warns(kst.AccuracyWarning, match="only the first 2"):
        times = kst.solve(sde, 0.0, [0, end], paths=20_000, seed=1).spike_time.values
    for waits in times[:, 0], times[:, 1] - times[:, 0]:
        assert_allclose([np.nanmean(waits), np.nanstd(waits)], [1 / 1.4, 0.5 / 1.4**1.5], rtol=0.03)
