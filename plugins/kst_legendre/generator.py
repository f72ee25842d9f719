"""Kuznetsov's Fourier-Legendre expansion of iterated stochastic integrals."""

import operator
from collections.abc import Sequence
from fractions import Fraction
from functools import reduce

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike, NDArray

from kst import IteratedIntegralGenerator
from kst_legendre.exact import coefficient, mean_square_error

Bands = dict[int, NDArray[np.float64]]  # the diagonals of a matrix, by their offset


class Legendre(IteratedIntegralGenerator):
    """The Legendre polynomials on the step. Their coefficients and errors are rational."""

    name = "legendre"

    def basis(self, q: int, s: NDArray[np.float64]) -> NDArray[np.float64]:
        values = legvander(2 * np.asarray(s) - 1, q) * np.sqrt(2 * np.arange(q + 1) + 1)
        return np.moveaxis(np.asarray(values, float), -1, 0)

    def quadrature(self, q: int, depth: int) -> tuple[int, int]:
        return (depth * (q + 1) + 1) // 2, 1

    def bands(self, weights: Sequence[int], q: int) -> dict[int, NDArray[np.float64]]:
        """Return the few diagonals that the three-term recurrences fill."""
        j = np.arange(q + 2 + sum(weights))
        link = np.append(0, 0.5 / np.sqrt(4 * j[1:] ** 2 - 1))  # between the modes j - 1 and j
        integration = {-1: -link, 0: (j == 0) / 2, 1: np.append(link[1:], 0)}
        minus_s = {-1: -j * link, 0: np.full(len(j), -0.5), 1: -np.append((j * link)[1:], 0)}
        rows = reduce(_product, [minus_s] * weights[0] + [integration] + [minus_s] * weights[1])
        return {d: row[max(-d, 0) : q + 1 - max(d, 0)] for d, row in rows.items() if abs(d) <= q}

    def c_bar(self, weights: Sequence[int], modes: Sequence[int]) -> Fraction:
        """Return the paper's barred coefficient: the nested integral of polynomials on [-1, 1]."""
        weights, _ = self.checked(weights, 0)
        try:
            degrees = tuple(map(operator.index, modes))
        except TypeError:
            degrees = ()
        if len(degrees) != len(weights) or min(degrees) < 0:
            raise ValueError(f"modes must be {len(weights)} integers, none negative: {modes!r}.")
        return coefficient(weights, degrees, scale=2 ** (len(weights) + sum(weights)))

    def mse(self, weights: Sequence[int], q: int, indices: Sequence[int]) -> Fraction:
        """Return the exact mean-square error of the Itô expansion on a unit step (Theorem 3)."""
        weights, q = self.checked(weights, q)
        return mean_square_error(weights, q, self.swaps(weights, indices))

    def expand_banded(
        self, weights: Sequence[int], zeta: ArrayLike, dt: float
    ) -> NDArray[np.float64]:
        """Return the Stratonovich I(01) or I(10) in the banded form that the paper gives.

        These cut each band of coefficients after `q` entries, so `zeta` has ``q + 3`` modes.
        """
        zeta = np.asarray(zeta, dtype=float)
        if tuple(weights) not in ((0, 1), (1, 0)) or zeta.ndim < 2 or zeta.shape[-1] < 3:
            raise ValueError(
                "The banded forms take the weights (0, 1) or (1, 0), and zeta of shape "
                f"(..., noises, q + 3); got {tuple(weights)} and {zeta.shape}."
            )
        q = zeta.shape[-1] - 3
        # Each form is -dt/2 I(00), cut at q, plus a rest whose bands reach two modes further.
        rest = self.coefficients(weights, q + 2) + self.coefficients((0, 0), q + 2) / 2
        rest[q + 1, q + 1] = rest[q + 2, q + 2] = 0
        area = self.expand((0, 0), zeta[..., : q + 1], dt)
        return -dt / 2 * area + dt**2 * zeta @ rest @ zeta.swapaxes(-1, -2)


def _product(left: Bands, right: Bands) -> Bands:
    """Multiply banded matrices, in which `[d][i]` is the entry at (i, i + d), or else zero."""
    total: Bands = {}
    for a, first in left.items():
        for b, second in right.items():
            total[a + b] = total.get(a + b, 0) + first * np.roll(second, -a)
    return total
