"""When and where, within its step, a bridge first touched a level at which the path stops.

The ratio of the time after the touch to that before it is the inverse of an inverse Gaussian.
"""

from typing import NamedTuple, Self, TypeVar

import numpy as np

from kst.engine.control import where, while_true
from kst.noise.streams import Stream
from kst.step.events.crossing import NUDGE, ON_THE_WALL, Crossing, Level, find_wall
from kst.step.rules.bridge import NEGLIGIBLE
from kst.step.rules.rule import Step
from kst.types import Array

X = TypeVar("X", float, Array)
LANDINGS = 4  # each along one line


def possible_ratios(ratio: X, variance: X, normal: X) -> tuple[X, X, X]:
    """The early one, the late one, and the chance of the early (Michael, Schucany and Haas, 1976).

    Without noise both are `ratio`, that of the heights. `variance` is in units of the first height.
    """
    spread = normal**2 * variance / 2
    early = ratio + spread + np.sqrt(spread * (spread + 2 * ratio) + 1e-300)
    return early, ratio**2 / early, early / (early + ratio)


def drawn_ratios(step: Step, ratios: Array, variances: Array) -> Array:
    """For each of some units."""
    count, owner = len(ratios), 0  # A path stops only once, so all its levels may share these.
    normals = step.streams.normals(Stream.CROSSING_TIMES, owner, step.stretch, count)
    exponentials = step.streams.exponentials(Stream.CROSSING_TIMES, owner + 1, step.stretch, count)
    early, late, chance = possible_ratios(ratios, variances, normals)
    return where(np.exp(-exponentials) <= chance, early, late)


class Lift(NamedTuple):
    """The least noise that raises a level by one near some state, and the move that it makes."""

    dW: Array
    move: Array
    variance: float  # of the level in a step. Without any, all three are zero.

    @classmethod
    def near(cls, step: Step, level: Level, y: Array, t: float) -> Self:
        loadings = level.loadings(y, t)
        variance = np.sum(loadings * loadings)
        dW = where(variance > 0, loadings / variance, np.zeros(len(loadings)))
        move = where(variance > 0, step.sde.diffusion(y, t) @ dW, np.zeros(len(y), y.dtype))
        return cls(dW, move, where(variance > 0, variance * step.dt, 0.0))

    def reaches(self, height: float, crossing: Crossing) -> bool:
        """If not, the drift must bring the path to the wall."""
        return (height * height < NEGLIGIBLE * self.variance) | (crossing.remoteness > 0)


class Touch:
    """Of a bridge that is known to come to the level, from above it."""

    def __init__(self, step: Step, y1: Array, level: Level, crossing: Crossing):
        self._step, self._level, self._crossing, y0 = step, level, crossing, step.start.y
        self._chord = y1 - y0
        before, after = level.height(y0, step.t), level.height(y1, step.t + step.dt)
        # Beyond a wall the function sees only that, so the height there is extrapolated.
        is_cut_off = (after <= 0) & (
            level.height(y1 + NUDGE * self._chord, step.t + step.dt) == after
        )
        fall = (level.height(y0 + NUDGE * self._chord, step.t + NUDGE * step.dt) - before) / NUDGE
        after = where(is_cut_off & (before + fall < after), before + fall, after)
        self.ratio = abs(after) / before
        share = 1 / (1 + self.ratio)
        on_the_wall = where(crossing.remoteness > 0, crossing.y, y0 + share * self._chord)
        self._lift = Lift.near(step, level, (y0 + on_the_wall) / 2, step.t + share * step.dt / 2)
        self.variance = self._lift.variance / before**2

    def at(self, ratio: float) -> Crossing:
        """The bridge's mean, given that it touches just then."""
        step, lift, fraction = self._step, self._lift, 1 / (1 + ratio)
        y, dW = step.start.y + fraction * self._chord, fraction * step.noise.dW
        height = self._level.height(y, step.t + fraction * step.dt)
        push = where(lift.reaches(height, self._crossing), height, 0.0)
        found = self._crossing.replace(
            fraction=fraction, y=y - push * lift.move, dW=dW - push * lift.dW
        )
        return landed(step, self._level, found)


def landed(step: Step, level: Level, crossing: Crossing) -> Crossing:
    """On a wall that is curved, or has corners. Where it is flat, this costs nothing."""
    y0, t = step.start.y, step.t + crossing.fraction * step.dt

    def is_off(found: Crossing) -> bool:
        return abs(level.height(found.y, t)) > ON_THE_WALL * level.height(y0, step.t)

    def nearer(found: Crossing) -> Crossing:
        """From beyond the wall, back towards the start. From short of it, on along the noise."""
        height = level.height(found.y, t)
        lift = Lift.near(step, level, where(height > 0, found.y, y0), t)
        is_lifted = (height > 0) & (lift.variance > 0) & lift.reaches(height, found)
        direction = where(is_lifted, height * lift.move, found.y - y0)
        y, moved = find_wall(level, found.y, t, direction)
        dW = found.dW + moved * where(is_lifted, height * lift.dW, found.dW)
        return found.replace(y=y, dW=dW, tries=found.tries - 1)

    is_wanted = crossing.happens & (crossing.fraction > 0)  # Other lanes must not keep the loop up.
    first = crossing.replace(tries=where(is_wanted, float(LANDINGS), 0.0))
    found = while_true(lambda x: is_off(x) & (x.tries > 0), nearer, first)
    return crossing.replace(y=found.y, dW=found.dW)


def at_a_drawn_time(y1: Array, level: Level, step: Step, crossing: Crossing) -> Crossing:
    touch = Touch(step, y1, level, crossing)
    [ratio] = drawn_ratios(step, np.ones(1) * touch.ratio, np.ones(1) * touch.variance)
    return touch.at(ratio)
