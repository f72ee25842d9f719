"""A diagonal or sparse diffusion, perhaps of correlated noises, that acts as a dense matrix."""

import itertools
from copy import copy
from functools import cache
from typing import cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from kst.engine.stacked import Stacked
from kst.engine.tracing.branches import is_tracing
from kst.engine.tracing.pattern import Pattern
from kst.model.correlation import Circulant, Mixing, as_matrix, row_times
from kst.types import Array

MAX_DENSE = 16  # up to this many states, a scheme gets an ordinary array
BAND, MOST_BANDS = 18, 4  # rows of a triangular matrix that share a loop


def diagonal_matrix(values: Array, mixing: Mixing | None) -> Array:
    if len(values) > MAX_DENSE or isinstance(values, Stacked):
        return cast(Array, Diagonal(values, mixing))
    return (
        _identity(len(values)) * values if mixing is None else values[:, None] * as_matrix(mixing)
    )


def sparse_matrix(values: Array, pattern: Pattern, mixing: Mixing | None) -> Array:
    matrix = Sparse(values, mixing, pattern)
    is_small = max(pattern.shape) <= MAX_DENSE and not isinstance(values, Stacked)
    return matrix._dense() if is_small else cast(Array, matrix)


@cache
def _identity(size: int) -> Array:
    return np.eye(size)


def mixed(mixing: Mixing | None, independent: Array) -> Array:
    """``mixing @ independent``. Machine code leaves out most of the zeros above the diagonal."""
    if mixing is None:
        return independent
    if isinstance(mixing, Circulant) or not is_tracing() or len(mixing) < 2 * BAND:
        return mixing @ independent
    height = BAND * -(-len(mixing) // (BAND * MOST_BANDS))
    bands = itertools.pairwise([*range(0, len(mixing), height), len(mixing)])
    return np.concatenate([mixing[top:end, :end] @ independent[:end] for top, end in bands])


class Entries(NDArrayOperatorsMixin):
    """A matrix of `values`, times `mixing`. It turns dense for what a step does not need."""

    ndim = 2

    def __init__(self, values: Array, mixing: Mixing | None, shape: tuple[int, int]):
        self.values, self.mixing, self.shape = values, mixing, shape

    def _dense(self) -> Array:
        raise NotImplementedError

    def _times(self, vector: Array) -> Array:
        raise NotImplementedError

    def __matmul__(self, other: Array) -> Array:
        return self._times(other) if getattr(other, "ndim", 0) == 1 else self._dense() @ other

    def dot(self, other: Array) -> Array:
        return self @ other

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        others = [x for x in inputs if not isinstance(x, Entries)]
        are_scalars = all(getattr(x, "ndim", 0) == 0 for x in others)
        is_sum = ufunc in (np.add, np.subtract, np.negative) and not others
        is_division = ufunc is np.divide and others and inputs[0] is self
        is_scaling = are_scalars and others and (ufunc is np.multiply or is_division)
        if method == "__call__" and not options and (is_sum or is_scaling):
            changed = copy(self)
            changed.values = ufunc(*(x.values if isinstance(x, Entries) else x for x in inputs))
            return changed
        dense = (x._dense() if isinstance(x, Entries) else x for x in inputs)
        return getattr(ufunc, method)(*dense, **options)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self._dense(), dtype)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> Array:
        match index:
            case (rows, int(k)) if isinstance(rows, slice) and rows == slice(None):
                return self._column(k % self.shape[1])
        return self._dense()[index]

    def _column(self, k: int) -> Array:
        return self._times(1.0 * (np.arange(self.shape[1]) == k))

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._dense(), name)


class Diagonal(Entries):
    def __init__(self, values: Array, mixing: Mixing | None):
        super().__init__(values, mixing, (len(values), len(values)))

    def diagonal(self) -> Array:
        return self.values if self.mixing is None else self.values * self.mixing.diagonal()

    def _dense(self) -> Array:
        mixing = np.eye(len(self)) if self.mixing is None else as_matrix(self.mixing)
        return self.values[:, None] * mixing

    def __matmul__(self, other: Array) -> Array:
        is_matrix = getattr(other, "ndim", 0) == 2
        return (
            self.values[:, None] * mixed(self.mixing, other)
            if is_matrix
            else super().__matmul__(other)
        )

    def _times(self, vector: Array) -> Array:
        return self.values * mixed(self.mixing, vector)

    def _column(self, k: int) -> Array:
        if isinstance(self.mixing, Circulant):
            return super()._column(k)
        return self.values * (
            np.arange(len(self)) == k if self.mixing is None else self.mixing[:, k]
        )


class Sparse(Entries):
    def __init__(self, values: Array, mixing: Mixing | None, pattern: Pattern):
        super().__init__(values, mixing, pattern.shape)
        self._pattern = pattern

    def _dense(self) -> Array:
        return row_times(self._pattern.dense(self.values), self.mixing)

    def _times(self, vector: Array) -> Array:
        return self._pattern.times(self.values, mixed(self.mixing, vector))
