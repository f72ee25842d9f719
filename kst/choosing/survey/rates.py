"""The time scales of an equation at one state. A rate is one over a time scale.

Rates are secants about as wide as one step of `dt`. The smaller side counts, so that a jump or a
root, which no step is short enough for, does not pass for stiffness. A rate far below `alarming`
may be given as zero.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import wraps

import numpy as np

from kst.choosing.points import Point
from kst.step.events.triggers import AtRate, OnLevel
from kst.types import Array, Reals

Measure = Callable[[Point, float, float], float]


def _probing(measure: Measure) -> Measure:
    """Zero if a probe leaves the domain, or if the functions are random."""

    @wraps(measure)
    def guarded(point: Point, dt: float, alarming: float) -> float:
        with suppress(Exception):
            rate = measure(point, dt, alarming) if point.is_repeatable else 0.0
            return rate if 0 < rate < math.inf else 0.0
        return 0.0

    return guarded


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


def _power_iteration(point: Point, dt: float, harmless: float) -> Iterator[tuple[Array, float]]:
    """Directions, each the drift's slope along the last, and by how much that has grown."""
    unit = _quarter_step(point, dt)
    direction: Array = np.resize(np.cos(np.arange(min(len(unit), 1009)) ** 2 + 0.5), len(unit))
    direction = direction / np.abs(direction).max()

    def change(side: float) -> Array:
        return (point.drift_at(point.y + side * unit * direction) - point.drift) / unit

    for _ in range(8):
        direction = _smaller_side(change, harmless)
        growth = float(np.abs(direction).max())
        direction = direction / (growth or 1.0)
        yield direction, growth


@_probing
def drift_rate(point: Point, dt: float, alarming: float) -> float:
    """The size of the largest eigenvalue of the drift's slope."""
    growths = []
    for _, growth in _power_iteration(point, dt, alarming):
        growths.append(growth)
        if not growth or (len(growths) == 2 and max(growths) < alarming / 4):
            return 0.0
        if len(point.y) == 1:  # There is no other direction to turn to.
            return growth
    return math.prod(growths[4:]) ** 0.25


@_probing
def ringing(point: Point, dt: float, alarming: float) -> float:
    """The radians through which the fastest mode turns while it fades by a factor of e.

    The last three directions obey the quadratic whose roots are its pair of eigenvalues (Prony).
    """
    *_, (first, _), (second, before), (third, after) = _power_iteration(point, dt, alarming)
    both = np.stack([second, first], axis=1)
    a, b = np.linalg.lstsq(both, third * after / before, rcond=0.01)[0]
    fastest = max(np.roots([1, -a, -b]), key=abs)
    return float(abs(fastest.imag) / (abs(fastest.real) + 1e-9))


@_probing
def noise_rate(point: Point, dt: float, alarming: float) -> float:
    """The square of the rate at which the noise changes its own size, as a share of that size."""
    if point.job.model.structure.is_additive:
        return 0.0
    at_start = np.hypot.reduce(np.abs(point.diffusion_at(point.start)), axis=1)
    size, time = np.maximum(point.noise, at_start), dt / 16
    signs = np.where(np.arange(len(size)) % 3 == 1, -1, 1)
    kick = point.noise * signs * math.sqrt(time)

    def rate(kick: Reals, side: float) -> Reals:
        change = np.abs(point.diffusion_at(point.y + side * kick) - point.diffusion)
        return np.where(size > 0, ((change / size[:, None]) ** 2).sum(axis=1) / time, 0.0)

    rates = rate(kick, 1.0)
    if rates.max() > alarming:
        # A noise that is small by chance grows fast in proportion, but only by other states.
        own = kick * (np.arange(len(size)) == rates.argmax())
        rates = np.minimum(rate(own, 1.0), rate(own, -1.0))[own != 0]
    return float(rates.max(initial=0.0))


def time_to_event(point: Point, trigger: OnLevel | AtRate) -> float:
    """In which the drift or the noise may bring a path to a level, or use up a Poisson wait."""
    call, span = point.job.model.functions[trigger.units.role].call, point.job.grid.span
    with suppress(Exception):  # a probe may leave the domain
        height = call(point.y.copy(), point.t, point.params)
        spread = point.noise * np.cos(np.arange(len(point.y)))  # so that no two states cancel
        for time in span * 4.0 ** np.arange(-18, 0):
            moves = (way * x for x in (point.drift * time, spread * time**0.5) for way in (1, -1))
            moved = np.array([call(point.y + move, point.t, point.params) for move in moves])
            has_come = (height > 0) & (np.abs(moved - height) >= height)
            if np.any(moved * time >= 1 if isinstance(trigger, AtRate) else has_come):
                return float(time)
    return math.inf
