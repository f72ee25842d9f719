"""The modes of one noise as nodes, with what an iterated integral needs of NumPy's arithmetic.

A short sum is written out, so that zeros drop out of it. A long one is the engine's sum of an
array, so that code does not grow with `q`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from kst.engine.ir import arrays
from kst.engine.ir.effects import Room
from kst.engine.ir.graph import Graph, Node
from kst.engine.transform.lowering import written
from kst.types import Reals

SHORT_SUM, SHORT_PRODUCT = 9, 80  # terms


class Modes:
    """Given by the entry at any index, or the entries at an array of them."""

    __array_ufunc__ = None

    def __init__(self, graph: Graph, size: int, entry: Callable[[Node | int], Node]):
        self.graph, self.size, self.entry = graph, size, entry

    def __add__(self, other: Modes) -> Modes:
        return Modes(self.graph, self.size, lambda i: self.entry(i) + other.entry(i))

    def __sub__(self, other: Modes) -> Modes:
        return Modes(self.graph, self.size, lambda i: self.entry(i) - other.entry(i))

    def __mul__(self, other: Modes | Reals) -> Modes:
        factor = other.entry if isinstance(other, Modes) else partial(self._constant, other)
        return Modes(self.graph, self.size, lambda i: self.entry(i) * factor(i))

    def __getitem__(self, span: slice) -> Modes:
        return Modes(self.graph, span.stop - span.start, lambda i: self.entry(i + span.start))

    def sum(self) -> Node:
        if self.size <= SHORT_SUM or self.entry(0).shape:
            return sum(map(self.entry, range(self.size)), self.graph.zero)
        return _column_sums(self.entry(arrays.count(self.graph, (self.size, 1)))).read(0)

    def __matmul__(self, matrix: Reals) -> Modes:
        graph, shape = self.graph, matrix.shape
        if matrix.size <= SHORT_PRODUCT:
            return self._listed([(self * column).sum() for column in matrix.T])
        rows = arrays.spread(self.entry(arrays.count(graph, shape[:1])), shape, [0])
        products = rows * self._constant(matrix, arrays.count(graph, shape))
        return Modes(graph, shape[1], _column_sums(products).read)

    def _constant(self, values: Reals, i: Node | int) -> Node:
        if isinstance(i, int):
            return self.graph.constant(np.ravel(values)[i])
        return self.graph.load("tables", i + self.graph.table(values))

    def _listed(self, entries: list[Node]) -> Modes:
        """They go to memory only if a loop reads them."""

        @cache
        def stored() -> Room:
            room = Room.new(self.graph, len(entries))
            return room.after(*map(room.write, range(len(entries)), entries))

        def entry(i: Node | int) -> Node:
            return entries[i] if isinstance(i, int) else stored().read(i)

        return Modes(self.graph, len(entries), entry)


def _column_sums(matrix: Node) -> Room:
    """Lowered at once: long sums that are left for the whole step's lowering run slower."""
    return written(arrays.reduce("add", matrix, matrix.shape, [0]))
