"""`expect` keeps its tolerance. `tox -e campaigns` runs each problem with 100 seeds."""

import os

import numpy as np
import pytest

from known_means import PROBLEMS

SEEDS = int(os.environ.get("KST_SEEDS", 0))


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda x: x.__name__)
def test_nine_runs_in_ten_are_within_the_tolerance(problem):
    known, rtol = problem(), PROBLEMS[problem] * (1 if SEEDS else 3)
    values = [known.expect(rtol=rtol, seed=k).value[-1].item() for k in range(SEEDS or 4)]
    errors = np.abs(np.divide(values, known.exact) - 1) / rtol
    print(f"{problem.__name__}: {np.sum(errors <= 1)} of {len(errors)}, worst {errors.max():.2f}")
    assert np.sum(errors > 1) <= max(SEEDS // 10, 1)
    assert 0.02 < errors.max() < 2.5
