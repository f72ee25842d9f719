"""Where the entries of a sparse matrix lie, and products with them, plain or traced."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np

from kst.engine.stacked import Stacked
from kst.engine.tracing.arrays import TracedArray
from kst.engine.tracing.branches import is_tracing
from kst.engine.tracing.products import picked, scattered
from kst.types import Array, Integers

Vector = TypeVar("Vector", Array, TracedArray)


@dataclass(frozen=True)
class Pattern:
    """The entries are in the order of the rows. It is hashable, and so can be part of a key."""

    shape: tuple[int, int]
    places: bytes  # in the flattened matrix

    @classmethod
    def of(cls, shape: tuple[int, int], rows: Integers, columns: Integers) -> Self:
        return cls(shape, np.unique(rows.astype(np.int64) * shape[1] + columns).tobytes())

    @classmethod
    def of_all(cls, matrices: Iterable[Any]) -> Self:
        """With room for all that these SciPy matrices store, and for one entry at least."""
        each = [matrix.tocoo() for matrix in matrices]
        rows, columns = (
            np.concatenate(x) for x in zip(*((x.row, x.col) for x in each), strict=True)
        )
        return cls.of(each[0].shape, *(x if len(x) else np.zeros(1, int) for x in (rows, columns)))

    @cached_property
    def _flat(self) -> Integers:
        return np.frombuffer(self.places, np.int64)

    @cached_property
    def rows(self) -> Integers:
        return self._flat // self.shape[1]

    @cached_property
    def columns(self) -> Integers:
        return self._flat % self.shape[1]

    def __len__(self) -> int:
        return len(self._flat)

    @property
    def is_diagonal(self) -> bool:
        return self.shape == (len(self), len(self)) and np.array_equal(self.rows, self.columns)

    def find(self, rows: Integers, columns: Integers) -> Integers:
        """The number of the entry at each of these places, or -1."""
        wanted = rows.astype(np.int64) * self.shape[1] + columns
        found = np.minimum(np.searchsorted(self._flat, wanted), len(self) - 1)
        return np.where(self._flat[found] == wanted, found, -1)

    def times(self, entries: Vector, x: Vector) -> Vector:
        """``matrix @ x``."""
        return self.row_sums(entries * picked(x, self.columns))

    def transposed_times(self, entries: Vector, x: Vector) -> Vector:
        """``x @ matrix``."""
        return added_at(self.columns, entries * picked(x, self.rows), self.shape[1])

    def row_sums(self, entries: Vector) -> Vector:
        return added_at(self.rows, entries, self.shape[0])

    def dense(self, entries: Vector) -> Vector:
        return added_at(self._flat, entries, self.shape[0] * self.shape[1]).reshape(self.shape)


def added_at(places: Integers, terms: Any, size: int) -> Any:
    """So many zeros, to which each term has been added at its place."""
    if is_tracing():
        return scattered(places, terms, (size,))
    values = terms.data if isinstance(terms, Stacked) else terms
    totals = np.zeros((size, *values.shape[1:]), values.dtype)
    np.add.at(totals, places, values)
    return Stacked(totals) if isinstance(terms, Stacked) else totals
