"""Whether a function of the state reaches zero within a step, and where."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

from kst.engine.control import Record, only_where, where, with_branches
from kst.step.equation import BoundEquation
from kst.step.rules.bridge import NEGLIGIBLE
from kst.step.rules.rule import Step
from kst.types import Array

NUDGE, SECANT_STEPS = 1e-3, 5
DIED_OUT = 1e-3  # of the variance at the start of the step
ON_THE_WALL = 1e-9  # a height, as a share of that at the start of the step, that is only rounding
AT_ONCE = 1e-8  # a share of a step. A path that starts on a wall but for rounding stays there.


class Level(NamedTuple):
    """One value of an event's `when`."""

    sde: BoundEquation
    role: str
    unit: int

    def height(self, y: Array, t: float) -> float:
        return self.sde.values(self.role, y, t)[self.unit]

    def loadings(self, y: Array, t: float) -> Array:
        return self.sde.loadings(self.role, y, t, self.unit)


class Crossing(Record):
    happens: bool
    fraction: float  # of the step
    y: Array
    dW: Array  # since the step began
    direction: Array  # in which the path came to the wall
    remoteness: float  # its chance was the exponential of minus this

    @classmethod
    def at(cls, fraction: float, y: Array, dW: Array, direction: Array) -> Self:
        """One that is certain."""
        return cls(happens=True, fraction=fraction, y=y, dW=dW, direction=direction, remoteness=0.0)


def find_crossing(
    step: Step,
    y1: Array,
    level: Level,
    exponential: Callable[[], float],
    to_second_order: bool = False,
) -> Crossing:
    """Treat the function's value as a Brownian bridge between the two ends of the step.

    The chance of a touch is right `to_second_order` in the step if the bridge's variance is taken
    halfway in time too. Means do that. Paths do not, since stored runs must repeat.
    """
    y0, t, dt, dW = step.start.y, step.t, step.dt, step.noise.dW
    before = level.height(y0, t)
    if before <= 0:
        return Crossing.at(0.0, y0, 0 * dW, 0 * y0)
    after = level.height(y1, t + dt)
    fraction = before / (before + abs(after))
    fraction = where(fraction < AT_ONCE, 0 * fraction, fraction)
    y, part = y0 + fraction * (y1 - y0), fraction * dW
    straight = Crossing.at(fraction, y, part, y1 - y0)
    if not after > 0:
        return straight.replace(happens=after <= 0)

    # The bridge touches zero with probability exp(-reach / variance).
    reach, loadings = 2 * before * after / dt, level.loadings(y0, t)
    if reach >= NEGLIGIBLE * (loadings @ loadings):
        return straight.replace(happens=False)

    # Take the variance halfway to the barrier, which allows for curvature and for a varying noise.
    height, g = 2 * fraction * after, step.sde.diffusion(y0, t)
    descent = height - (before + after) / 4 if to_second_order else height / 2
    halfway = y - g @ (loadings * (descent / (loadings @ loadings)))
    loadings = level.loadings(halfway, t + dt / 2 if to_second_order else t)
    variance = loadings @ loadings
    if not reach < variance * exponential():
        return straight.replace(happens=False)
    push = loadings * (height / variance)  # to the bridge's mean, given that it touches just then
    touch = Crossing.at(fraction, y - g @ push, part - push, g @ push)
    return touch.replace(remoteness=reach / variance)


def possible_crossing(step: Step, y1: Array, level: Level) -> Crossing:
    """For a mean. With an infinite draw, every touch that has a chance is found."""
    return with_branches(find_crossing, step, y1, level, lambda: math.inf, to_second_order=True)


def onto_the_wall(step: Step, level: Level, crossing: Crossing) -> Crossing:
    """The crossing took the wall to be flat and the noise to be constant. Mend that."""
    t = step.t + crossing.fraction * step.dt
    return crossing.replace(y=_find_wall(level, crossing.y, t, crossing.direction)[0])


def to_where_noise_dies(step: Step, level: Level, crossing: Crossing) -> Crossing:
    """Onto the wall only if it has no noise, as at a root's zero, where paths cannot be beyond."""
    landed, t = onto_the_wall(step, level, crossing), step.t + crossing.fraction * step.dt
    at_start, at_wall = level.loadings(step.start.y, step.t), level.loadings(landed.y, t)
    return where(at_wall @ at_wall >= DIED_OUT * (at_start @ at_start), crossing, landed)


def come_to_rest(step: Step, level: Level, crossing: Crossing) -> Crossing:
    """A stopped path does not lie short of the wall, or a continued run would move it again.

    One that is slightly beyond stays there, since stored runs depend on its state.
    """
    if not step.sde.is_smooth:
        crossing = to_where_noise_dies(step, level, crossing)
    height = level.height(crossing.y, step.t + crossing.fraction * step.dt)
    is_short = height > ON_THE_WALL * abs(level.height(step.start.y, step.t))
    return only_where(is_short, partial(_rest_of_the_way, step, level), crossing)


def _rest_of_the_way(step: Step, level: Level, crossing: Crossing) -> Crossing:
    """Along the noise, if that gets there within a step. The path may only graze the wall."""
    y, t = crossing.y, step.t + crossing.fraction * step.dt
    height, loadings = level.height(y, t), level.loadings(y, t)
    is_near = height * height < NEGLIGIBLE * (loadings @ loadings) * step.dt
    dW = where(is_near, loadings * (height / (loadings @ loadings)), 0 * loadings)
    direction = where(is_near, step.sde.diffusion(y, t) @ dW, crossing.direction)
    y, moved = _find_wall(level, y, t, direction)
    return crossing.replace(y=y, dW=crossing.dW + moved * dW)


def _find_wall(level: Level, y: Array, t: float, direction: Array) -> tuple[Array, float]:
    """The state there, and its distance in `direction`s. It keeps the secant steps that help."""
    height, moved = level.height(y, t), 0.0
    slope = (level.height(y + NUDGE * direction, t) - height) / NUDGE
    for _ in range(SECANT_STEPS):
        shift = -height / slope
        shift = where(abs(shift) <= 2, shift, 0.0)
        tried = y + shift * direction
        new_height = level.height(tried, t)
        is_better = abs(new_height) < abs(height)
        slope = where(is_better, (new_height - height) / shift, 2 * slope)
        y, height = where(is_better, tried, y), where(is_better, new_height, height)
        moved = moved + where(is_better, shift, 0.0)
    return y, moved
