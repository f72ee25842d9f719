"""Whether a function of the state reaches zero within a step, and where."""

from collections.abc import Callable
from typing import NamedTuple, Self

from kst.engine.control import Record, where
from kst.step.equation import BoundEquation
from kst.step.rules.bridge import NEGLIGIBLE
from kst.step.rules.rule import Step
from kst.types import Array

NUDGE, SECANT_STEPS = 1e-3, 5
DIED_OUT = 1e-3  # of the variance at the start of the step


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


def onto_the_wall(step: Step, level: Level, stops: bool, crossing: Crossing) -> Crossing:
    """The crossing took the wall to be flat and the noise to be constant. Mend that.

    A stopped path is moved only where the noise dies out, as that of a square root does, so that it
    could not be where it is. Elsewhere stored runs depend on its state.
    """
    t = step.t + crossing.fraction * step.dt
    wall = _find_wall(level, crossing.y, t, crossing.direction)
    if stops:
        at_start, at_wall = level.loadings(step.start.y, step.t), level.loadings(wall, t)
        wall = where(at_wall @ at_wall >= DIED_OUT * (at_start @ at_start), crossing.y, wall)
    return crossing.replace(y=wall)


def _find_wall(level: Level, y: Array, t: float, direction: Array) -> Array:
    """The secant method along the direction. Only improvements are kept."""
    height = level.height(y, t)
    slope = (level.height(y + NUDGE * direction, t) - height) / NUDGE
    for _ in range(SECANT_STEPS):
        shift = -height / slope
        shift = where(abs(shift) <= 2, shift, 0.0)
        tried = y + shift * direction
        new_height = level.height(tried, t)
        is_better = abs(new_height) < abs(height)
        slope = where(is_better, (new_height - height) / shift, 2 * slope)
        y, height = where(is_better, tried, y), where(is_better, new_height, height)
    return y
