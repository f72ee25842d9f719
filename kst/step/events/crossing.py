"""Whether a function of the state reaches zero within a step, and where."""

from collections.abc import Callable
from typing import NamedTuple, Self

from kst.engine.control import Record, where
from kst.step.equation import BoundEquation
from kst.step.rules.bridge import NEGLIGIBLE
from kst.step.rules.rule import Step
from kst.types import Array

NUDGE, SECANT_STEPS = 1e-3, 5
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
    rank: float  # the same if it were divided as the heights at its ends are: nearer levels first
    y: Array
    dW: Array  # since the step began
    direction: Array  # in which the path came to the wall
    remoteness: float  # its chance was the exponential of minus this

    @classmethod
    def at(cls, fraction: float, y: Array, dW: Array, direction: Array) -> Self:
        """One that is certain."""
        return cls(
            happens=True,
            fraction=fraction,
            rank=fraction,
            y=y,
            dW=dW,
            direction=direction,
            remoteness=0.0,
        )


def find_crossing(
    step: Step, y1: Array, level: Level, exponential: Callable[[], float]
) -> Crossing:
    """Treat the function's value as a Brownian bridge between the two ends of the step.

    With an infinite `exponential`, every touch that has a chance is found.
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

    # With the variance halfway to the barrier, and halfway in time, that is right to second order.
    height = 2 * fraction * after
    upwards = step.sde.diffusion(y0, t) @ (loadings * (1 / (loadings @ loadings)))  # by one
    loadings = level.loadings(y - upwards * (height - (before + after) / 4), t + dt / 2)
    variance = loadings @ loadings
    if not reach < variance * exponential():
        return straight.replace(happens=False)
    push = loadings * (height / variance)  # to the bridge's mean, given that it touches just then
    touch = Crossing.at(fraction, y - upwards * height, part - push, upwards * height)
    return touch.replace(remoteness=reach / variance)


def onto_the_wall(step: Step, level: Level, crossing: Crossing) -> Crossing:
    """The crossing took the wall to be flat. Mend that."""
    t = step.t + crossing.fraction * step.dt
    return crossing.replace(y=find_wall(level, crossing.y, t, crossing.direction)[0])


def find_wall(level: Level, y: Array, t: float, direction: Array) -> tuple[Array, float]:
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
