"""The Haar wavelets as a basis for iterated integrals."""

import numpy as np
from numpy.typing import NDArray

import kst


class Haar(kst.IteratedIntegralGenerator):
    """Haar wavelets. With ``q = 2**k - 1``, the path is linear on each of ``2**k`` equal pieces."""

    name = "haar"

    def basis(self, q: int, s: NDArray[np.float64]) -> NDArray[np.float64]:
        values = np.ones((q + 1, len(s)))
        for j in range(1, q + 1):
            count = 2 ** (j.bit_length() - 1)  # of wavelets at this scale
            x = count * s - (j - count)
            values[j] = np.sqrt(count) * np.select([x < 0, x < 0.5, x < 1], [0, 1, -1])
        return values

    def quadrature(self, q: int, depth: int) -> tuple[int, int]:
        # Optional: kst would find a rule by search. Each function is constant on each panel.
        return (depth + 1) // 2, 2 ** q.bit_length()
