"""Equations with jumps alone, against their master equations."""

import _thread
import signal
import threading

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.linalg import expm

import kst

UP_AND_DOWN = np.array([[1.0], [-1.0]])


def still(*events, **options):
    return kst.SDE(
        lambda y, t: 0 * y, lambda y, t: 0 * y, noise="diagonal", events=events, **options
    )


def reactions(rates, changes, **options):
    return kst.Event(
        "reaction", rate=rates, then=lambda y, t, fired: y + fired @ changes, **options
    )


def queue(*others, unit=1.0, **options):
    """Arrivals at the rate 6, each of which leaves at the rate 2."""
    return still(
        reactions(lambda y, t: np.array([6, 2 * y[0]]) / unit, UP_AND_DOWN), *others, **options
    )


def p_value(sample, chances):
    counts = np.bincount(np.asarray(sample, int).ravel(), minlength=len(chances))
    expected = chances * counts.sum()
    is_common = expected > 10
    pooled = (np.append(x[is_common], x[~is_common].sum()) for x in (counts, expected))
    return stats.chisquare(*pooled, sum_check=False).pvalue


def generator(births, deaths):
    moves = np.diag(births[:-1], 1) + np.diag(deaths[1:], -1)
    return moves - np.diag(moves.sum(axis=1))


@pytest.mark.parametrize(("unit", "start"), [(1, 0), (1e-9, 0), (1e7, 0), (1, 1.7e9)])
def test_a_queue_has_its_law_in_any_unit_of_time(unit, start):
    ds = kst.solve(
        queue(unit=unit), [0.0], start + unit * np.array([0, 0.3, 2]), paths=40_000, seed=1
    )
    assert ds.scheme_reason == "jumps alone, exactly"
    for k, t in (1, 0.3), (2, 2):
        assert p_value(ds.y[:, k], stats.poisson.pmf(np.arange(40), 3 * -np.expm1(-2 * t))) > 1e-3


@pytest.mark.parametrize("as_units", [True, False])
def test_pairs_that_annihilate_follow_the_master_equation(as_units):
    n, rates = np.arange(60.0), [lambda y, t: 9 + 0 * y[0], lambda y, t: 0.2 * y[0] * (y[0] - 1)]
    moves = np.diag(np.full(59, 9.0), 1) + np.diag(0.2 * n[2:] * n[1:-1], -2)
    chances = expm(1.5 * (moves - np.diag(moves.sum(axis=1))))[0]
    events = [
        kst.Event("made", rate=rates[0], then=lambda y, t: y + 1),
        kst.Event("lost", rate=rates[1], then=lambda y, t: y - 2),
    ]
    together = reactions(lambda y, t: np.array([f(y, t) for f in rates]), np.array([[1], [-2.0]]))
    ds = kst.solve(
        still(together) if as_units else still(*events), [0.0], [0, 1.5], paths=40_000, seed=2
    )
    assert p_value(ds.y[:, -1], chances) > 1e-3


@pytest.mark.parametrize("n", [10, 75])
def test_a_chain_of_many_reactions_has_poisson_numbers(n):
    """Molecules enter at one end, move along, and may decay anywhere."""
    moves, decays = np.linspace(20, 40, n), np.linspace(0.1, 0.5, n)
    changes = np.vstack([np.eye(n)[:1], (np.eye(n, k=1) - np.eye(n))[:-1], -np.eye(n)])
    chain = reactions(lambda y, t: np.concatenate([[30.0], (moves * y)[:-1], decays * y]), changes)
    ds = kst.solve(still(chain), np.zeros(n), [0, 1], paths=3000, seed=3)
    drift = np.diag(moves[:-1], -1) - np.diag(np.append(moves[:-1], 0) + decays)
    means = np.linalg.solve(drift, (expm(drift) - np.eye(n))[:, 0] * 30)
    for k in 0, 7, 9:
        assert p_value(ds.y[:, -1, k], stats.poisson.pmf(np.arange(90), means[k])) > 1e-3
    assert_array_equal(ds.reaction_count[:, -1].values @ changes, ds.y[:, -1])


def test_a_path_is_the_same_with_any_times_paths_and_backend():
    dose = kst.Event("dose", at=[0.5, 1.1], then=lambda y, t, rng: y + rng.poisson(3))
    flush = kst.Event("flush", when=lambda y, t: 7 - y[0], then=lambda y, t: 0 * y, keep=9)
    options = {"seed": 4, "observe": {"area": kst.Running("sum", lambda y, t: y[0] ** 2)}}
    sde = queue(dose, flush)
    whole = kst.solve(sde, [0.0], [0, 3], paths=40, **options)
    assert whole.flush_count.max() > 0
    for more in {"dt": 0.07}, {"chunks": 7}, {"backend": "python"}, {"scheme": "heun"}:
        other = kst.solve(sde, [0.0], [0, 0.5, 1.3, 3], paths=40, **options, **more)
        xr.testing.assert_allclose(whole, other.isel(time=[0, -1]), rtol=1e-9)
    xr.testing.assert_equal(kst.solve(sde, [0.0], [0, 3], **options), whole.isel(path=[0]))


def test_a_first_passage_and_running_values_are_exact():
    n = np.arange(6.0)
    inside = generator(np.full(6, 6.0), 2 * n) - np.diag(6.0 * (n == 5))
    observe = {
        "area": kst.Running("sum", lambda y, t: y[0]),
        "top": kst.Running("max", lambda y, t: y[0]),
    }
    ds = kst.solve(
        queue(), [0.0], [0, 200], stop=lambda y, t: 6 - y[0], observe=observe, save_noise=True,
        paths=40_000, seed=5,
    ).isel(time=-1)  # fmt: skip
    assert (ds.y == 6).all() and (ds.top == 6).all()
    time, area = np.linalg.solve(-inside, np.column_stack([1 + 0 * n, n]))[0]
    for sample, mean in (ds.stop_time, time), (ds.area, area), (ds.W**2, time):
        assert abs(sample.mean() - mean) < 3.5 * sample.std() / 200


def test_a_level_that_starts_below_zero_stops_at_once():
    ds = kst.solve(queue(), [8.0], [0, 1], stop=lambda y, t: 6 - y[0], paths=5, seed=1)
    assert (ds.stop_time == 0).all() and (ds.y == 8).all()


def test_a_step_may_hold_any_number_of_jumps():
    births = still(kst.Event("birth", rate=lambda y, t: y, then=lambda y, t: y + 1))
    ds = kst.solve(births, 1000.0, [0, 7.5], paths=4, seed=1)
    assert not ds.status.any() and ds.birth_count[:, -1].min() > 1.5e6
    assert_allclose(ds.y[:, -1], 1000 * np.exp(7.5), rtol=4 / 1000**0.5)


@pytest.mark.parametrize(
    ("rate", "message"), [(lambda y, t: y * y, "exploded"), (lambda y, t: 3.5 - y, "negative")]
)
def test_rates_that_explode_or_turn_negative_fail_with_the_cause(rate, message):
    sde = still(kst.Event("birth", rate=rate, then=lambda y, t: y + 1))
    with pytest.warns(kst.AccuracyWarning, match=f"3 of 3 paths failed.*{message}"):
        assert kst.solve(sde, 1.0, [0, 99], paths=3, seed=1).y[:, -1].isnull().all()


def test_a_rate_that_reads_the_time_takes_ordinary_steps():
    sde = still(kst.Event("call", rate=lambda y, t: 3 * t * t, then=lambda y, t: y + 1))
    ds = kst.solve(sde, 0.0, [0, 2], paths=20_000, seed=1)
    assert abs(ds.y[:, -1].mean() - 8) < 0.1


def test_a_running_value_that_reads_the_time_gets_its_steps():
    observe = {"sum": kst.Running("sum", lambda y, t: t**4)}
    ds = kst.solve(still(kst.Event("rare", rate=1e-9)), 0.0, [0, 1], observe=observe, seed=1)
    assert_allclose(ds["sum"][0, -1], 0.2, rtol=0.02)


def test_a_long_step_can_be_interrupted():
    sde = still(kst.Event("tick", rate=1.0))
    kst.solve(sde, 0.0, [0, 1e6], seed=1)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        kst.solve(sde, 0.0, [0, 5e10], seed=1, progress=False)


def test_a_high_rate_that_falls_is_no_explosion():
    decay = still(kst.Event("decay", rate=lambda y, t: y, then=lambda y, t: y - 1))
    assert kst.solve(decay, 3e6, [0, 1e6], seed=1).y[0, -1] == 0
