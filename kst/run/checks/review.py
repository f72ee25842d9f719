"""Run the checks on a result. A run gets a warning for failed paths, and at most one other."""

import numpy as np

from kst import registry
from kst.errors import warn
from kst.job.job import Job
from kst.job.outputs import Outputs
from kst.run.checks.long_steps import STABLE, cure, step_is_too_long, usual_limit
from kst.run.checks.net import check_traces, hidden_coupling
from kst.run.checks.rough_noise import wrong_limit
from kst.run.checks.runaway import runaway
from kst.run.checks.visited import extreme_points, typical_points
from kst.step.carry import Status
from kst.step.splitting import LAST_RESORTS

MANY_LAST_RESORTS = 0.1  # as a share of all steps


def review(job: Job, out: Outputs) -> None:
    with np.errstate(all="ignore"):
        failures, extremes = _failures(job, out), extreme_points(job, out)
        check_traces(job, out, extremes)
        # A scheme that splits its steps copes with the extremes, or else takes its last resort.
        unguarded = [] if job.method.scheme.halvings else extremes
        doubt = (
            step_is_too_long(job, typical_points(job, out), usual_limit(job))
            or step_is_too_long(job, unguarded, STABLE)
            or runaway(job, out, extremes)
            or (None if failures else wrong_limit(job, extremes))
            or _last_resorts(job, out)
            or hidden_coupling(job, extremes)
        )
    for message in filter(None, [failures, doubt]):
        warn(message)


def review_start(job: Job) -> None:
    """What can be said before a lazy run."""
    with np.errstate(all="ignore"):
        message = step_is_too_long(job, typical_points(job, None), usual_limit(job))
    if message:
        warn(message)


def _failures(job: Job, out: Outputs) -> str | None:
    failed = np.flatnonzero(out.status == Status.FAILED)
    if not len(failed):
        return None
    first = failed[out.steps_taken[failed].argmin()]
    path = first % job.ensemble.shape[-1] + job.ensemble.first_path
    return (
        f"{len(failed)} of {len(out)} paths turned NaN or infinite; the first was path {path} at "
        f"t={job.grid.start_of(out.steps_taken[first]):.6g}. They are marked in `status`, and "
        "means over the rest are biased. Try a smaller `dt`, or keep the state in the functions' "
        "domain."
    )


def _last_resorts(job: Job, out: Outputs) -> str | None:
    if LAST_RESORTS.name not in out.arrays:
        return None
    count = float(out.arrays[LAST_RESORTS.name].sum())
    share = count / out.steps_taken.sum()
    if share <= MANY_LAST_RESORTS or count <= len(out):  # one for each path may be its start
        return None
    # The share of steps that come near a sharp place falls as the root of their length.
    better = job.grid.lengths[:-1].max() * max((MANY_LAST_RESORTS / share) ** 2 / 2, 1 / 32)
    return (
        f"The steps are too long for {registry.label(job.method.scheme_choice)}: in {share:.0%} of "
        f"them it halved the step {job.method.scheme.halvings} times and still had to fall back on "
        f"a lower order. {cure(job, better)}"
    )
