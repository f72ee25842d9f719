"""A matrix times a vector that is nearly all zeros, at the cost of the other columns alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kst.engine.ir.arrays import Opaque, Place, Reader, copy
from kst.engine.ir.effects import Room
from kst.engine.ir.graph import Node
from kst.engine.ir.loops import WIDTH, Loop
from kst.engine.ir.operations import Value


@dataclass(frozen=True)
class SumOfColumns(Opaque):
    """The operands are the vector, and a constant matrix as `starts`, `rows` and `entries`.

    Column `j` has the entries from ``starts[j]`` to ``starts[j + 1]``.
    """

    columns: int
    links: int
    reads_once = True

    def evaluate(self, *operands: Value) -> Value:
        vector, starts, rows, entries = operands
        terms = np.repeat(np.broadcast_to(vector * 1.0, self.columns), np.diff(starts))
        terms *= entries
        return np.bincount(rows if np.ndim(rows) else np.full(self.links, rows), terms, *self.shape)

    def derivative(self, node: Node, *tangents: Node) -> Node:
        return self.apply(node.graph, tangents[0], *node.args[1:])

    def write(self, node: Node, rooms: Sequence[Room], read: Reader) -> list[Node]:
        graph, (vector, starts, rows, entries) = node.graph, node.args

        def at(array: Node, index: Node) -> Node:
            return read(array, Place(array.shape, index))

        room = rooms[0].after(at(vector, graph.constant(0, "int")))  # anew for a new vector
        room = room.after(copy(graph.zero, node.size, room, read))

        def add_column(column: Node, is_new: Node) -> Node:
            factor, first = at(vector, column), at(starts, column)
            length, loop = at(starts, column + 1) - first, Loop(graph)
            link = first + loop.index
            added = room.add(at(rows, link), factor * at(entries, link))
            loop.close(length, effects=[added], enter=~factor.equals(0) & (length > 0) & is_new)
            return loop.node

        # A run of columns is looked at side by side, and mostly that is all. The last may overlap.
        runs, look, each = Loop(graph), Loop(graph, WIDTH), Loop(graph)
        size = min(WIDTH, self.columns)
        due = runs.index * size
        start = (due > self.columns - size).select(self.columns - size, due)
        is_zero = at(vector, start + look.index).equals(0)
        [has_any] = look.close(size, [look.carry(graph.false) | ~is_zero])
        added = add_column(start + each.index, start + each.index >= due)
        each.close(size, effects=[added], enter=has_any.apply("unlikely"))
        return [runs.repeat(-(-self.columns // size), [each.node])]
