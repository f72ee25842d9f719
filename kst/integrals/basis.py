"""The functions in which a run expands each step's Brownian path, with their constants.

The coordinates of the path in them are its modes. A basis that lacks 1, s and s**2 gets them added,
so that the single integrals I(1) and I(2) are exact.
"""

from functools import lru_cache, partial

import numpy as np

from kst.integrals import words
from kst.integrals.generator import IteratedIntegralGenerator, contract, double, tabulate
from kst.integrals.quadrature import Quadrature, legendre_basis
from kst.integrals.words import Pairs, Weights, Word
from kst.types import Reals

POLYNOMIALS = 2  # the degree that the schemes up to order 3.0 need


class _Completed(IteratedIntegralGenerator):
    """1, s, s**2 and then another basis, made orthonormal in that order, as Milstein did."""

    def __init__(self, inner: IteratedIntegralGenerator):
        self.inner = inner
        self.mixing = lru_cache(32)(self._mixing)

    def _raw(self, q: int, s: Reals) -> Reals:
        others = np.asarray(self.inner.basis(max(q - POLYNOMIALS, 0), s))[1:]
        return np.vstack([legendre_basis(min(q, POLYNOMIALS), s), others])

    def _mixing(self, q: int) -> Reals:
        rule, _ = tabulate(self.inner, (POLYNOMIALS, POLYNOMIALS), max(q - POLYNOMIALS, 0))
        triangle = np.linalg.qr((self._raw(q, rule.nodes) * np.sqrt(rule.weights)).T, mode="r")
        if np.abs(np.diag(triangle)).min() < 1e-9:
            raise ValueError(
                f"With s and s**2 added, the basis {type(self.inner).__name__} is linearly "
                f"dependent at q={q - POLYNOMIALS}. Lower q, or begin the basis with 1, s, s**2."
            )
        return np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]).T

    def basis(self, q: int, s: Reals) -> Reals:
        return self.mixing(q) @ self._raw(q, s)

    def quadrature(self, q: int, depth: int) -> tuple[int, int]:
        points, panels = self.inner.quadrature(max(q - POLYNOMIALS, 0), depth)
        return points + depth, panels


class Basis:
    """The functions in which a run's noise is drawn. A cut at `q` keeps `size(...)` of them."""

    def __init__(self, generator: IteratedIntegralGenerator):
        rule, values = tabulate(generator, (POLYNOMIALS, POLYNOMIALS), POLYNOMIALS)
        overlaps = values * rule.weights @ legendre_basis(POLYNOMIALS, rule.nodes).T
        self.extra = 0 if np.allclose(np.abs(np.diag(overlaps)), 1) else POLYNOMIALS
        self.is_legendre = not self.extra and np.allclose(
            generator.basis(32, rule.nodes), legendre_basis(32, rule.nodes)
        )
        self._given = generator
        self.generator = _Completed(generator) if self.extra else generator
        self.tabulate = lru_cache(32)(self._tabulate)
        self.double = lru_cache(32)(partial(double, self.generator))
        self.paired = lru_cache(256)(self._paired)
        self.lost_mean = lru_cache(4096)(self._lost_mean)
        self.lost_area = lru_cache(32)(self._lost_area)

    def __reduce__(self) -> tuple[object, ...]:
        return Basis, (self._given,)  # without the caches

    def size(self, weights: Weights, q: int) -> int:
        if len(weights) == 1 and (weights[0] <= POLYNOMIALS):  # further modes add nothing
            return min(q + self.extra, weights[0]) + 1
        return q + 1 + self.extra

    def expand(self, weights: Weights, zeta: Reals) -> Reals:
        """The Stratonovich expansion on unit steps, from `zeta` of shape (steps, m, size)."""
        if len(weights) == 2:
            return self.double(weights, zeta.shape[-1] - 1).expand(zeta)
        return contract(self.generator, weights, zeta)

    def _tabulate(self, depth: int, degree: int, size: int) -> tuple[Quadrature, Reals]:
        return tabulate(self.generator, (degree,) + (0,) * (depth - 1), size - 1)

    def _paired(self, weights: Weights, size: int, pairs: Pairs) -> float:
        return float(contract(self.generator, weights, np.zeros((1, 1, size)), pairs).item())

    def _lost_mean(self, word: Word, size: int) -> float:
        """The true mean of an integral less the mean of its expansion, by Wick's theorem."""
        indices, weights = zip(*word, strict=True)
        if len(word) % 2 or (len(set(word)) == 1 and not any(weights)):  # W**k / k! is exact
            return 0.0
        whole = (p for p in words.pairings(range(len(word))) if 2 * len(p) == len(word))
        matching = [p for p in whole if all(indices[a] == indices[b] for a, b in p)]
        lost = float(words.mean(word)) - sum(self.paired(weights, size, p) for p in matching)
        return lost if abs(lost) > 1e-15 else 0.0

    def _lost_area(self, size: int) -> float:
        """The standard deviation of what a cut drops from I(00) on two different noises."""
        return float(np.sqrt(0.5 - self.double((0, 0), size - 1).squares().sum()))
