"""The audit of a mean: a few paths with much shorter steps, beside the finest level."""

import math
from dataclasses import replace

import numpy as np

from kst.choosing import policy
from kst.choosing.audit import audit_factor
from kst.choosing.survey.survey import Survey
from kst.choosing.tolerance import Tolerance
from kst.errors import warn
from kst.step.scheme import splitting_of
from kst.tasks.means.blocks import power_of_two
from kst.tasks.means.levels import FINEST, Estimator, Growing, Levels
from kst.tasks.means.question import PathsFailed


def passes(levels: Levels, estimator: Estimator, survey: Survey, tolerance: Tolerance) -> bool:
    """Steps that resolve the survey pass unless they are contradicted.

    Long stable steps can agree with one another and be wrong, so those have to be confirmed.
    """
    work = levels.coupled.sample.cost_of_steps * 4 / 7  # of a path on the finest level
    is_exponential = splitting_of(levels.job.method.scheme).solves_linear_part
    resolving = survey.steps_for_the_slow_modes if is_exponential else survey.stable_steps
    factor = math.ceil(2 * resolving / levels.steps) | 1
    needs_proof = levels.steps < resolving
    if not needs_proof or policy.AUDIT_PATHS * work * factor > policy.MOST_STIFF_AUDIT_WORK:
        spent = max(levels.work, needs_proof * policy.MOST_STIFF_AUDIT_WORK)
        factor = audit_factor(policy.AUDIT_PATHS * work, spent)
    affordable = min(policy.AUDIT_SHARE * levels.work / (work * factor), levels.coupled.paths)
    paths = power_of_two(affordable, policy.AUDIT_PATHS * (4 if needs_proof else 1))
    finest = replace(levels.coupled.sample.jobs[-1], source=levels.own_noise(2))
    audit = Growing(levels.question, [finest, replace(finest, grid=finest.grid.refined(factor))])

    # Shorter steps should move the mean as extrapolation has done, if it was used.
    tally, allowed = levels.coupled.tally, tolerance.allowed(estimator.estimate.value)
    foretold = tally.estimate(estimator.weights).value - tally.estimate(list(FINEST)).value
    while audit.paths * work * factor < max(policy.WORK_ON_A_DOUBT, levels.work):
        try:
            audit.extend(4 * audit.paths or paths)
        except PathsFailed:
            return False
        moved = levels.question.estimate(audit.tally, [-1, 1])
        surprise = np.abs(moved.value - foretold) - np.abs(foretold)
        if np.any(surprise > allowed + policy.CLEAR * moved.error):
            if audit.paths > paths:  # A few paths can mislead too.
                return False
        elif not (needs_proof and np.any(surprise + 2 * moved.error > policy.PROOF * allowed)):
            return True
    warn(
        f"It would take too long to confirm, with much shorter steps, that the mean is within "
        f"{tolerance}. To check it, give a smaller `dt`, or loosen the tolerance."
    )
    return True
