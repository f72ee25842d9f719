"""Matrices of nodes. Where each element has its own node, their zeros cost nothing."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from kst import budgets
from kst.engine.ir import arrays
from kst.engine.ir.graph import Graph, Node
from kst.engine.tracing.layout import Layout
from kst.engine.tracing.pattern import Pattern
from kst.engine.transform.proofs import plain_zeros
from kst.types import Array

Column = dict[int, Node]  # the nodes that are not zero, by their place


class Columns:
    """Of a matrix, or of one whose diagonal or entries are given. Each has the layout `column`."""

    def __init__(
        self, nodes: Sequence[Node], layout: Layout, column: Layout, pattern: Pattern | None = None
    ):
        self.nodes, self.layout, self.column, self.graph = nodes, layout, column, nodes[0].graph
        self.count, self._pattern = (pattern or layout).shape[-1], pattern
        self._is_diagonal = len(layout.shape) == 1 and not pattern

    @cached_property
    def listed(self) -> list[Column] | None:
        """All of them, if that is quick."""
        if self.layout.is_whole or self.column.is_whole:
            return None
        zeros = set() if self.graph.exact else plain_zeros(self.nodes)
        columns: list[Column] = [{} for _ in range(self.count)]
        for place, value in enumerate(self.nodes):
            if value not in zeros:
                entry, part = divmod(place, self.layout.parts)
                i, j = self._place_of(entry)
                columns[j][i * self.layout.parts + part] = value
        return columns

    def _place_of(self, entry: int) -> tuple[int, int]:
        if self._pattern:
            return int(self._pattern.rows[entry]), int(self._pattern.columns[entry])
        return (entry, entry) if self._is_diagonal else divmod(entry, self.count)

    def __getitem__(self, j: int) -> Column:
        if self.listed:
            return self.listed[j]
        if self._pattern:
            return self._made_of(np.flatnonzero(self._pattern.columns == j).tolist())
        if self._is_diagonal:
            is_own = arrays.count(self.graph, self.layout.shape).equals(j)
            return {place: is_own.select(x, 0.0) for place, x in enumerate(self.nodes)}
        entries = range(j, self.layout.shape[0] * self.count, self.count)
        return dict(enumerate(self.layout.pick(self.nodes, entries, self.column)))

    def _made_of(self, entries: list[int]) -> Column:
        column: Column = {}
        for entry in entries:
            row, _ = self._place_of(entry)
            parts = self.layout.pick(self.nodes, range(entry, entry + 1), Layout(()))
            for part, x in enumerate(parts):
                if self.column.is_whole:
                    is_its_row = arrays.count(self.graph, self.column.shape).equals(row)
                    column[part] = is_its_row.select(x, column.get(part, self.graph.zero))
                else:
                    column[row * len(parts) + part] = x
        return column

    def weighted_sum(self, weight: Callable[[Node | int], Node], first: int) -> Column:
        """The weights before the `first` are zero."""
        if self._is_diagonal and not self.listed:
            weights = weight(arrays.count(self.graph, self.layout.shape))
            return {place: x * weights for place, x in enumerate(self.nodes)}
        total: Column = {}
        for j in range(first, self.count):
            for place, x in self[j].items():
                total[place] = total.get(place, self.graph.zero) + x * weight(j)
        return total


def lower_triangle(graph: Graph, load: Callable[[Node | int], Node], size: int) -> Array:
    """The symbols for a square matrix in memory, which is zero above its diagonal."""
    layout = Layout((size, size))
    if size > min(graph.unrolled, budgets.UNROLLED_STATES):
        return layout.on(graph).read(graph, load)
    is_zero = np.triu(np.ones((size, size), bool), 1).ravel()
    return layout.symbols([graph.zero if zero else load(k) for k, zero in enumerate(is_zero)])
