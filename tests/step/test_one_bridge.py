"""Extremes, crossings and reflections agree on what a path did within a step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import norm

import kst

PATHS = 40_000
LOW, TOP = (kst.Running(how, lambda y, t: y) for how in ("min", "max"))


def walk(**more):
    return kst.SDE(lambda y, t: 0 * y, lambda y, t: 1.0, noise="diagonal", **more)


def end(sde, y0, paths=PATHS, dt=0.25, **options):
    return kst.solve(sde, y0, [0, 1], dt=dt, paths=paths, seed=1, **options).isel(time=-1)


def has_chance(happened, chance):
    error = (chance * (1 - chance) / happened.size) ** 0.5
    assert abs(float(happened.mean()) - chance) <= 3.5 * error


@pytest.mark.parametrize("stop", [lambda y, t: y + 1, lambda y, t: np.exp(y) - np.exp(-1)])
def test_a_minimum_reaches_a_barrier_just_if_the_path_stops(stop):
    ds = end(walk(), 0.0, dt=0.1, stop=stop, observe={"low": LOW})
    assert np.array_equal(ds.low < -1 + 1e-8, ds.status == 1)
    assert_allclose(ds.low[ds.status == 1], ds.y[ds.status == 1, 0], atol=1e-8)
    for depth in 0.5, 0.9:
        has_chance(ds.low < -depth, 2 * norm.cdf(-depth))


@pytest.mark.parametrize("n", [1, 3, 20])
def test_no_maximum_lies_past_a_reset(n):
    def reset(y, t, fired):
        return np.where(fired, -5.0, y)

    sde = walk(events=[kst.Event("spike", when=lambda y, t: 1 - y, then=reset)])
    observe = {"top": TOP, "first": kst.Running("max", lambda y, t: y[0])}
    ds = end(sde, np.zeros(n), PATHS // n, dt=0.1, observe=observe)
    assert max(ds.top.max(), ds.first.max()) < 1 + 1e-8
    assert np.array_equal(ds.top.squeeze() > 1 - 1e-8, ds.spike_count.squeeze() > 0)
    has_chance(ds.top > 0.85, 2 * norm.cdf(-0.85))


def test_many_extremes_heed_one_barrier():
    ds = end(walk(), np.zeros(20), 4000, stop=lambda y, t: y[3] + 1, observe={"low": LOW})
    assert ds.low[:, 3].min() > -1 - 1e-8 > ds.low[:, 4].min()


@pytest.mark.parametrize("n", [1, 20])
def test_a_minimum_is_on_a_wall_as_often_as_the_path_touches_it(n):
    ds = end(walk(bounds=(0, None)), np.full(n, 0.7), PATHS // n, observe={"low": LOW})
    has_chance(ds.low <= 0, 2 * norm.cdf(-0.7))
    has_chance(ds.low < 0.2, 2 * norm.cdf(-0.5))


@pytest.mark.parametrize("level", [0.0, 0.05])
def test_a_wall_behind_a_barrier_pushes_no_path(level):
    ds, free = (end(x, 0.7, stop=lambda y, t: y - level) for x in (walk(bounds=(0, None)), walk()))
    assert_allclose(ds.y[ds.status == 1], level, atol=1e-12)
    assert abs(ds.y.mean() - 0.7) < 0.015  # a martingale
    has_chance(ds.status == 1, 2 * norm.cdf(level - 0.7))
    has_chance(free.status == 1, 2 * norm.cdf(level - 0.7))


def test_a_barrier_behind_a_wall_stops_no_path():
    assert not end(walk(bounds=(0, None)), 0.3, stop=lambda y, t: y + 0.02).status.any()


@pytest.mark.parametrize("gap", [0.0, 0.02])
def test_of_two_levels_the_nearer_comes_first(gap):
    far = kst.Event("far", when=lambda y, t: 1 + gap - y, then="stop")
    ds = end(walk(events=[far]), 0.0, stop=lambda y, t: 1 - y)
    has_chance(ds.status == 1, 2 * norm.cdf(-1))
    assert ds.far_count.sum() == (0 if gap else ds.status.sum())


@pytest.mark.parametrize(
    "stop", [lambda y, t: 1 - y @ y, lambda y, t: (y[0] - 1) ** 2 + y[1] ** 2 - 0.3]
)
def test_a_path_that_stopped_on_a_curved_wall_stays_stopped(stop):
    first = kst.solve(walk(), [0, 0], [-0.5, 0], dt=0.02, stop=stop, paths=20_000, seed=1)
    stopped = first.y[first.status == 1, -1]
    assert len(stopped) > 5000 and max(stop(y, 0) for y in stopped.values) < 1e-9
    assert (kst.solve(walk(), stopped, [0, 1], dt=0.02, stop=stop, seed=2).stop_time == 0).all()


def test_every_backend_draws_the_same_bridge():
    events = [kst.Event("kick", when=lambda y, t: 0.8 - y, then=lambda y, t: 0.5 * y)]
    sde = walk(bounds=(0, None), events=events, vectorized=True)
    options = {"observe": {"low": LOW, "top": TOP}, "stop": lambda y, t: 0.7 - y[0] + t}
    found = [
        end(x, [0.3, 0.4], 30, scheme="euler", backend=backend, **options)
        for x, backend in ((sde, "compiled"), (sde, "python"))
    ]
    for name in "y", "low", "top":
        assert_allclose(found[0][name], found[1][name], atol=1e-12)


# Walls


@pytest.mark.parametrize("n", [32, 34, 200])
def test_a_wall_sees_its_noise_in_a_large_system(n):
    """Each odd state is a reflected walk, whose size its neighbour sets."""
    sde = kst.SDE(
        lambda y, t: 0 * y, lambda y, t: np.sqrt(np.roll(y, 1) * (np.arange(n) % 2)),
        noise="diagonal", bounds=(0, None),
    )  # fmt: skip
    ds = end(sde, np.tile([1.0, 0.0], n // 2), 2 * PATHS // n, dt=0.05, scheme="euler")
    assert abs(ds.y[:, 1::2].mean() - (2 / np.pi) ** 0.5) < 0.01


def test_a_wall_moves_a_free_state_only_if_asked():
    def means(**reflection):
        sde = walk(correlation=[[1, 0.8], [0.8, 1]], bounds={0: (0, None)}, **reflection)
        return end(sde, [0, 0], dt=0.05).y.mean("path")

    push = (2 / np.pi) ** 0.5
    assert means().equals(means(reflection="normal"))
    assert_allclose(means(reflection="noise"), [push, 0.8 * push], atol=0.02)
    assert_allclose(means(reflection="normal"), [push, 0], atol=0.02)


def test_a_push_that_keeps_a_total_is_silent():
    sde = kst.SDE(lambda y, t: [-y[0], y[0]], lambda y, t: [[1e-9], [-1e-9]], bounds=(0, None))
    ds = end(sde, [1e-10, 9e-9], 100, dt=0.05)
    assert_allclose(ds.y.sum("state"), 9.1e-9)


@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_a_stratonovich_root_leaves_its_zero_as_its_ito_twin_does(unit):
    sde = kst.SDE(
        lambda y, t: -0.15 * unit - y, lambda y, t: np.sqrt(unit * y), bounds=(0, None),
        calculus="stratonovich",
    )  # fmt: skip
    found = kst.expect(sde, 0.1 * unit, [0, 1], atol=0.003 * unit, seed=1)
    assert abs(found.value[-1] / unit - 0.1) < 0.003
    assert abs(end(sde, 0.1 * unit, dt=1 / 512).y.mean() / unit - 0.1) < 0.005
    with pytest.warns(kst.AccuracyWarning, match='zero of a root.*"euler"'):
        end(sde, 0.1 * unit, 1000, dt=1 / 512, scheme="heun")


# Running values that begin later

CLOCK = kst.SDE(lambda y, t: 1.0, lambda y, t: 0.0)


@pytest.mark.parametrize("backend", ["compiled", "python"])
def test_a_running_value_since_some_time(backend):
    nan, dates = np.nan, [0, 0.3, 0.6, 1]
    expected = {
        ("sum", None, 0.6): [0, 0, 0.32],
        ("mean", None, 0.6): [nan, nan, 0.8],
        ("min", None, 0.5): [nan, 0.5, 0.5],
        ("max", None, -1): [0, 0.5, 1],
        ("max", None, 2): [nan, nan, nan],
        ("mean", "dates", 0): [0, 0.15, 0.475],
        ("sum", "dates", 0.6): [0, 0, 1.6],
    }
    observe = {
        f"x{k}": kst.Running(how, lambda y, t: y, at and dates, since)
        for k, (how, at, since) in enumerate(expected)
    }
    ds = kst.solve(CLOCK, 0.0, [0, 0.5, 1], dt=0.25, observe=observe, backend=backend)
    assert_allclose([ds[name][0] for name in observe], list(expected.values()), atol=1e-12)


def test_a_burn_in_with_a_tolerance():
    sde = kst.SDE(lambda y, t: -y, lambda y, t: 1.0)
    observe = {"power": kst.Running("mean", lambda y, t: y * y, since=1.3)}
    exact = quad(lambda t: 0.5 + 8.5 * np.exp(-2 * t), 1.3, 5)[0] / 3.7
    found = kst.expect(
        sde, 3, [0, 5], lambda y, t, power: power, observe=observe, atol=5e-3, seed=1
    )
    assert abs(found.value[-1] - exact) < 5e-3


def test_the_level_of_one_state_leaves_the_wall_of_another_alone():
    sde = walk(bounds={0: (0, None)})
    ds = end(sde, [0.0, 0.0], dt=0.5, stop=lambda y, t: 0.3 - y[1])
    assert (ds.y[:, 0] > 0).all()
