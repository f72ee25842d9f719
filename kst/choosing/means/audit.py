"""The audit of a mean: a few paths with much shorter steps, beside the finest level."""

import math
from dataclasses import replace

import numpy as np

from kst.choosing import policy
from kst.choosing.audit import audit_factor
from kst.choosing.means.levels import FINEST, Estimator, Growing, Levels
from kst.choosing.survey.survey import Survey
from kst.choosing.tolerance import Tolerance
from kst.means.question import PathsFailed
from kst.means.sample import power_of_two


def is_contradicted(
    levels: Levels, estimator: Estimator, survey: Survey, tolerance: Tolerance
) -> bool:
    """A few paths can mislead too, so a contradiction has to last with more of them."""
    factor, paths = _plan(levels, survey)
    finest = replace(levels.coupled.sample.jobs[-1], source=levels.own_noise(2))
    audit = Growing(levels.question, [finest, replace(finest, grid=finest.grid.refined(factor))])

    # Shorter steps should move the mean as extrapolation has done, if it was used.
    tally, allowed = levels.coupled.tally, tolerance.allowed(estimator.estimate.value)
    foretold = tally.estimate(estimator.weights).value - tally.estimate(list(FINEST)).value
    for total in paths, policy.GROWTH * paths:
        try:
            audit.extend(total)
        except PathsFailed:
            return True
        moved = levels.question.estimate(audit.tally, [-1, 1])
        slack = np.abs(foretold) + policy.CLEAR * moved.error + allowed
        if not np.any(np.abs(moved.value - foretold) > slack):
            return False
    return True


def _plan(levels: Levels, survey: Survey) -> tuple[int, int]:
    """By how much the steps are shorter, and the paths."""
    work = levels.coupled.sample.cost_of_steps * 4 / 7  # of a path on the finest level
    factor = audit_factor(policy.AUDIT_PATHS * work, levels.work)
    budget = policy.AUDIT_SHARE * levels.work
    # Long stable steps can agree with one another and be wrong.
    to_follow_fast_states = math.ceil(2 * survey.stable_steps / levels.steps) | 1
    is_affordable = policy.AUDIT_PATHS * work * to_follow_fast_states < policy.MOST_STIFF_AUDIT_WORK
    if to_follow_fast_states > 1 and is_affordable:
        factor, budget = max(factor, to_follow_fast_states), max(budget, policy.STIFF_AUDIT_WORK)
    affordable = min(budget / (work * factor), levels.coupled.paths)
    return factor, power_of_two(affordable, policy.AUDIT_PATHS)
