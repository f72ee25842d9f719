"""Stand-ins for SciPy's sparse matrices, and for the functions that make them."""

import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from kst.engine.ir.graph import TraceError
from kst.engine.tracing.arrays import StandIn, TracedArray, as_array, concrete, is_symbolic, wrap
from kst.engine.tracing.pattern import Pattern, added_at
from kst.engine.tracing.products import Rows, picked
from kst.engine.tracing.symbols import Scalar
from kst.types import Integers

CONVERTING = {"tocsr", "tocsc", "tocoo", "copy"}
HARMLESS = CONVERTING | {"sum", "mean", "diagonal", "toarray", "transpose", "conj", "conjugate",
                         "multiply", "power"}  # fmt: skip
FROM_ENTRIES = [f"{form}_{kind}" for form in ("coo", "csr", "csc") for kind in ("array", "matrix")]
MAKERS = [*FROM_ENTRIES, "diags", "diags_array", "eye", "eye_array", "identity", "hstack", "vstack"]


def is_sparse(value: object) -> bool:
    return type(value).__module__.startswith("scipy.sparse._") and hasattr(value, "tocsr")


def is_sparse_maker(value: object) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and any(value is getattr(module, name, MAKERS) for name in MAKERS)


class SparseMatrix(StandIn):
    """A constant matrix, times a `factor` that may be a symbol."""

    __array_ufunc__ = None

    def __init__(self, original: Any, factor: Scalar | None = None):
        self._original, self._factor, self.shape = original, factor, original.shape
        self.is_old_style = type(original).__name__.endswith("_matrix")

    @property
    def is_constant(self) -> bool:
        return self._factor is None

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self._original.T, self._factor)

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern.of_all([self._original])

    @cached_property
    def entries(self) -> TracedArray:
        numbers = as_array(entries_on(self.pattern, self._original))
        return numbers if self._factor is None else as_array(numbers * self._factor)

    @cached_property
    def _rows(self) -> Rows:
        matrix = self._original.tocsr()
        return Rows(matrix.indptr, matrix.indices, matrix.data)

    def _times(self, x: TracedArray) -> Any:
        product = self._rows.times(x) if x.is_symbolic else wrap(self._original @ concrete(x))
        return product if self._factor is None else product * self._factor

    def _scaled(self, number: Any) -> "SparseMatrix":
        if not is_symbolic(number):
            return SparseMatrix(self._original * concrete(number), self._factor)
        return SparseMatrix(self._original, number if self.is_constant else number * self._factor)

    def __matmul__(self, other: object) -> Any:
        if isinstance(other, SparseMatrix):
            if self.is_constant and other.is_constant:
                return _result(self._original @ other._original)
            return _product(self, other)
        if (x := as_array(other)).ndim in (1, 2) and self.shape[1:] == x.shape[:1]:
            return self._times(x)
        raise ValueError(f"the shapes {self.shape} and {x.shape} do not fit")

    dot = __matmul__

    def __rmatmul__(self, other: object) -> Any:
        return (self.T @ as_array(other).T).T

    def multiply(self, other: object) -> Any:
        if not isinstance(other, SparseMatrix) and not as_array(other).ndim:
            return self._scaled(other)
        if self.is_constant and not _varies(other):
            return _result(self._original.multiply(_plain(other)))
        factors, places = as_array(other), (self.pattern.rows, self.pattern.columns)
        numbers = np.broadcast_to(np.arange(factors.size).reshape(factors.shape), self.shape)
        return Varying(self, *places, self.entries * picked(factors.ravel(), numbers[places]))

    def __mul__(self, other: object) -> Any:
        is_array = isinstance(other, SparseMatrix) or as_array(other).ndim
        return self @ other if is_array and self.is_old_style else self.multiply(other)

    def __rmul__(self, other: object) -> Any:
        is_product = self.is_old_style and as_array(other).ndim
        return self.__rmatmul__(other) if is_product else self.multiply(other)

    def __truediv__(self, other: Any) -> Any:
        if as_array(other).ndim and self.is_constant and not _varies(other):
            return _result(self._original / _plain(other))
        return self.multiply(1 / other)

    def __neg__(self) -> Any:
        return self * -1

    def __add__(self, other: object) -> Any:
        if self.is_constant and not _varies(other):
            return _result(self._original + _plain(other))
        if not isinstance(other, SparseMatrix) or other.shape != self.shape:
            raise TraceError("it adds to a sparse matrix what is not another")
        return _joined(self, [self, other], [(0, 0), (0, 0)])

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in CONVERTING and not self.is_constant:
            return lambda: self
        if name == "toarray" and not self.is_constant:
            return lambda: self.pattern.dense(self.entries)
        if name in ("data", "indices", "indptr", "row", "col"):
            return wrap(np.broadcast_to(x := getattr(_plain(self), name), x.shape))  # read-only
        if name not in HARMLESS:
            raise TraceError(f"a sparse matrix's `{name}` cannot be traced")
        method = getattr(_plain(self), name)
        return lambda *args, **options: _result(method(*map(_plain, args), **options))


class Varying(SparseMatrix):
    """Its entries are symbols. Terms at one place add up. It has the shape and style of `like`."""

    is_constant = False

    def __init__(self, like: SparseMatrix, rows: Integers, columns: Integers, terms: object):
        super().__init__(like._original)
        self.pattern = Pattern.of(self.shape, rows, columns)
        places = self.pattern.find(rows, columns)
        if len(places) == len(self.pattern):
            self.entries = as_array(as_array(terms)[np.argsort(places)])
        else:
            self.entries = as_array(added_at(places, terms, len(self.pattern)))

    @property
    def T(self) -> SparseMatrix:
        turned = SparseMatrix(self._original.T)
        return Varying(turned, self.pattern.columns, self.pattern.rows, self.entries)

    def _times(self, x: TracedArray) -> Any:
        if x.ndim > 1:
            return np.stack([self._times(as_array(column)) for column in x.T], axis=1)
        return self.pattern.times(self.entries, x)

    def _scaled(self, number: Any) -> SparseMatrix:
        return Varying(self, self.pattern.rows, self.pattern.columns, self.entries * number)


class SparseMaker(StandIn):
    def __call__(self, given: Any, *args: object, **options: object) -> Any:
        name = self._original.__name__

        def make(stand_in: object) -> Any:
            plain = {key: _plain(x) for key, x in options.items()}
            return self._original(stand_in, *map(_plain, args), **plain)

        if not _varies(given):
            return _result(make(_plain(given)))
        if name in FROM_ENTRIES and isinstance(given, SparseMatrix):
            like = SparseMatrix(make(given._original))
            return Varying(like, given.pattern.rows, given.pattern.columns, given.entries)
        if name in ("hstack", "vstack"):
            way = np.array([name == "vstack", name == "hstack"])
            corners = np.cumsum([(0, 0), *(way * block.shape for block in given[:-1])], axis=0)
            return _joined(SparseMatrix(make([x._original for x in given])), given, corners)
        if name in FROM_ENTRIES and isinstance(given, tuple):
            terms, *layout = given
            like = make((np.ones(len(terms)), *map(_plain, layout)))
            rows, columns = _plain(layout[0]) if len(layout) == 1 else like.tocoo().coords
            return Varying(SparseMatrix(like), np.asarray(rows), np.asarray(columns), terms)
        if not name.startswith("diags"):
            raise TraceError(f"this use of `{name}` cannot be traced")
        return _from_bands(make, given)


def _from_bands(make: Callable[[object], Any], given: Any) -> SparseMatrix:
    """SciPy is given numbers that name the entries, and so shows where it puts each."""
    is_one = not isinstance(given, list | tuple) or not as_array(given[0]).ndim
    bands = [as_array(x) for x in ([given] if is_one else given)]
    terms = np.concatenate([band.ravel() for band in bands])
    names = np.split(
        np.arange(1.0, terms.size + 1), np.cumsum([x.size for x in bands[:-1]], dtype=int)
    )
    names = [x.reshape(band.shape) for x, band in zip(names, bands, strict=True)]
    named = make(names[0] if is_one else names).tocoo()
    entries = picked(terms, named.data.astype(int) - 1)
    return Varying(SparseMatrix(named), named.row, named.col, entries)


def entries_on(pattern: Pattern, matrix: Any) -> Any:
    """Of a matrix or its stand-in, or None if it has some elsewhere."""
    if isinstance(matrix, SparseMatrix):
        rows, columns, terms = matrix.pattern.rows, matrix.pattern.columns, matrix.entries
    else:
        stored = matrix.tocoo()
        rows, columns, terms = (x[stored.data != 0] for x in (stored.row, stored.col, stored.data))
    places = pattern.find(rows, columns)
    if matrix.shape != pattern.shape or np.any(places < 0):
        return None
    if isinstance(matrix, SparseMatrix):
        return terms if len(terms) == len(pattern) else added_at(places, terms, len(pattern))
    entries = np.zeros(len(pattern), np.result_type(terms, float))
    np.add.at(entries, places, terms)
    return entries


def _product(a: SparseMatrix, b: SparseMatrix) -> SparseMatrix:
    """Each entry of `a` meets those in one row of `b`."""
    like = SparseMatrix(a._original @ b._original)
    starts = np.searchsorted(b.pattern.rows, np.arange(b.shape[0] + 1))
    meetings = np.diff(starts)[a.pattern.columns]
    left = np.repeat(np.arange(len(meetings)), meetings)
    right = starts[a.pattern.columns[left]] + np.arange(len(left)) - np.searchsorted(left, left)
    terms = picked(a.entries, left) * picked(b.entries, right)
    return Varying(like, a.pattern.rows[left], b.pattern.columns[right], terms)


def _joined(like: SparseMatrix, blocks: list[SparseMatrix], corners: Any) -> SparseMatrix:
    each = zip(blocks, corners, strict=True)
    parts = [(x.pattern.rows + top, x.pattern.columns + left, x.entries) for x, (top, left) in each]
    return Varying(like, *(np.concatenate(x) for x in zip(*parts, strict=True)))


def _varies(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_varies, value))
    return not value.is_constant if isinstance(value, SparseMatrix) else is_symbolic(value)


def _plain(value: object) -> Any:
    if _varies(value):
        raise TraceError("this use of a sparse matrix that varies cannot be traced")
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    return value._original if isinstance(value, SparseMatrix) else concrete(value)


def _result(value: object) -> Any:
    if isinstance(value, np.matrix):
        raise TraceError("it makes an `np.matrix`")
    return SparseMatrix(value) if is_sparse(value) else wrap(value)
