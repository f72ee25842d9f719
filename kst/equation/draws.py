"""The `rng` that a user's function gets. It works on plain numbers and on symbols."""

import math
from collections.abc import Callable
from typing import Any, NoReturn, Self

import numpy as np

from kst.engine.ir.graph import TraceError
from kst.types import Array

Size = int | tuple[int, ...] | None
Normals = Callable[[int], Array]  # gives the first so many of an endless row of normal numbers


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
        raise AttributeError(f"`rng` has normal, uniform and exponential, but no {name!r}.")


def _checked(scale: Any) -> Any:
    if isinstance(scale, int | float) and scale < 0:
        raise ValueError("scale < 0")
    return scale


def some_normals(count: int) -> Array:
    """Fixed stand-ins, for checks."""
    return 1.3 * np.cos(np.arange(count) ** 2 % 1009 + 1.0)
