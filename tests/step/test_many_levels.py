"""More than 16 units of a level, which do not each have a state of their own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from test_one_bridge import has_chance

import kst
from standard import untraceable

N = 17


def sums(y, t):
    return 1 - (y[:N] + y[N:])


def far_away(y, t, fired):
    return y - 1e3 * np.concatenate([fired, fired])


def still(y, t):
    return 0 * y


def ends(sde, states, paths=4000, **options):
    options = {"dt": 0.125, "paths": paths, "seed": 1, **options}
    return kst.solve(sde, np.zeros(states), [0, 1], **options).isel(time=-1)


PAIRED = np.eye(2 * N) + 0.6 * (np.eye(2 * N, k=N) + np.eye(2 * N, k=-N))
NOISES = {  # with each of which a sum has a variance of 1
    "diagonal": {"diffusion": lambda y, t: 0.5**0.5, "noise": "diagonal"},
    "correlated": {"diffusion": lambda y, t: 3.2**-0.5, "noise": "diagonal", "correlation": PAIRED},
    "shared": {"diffusion": lambda y, t: np.vstack([1.5 * np.eye(N), -0.5 * np.eye(N)])},
}


@pytest.mark.parametrize("noise", NOISES)
def test_each_unit_gets_a_bridge(noise):
    sde = kst.SDE(still, **NOISES[noise], events=[kst.Event("hit", when=sums, then=far_away)])
    has_chance(ends(sde, 2 * N).hit_count, 2 * norm.cdf(-1))


def test_units_that_share_states():
    def when(y, t):
        return 2 - (y[1:] - y[:-1])

    event = kst.Event("hit", when=when, then=lambda y, t: y)
    sde = kst.SDE(still, lambda y, t: 0.5**0.5, noise="diagonal", events=[event])
    has_chance(ends(sde, N + 1, 20_000).hit_count > 0, 2 * norm.cdf(-2))


def test_a_stopped_path_lies_on_the_first_level():
    event = kst.Event("hit", when=lambda y, t: 1 + sums(y, t), then="stop")
    found = ends(kst.SDE(still, **NOISES["diagonal"], events=[event]), 2 * N, 10_000, dt=0.05)
    has_chance(found.status == 0, (1 - 2 * norm.cdf(-2)) ** N)
    y = found.y.values[found.status == 1]
    assert np.mean(np.abs(1 + sums(y.T, 0).min(axis=0)) < 1e-9) > 0.97


def test_levels_behind_one_another_count_once():
    event = kst.Event("hit", when=lambda y, t: np.linspace(1, 1.01, 20) - y, then="stop")
    found = ends(kst.SDE(still, lambda y, t: 1.0, events=[event]), 1, 20_000)
    has_chance(found.status == 1, 2 * norm.cdf(-1))


@pytest.mark.parametrize("then", [far_away, "stop"])
def test_the_backends_agree(then):
    def solved(drift, backend):
        events = [kst.Event("hit", when=sums, then=then)]
        sde = kst.SDE(drift, **NOISES["diagonal"], events=events, vectorized=True)
        return ends(sde, 2 * N, 6, scheme="euler", backend=backend)

    compiled, batched = solved(still, "compiled"), solved(untraceable(still), "auto")
    assert batched.backend == "batched" and compiled.hit_count.any()
    assert_allclose([batched.y, solved(still, "python").y], [compiled.y] * 2, atol=1e-7)


def test_what_is_slow_or_coarse_gets_a_warning():
    event = kst.Event("hit", when=lambda y, t: 50 - y - y.mean(), then="stop")
    with pytest.warns(kst.SpeedWarning, match="140 more times"):
        ends(kst.SDE(still, **NOISES["diagonal"], events=[event]), 70, 1)
    with pytest.warns(kst.AccuracyWarning, match="Split it"):
        observe = {"low": kst.Running("min", sums)}
        ends(kst.SDE(still, **NOISES["diagonal"]), 2 * N, 1, observe=observe, scheme="euler")


def test_extremes_without_a_bridge_get_steps_that_are_short_enough():
    sde, observe = kst.SDE(still, lambda y, t: 0.5**0.5, noise="diagonal"), kst.Running("min", sums)
    low = ends(sde, 2 * N, 2000, observe={"low": observe}).low
    assert abs(low.mean() - (1 - np.sqrt(2 / np.pi))) < 0.01 * 1.4  # the range


@pytest.mark.parametrize("units", [17, 300])
def test_the_bridges_of_many_units_are_independent(units):
    """In one step from a height of 1, each touches with twice the chance of ending below."""
    touch = kst.Event("touch", when=lambda y, t: y, then=lambda y, t, fired: y + 99 * fired)
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: 0.5, noise="diagonal", events=[touch])
    paths = 3_000_000 // units
    ds = kst.solve(sde, np.ones(units), [0, 1], scheme="euler", paths=paths, seed=1)
    touched, chance = ds.touch_count[:, -1].values, 2 * norm.cdf(-2)
    variance = chance * (1 - chance)
    assert abs(touched.mean() - chance) < 3.5 * np.sqrt(variance / touched.size)
    assert abs(touched.mean(axis=0) - chance).max() < 4.5 * np.sqrt(variance / paths)
    assert abs(touched.sum(axis=1).var() / (units * variance) - 1) < 3.5 * np.sqrt(3 / paths)
