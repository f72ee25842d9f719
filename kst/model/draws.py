"""The `rng` that a user's function gets. It works on plain numbers and on symbols."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn, Self

import numpy as np
from scipy.special import ndtr

from kst.engine.control import where
from kst.engine.ir.graph import TraceError
from kst.engine.tracing.arrays import as_array, is_symbolic
from kst.engine.tracing.branches import current_branch, is_tracing
from kst.engine.tracing.symbols import truth
from kst.types import Array

Size = int | tuple[int, ...] | None
Normals = Callable[[int], Array]  # gives the first so many of an endless row of normal numbers

GAMMA_ATTEMPTS = 8  # All fail with a chance below 1e-10.
SMALL_MEAN, POISSON_TERMS = 30, 85  # Past the first, the expansion has each chance to 1e-5.


class NeedsMore(TraceError):
    """A function draws more numbers than its trace was given."""


class Draws:
    """Turns normal numbers, in order, into draws with NumPy's signatures."""

    def __init__(self, normals: Normals):
        self._normals, self._used = normals, 0

    @classmethod
    def from_array(cls, normals: Array) -> Self:
        def first(count: int) -> Array:
            if count > len(normals):
                raise NeedsMore("it draws too many random numbers")
            return normals[:count]

        return cls(first)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Size = None) -> Any:
        return loc + _checked(scale) * self._next(size, loc, scale)

    def exponential(self, scale: Any = 1.0, size: Size = None) -> Any:
        return _checked(scale) * self._exponential(size, scale)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Size = None) -> Any:
        share = -np.expm1(-self._exponential(size, low, high))
        return low + (share * high - share * low)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Size = None) -> Any:
        """By Marsaglia and Tsang's rejection, with a fixed number of attempts."""
        shape, normal = _array(shape), partial(self._next, size, shape, scale)
        _require(shape >= 0, "shape < 0")
        is_boosted = shape < 1  # It is then drawn for one more, and scaled by a power of a uniform.
        d = shape + 1.0 * is_boosted - 1 / 3
        found = d + 0 * normal()
        for _ in range(GAMMA_ATTEMPTS):
            x, exponential = normal(), self._exponential(size, shape, scale)
            v = np.maximum(1 + x / np.sqrt(9 * d), 1e-100) ** 3
            found = where(-exponential < x * x / 2 + d * (1 - v + np.log(v)), d * v, found)
        boost = np.exp(-self._exponential(size, shape, scale) / np.maximum(shape, 1e-300))
        return _checked(scale) * where(is_boosted, found * boost, found)

    def poisson(self, lam: Any = 1.0, size: Size = None) -> Any:
        """By inversion: of the sum for a small mean, and else of its normal expansion (Giles)."""
        lam = _array(lam) * 1.0
        _require((lam >= 0) & (lam < 1e15), "lam < 0, or too large")
        w, root = self._next(size, lam), np.sqrt(np.maximum(lam, SMALL_MEAN))
        skew = (2 + w * w) / 6 - w * (2 + w * w) / (72 * root)
        large = np.floor(lam + root * w + skew + (3 * w**4 + 7 * w * w - 16) / (810 * root * root))
        rest, chance, small = ndtr(w), np.exp(-lam), 0 * w
        for k in range(1, POISSON_TERMS):
            rest, chance = rest - chance, chance * lam / k
            small = small + 1.0 * (rest > 0)
        return where(lam <= SMALL_MEAN, small, np.maximum(large, 0)).astype(np.int64)

    def choice(self, a: Any, size: Size = None, replace: bool = True, p: Any = None) -> Any:
        items = _array(np.arange(a) if isinstance(a, int | np.integer) else a)
        if p is not None:
            p = _array(p) * 1.0
            _require(p.shape == items.shape[:1], "a and p must have same size")
            _require((p >= 0) & (abs(p.sum() - 1) < 1e-8), "p must be at least 0, and sum to 1")
        if not replace:  # the first to ring among exponential clocks
            count = math.prod(np.broadcast_shapes(size or ()))
            _require(count <= len(items), "Cannot take a larger sample than the population")
            rings = self.exponential(size=len(items)) / (1.0 if p is None else p + 1e-300)
            return items[np.argsort(rings)[:count].reshape(size or ())[()]]
        share = self.uniform(size=size)
        if p is None:
            return items[np.minimum(share * len(items), len(items) - 1).astype(np.int64)]
        return items[(_array(share)[..., None] >= np.cumsum(p)[:-1]).sum(axis=-1)]

    def _exponential(self, size: Size, *parameters: object) -> Any:
        a, b = self._next(size, *parameters), self._next(size, *parameters)
        return (a * a + b * b) / 2

    def _next(self, size: Size, *parameters: object) -> Any:
        shapes = [
            (len(x),) if isinstance(x, list | tuple) else getattr(x, "shape", ())
            for x in parameters
        ]
        shape = np.broadcast_shapes(*shapes) if size is None else np.broadcast_shapes(size)
        first, self._used = self._used, self._used + math.prod(shape)
        return self._normals(self._used)[first:].reshape(shape)[()]

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"`rng` has normal, uniform, exponential, gamma, poisson and choice, but no {name!r}."
        )


def _array(x: Any) -> Any:
    return as_array(x) if is_tracing() else np.asarray(x)


def _require(condition: Any, complaint: str) -> None:
    if is_symbolic(condition):
        current_branch().raise_if(~truth(as_array(condition).all()))
    elif not np.all(condition):
        raise ValueError(complaint)


def _checked(scale: Any) -> Any:
    if isinstance(scale, int | float) and scale < 0:
        raise ValueError("scale < 0")
    return scale


def some_normals(count: int) -> Array:
    """Fixed stand-ins, for checks."""
    return 1.3 * np.cos(np.arange(count) ** 2 % 1009 + 1.0)
