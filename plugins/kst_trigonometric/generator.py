"""Milstein's trigonometric expansion of iterated stochastic integrals."""

import numpy as np
from numpy.typing import NDArray

from kst import IteratedIntegralGenerator


class Trigonometric(IteratedIntegralGenerator):
    """The basis ``1, √2 sin 2πs, √2 cos 2πs, ...``, so that ``q = 2r`` holds `r` harmonics."""

    name = "trigonometric"

    def basis(self, q: int, s: NDArray[np.float64]) -> NDArray[np.float64]:
        angles = np.multiply.outer(2 * np.pi * ((np.arange(q + 1) + 1) // 2), s)
        values = np.ones_like(angles)
        values[1::2] = np.sqrt(2) * np.sin(angles[1::2])
        values[2::2] = np.sqrt(2) * np.cos(angles[2::2])
        return values
