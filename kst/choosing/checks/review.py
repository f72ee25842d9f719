"""Run the checks on a result. A run gets a warning for failed paths, and one other on its steps."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kst.choosing.checks.cure import cure
from kst.choosing.checks.damping import Damping
from kst.choosing.checks.limit import wrong_limit
from kst.choosing.checks.long_steps import STABLE, step_is_too_long, usual_limit
from kst.choosing.checks.net import check_traces, hidden_coupling
from kst.choosing.checks.runaway import runaway, runaway_value
from kst.choosing.points import extreme_points, tours, typical_points
from kst.engine.transform.smoothness import Flaw
from kst.errors import warn
from kst.runtime.carried import Carries
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.step.carry import Saved, Status
from kst.step.events.jumps import TOO_MANY_JUMPS
from kst.step.events.substep import MOST_STRETCHES, TROUBLE, Trouble
from kst.step.scheme import has_last_resort
from kst.step.splitting import LAST_RESORTS

MANY_LAST_RESORTS = 0.1  # as a share of all steps
MANY_NEAR_A_ROOT = 0.3  # where some come with steps of any length, and do little harm
NOT_FINITE = "Try a smaller `dt`, or keep the state in the functions' domain."
OWN_FAILURE = "Shorter steps fail too. Keep the state in the functions' domain, or `stop` before."
TROUBLES = {
    Trouble.BAD_RATE: "An event's `rate` turned negative, infinite or NaN. Keep it finite, and at "
    "least zero, for example with np.maximum(..., 0).",
    Trouble.ENDLESS: f"Events fired without end: over {MOST_STRETCHES:,} times within one step. "
    "Let `then` move the state well away from the level, or take a smaller `dt` for a high rate.",
    Trouble.EXPLOSION: f"The rates have exploded: it would take over {TOO_MANY_JUMPS:.0e} more "
    "jumps to go on. Bound them, `stop` before, or model the large numbers by drift and noise.",
}


def review(job: Job, out: Outputs, unseen: str | None = None) -> None:
    """`unseen` is a doubt from paths that are not in `out`."""
    states = out.with_states(len(job.grid.times))
    seen = job if states is out else replace(job, grid=job.grid.with_ends_alone())
    with np.errstate(all="ignore"):
        failures, extremes = _failures(job, out), extreme_points(seen, states)
        check_traces(seen, states, extremes)
        # A scheme that splits its steps copes with the extremes, or else takes its last resort.
        unguarded = [] if has_last_resort(job.method.scheme) else extremes
        too_long = not job.is_measured and (
            step_is_too_long(job, typical_points(seen, states), usual_limit(job))
            or step_is_too_long(job, unguarded, STABLE)
        )
        doubt = (
            too_long
            or (None if failures and job.is_measured else runaway(job, states, extremes))
            or (None if failures else wrong_limit(job, extremes))
            or _last_resorts(job, out)
            or hidden_coupling(job, extremes)
            or _wrong_damping(seen, states)
            or unseen
            or (None if states is out else _runaway_values(job, out))
        )
    for message in filter(None, [failures, doubt, *_lost_firings(job, out)]):
        warn(message)


def review_limit(job: Job, out: Outputs) -> None:
    """What no comparison of steps could show."""
    extremes = extreme_points(job, out)
    check_traces(job, out, extremes)
    if doubt := wrong_limit(job, extremes) or hidden_coupling(job, extremes):
        warn(doubt)


def review_start(job: Job) -> None:
    """What can be said before a lazy run."""
    with np.errstate(all="ignore"):
        message = step_is_too_long(job, typical_points(job, None), usual_limit(job))
    if message and not job.is_measured:
        warn(message)


def _wrong_damping(job: Job, out: Outputs) -> str | None:
    if job.is_measured:
        return None
    grid = job.grid
    life = grid.start_of(out.steps_taken.max()) - grid.times[0] if out.status.any() else grid.span
    warnings = (Damping(job, tour, life).warning() for tour in tours(job, out))
    return next(filter(None, warnings), None)


def _runaway_values(job: Job, out: Outputs) -> str | None:
    for slot in (slot for slot in out.slots if slot.label and slot.saved is Saved.AT_EACH_TIME):
        sizes = np.abs(out.arrays[slot.name][:, -1]).reshape(
            -1, job.ensemble.shape[-1], *slot.shape
        )
        by_path = np.nan_to_num(np.moveaxis(sizes, 1, -1))[None]
        if message := runaway_value(job, str(slot.label), by_path.max(axis=-1), by_path[..., :64]):
            return message
    return None


def why_paths_fail(carry: Carries) -> str:
    trouble = int(carry[TROUBLE.name].real.max()) if TROUBLE.name in carry else 0
    return TROUBLES[Trouble(trouble)] if trouble else NOT_FINITE


def _failures(job: Job, out: Outputs) -> str | None:
    failed = np.flatnonzero(out.status == Status.FAILED)
    if not len(failed):
        return None
    first = failed[out.steps_taken[failed].argmin()]
    path = first % job.ensemble.shape[-1] + job.ensemble.first_path
    time = job.grid.start_of(out.steps_taken[first])
    troubles = out.arrays.get(TROUBLE.name, np.zeros(len(out)))[failed]
    if troubles.any():
        return (
            f"{len(failed)} of {len(out)} paths failed; the first was path {path} by t={time:.6g}. "
            f"They are marked in `status`. {TROUBLES[Trouble(int(troubles.max()))]}"
        )
    scheme = job.method.scheme
    if scheme.halvings and not has_last_resort(scheme):
        return (
            f"{len(failed)} of {len(out)} paths failed; the first was path {path} at t={time:.6g}, "
            f"where {job.method.label} found no step, even after halving "
            f"it {scheme.halvings} times: Newton's method did not converge, or a function gave "
            "NaN. They are marked in `status`, and bias means over the rest. Try a smaller `dt`."
        )
    return (
        f"{len(failed)} of {len(out)} paths turned NaN or infinite; the first was path {path} at "
        f"t={time:.6g}. They are marked in `status`, and "
        f"means over the rest are biased. {OWN_FAILURE if job.is_measured else NOT_FINITE}"
    )


def _lost_firings(job: Job, out: Outputs) -> Iterator[str]:
    for log in (slot for slot in out.slots if slot.counted_by and len(slot.shape) == 2):
        if (most := int(out.arrays[log.counted_by][:, -1].max())) > log.shape[1]:
            yield (
                f"`{log.label}` holds only the first {log.shape[1]} firings, but a path had "
                f"{most}. Give the event keep={most} or more."
            )


def _last_resorts(job: Job, out: Outputs) -> str | None:
    if job.is_measured or not has_last_resort(job.method.scheme):
        return None
    count = float(out.arrays[LAST_RESORTS.name].sum())
    share = count / out.steps_taken.sum()
    has_root = Flaw.SINGULARITY in job.model.structure.noise_flaws
    may_be_the_starts = count <= len(out)
    if may_be_the_starts or share <= (MANY_NEAR_A_ROOT if has_root else MANY_LAST_RESORTS):
        return None
    # The share of steps that come near a sharp place falls as the root of their length.
    better = job.grid.longest_step * max((MANY_LAST_RESORTS / share) ** 2 / 2, 1 / 32)
    return (
        f"The steps are too long for {job.method.label}: in {share:.0%} of "
        f"them it halved the step {job.method.scheme.halvings} times and still had to fall back on "
        f"a lower order. {cure(job, better)}"
    )
