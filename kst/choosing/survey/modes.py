"""The modes that the noise drives in the linearised equation, by Arnoldi's method.

For a few states they are the eigenvalues of the drift's slope. Among many, they are a Gauss
quadrature of its spectrum: each stands for its neighbours, with their share of the noise.
"""

import math
from functools import lru_cache

import numpy as np

from kst.choosing.points import Point
from kst.types import Array, Reals

MOST_MODES = 12  # even, so that positions and momenta pair up
NUDGE, EXHAUSTED = 1e-6, 1e-5


@lru_cache(8)
def random_signs(count: int) -> Reals:
    return np.random.default_rng(0).choice([-1.0, 1.0], count)


class Modes:
    """Vectors are real, and each state is in its own unit: how far one step of `dt` moves it.

    Attributes
    ----------
    rates : array of complex
    weights : array
        The share of the noise that each has.
    """

    def __init__(self, point: Point, dt: float):
        self.point, self._noises = point, random_signs(point.job.model.m)
        move = np.where(point.noise > 0, point.noise * math.sqrt(dt), np.abs(point.drift) * dt)
        self._unit = np.where(move > 0, move, 1e-3 * move.max())
        self._scale = np.abs(point.y) + 1e4 * self._unit
        self.kick = self._kick_at(point.y)
        basis, slopes = self._arnoldi(self.kick if self.kick.any() else self._real(point.drift))
        self.rates, shapes = np.linalg.eig(slopes)
        amounts = np.linalg.solve(shapes, np.eye(len(shapes))[0])
        self.weights = np.abs(shapes[0] * amounts)
        self._parts = basis, shapes * amounts * np.linalg.norm(self.kick)

    def filtered(self, factors: Array) -> Reals:
        """The `kick`, with its part in each mode times that one's factor."""
        basis, parts = self._parts
        return (parts @ factors).real @ basis

    def slope_of_drift(self, direction: Reals) -> Reals:
        y, size = self._nudged(direction)
        return self._real(self.point.drift_at(y) - self.point.drift) / size

    def slope_of_kick(self, direction: Reals) -> Reals:
        y, size = self._nudged(direction)
        return (self._kick_at(y) - self.kick) / size

    def _arnoldi(self, first: Reals) -> tuple[Reals, Reals]:
        count = min(len(first), MOST_MODES)
        basis, slopes = np.zeros((count + 1, len(first))), np.zeros((count + 1, count))
        basis[0] = first / np.linalg.norm(first)
        for k in range(count):
            image = self.slope_of_drift(basis[k])
            slopes[: k + 1, k] = basis[: k + 1] @ image
            rest = image - slopes[: k + 1, k] @ basis[: k + 1]
            slopes[k + 1, k] = np.linalg.norm(rest)
            if slopes[k + 1, k] <= EXHAUSTED * np.linalg.norm(image):
                break
            basis[k + 1] = rest / slopes[k + 1, k]
        return basis[: k + 1], slopes[: k + 1, : k + 1]

    def _kick_at(self, y: Array) -> Reals:
        return self._real(self.point.kick_at(y, self._noises))

    def _real(self, change: Array) -> Reals:
        return (change / self._unit).astype(self.point.y.dtype).view(float)

    def _nudged(self, direction: Reals) -> tuple[Array, float]:
        move = direction.view(self.point.y.dtype) * self._unit
        size = NUDGE / np.max(np.abs(move) / self._scale)
        return self.point.y + size * move, size
