"""What a pilot says if it finds no steps that hold."""

import math
from dataclasses import replace

import numpy as np

from kst.choosing.pilot.pairs import Pairs, Side
from kst.choosing.pilot.trial import Verdict
from kst.choosing.points import saved_point, start_point
from kst.choosing.survey.rates import drift_rate
from kst.engine.transform.smoothness import Flaw
from kst.runtime.job import Job
from kst.runtime.run import run_to_the_end
from kst.step.events.substep import MOST_STRETCHES

FADED = 0.5  # of the noise at the start, below which a failing path has come to its zero
ADVISED = 0.2  # a step, in units of the drift's fastest time scale
POLE = (
    "Paths come so near a pole of `drift` that even short steps reach it. Solve for a variable in "
    "which the drift is finite, such as y**2 for 1 / y, or soften the pole."
)
LEVEL_AT_A_ROOT = (
    "A level lies where `diffusion` vanishes as a root, and no affordable steps tell a touch from "
    "a near miss. Move the level inwards. By Feller's test, the zero itself is never reached if "
    "the drift there is at least half the slope of diffusion**2."
)
LONG_WAIT = (
    "No affordable steps give the chance to reach a level over so long a span. Shorten the span, "
    "or name a `scheme` and a `dt`, which are then not checked."
)


class NoStepsHold(ValueError):
    """None that are affordable."""


def fastest_rate(job: Job) -> float:
    """Of the drift at the start. A probe over too long a step would overrate it."""
    point, span = start_point(job), job.grid.span
    with np.errstate(all="ignore"):
        for dt in span / 16.0 ** np.arange(25):
            if (rate := drift_rate(point, dt, 1 / span)) * dt <= 16:
                break
    return rate


def no_steps_hold(job: Job, steps: int, last: Verdict) -> NoStepsHold:
    span, fault = job.grid.span, "paths still explode or fail"
    if last.gap < math.inf:
        fault = f"{last.worst} still changes with them"
    rate = fastest_rate(job)
    cures = ["Shorten the span.", "Or name a `scheme` and a `dt`, which are then not checked."]
    if rate * span > ADVISED * steps:
        cures[0] = (
            f"The drift acts on a time scale of {1 / rate:.2g}. Check the units, or shorten the "
            f"span. If you can wait for the steps that follow it, pass dt={ADVISED / rate:.1g}."
        )
    elif last.gap == math.inf:
        cures.insert(0, "Keep the state in the functions' domain with `bounds`.")
    elif last.worst.endswith("_count`"):
        cures[0] = (
            "A noisy path crosses a level without end, unless `then` moves it away. To learn "
            'whether the level was reached, use Running("min", ...).'
        )
    else:
        cures[0] = (
            "In chaos with little noise, shorten the span. For a long run, pass a short `dt`."
        )
    return NoStepsHold(
        f"No affordable steps make the result right: with about {steps // 2:,} of them, {fault}. "
        + " ".join(cures)
    )


def check_firings(side: Side, most_work: float) -> None:
    """Of a run in which they have had no end within a step."""
    grid = side.job.grid
    if MOST_STRETCHES * grid.steps * side.step_cost > most_work:
        raise NoStepsHold(
            f"Events fire without end: over {MOST_STRETCHES:,} times within a step of "
            f"{grid.longest_step:.2g}. Let `then` move the state well away from the level, and "
            "check the units of `rate`. If you can wait for so many, pass a shorter `dt`."
        )


def check_failures(pairs: Pairs) -> None:
    """A step may pass the zero of a root in the noise, however short it is. No solution does."""
    job, out, _ = pairs.fine
    row = int(pairs.fine.has_failed.argmax())
    if (last := int(out.steps_taken[row]) - 1) < 1 or job.grid.is_endless or not pairs.is_whole:
        return
    job = replace(job, grid=job.grid.seen_after(np.array([0, last])))
    end = saved_point(job, row, 1, run_to_the_end(job))
    with np.errstate(all="ignore"):
        moves = (
            end.noise * math.sqrt(job.grid.longest_step),
            np.abs(end.drift) * job.grid.longest_step,
        )
        beyond = [end.y + way * 8 * sum(moves) for way in (-1, 1)]
        is_at_an_edge = any(np.isnan(end.noise_at(y)).any() for y in [end.y, *beyond])
        has_faded = not np.all(end.noise >= FADED * end.noise_at(end.start))
        box = job.ensemble.box
        reached = [np.clip(y, *box) for y in beyond] if box else []
        is_at_a_pole = any(
            np.isfinite(y).all() and np.isinf(end.drift_at(y)).any() for y in reached
        )
    if is_at_a_pole and Flaw.SINGULARITY in job.model.structure.drift_flaws:
        raise NoStepsHold(POLE)
    if is_at_an_edge and has_faded:
        raise NoStepsHold(
            f"By t={end.t:.6g}, paths come to where `diffusion` vanishes, and a step beyond makes "
            "it NaN, however short. Give the states their range, as in SDE(bounds=(0, None))."
        )
