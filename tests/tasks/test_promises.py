"""A tolerance holds on random problems in random units. `tox -e campaigns` takes many more."""

import math
import os

import numpy as np
import pytest

import kst
from known_means import is_one_in_twenty
from kst.noise.breaks import Breaks
from kst.noise.grid import Grid, nearest
from random_problems import FAMILIES, Units, locked_phase, one_level, problem

pytestmark = pytest.mark.filterwarnings("ignore::kst.SpeedWarning")
each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
PROBLEMS = int(os.environ.get("KST_PROBLEMS", 1))


@each_family
@pytest.mark.thinned(2)
def test_means(family):
    errors = np.array([problem(family, seed).error_of_expect(seed) for seed in range(PROBLEMS)])
    print(f"{family.__name__}: {np.sum(errors <= 1)} of {PROBLEMS}, worst {errors.max():.2f}")
    assert is_one_in_twenty(np.sum(errors > 1), PROBLEMS) and errors.max() < 3


@each_family
@pytest.mark.thinned(2)
def test_paths(family):
    errors = np.array([problem(family, seed).error_of_solve(seed) for seed in range(PROBLEMS)])
    print(f"{family.__name__}: {np.sum(errors <= 1)} of {PROBLEMS}, worst {errors.max():.2f}")
    assert is_one_in_twenty(np.sum(errors > 1), PROBLEMS) and errors.max() < 3


def steps_of(result):
    """As the attrs give them."""
    times = result.time.values
    breaks = Breaks.of(result.attrs["breaks"])
    grid = Grid(times, result.attrs["dt"]).with_breaks(breaks.times)
    counts = grid.counts[:-1].copy()
    np.maximum.at(counts, nearest(grid.edges, breaks.times) - 1, breaks.fewest_steps)
    return counts.sum()


@each_family
@pytest.mark.parametrize("call", ["expect", "solve"])
def test_no_unit_changes_the_steps_by_over_a_factor_of_two(family, call):
    if PROBLEMS == 1 and family not in (one_level, locked_phase):
        pytest.skip("left to the campaigns")
    # No unit is 1: that would make the functions cheaper, and so tip a tie between two schemes.
    units = [
        Units(2.0, 3.0, start=1.0),
        Units(3.156e7, 1.6e-19, start=1.7e9),
        Units(1e-9, 6e23, start=-4e-8),
    ]
    for seed in range(math.ceil(PROBLEMS / 10)):
        steps = [steps_of(getattr(problem(family, seed, each), call)()) for each in units]
        print(family.__name__, call, *steps)
        assert max(steps) <= 2 * min(steps)


@pytest.mark.parametrize("seed", [22, 95])
def test_the_time_of_a_passage_whose_bias_falls_unevenly(seed):
    assert problem(one_level, seed).error_of_expect(seed) < 1


def test_the_law_of_an_exit_from_near_one_end_of_an_interval():
    """Steps that span the interval agree with one another, and all end the long stays too soon."""
    near, motion = 0.1, kst.SDE(lambda y, t: 0.0, lambda y, t: 1.0)
    mean, deviation = near, math.sqrt(near * (1 + near**2) / 3)
    times = kst.solve(
        motion,
        0.0,
        [0, 100],
        stop=lambda y, t: min(y + near, 1 - y),
        rtol=0.01,
        paths=10**6,
        seed=1,
    ).stop_time.values
    allowed = 0.01 * math.hypot(mean, deviation)
    assert [times.mean(), times.std()] == pytest.approx([mean, deviation], abs=allowed)
