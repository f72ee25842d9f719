"""`expect` keeps its tolerance in 19 runs of 20. `tox -e campaigns` takes 100 seeds for each."""

import os
from functools import cache

import numpy as np
import pytest

from known_means import PROBLEMS, is_one_in_twenty

SEEDS = int(os.environ.get("KST_SEEDS", 0))


@cache
def errors_of(problem):
    """In tolerances."""
    known, rtol = problem(), PROBLEMS[problem] * (1 if SEEDS else 3)
    values = [known.expect(rtol=rtol, seed=k).value[-1].item() for k in range(SEEDS or 10)]
    return np.abs(np.divide(values, known.exact) - 1) / rtol


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda x: x.__name__)
def test_no_problem_has_more_than_its_share_of_misses(problem):
    errors = errors_of(problem)
    print(f"{problem.__name__}: {np.sum(errors <= 1)} of {len(errors)}, worst {errors.max():.2f}")
    assert is_one_in_twenty(np.sum(errors > 1), len(errors))
    assert 0.02 < errors.max() < 2.5


def test_of_all_runs_nineteen_in_twenty_hold():
    assert np.mean([errors_of(problem) <= 1 for problem in PROBLEMS]) >= 19 / 20
