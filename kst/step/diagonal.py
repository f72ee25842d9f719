"""A diagonal diffusion, perhaps of correlated noises, that acts as a matrix without being one."""

import itertools
from functools import cache
from typing import cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from kst.engine.stacked import Stacked
from kst.engine.tracing.branches import is_tracing
from kst.types import Array

MAX_DENSE = 16  # up to this many states, a scheme gets an ordinary array
BAND, MOST_BANDS = 18, 4  # rows of a triangular matrix that share a loop


def diagonal_matrix(values: Array, mixing: Array | None) -> Array:
    if len(values) > MAX_DENSE or isinstance(values, Stacked):
        return cast(Array, Diagonal(values, mixing))
    return _identity(len(values)) * values if mixing is None else values[:, None] * mixing


@cache
def _identity(size: int) -> Array:
    return np.eye(size)


def mixed(mixing: Array | None, independent: Array) -> Array:
    """``mixing @ independent``. Machine code leaves out most of the zeros above the diagonal."""
    if mixing is None:
        return independent
    if not is_tracing() or len(mixing) < 2 * BAND:
        return mixing @ independent
    height = BAND * -(-len(mixing) // (BAND * MOST_BANDS))
    bands = itertools.pairwise([*range(0, len(mixing), height), len(mixing)])
    return np.concatenate([mixing[top:end, :end] @ independent[:end] for top, end in bands])


class Diagonal(NDArrayOperatorsMixin):
    """``values[:, None] * mixing``. For any operation but those of a step it becomes dense."""

    ndim = 2

    def __init__(self, values: Array, mixing: Array | None):
        self.values, self.mixing, self.shape = values, mixing, (len(values),) * 2

    def diagonal(self) -> Array:
        return self.values if self.mixing is None else self.values * self.mixing.diagonal()

    def __matmul__(self, other: Array) -> Array:
        if getattr(other, "ndim", 0) not in (1, 2):
            return self._dense() @ other
        return (self.values if other.ndim == 1 else self.values[:, None]) * mixed(
            self.mixing, other
        )

    dot = __matmul__

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        others = [x for x in inputs if not isinstance(x, Diagonal)]
        are_scalars = all(getattr(x, "ndim", 0) == 0 for x in others)
        is_sum = ufunc in (np.add, np.subtract, np.negative) and not others
        is_division = ufunc is np.divide and others and inputs[0] is self
        is_scaling = are_scalars and others and (ufunc is np.multiply or is_division)
        if method == "__call__" and not options and (is_sum or is_scaling):
            values = ufunc(*(x.values if isinstance(x, Diagonal) else x for x in inputs))
            return Diagonal(values, self.mixing)
        dense = (x._dense() if isinstance(x, Diagonal) else x for x in inputs)
        return getattr(ufunc, method)(*dense, **options)

    def _dense(self) -> Array:
        return self.values[:, None] * (np.eye(len(self)) if self.mixing is None else self.mixing)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self._dense(), dtype)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> Array:
        match index:
            case (rows, int(k)) if isinstance(rows, slice) and rows == slice(None):
                unit = np.arange(len(self)) == k % len(self)
                return self.values * (unit if self.mixing is None else self.mixing[:, k])
        return self._dense()[index]

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._dense(), name)
