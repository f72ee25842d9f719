"""Are the steps longer than the time in which the drift or the noise changes the equation?"""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from kst.choosing.checks.cure import cure, other_scheme
from kst.choosing.checks.damping import Damping
from kst.choosing.points import Point
from kst.choosing.survey.rates import drift_rate, noise_rate
from kst.choosing.survey.rest import rests_at, split_at
from kst.model.code import ROOTS
from kst.runtime.job import Job
from kst.step.scheme import has_last_resort

# Steps, in units of the fastest time scale
STABLE = 2.0  # past it, Euler's scheme grows
SETTLED = 1.05  # past it, a long run of Euler's settles at twice the true variance
ADVISED = 0.2
REST = 0.85  # as `policy.REST`, for a warning
LONG_RUN = 16  # steps


def usual_limit(job: Job) -> float:
    is_long = job.grid.steps >= LONG_RUN
    return SETTLED if is_long and not has_last_resort(job.method.scheme) else STABLE


def step_is_too_long(job: Job, points: Iterable[Point], usual: float) -> str | None:
    """`usual` is the limit for the noise, and for the drift unless the scheme declares its own."""
    grid = job.grid
    declared = None if job.method.is_auto else job.method.scheme.stability
    of_noise = _turning_rate if job.model.code.split.by.solves_roots else noise_rate
    of_drift = usual if declared is None else declared
    for point in points:
        dt = float(grid.step_length_at(point.t)) if len(grid.breaks) else grid.longest_step
        if not job.method.is_auto and (doubt := _too_long_for_the_rest(job, point, dt)):
            return doubt
        for cause, measure, limit in ("drift", drift_rate, of_drift), ("noise", of_noise, usual):
            rate = measure(point, dt, limit / dt) if limit < math.inf else 0.0
            if rate * dt > limit:
                better = _advised(point, rate, dt) * max(limit / STABLE, 1)
                return (
                    f"Steps of {dt:.3g} are too long: at t={point.t:.6g}, near a state of size "
                    f"{np.abs(point.y).max():.3g}, the {cause} acts on a time scale of "
                    f"{1 / rate:.2g}. {cure(job, better)}"
                    + (_stiff_schemes(point) if cause == "drift" else "")
                )
    return None


def _turning_rate(point: Point, dt: float, alarming: float) -> float:
    """Like `noise_rate`, but without the roots, which a splitting follows at any step."""
    if (rate := noise_rate(point, dt, alarming)) <= alarming:
        return rate
    y, t, turning = point.y, point.t, 0.0
    for part in itertools.chain(*split_at(point, ROOTS).noise_parts()):
        variance = np.maximum(part.under_root(y, t)[0], 0) ** part.power(y, t)
        size = np.maximum(np.abs(part.direction(y, t)), np.abs(part.direction(point.start, t)))
        turning = max(turning, np.nan_to_num(variance * np.abs(part.turn(y, t) / size) ** 2).max())
    return min(rate, turning)


def _too_long_for_the_rest(job: Job, point: Point, dt: float) -> str | None:
    for rest in rests_at([point]) if job.model.code.split.by.solves_linear_part else []:
        if not rest.allows(dt, REST):
            better = next((x for x in dt / 2.0 ** np.arange(1, 60) if rest.allows(x)), dt / 100)
            cause = (
                "the drift has a fast part beside its own rates or its periodic operator"
                if rest.feedback(dt) > REST
                else "slow states depend on noise that is much quicker, and get too much variance"
            )
            return (
                f"Steps of {dt:.3g} are too long: at t={point.t:.6g}, {cause}. {cure(job, better)}"
            )
    return None


def _stiff_schemes(point: Point) -> str:
    if found := other_scheme(point.job, [point]):
        return found
    damping = Damping(point.job, [point], point.job.grid.span)
    if name := damping.sound_stiff_scheme():
        return f' If the equation is stiff, take scheme="{name}".'
    if name := damping.sound_stiff_scheme(heeds_variance=False):
        return f' If it is stiff, and the variance of fast modes does not matter, take "{name}".'
    return ""


def _advised(point: Point, rate: float, dt: float) -> float:
    """The rate at a state that has run away says little about the step that would prevent it."""
    is_start = np.array_equal(point.y, point.start)
    return ADVISED / rate if is_start else max(ADVISED / rate, dt / 100)
