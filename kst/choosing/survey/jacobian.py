"""The drift's Jacobian at a point, by secants, and its modes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from kst.choosing.points import Point
from kst.precision import NUDGE
from kst.types import Array, Reals

PASSES = 8  # of the power iteration
MOST_MODES = 12  # even, so that positions and momenta pair up
EXHAUSTED = 10 * NUDGE  # of an image: what is left of it is then only the secant's error


@lru_cache(8)
def random_signs(count: int) -> Reals:
    return np.random.default_rng(0).choice([-1.0, 1.0], count)


@dataclass
class Jacobian:
    """Vectors are real, and have each state in its own `unit`. No secant passes its `reach`.

    Above a rate that is `harmless`, the smaller side counts. So a jump or a root, which no step is
    short enough for, does not pass for stiffness.
    """

    point: Point
    unit: Reals | float
    reach: Reals | float
    harmless: float = math.inf

    def times(self, direction: Reals) -> Reals:
        point, (move, size) = self.point, self.move_along(direction)
        forth = self.vector(point.drift_at(point.y + move) - point.drift) / size
        if np.abs(forth).max() <= self.harmless * np.abs(direction).max():
            return forth
        back = self.vector(point.drift - point.drift_at(point.y - move)) / size
        return forth if np.abs(forth).max() < np.abs(back).max() else back

    def vector(self, change: Array) -> Reals:
        return (change / self.unit).astype(self.point.y.dtype).view(float)

    def move_along(self, direction: Reals) -> tuple[Array, float]:
        """Of the state, and its size in `direction`s."""
        move = direction.view(self.point.y.dtype) * self.unit
        size = 1 / np.max(np.abs(move) / self.reach)
        return size * move, size

    def power_iteration(self) -> Iterator[tuple[Reals, float]]:
        """Directions, each the image of the last, and by how much that has grown."""
        size = self.point.job.model.code.state.size
        direction = np.resize(np.cos(np.arange(min(size, 1009)) ** 2 + 0.5), size)
        direction /= np.abs(direction).max()
        for _ in range(PASSES):
            growth = float(np.abs(direction := self.times(direction)).max())
            if not 0 < growth < math.inf:
                return
            yield (direction := direction / growth), growth

    def arnoldi(self, first: Reals, most: int) -> tuple[Reals, Reals]:
        """A basis, and the Jacobian in it.

        Among many states its eigenvalues are a Gauss quadrature: each stands for its neighbours.
        """
        count = min(len(first), most)
        basis, slopes = np.zeros((count + 1, len(first))), np.zeros((count + 1, count))
        basis[0] = first / np.linalg.norm(first)
        for k in range(count):
            image = self.times(basis[k])
            slopes[: k + 1, k] = basis[: k + 1] @ image
            rest = image - slopes[: k + 1, k] @ basis[: k + 1]
            slopes[k + 1, k] = np.linalg.norm(rest)
            if slopes[k + 1, k] <= EXHAUSTED * np.linalg.norm(image):
                break
            basis[k + 1] = rest / slopes[k + 1, k]
        return basis[: k + 1], slopes[: k + 1, : k + 1]


class DrivenModes:
    """Those that the noise drives. Each state's unit is how far one step of `dt` moves it.

    Attributes
    ----------
    rates : array of complex
    weights : array
        The share of the noise that each has.
    """

    def __init__(self, point: Point, dt: float):
        self.point, self._noises = point, random_signs(point.job.model.m)
        move = np.where(point.noise > 0, point.noise * math.sqrt(dt), np.abs(point.drift) * dt)
        unit = np.where(move > 0, move, 1e-3 * move.max())
        self.jacobian = Jacobian(point, unit, NUDGE * (np.abs(point.y) + 1e4 * unit))
        self.kick = self._kick_at(point.y)
        first = self.kick if self.kick.any() else self.jacobian.vector(point.drift)
        basis, slopes = self.jacobian.arnoldi(first, MOST_MODES)
        self.rates, shapes = np.linalg.eig(slopes)
        amounts = np.linalg.solve(shapes, np.eye(len(shapes))[0])
        self.weights = np.abs(shapes[0] * amounts)
        self._parts = basis, shapes * amounts * np.linalg.norm(self.kick)

    def filtered(self, factors: Array) -> Reals:
        """The `kick`, with its part in each mode times that one's factor."""
        basis, parts = self._parts
        return (parts @ factors).real @ basis

    def slope_of_kick(self, direction: Reals) -> Reals:
        move, size = self.jacobian.move_along(direction)
        return (self._kick_at(self.point.y + move) - self.kick) / size

    def _kick_at(self, y: Array) -> Reals:
        return self.jacobian.vector(self.point.kick_at(y, self._noises))
