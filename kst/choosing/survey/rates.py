"""The time scales of an equation at one state. A rate is one over a time scale.

Rates are secants about as wide as one step of `dt`. A rate far below `alarming` may be given as
zero, and so is one that cannot be had: outside the domain, or of a random function.
"""

import math

import numpy as np

from kst.choosing.points import Point
from kst.choosing.survey.jacobian import PASSES, Jacobian
from kst.step.events.triggers import Trigger
from kst.types import Reals


def _quarter_step(point: Point, dt: float) -> Reals:
    """Each state's own unit. It stays clear of zero, where a domain often ends."""
    move = point.noise * math.sqrt(dt) + np.abs(point.drift) * dt
    size = np.abs(point.y)
    is_far = move > 8 * size  # zero is then well within the step
    unit = np.where(is_far, move, np.minimum(move, size)) / 4
    return np.where(unit > 0, unit, 1e-3 * unit.max())


def drift_rate(point: Point, dt: float, alarming: float) -> float:
    """The size of the largest eigenvalue of the drift's Jacobian."""
    unit, growths = _quarter_step(point, dt), []
    for _, growth in (
        Jacobian(point, unit, unit, alarming).power_iteration() if point.is_repeatable else ()
    ):
        growths.append(growth)
        if len(point.y) == 1:  # There is no other direction to turn to.
            return growth
        if len(growths) == 2 and max(growths) < alarming / 4:
            break
    return math.prod(growths[-4:]) ** 0.25 if len(growths) == PASSES else 0.0


def ringing(point: Point, dt: float) -> float:
    """The radians through which the fastest mode turns while it fades by a factor of e."""
    unit = _quarter_step(point, dt)
    jacobian = Jacobian(point, unit, unit)
    for direction, _ in list(jacobian.power_iteration())[-1:]:
        slopes = np.nan_to_num(jacobian.arnoldi(direction, 2)[1], posinf=0, neginf=0)
        fastest = max(np.linalg.eigvals(slopes), key=abs)
        return float(abs(fastest.imag) / (abs(fastest.real) + 1e-9 * abs(fastest) + 1e-300))
    return 0.0


def noise_rate(point: Point, dt: float, alarming: float) -> float:
    """The square of the rate at which the noise changes its own size, as a share of that size."""
    if point.job.model.structure.is_additive or not point.is_repeatable:
        return 0.0
    at_start = point.noise_at(point.start)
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
    return float(np.nan_to_num(rates.max(initial=0.0), posinf=0))


def time_to_event(point: Point, trigger: Trigger) -> float:
    """In which the drift or the noise may bring a path to a level, or use up a Poisson wait."""
    probe, span = point.job.model.functions[trigger.units.role].probe, point.job.grid.span
    height = probe(point.y, point.t, point.params)
    spread = point.noise * np.cos(np.arange(len(point.y)))  # so that no two states cancel
    for time in span * 4.0 ** np.arange(-18, 0):
        moves = (way * x for x in (point.drift * time, spread * time**0.5) for way in (1, -1))
        moved = np.array([probe(point.y + move, point.t, point.params) for move in moves])
        has_come = (height > 0) & (np.abs(moved - height) >= height)
        if np.any(moved * time >= 1 if trigger.is_rate else has_come):
            return float(time)
    return math.inf


def rarest_firing(point: Point) -> float:
    """The least chance that a Poisson event fires within the span, at its rate here. Else 1."""
    job, chances = point.job, [1.0]
    for trigger in job.events.at_rates if job.events else ():
        rates = job.model.functions[trigger.units.role].probe(point.y, point.t, point.params)
        chances.append(float(np.sum(rates)) * job.grid.span)
    return min(chance for chance in chances if chance > 0)
