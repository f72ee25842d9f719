"""The grids of an audit, which has a few paths with much shorter steps than any other run."""

import math
from collections.abc import Sequence

import numpy as np

from kst.choosing import policy
from kst.choosing.candidates import is_for_stiffness
from kst.choosing.survey.survey import Survey
from kst.choosing.survey.walls import comes_to_a_bent_root
from kst.model.structure import is_linear
from kst.noise.grid import Grid
from kst.runtime.job import Job
from kst.step.scheme import splitting_of


def audit_factor(job: Job, work: float, spent: float) -> int:
    """By how much its steps are shorter. `work` is that of its paths with the steps as they are."""
    cheap = [k for k in policy.AUDIT_FACTORS if k * work <= policy.AUDIT_SHARE * spent]
    if _may_hide_a_feature(job):
        factors = *policy.AUDIT_FACTORS, *policy.DEEP_FACTORS
        cheap += [k for k in factors if k * work <= policy.DEEP_WORK]
    return max(cheap, default=policy.AUDIT_FACTORS[0])


def _may_hide_a_feature(job: Job) -> bool:
    """From the survey, as a pulse does that a state times, or that a history holds."""
    is_plain = all(is_linear(job.model.code, role) for role in ("drift", "diffusion"))
    return bool(job.delay or job.events) or not is_plain


def may_be_a_shortcut(job: Job) -> bool:
    """Whether its scheme has steps at which it agrees with itself and is wrong."""
    scheme, way = job.method.scheme, splitting_of(job.method.scheme)
    if way.solves_roots:
        return comes_to_a_bent_root(job)
    return way.solves_linear_part or is_for_stiffness(scheme)


def factor_for_a_proof(levels: Sequence[Job], survey: Survey, work: float) -> int:
    """By which the last level's steps must be shorter not to share a shortcut, or else 0."""
    job, least = levels[-1], policy.AUDIT_FACTORS[0]
    way = splitting_of(job.method.scheme)
    needed = survey.steps_for_the_slow_modes if way.solves_linear_part else survey.stable_steps
    if job.grid.steps < needed:
        factor = max(math.ceil(2 * needed / job.grid.steps) | 1, least)
        if work * factor > policy.MOST_STIFF_AUDIT_WORK:
            return audit_factor(job, work, policy.MOST_STIFF_AUDIT_WORK)
        return factor
    is_too_coarse = levels[0].grid.steps < survey.stable_steps
    return least if (way.solves_roots or is_too_coarse) and may_be_a_shortcut(job) else 0


def graded(grid: Grid, time: float, ratio: float) -> Grid:
    """With ever shorter steps towards each output time, by this `ratio`, down to this `time`.

    A stiff scheme misses the jitter of a fast state, however it is refined, until its steps resolve
    the fast time. But that jitter is soon forgotten, so only the last steps need to be short.
    """
    shortest, breaks = max(time, 1e3 * grid.margin), [np.empty(0)]
    last_steps = grid.lengths[:-1][~grid.is_break[1:]]
    for end, length in zip(grid.times[1:], last_steps, strict=True):
        if (cuts := math.ceil(math.log(length / shortest, ratio))) > 0:
            breaks.append(end - length / ratio ** np.arange(cuts + 1.0))
    finer = grid.with_breaks(np.concatenate(breaks))
    steps_so_far = np.interp(finer.edges, grid.edges, grid.firsts)
    return finer.with_counts(np.rint(np.diff(steps_so_far)).clip(1))
