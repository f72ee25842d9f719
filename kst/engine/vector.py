"""Symbolic 1-D arrays whose code does not grow with their length: long ones become loops."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce
from operator import add

import numpy as np

from kst.engine.graph import Graph, Node
from kst.engine.loops import Loop, Scratch
from kst.types import Reals

UNROLLED_LENGTH = 9
UNROLLED_PRODUCTS = 80
# Independent sums hide the latency of a fused multiply-add.
ACCUMULATORS = 2
COLUMNS_AT_ONCE = 6

Index = Node | int


class Vector:
    """A vector given by its entry at any index, with NumPy's arithmetic, `sum` and slices."""

    __array_ufunc__ = None

    def __init__(self, graph: Graph, size: int, entry: Callable[[Index], Node]):
        self.graph, self.size, self.entry = graph, size, entry

    def __add__(self, other: Vector) -> Vector:
        return Vector(self.graph, self.size, lambda i: self.entry(i) + other.entry(i))

    def __sub__(self, other: Vector) -> Vector:
        return Vector(self.graph, self.size, lambda i: self.entry(i) - other.entry(i))

    def __mul__(self, other: Vector | Reals) -> Vector:
        factor = other if isinstance(other, Vector) else _constants(self.graph, other)
        return Vector(self.graph, self.size, lambda i: self.entry(i) * factor.entry(i))

    def __getitem__(self, span: slice) -> Vector:
        return Vector(self.graph, span.stop - span.start, lambda i: self.entry(i + span.start))

    def sum(self) -> Node:
        looped = self.size // ACCUMULATORS * ACCUMULATORS if self.size > UNROLLED_LENGTH else 0
        parts = []
        if looped:
            loop = Loop(self.graph)
            sums = [loop.carry(self.graph.zero) for _ in range(ACCUMULATORS)]
            first = loop.index * ACCUMULATORS
            updates = [total + self.entry(first + k) for k, total in enumerate(sums)]
            parts = loop.close(looped // ACCUMULATORS, updates)
        return reduce(add, [*parts, *map(self.entry, range(looped, self.size))], self.graph.zero)

    def __matmul__(self, matrix: Reals) -> Vector:
        if matrix.size <= UNROLLED_PRODUCTS:
            return _Listed(self.graph, [(self * column).sum() for column in matrix.T]).vector()
        graph, columns = self.graph, matrix.shape[1]
        groups = -(-columns // COLUMNS_AT_ONCE)
        width = -(-columns // groups)
        table = _constants(graph, np.pad(matrix, [(0, 0), (0, groups * width - columns)]))
        outer, inner = Loop(graph), Loop(graph)
        sums, first = [inner.carry(graph.zero) for _ in range(width)], outer.index * width
        x, row = self.entry(inner.index), inner.index * (groups * width) + first
        sums = inner.close(self.size, [s + x * table.entry(row + k) for k, s in enumerate(sums)])
        room = Scratch(graph, groups * width)
        done = outer.repeat(groups, [room.write(first + k, s) for k, s in enumerate(sums)])
        return Vector(graph, columns, lambda i: room.read([done], i))


def _constants(graph: Graph, values: Reals) -> Vector:
    flat = np.ravel(values)

    def entry(i: Index) -> Node:
        if isinstance(i, int):
            return graph.constant(flat[i])
        return graph.load("tables", i + graph.table(flat))

    return Vector(graph, len(flat), entry)


class _Listed:
    """Entries held as separate nodes, which go to memory only if a loop indexes them."""

    def __init__(self, graph: Graph, entries: list[Node]):
        self.graph, self.entries = graph, entries

    @cached_property
    def stored(self) -> tuple[Scratch, list[Node]]:
        room = Scratch(self.graph, len(self.entries))
        return room, [room.write(i, entry) for i, entry in enumerate(self.entries)]

    def entry(self, i: Index) -> Node:
        return self.entries[i] if isinstance(i, int) else self.stored[0].read(self.stored[1], i)

    def vector(self) -> Vector:
        return Vector(self.graph, len(self.entries), self.entry)
