"""The audit of a mean: a few paths with much shorter steps, beside the finest level."""

import math
from dataclasses import replace

import numpy as np

from kst.choosing import policy
from kst.choosing.audit import audit_factor, graded
from kst.choosing.means.levels import FINEST, Estimator, Growing, Levels
from kst.choosing.survey.survey import Survey
from kst.choosing.tolerance import Tolerance
from kst.means.question import PathsFailed
from kst.means.sample import power_of_two
from kst.noise.grid import Grid


def is_contradicted(
    levels: Levels, estimator: Estimator, survey: Survey, tolerance: Tolerance
) -> bool:
    """A few paths can mislead too, so a contradiction has to last with more of them."""
    grid, paths = _plan(levels, survey)
    finest = levels.coupled.sample.jobs[-1]
    is_coupled = len(grid.edges) == len(finest.grid.edges)
    jobs = [finest] * is_coupled + [replace(finest, grid=grid)]
    audit = Growing(levels.question, [replace(job, source=levels.own_noise(2)) for job in jobs])

    # Shorter steps should move the mean by no more than extrapolation has done.
    result, question = estimator.estimate, levels.question
    tally = levels.coupled.tally
    moved = tally.estimate(estimator.weights).value - tally.estimate(list(FINEST)).value
    for total in paths, policy.GROWTH * paths:
        try:
            audit.extend(total)
        except PathsFailed:
            return True
        found = question.estimate(audit.tally, [-1, 1] if is_coupled else [1])
        gap = found.value - (moved if is_coupled else result.value)
        slack = np.abs(moved) + policy.CLEAR * np.hypot(found.error, result.error)
        if not np.any(np.abs(gap) > slack + tolerance.allowed(result.value)):
            return False
    return True


def _plan(levels: Levels, survey: Survey) -> tuple[Grid, int]:
    """The steps and the paths."""
    sample = levels.coupled.sample
    finest, work = sample.jobs[-1].grid, sample.cost_of_steps * 4 / 7  # of a path on that level
    factor = audit_factor(policy.AUDIT_PATHS * work, levels.work)
    budget = policy.AUDIT_SHARE * levels.work
    if finest.steps < 2 * survey.stable_steps:  # Long stable steps can agree and be wrong.
        factor = max(factor, math.ceil(2 * survey.stable_steps / finest.steps) | 1)
        budget = max(budget, policy.STIFF_AUDIT_WORK)
        if policy.AUDIT_PATHS * work * factor > policy.MOST_STIFF_AUDIT_WORK:
            grid = graded(finest.refined(policy.AUDIT_FACTORS[0]), survey.drift_rate)
            return grid, _paths(budget / (work * grid.steps / finest.steps), levels)
    return finest.refined(factor), _paths(budget / (work * factor), levels)


def _paths(affordable: float, levels: Levels) -> int:
    return power_of_two(min(affordable, levels.coupled.paths), policy.AUDIT_PATHS)
