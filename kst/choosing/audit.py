"""The grids of an audit, which has a few paths with much shorter steps than any other run."""

import math

import numpy as np

from kst.choosing import policy
from kst.model.structure import is_linear
from kst.noise.grid import Grid
from kst.runtime.job import Job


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
