"""Are the steps longer than the time in which the drift or the noise changes the equation?

Rates are secants about as wide as one step. The smaller side counts, so that a jump or a root,
which no step is short enough for, does not pass for stiffness.
"""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np

from kst import budgets, defaults
from kst.job.job import Job
from kst.run.checks.visited import Point
from kst.step.scheme import has_last_resort
from kst.types import Array, Reals

# Steps, in units of the fastest time scale
STABLE = 2.0  # past it, Euler's scheme grows
SETTLED = 1.05  # past it, a long run of Euler's settles at twice the true variance
ADVISED = 0.2
LONG_RUN = 16  # steps


def usual_limit(job: Job) -> float:
    is_long = job.grid.steps >= LONG_RUN
    return SETTLED if is_long and not has_last_resort(job.method.scheme) else STABLE


def step_is_too_long(job: Job, points: Iterable[Point], usual: float) -> str | None:
    """`usual` is the limit for the noise, and for the drift unless the scheme declares its own."""
    dt = job.grid.lengths[:-1].max()
    declared = None if job.method.scheme_choice == "auto" else job.method.scheme.stability
    of_drift = usual if declared is None else declared
    for point in points:
        for cause, measure, limit in (
            ("drift", _drift_rate, of_drift),
            ("noise", _noise_rate, usual),
        ):
            rate = 0.0
            with suppress(Exception):  # a probe may leave the domain
                rate = (
                    measure(point, dt, limit / dt)
                    if point.is_repeatable and limit < math.inf
                    else 0.0
                )
            if rate * dt > limit:
                better = _advised(point, rate, dt) * max(limit / STABLE, 1)
                return (
                    f"Steps of {dt:.3g} are too long: at t={point.t:.6g}, near a state of size "
                    f"{np.abs(point.y).max():.3g}, the {cause} acts on a time scale of "
                    f"{1 / rate:.2g}. {cure(job, better)}"
                    + (_stiff_schemes(job) if cause == "drift" else "")
                )
    return None


def fastest_rate(point: Point, dt: float, zoom: float = 1) -> float:
    """Of the drift, or zero if steps of `dt` are far shorter than it needs.

    With a `zoom`, the secant is that of a step so many times shorter.
    """
    with suppress(Exception):  # a probe may leave the domain
        rate = _drift_rate(point, dt / zoom, STABLE / dt) if point.is_repeatable else 0.0
        return rate if math.isfinite(rate) else 0.0
    return 0.0


def _stiff_schemes(job: Job) -> str:
    if job.model.code.state.size > budgets.UNKNOWNS:
        return f' If the equation is stiff, take scheme="{defaults.FOR_LARGE_STIFF}".'
    damping = defaults.FOR_STIFF[1.0 if job.model.obstacle else 2.0]
    return (
        f' If the equation is stiff, take scheme="{damping}", or "{defaults.FOR_STIFF_NOISE}" if '
        "the fast states have noise."
    )


def _advised(point: Point, rate: float, dt: float) -> float:
    """The rate at a state that has run away says little about the step that would prevent it."""
    is_start = np.array_equal(point.y, point.start)
    return ADVISED / rate if is_start else max(ADVISED / rate, dt / 100)


def cure(job: Job, dt: float) -> str:
    advice = f"Pass dt={dt:.1g} or less."
    if job.grid.dt is None:
        return f"Without `dt`, `times` are the steps as well as the outputs. {advice}"
    return advice


def _quarter_step(point: Point, dt: float) -> Reals:
    """Each state's own unit. It stays clear of zero, where a domain often ends."""
    move = point.noise * math.sqrt(dt) + np.abs(point.drift) * dt
    size = np.abs(point.y)
    is_far = move > 8 * size  # zero is then well within the step
    unit = np.where(is_far, move, np.minimum(move, size)) / 4
    return np.where(unit > 0, unit, 1e-3 * unit.max())


def _smaller_side(change: Callable[[float], Array], harmless: float) -> Array:
    """The second side is looked at only if the first is alarming."""
    forth = change(1.0)
    if np.abs(forth).max() <= harmless:
        return forth
    back = -change(-1.0)
    return forth if np.abs(forth).max() < np.abs(back).max() else back


def _drift_rate(point: Point, dt: float, alarming: float) -> float:
    """The largest eigenvalue of the drift's slope, by power iteration."""
    unit = _quarter_step(point, dt)
    direction: Array = np.resize(np.cos(np.arange(min(len(unit), 1009)) ** 2 + 0.5), len(unit))
    direction, growths = direction / np.abs(direction).max(), []

    def change(side: float) -> Array:
        return (point.drift_at(point.y + side * unit * direction) - point.drift) / unit

    for _ in range(8):
        direction = _smaller_side(change, alarming)
        growths.append(float(np.abs(direction).max()))
        if not growths[-1] or (len(growths) == 2 and max(growths) < alarming / 4):
            return 0.0
        direction = direction / growths[-1]
    return math.prod(growths[4:]) ** 0.25


def _noise_rate(point: Point, dt: float, alarming: float) -> float:
    """The square of the rate at which the noise changes its own size, as a share of that size."""
    if point.job.model.structure.is_additive:
        return 0.0
    at_start = np.sqrt((np.abs(point.diffusion_at(point.start)) ** 2).sum(axis=1))
    size, time = np.maximum(point.noise, at_start), dt / 16
    signs = np.where(np.arange(len(size)) % 3 == 1, -1, 1)
    kick = point.noise * signs * math.sqrt(time)

    def rate(kick: Reals, side: float) -> Reals:
        change = np.abs(point.diffusion_at(point.y + side * kick) - point.diffusion)
        return np.where(size > 0, (change**2).sum(axis=1) / size**2 / time, 0.0)

    rates = rate(kick, 1.0)
    if rates.max() > alarming:
        # A noise that is small by chance grows fast in proportion, but only by other states.
        own = kick * (np.arange(len(size)) == rates.argmax())
        rates = np.minimum(rate(own, 1.0), rate(own, -1.0))[own != 0]
    return float(rates.max(initial=0.0))
