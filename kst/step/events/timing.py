"""When and where, within its step, a bridge first touched a level at which the path stops.

The ratio of the time after the touch to that before it is the inverse of an inverse Gaussian.
"""

from typing import TypeVar

import numpy as np

from kst.engine.control import where
from kst.noise.streams import Stream
from kst.step.events.crossing import Crossing, Level, onto_a_curved_wall
from kst.step.rules.bridge import NEGLIGIBLE
from kst.step.rules.rule import Step
from kst.types import Array

X = TypeVar("X", float, Array)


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


class Touch:
    """Of a bridge that is known to come to the level, from above it."""

    def __init__(self, step: Step, y1: Array, level: Level, crossing: Crossing):
        self._step, self._y1, self._level, self._crossing = step, y1, level, crossing
        halfway, t = (step.start.y + crossing.y) / 2, step.t + crossing.fraction * step.dt / 2
        loadings = level.loadings(halfway, t)
        variance = np.sum(loadings * loadings)
        self._variance = where(variance > 0, variance * step.dt, 0.0)
        # The least noise that raises the level by one, and the move that it makes
        self._dW = where(variance > 0, loadings / variance, np.zeros(len(loadings)))
        self._move = where(variance > 0, step.sde.diffusion(halfway, t) @ self._dW, 0 * y1)
        self._before = before = level.height(step.start.y, step.t)
        self.ratio = abs(level.height(y1, step.t + step.dt)) / before
        self.variance = self._variance / before**2

    def at(self, ratio: float) -> Crossing:
        """The bridge's mean, given that it touches just then."""
        step, fraction = self._step, 1 / (1 + ratio)
        chord, t = self._y1 - step.start.y, step.t + fraction * step.dt
        y, dW = step.start.y + fraction * chord, fraction * step.noise.dW
        height = self._level.height(y, t)
        is_near = height * height < NEGLIGIBLE * self._variance  # or else the drift must do it
        push = where(is_near, height, 0.0)
        y, dW = y - push * self._move, dW - push * self._dW
        direction = where(is_near, self._level.height(y, t) * self._move, chord)
        found = self._crossing.replace(fraction=fraction, y=y, dW=dW, direction=direction)
        return onto_a_curved_wall(step, self._level, found)


def at_a_drawn_time(y1: Array, level: Level, step: Step, crossing: Crossing) -> Crossing:
    touch = Touch(step, y1, level, crossing)
    [ratio] = drawn_ratios(step, np.ones(1) * touch.ratio, np.ones(1) * touch.variance)
    return touch.at(ratio)
