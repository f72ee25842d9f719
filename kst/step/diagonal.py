"""A diagonal diffusion that acts as a matrix without being stored as one."""

from functools import cache
from typing import cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from kst.types import Array

MAX_DENSE = 16  # up to this many states, a scheme gets an ordinary array


def diagonal_matrix(values: Array) -> Array:
    if len(values) > MAX_DENSE:
        return cast(Array, Diagonal(values))
    return _identity(len(values)) * values


@cache
def _identity(size: int) -> Array:
    return np.eye(size)


class Diagonal(NDArrayOperatorsMixin):
    """Costs O(n) in the operations of a step. For any other it becomes a dense array."""

    ndim = 2

    def __init__(self, values: Array):
        self.values, self.shape = values, (len(values),) * 2

    def diagonal(self) -> Array:
        return self.values

    def __matmul__(self, other: Array) -> Array:
        return self.values * other if getattr(other, "ndim", 0) == 1 else self._dense() @ other

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        others = [x for x in inputs if not isinstance(x, Diagonal)]
        are_scalars = all(getattr(x, "ndim", 0) == 0 for x in others)
        is_sum = ufunc in (np.add, np.subtract, np.negative) and not others
        is_division = ufunc is np.divide and others and inputs[0] is self
        is_scaling = are_scalars and (ufunc is np.multiply or is_division)
        if method == "__call__" and not options and (is_sum or is_scaling):
            return Diagonal(ufunc(*(x.values if isinstance(x, Diagonal) else x for x in inputs)))
        dense = (x._dense() if isinstance(x, Diagonal) else x for x in inputs)
        return getattr(ufunc, method)(*dense, **options)

    def _dense(self) -> Array:
        return np.eye(len(self.values)) * self.values

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self._dense(), dtype)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: int | slice | tuple[int | slice, ...]) -> Array:
        return self._dense()[index]

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._dense(), name)
