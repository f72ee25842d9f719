"""A stand-in for SciPy's sparse matrices."""

import operator
from functools import cached_property
from typing import Any

import numpy as np

from kst.engine.ir.graph import TraceError
from kst.engine.tracing.arrays import StandIn, as_array, concrete, is_symbolic, wrap
from kst.engine.tracing.products import Rows
from kst.engine.tracing.symbols import Scalar, Substitute

HARMLESS = {"sum", "mean", "diagonal", "toarray", "transpose", "conj", "conjugate", "tocsr",
            "tocsc", "tocoo", "copy", "multiply", "power"}  # fmt: skip


def is_sparse(value: object) -> bool:
    return type(value).__module__.startswith("scipy.sparse._") and hasattr(value, "tocsr")


def _constant(operation: Substitute) -> Substitute:
    return lambda *operands: _result(operation(*map(_plain, operands)))


class SparseMatrix(StandIn):
    """A constant matrix, times a `factor` that may be a symbol."""

    __array_ufunc__ = None

    def __init__(self, original: Any, factor: Scalar | None = None):
        self._original, self._factor, self.shape = original, factor, original.shape

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self._original.T, self._factor)

    @cached_property
    def _rows(self) -> Rows:
        matrix = self._original.tocsr()
        return Rows(matrix.indptr, matrix.indices, matrix.data)

    def __matmul__(self, other: object) -> Any:
        if not is_symbolic(other):
            product = _result(self._original @ _plain(other))
        elif (x := as_array(other)).ndim in (1, 2) and self.shape[1:] == x.shape[:1]:
            product = self._rows.times(x)
        else:
            raise ValueError(f"the shapes {self.shape} and {x.shape} do not fit")
        return product if self._factor is None else product * self._factor

    dot = __matmul__

    def __rmatmul__(self, other: object) -> Any:
        return (self.T @ as_array(other).T).T

    def __mul__(self, other: Any) -> Any:
        if isinstance(other, SparseMatrix) or as_array(other).ndim:
            is_old_style = type(self._original).__name__.endswith("_matrix")
            return self @ other if is_old_style else _constant(operator.mul)(self, other)
        if not is_symbolic(other):
            return SparseMatrix(self._original * concrete(other), self._factor)
        return SparseMatrix(self._original, other if self._factor is None else other * self._factor)

    def __rmul__(self, other: object) -> Any:
        return _constant(operator.mul)(other, self) if as_array(other).ndim else self * other

    def __truediv__(self, other: Any) -> Any:
        return (
            _constant(operator.truediv)(self, other) if as_array(other).ndim else self * (1 / other)
        )

    def __neg__(self) -> "SparseMatrix":
        return self * -1

    __add__, __sub__ = _constant(operator.add), _constant(operator.sub)

    def __getattr__(self, name: str) -> Substitute:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in HARMLESS:
            raise TraceError(f"a sparse matrix's `{name}` cannot be traced")
        method = getattr(_plain(self), name)
        return lambda *args, **options: _result(method(*map(_plain, args), **options))


def _plain(value: object) -> Any:
    if is_symbolic(value) or (isinstance(value, SparseMatrix) and value._factor is not None):
        raise TraceError("it builds a sparse matrix from the state, the time or a parameter")
    return value._original if isinstance(value, SparseMatrix) else concrete(value)


def _result(value: object) -> Any:
    if isinstance(value, np.matrix):
        raise TraceError("it makes an `np.matrix`")
    return SparseMatrix(value) if is_sparse(value) else wrap(value)
