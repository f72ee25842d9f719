"""The interface of a generator of iterated integrals, and all that follows from its basis."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from kst import budgets
from kst.errors import gigabytes, one_of, positive_number, whole_number
from kst.integrals.double import Banded, Dense
from kst.integrals.for_sdeint import DoubleIntegrals
from kst.integrals.quadrature import Quadrature, smallest_rule
from kst.integrals.words import Pairs, Weights, level, norm, pairings
from kst.types import Reals

CALCULI = ("ito", "stratonovich")
MAX_MULTIPLICITY = 10
BATCH_NUMBERS = 2**17


class IteratedIntegralGenerator(ABC):
    """Expands iterated stochastic integrals in an orthonormal basis on the step.

    A subclass defines `basis`, and all else follows. It may also override `quadrature` and
    `bands`, for speed. Register it in the entry-point group ``kst.generators``.

    The integral with ``weights = (l1, ..., lk)`` has the integrands ``(-s)**l dW(s)``, where `s`
    is the time since the step began. Weights, modes, indices and axes all run from the innermost
    integral outwards.
    """

    name: str

    @abstractmethod
    def basis(self, q: int, s: Reals) -> Reals:
        """Return the functions ``0..q`` at the points `s`, with shape ``(q + 1, len(s))``.

        They are orthonormal on [0, 1], and the first is the constant 1.
        """

    def quadrature(self, q: int, depth: int) -> tuple[int, int]:
        """Return Gauss points per panel, and equal panels, for `depth` nested integrals.

        The default searches for the smallest rule that is exact to rounding.
        """
        found = vars(self).setdefault("_quadratures", {})
        if (q, depth) not in found:
            found[q, depth] = smallest_rule(lambda s: self.basis(q, s), max(depth, 2))
        return found[q, depth]

    def bands(self, weights: Sequence[int], q: int) -> Mapping[int, ArrayLike] | None:
        """Return the diagonals of a double integral's coefficients, by offset, if it is banded.

        That makes the integral cost O(q) in place of O(q**2). The default is None.
        """
        return None

    def coefficients(self, weights: Sequence[int], q: int) -> Reals:
        """Return the Fourier coefficients on a unit step, with shape ``(q + 1,) * k``."""
        weights, q = self.checked(weights, q)
        check_fits((q + 1) ** max(len(weights), 2))
        if len(weights) == 2:
            return double(self, weights, q).array()
        return contract(self, weights, np.eye(q + 1)[None])[0]

    def expand(
        self,
        weights: Sequence[int],
        zeta: ArrayLike,
        dt: float,
        calculus: str = "stratonovich",
        *,
        time: bool = False,
    ) -> Reals:
        """Return the truncated expansion of an integral, for every choice of noises.

        Parameters
        ----------
        weights : sequence of int
            The power of ``-s`` in each of the `k` integrals.
        zeta : array, shape (..., m, q + 1)
            The coordinates of `m` Wiener paths in the basis: standard normal numbers.
        dt : float
            The length of the step.
        calculus : {"stratonovich", "ito"}
        time : bool
            If true, index 0 integrates by time, and the noises are ``1..m``.

        Returns
        -------
        array, shape ``(...,) + (m,) * k``, or with `time` ``(...,) + (m + 1,) * k``
        """
        zeta, dt = _checked_coordinates(zeta), positive_number("dt", dt)
        weights, _ = self.checked(weights, 0)
        is_ito = one_of("calculus", calculus, CALCULI) == "ito"
        k, leading, is_noise = len(weights), zeta.shape[:-2], np.ones(zeta.shape[-2])
        zeta = zeta.reshape(math.prod(leading), *zeta.shape[-2:])
        if time:
            zeta, is_noise = np.insert(zeta, 0, 0.0, axis=1), np.insert(is_noise, 0, 0.0)
            zeta[:, 0, 0] = math.sqrt(dt)
        check_fits(len(zeta) * len(is_noise) ** k)
        total = np.zeros((len(zeta),) + (len(is_noise),) * k)
        # Theorem 2: each set of r pairs of equal noises and equal modes enters with (-1)**r.
        for pairs in pairings(range(k)) if is_ito else [()]:
            term = contract(self, weights, zeta, pairs)
            for pair in pairs:
                shape = [len(is_noise) if axis in pair else 1 for axis in range(k)]
                term = -term * np.diag(is_noise).reshape(shape)
            total += term
        return total.reshape(leading + total.shape[1:]) * dt ** level(weights)

    def mse(self, weights: Sequence[int], q: int, indices: Sequence[int]) -> float | Fraction:
        """Return the mean-square error of the Itô expansion on a unit step (Theorem 3).

        `indices` label the noises: all that matters is which of them are equal.
        """
        weights, q = self.checked(weights, q)
        swaps, tensor = self.swaps(weights, indices), self.coefficients(weights, q)
        captured = sum(np.vdot(tensor, tensor.transpose(swap)) for swap in swaps)
        return max(float(norm(weights)) - float(captured), 0.0)

    def mse_bound(self, weights: Sequence[int], q: int) -> float | Fraction:
        """Return the paper's bound on `mse` for any indices: ``k!`` times that on distinct ones."""
        k = len(self.checked(weights, q)[0])
        return math.factorial(k) * self.mse(weights, q, range(k))

    def imethod(self, q: int) -> Callable[..., tuple[Reals, Reals]]:
        """Return an ``Imethod`` for sdeint: Itô double integrals, cut at `q`."""
        return DoubleIntegrals(double(self, *self.checked((0, 0), q)), is_ito=True)

    def jmethod(self, q: int) -> Callable[..., tuple[Reals, Reals]]:
        """Return a ``Jmethod`` for sdeint: Stratonovich double integrals, cut at `q`."""
        return DoubleIntegrals(double(self, *self.checked((0, 0), q)), is_ito=False)

    @staticmethod
    def checked(weights: Sequence[int], q: int) -> tuple[Weights, int]:
        """Return `weights` and `q` as Python integers, or raise an error that says why not."""
        if isinstance(weights, str) or not np.iterable(weights):
            raise TypeError(f"weights must be a sequence of integers like (0, 1), not {weights!r}.")
        return _checked_weights(*weights), whole_number("q", q)

    @staticmethod
    def swaps(weights: Sequence[int], indices: Sequence[int]) -> list[tuple[int, ...]]:
        """Return the permutations of the integrals that leave `indices` as they are."""
        if not np.iterable(indices) or len(indices) != len(weights):
            raise ValueError(
                f"indices must name {len(weights)} noises, one per weight: {indices!r}."
            )
        labels = [whole_number("An index", index) for index in indices]
        every = itertools.permutations(range(len(labels)))
        return [swap for swap in every if [labels[place] for place in swap] == labels]


@lru_cache(256, typed=True)
def _checked_weights(*weights: int) -> Weights:
    whole_number("The number of weights", len(weights), 1, MAX_MULTIPLICITY)
    return tuple(whole_number("A weight", power, most=100) for power in weights)


def check_fits(numbers: int) -> None:
    if 8 * numbers > budgets.TENSOR_BYTES:
        raise ValueError(
            f"This needs an array of {gigabytes(8 * min(numbers, 10**300))}, and the limit is "
            f"{gigabytes(budgets.TENSOR_BYTES)}. Lower q, or take fewer noises or samples at once. "
            "In place of `coefficients`, `expand` may do."
        )


def _checked_coordinates(zeta: ArrayLike) -> Reals:
    array = np.asarray(zeta)
    if array.ndim < 2 or 0 in array.shape[-2:] or array.dtype.kind not in "iuf":
        raise ValueError(
            f"zeta must be real, with shape (..., noises, q + 1); got {array.dtype}, {array.shape}."
        )
    return array.astype(float, copy=False)


def tabulate(
    generator: IteratedIntegralGenerator, weights: Weights, q: int, rows: int = 0
) -> tuple[Quadrature, Reals]:
    """A rule that is exact for an integral, and the basis at its nodes.

    `rows` is the number of functions that the caller will hold on that rule.
    """
    check_fits(len(weights) * (q + 1) ** 2 * 4)
    points, panels = generator.quadrature(q, len(weights))
    points += (sum(weights) + 1) // 2
    check_fits(rows * points * panels)
    rule = Quadrature(points, panels)
    values = np.asarray(generator.basis(q, rule.nodes), dtype=float)
    if values.shape != (q + 1, len(rule.nodes)):
        raise ValueError(f"`basis(q, s)` must have shape (q + 1, len(s)); got {values.shape}.")
    return rule, values


def double(generator: IteratedIntegralGenerator, weights: Weights, q: int) -> Banded | Dense:
    check_fits(16 * q)
    if (bands := generator.bands(weights, q)) is not None:
        return Banded(bands, q + 1)
    rule, values = tabulate(generator, weights, q, q + 1)
    inner, outer = (values * (-rule.nodes) ** power for power in weights)
    return Dense(rule.running(inner) @ (outer * rule.weights).T)


def contract(
    generator: IteratedIntegralGenerator, weights: Weights, zeta: Reals, pairs: Pairs = ()
) -> Reals:
    """Sum the coefficients against `zeta` (samples, m, q + 1), and over equal modes in `pairs`.

    That is the ordinary nested integral along the smooth path with these coordinates, so no tensor
    of coefficients is formed. The axes of a pair have length 1.
    """
    k, (samples, m, size) = len(weights), zeta.shape
    if k == 2:
        matrix = double(generator, weights, size - 1)
        return np.full((1, 1, 1), matrix.trace()) if pairs else matrix.expand(zeta)
    axis_of = {first: first for first, _ in pairs} | {last: first for first, last in pairs}
    rows = m ** max(k - 2 * len(pairs) - (k - 1 not in axis_of), 0) * size ** len(pairs)
    rule, values = tabulate(generator, weights, size - 1, rows)

    def batch(part: Reals) -> Reals:
        rates, factors = (part.reshape(-1, size) @ values).reshape(len(part), m, -1), []
        for place, power in enumerate(weights):
            factor = (values[None] if place in axis_of else rates) * (-rule.nodes) ** power
            others = [1 + axis for axis in range(k) if axis != axis_of.get(place, place)]
            factors.append(np.expand_dims(factor, others))
        return rule.nested(factors, pairs)

    if 2 * len(pairs) == k or not samples:
        return batch(np.zeros((1, m, size)))
    step = max(BATCH_NUMBERS // (rows * len(rule.nodes)), 1)
    return np.concatenate([batch(zeta[start : start + step]) for start in range(0, samples, step)])
