"""Nested integrals over [0, 1] by Gauss collocation, which is exact to twice its points."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from kst import budgets
from kst.integrals.words import Pairs
from kst.types import Reals


def legendre_basis(q: int, s: ArrayLike) -> Reals:
    """The polynomials of degree 0 to q that are orthonormal on [0, 1], along the first axis."""
    values = legendre.legvander(2 * np.asarray(s) - 1, q) * np.sqrt(2 * np.arange(q + 1) + 1)
    return np.moveaxis(values, -1, 0)


@lru_cache(32)
def _panel(points: int) -> tuple[Reals, Reals, Reals]:
    x, w = legendre.leggauss(points)
    nodes, basis = (x + 1) / 2, legendre_basis(points - 1, (x + 1) / 2)
    series = legendre.legint(np.diag(np.sqrt(2 * np.arange(points) + 1)), lbnd=-1) / 2
    return nodes, w / 2, (basis * w / 2).T @ (legendre.legvander(x, points) @ series).T


class Quadrature:
    """Gauss points on equal panels. A function is its values at `nodes`, along the last axis."""

    def __init__(self, points: int, panels: int = 1):
        nodes, weights, running = _panel(points)
        self.nodes = ((np.arange(panels)[:, None] + nodes) / panels).ravel()
        self.weights = np.tile(weights / panels, panels)
        self.points, self.panels, self._within = points, panels, running / panels

    def running(self, values: Reals) -> Reals:
        """The integral from 0 to each node."""
        flat = values.reshape(-1, self.points)
        inside = (flat @ self._within).reshape(-1, self.panels, self.points)
        if self.panels > 1:
            totals = (flat @ self.weights[: self.points]).reshape(-1, self.panels, 1)
            inside += totals.cumsum(axis=1) - totals
        return inside.reshape(values.shape)

    def nested(self, factors: Sequence[Reals], pairs: Pairs = ()) -> Reals:
        """Integrate `factors` in turn, innermost first. They broadcast along their other axes.

        The last `len(factors)` of those axes go with the factors. The two factors of a pair share
        the first one's axis, which is summed as soon as both are in.
        """
        closing = {last: first - len(factors) for first, last in pairs}
        inner = np.ones(1)
        for place, factor in enumerate(factors[:-1]):
            inner = inner * factor
            if place in closing:
                inner = inner.sum(axis=closing[place] - 1, keepdims=True)
            inner = self.running(inner)
        total = np.einsum("...n,...n->...", inner * self.weights, factors[-1])
        last = len(factors) - 1
        return total.sum(axis=closing[last], keepdims=True) if last in closing else total


def smallest_rule(basis: Callable[[Reals], Reals], depth: int) -> tuple[int, int]:
    """The fewest points and panels on which `depth` nested integrals of a basis have converged."""

    def probe(points: int, panels: int) -> Reals:
        rule = Quadrature(points, panels)
        values = basis(rule.nodes)
        paths = np.random.default_rng(0).standard_normal((depth, 4, len(values)))
        tilt = 0.5 + rule.nodes  # else a symmetric basis could look converged by luck
        return rule.nested(list(paths @ values * tilt / np.sqrt(len(values))))

    sizes = itertools.product([2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64], [2**k for k in range(15)])
    for points, panels in sorted(sizes, key=math.prod):
        if points * panels > budgets.QUADRATURE_NODES:
            break
        if np.allclose(probe(points, panels), probe(points + 3, 2 * panels), rtol=0, atol=1e-14):
            return points, panels
    raise ValueError(
        f"No Gauss rule of up to {budgets.QUADRATURE_NODES:,} nodes integrates this basis to "
        "rounding. Lower q, or give the generator a `quadrature` method."
    )
