"""Turn the arrays of a graph into loops over single numbers, so that code does not grow with them.

An array in memory has a vector of lanes for each element. One that a loop carries has two rooms:
each pass reads from one and writes to the other.
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from kst.engine.arrays import Count, Join, Move, Place
from kst.engine.fusion import SHORT_SUM, in_memory, is_long_sum, stages
from kst.engine.graph import Node, variables_in, walk
from kst.engine.loops import (
    Bound,
    Loop,
    LoopParts,
    Scratch,
    after,
    load_lanes,
    loop_node,
    only_if,
    store,
    store_lanes,
)
from kst.engine.operations import COSTS, Shape

ACCUMULATORS = 6  # sums that one loop keeps in registers, so that they share what they load
LIGHT_TERM = 8  # operations. Heavier terms gain nothing from that.


def lowered(effect: Node) -> Node:
    """The same effect, without arrays."""
    if not any(node.shape for node in walk([effect])):
        return effect
    with effect.graph.exactly():
        return _Lowering(effect).single[effect]


class _Rooms(NamedTuple):
    """Of an array that a loop carries."""

    current: Node  # a new variable of the loop
    following: Node


class _Lowering:
    def __init__(self, effect: Node):
        self.graph = effect.graph
        self.single: dict[Node, Node] = {}  # the new form of each node that is no array
        self.start: dict[Node, Node] = {}  # of each array in memory, known once it is written
        self._elements: dict[Node, dict[Node, Node]] = {}  # by flat index
        self._rooms: dict[Node, _Rooms] = {}
        self._destinations: dict[Node, Node] = {}
        nodes = walk([effect])
        self._readers = Counter(arg for node in nodes for arg in node.args)
        for loop in (node for node in nodes if node.op == "loop"):
            self._make_rooms(loop)
        for stage in stages([effect]):
            for node in stage.singles:
                self.single[node] = self._lower(node)
            for group in stage.groups:
                self._store(group)

    def read(self, root: Node, place: Place) -> Node:
        """One element."""
        if root in self.single:
            return self.single[root]
        known = self._elements.setdefault(place.flat, {})
        pending = [root]
        while pending:
            node = pending[-1]
            if node in known:
                pending.pop()
            elif node in self.start or in_memory(node):
                known[node] = self._load(self._start_of(node), place.flat)
            elif node.op == "array":
                known[node] = self._moved(node, place)
            elif missing := [x for x in node.args if x not in known and x not in self.single]:
                pending += missing
            else:
                args = tuple([self.single.get(x) or known[x] for x in node.args])
                known[node] = self.graph.rebuild(node, args)
        return known[root]

    def _moved(self, node: Node, place: Place) -> Node:
        operation = node.value
        if isinstance(operation, Count):
            return place.flat
        if isinstance(operation, Move):
            return self.read(node.args[0], operation.origin(node, place, self.read))
        total = operation.first(self.graph)
        for term in range(operation.terms):
            total = operation.including(total, node, place, self._int(term), self.read)
        return total

    def _lower(self, node: Node) -> Node:
        if node.op == "array":
            return self._moved(node, Place((), self._int(0)))
        if node.op == "loop":
            return self._loop(node)
        if node.op == "after":
            return after([self._happened(x) for x in node.args[1:]], self.single[node.args[0]])
        if node.op == "store_if":
            return self._store_if(node)
        if node.shape:  # a store
            return self._for_each(node.shape, lambda place: [self._element_of(node, place)])
        return self.graph.rebuild(node, tuple([self.single[arg] for arg in node.args]))

    def _element_of(self, node: Node, place: Place) -> Node:
        return self.graph.rebuild(node, tuple([self.read(arg, place) for arg in node.args]))

    def _happened(self, node: Node) -> Node:
        return self.single.get(node) or self._start_of(node)

    def _store_if(self, node: Node) -> Node:
        condition = self.single[node.args[0]]
        stores = list(map(store, node.value, node.args[1::2], node.args[2::2]))
        nowhere, once = Place((), self._int(0)), Loop(self.graph)
        singles = [self._element_of(x, nowhere) for x in stores if not x.shape]
        arrays = [self._lower_under(x, once.index) for x in stores if x.shape]
        if not arrays:
            return only_if(condition, singles)
        once.close(1, effects=arrays, enter=condition)
        return after([once.node, only_if(condition, singles)], self._int(0))

    def _lower_under(self, node: Node, zero: Node) -> Node:
        """A store, which cannot be moved out of the loop whose index is `zero`."""
        return self._for_each(node.shape, lambda place: [self._element_of(node, place)], zero)

    # Memory

    def _int(self, value: int) -> Node:
        return self.graph.constant(value, "int")

    def _new_room(self, size: int) -> Node:
        return Scratch(self.graph, size).place(self._int(0))

    def _load(self, start: Node, index: Node) -> Node:
        return load_lanes(self.graph, Scratch.BUFFER, start + self.graph.lanes * index)

    def _write(self, start: Node, index: Node, value: Node) -> Node:
        return store_lanes(Scratch.BUFFER, start + self.graph.lanes * index, value)

    def _start_of(self, node: Node) -> Node:
        if node.op == "result":
            return self.graph.node("result", (self.single[node.args[0]],), node.value, "int")
        return self._rooms[node].current if node.op == "variable" else self.start[node]

    def _for_each(
        self, shape: Shape, effects: Callable[[Place], list[Node]], zero: Node | None = None
    ) -> Node:
        loops = [Loop(self.graph) for _ in shape]
        body = effects(Place.at(self.graph, shape, [loop.index for loop in loops]))
        for loop, size in zip(loops[::-1], shape[::-1], strict=True):
            body = [loop.repeat(size if zero is None else zero + size, body)]
        return body[0]

    def _copy(self, node: Node, size: int, start: Node) -> Node:
        if size == 1 and not node.shape:
            return self._write(start, self._int(0), self.read(node, Place((), self._int(0))))
        return self._for_each(
            node.shape or (size,), lambda at: [self._write(start, at.flat, self.read(node, at))]
        )

    def _store(self, group: list[Node]) -> None:
        first = group[0]
        starts = [self._destinations.get(x) or self._new_room(x.size) for x in group]
        if isinstance(first.value, Join):
            sizes = first.value.sizes
            offsets = itertools.accumulate(sizes, initial=0)
            places = (starts[0] + self.graph.lanes * offset for offset in offsets)
            done = list(map(self._copy, first.args, sizes, places))
        elif is_long_sum(first):
            done = self._sums(group, starts)
        else:

            def writes(place: Place) -> list[Node]:
                values = (self.read(node, place) for node in group)
                return list(map(self._write, starts, itertools.repeat(place.flat), values))

            done = [self._for_each(first.shape, writes)]
        for node, start in zip(group, starts, strict=True):
            self.start[node] = after(done, start)
            if not node.shape:
                self.single[node] = self._load(self.start[node], self._int(0))

    def _sums(self, group: list[Node], starts: list[Node]) -> list[Node]:
        """Several elements of each at a time: a tile."""
        graph, shape = self.graph, group[0].shape
        tile, loops, corner = self._tile(group), [], []
        for size, width in zip(shape, tile, strict=True):
            loops.append(Loop(graph))
            start = loops[-1].index * width if width < size else self._int(0)
            is_cut = size % width != 0  # the last tile then overlaps the one before
            corner.append((start > size - width).select(size - width, start) if is_cut else start)
        places = [
            Place.at(graph, shape, [start + k for start, k in zip(corner, offsets, strict=True)])
            for offsets in itertools.product(*map(range, tile))
        ]
        terms = Loop(graph)
        totals = [
            x.value.including(terms.carry(x.value.first(graph)), x, place, terms.index, self.read)
            for x in group
            for place in places
        ]
        results = iter(terms.close(group[0].value.terms, totals))
        body = [
            self._write(start, place.flat, next(results)) for start in starts for place in places
        ]
        for loop, size, width in zip(loops[::-1], shape[::-1], tile[::-1], strict=True):
            body = [loop.repeat(-(-size // width), body)]
        return body

    def _tile(self, group: list[Node]) -> Shape:
        shape, tile = group[0].shape, [1] * len(group[0].shape)
        inline = walk(group[0].args, lambda x: x in self.start or x in self.single or in_memory(x))
        operations = sum(COSTS.get(x.op, 1) for x in inline if x.kind == "real" and x.op != "array")
        if shape and shape[-1] <= SHORT_SUM:  # the components of a vector share most of their work
            tile[-1] = shape[-1]
        if operations <= LIGHT_TERM:
            for axis in (axis for axis in reversed(range(len(shape))) if tile[axis] == 1):
                room = max(ACCUMULATORS // (len(group) * math.prod(tile)), 1)
                tile[axis] = -(-shape[axis] // -(-shape[axis] // room))
        return tuple(tile)

    # Loops that carry arrays

    def _make_rooms(self, loop: Node) -> None:
        bound, parts = loop.value, LoopParts.of(loop)
        inside = variables_in([bound.counter, *bound.carried])
        for variable, update in zip(bound.carried, parts.updates, strict=True):
            if not variable.shape:
                continue
            current = self.graph.variable("int")
            if self._hands_through(variable, update):
                self._rooms[variable] = _Rooms(current, current)
                continue
            one, other = self._new_room(variable.size), self._new_room(variable.size)
            self._rooms[variable] = _Rooms(current, current.equals(one).select(other, one))
            if update.shape and update.uses & inside and not in_memory(update):
                self._destinations.setdefault(update, self._rooms[variable].following)

    def _hands_through(self, variable: Node, update: Node) -> bool:
        """Whether the array is untouched, or is only handed to an inner loop and back."""
        if update.op != "result":
            return update is variable
        inner = LoopParts.of(update.args[0])
        return inner.initial[update.value] is variable and self._readers[variable] == 1

    def _loop(self, node: Node) -> Node:
        parts, carried = LoopParts.of(node), node.value.carried
        variables, initial, updates = [], [], []
        for variable, first, update in zip(carried, parts.initial, parts.updates, strict=True):
            if not variable.shape:
                variables.append(variable)
                initial.append(self.single[first])
                updates.append(self.single[update])
                continue
            current, following = self._rooms[variable]
            variables.append(current)
            if first.shape:
                initial.append(self._start_of(first))
            else:
                initial.append(self._copied(first, variable.size, self._new_room(variable.size)))
            is_in_place = following is current or self._destinations.get(update) is following
            updates.append(
                self._start_of(update)
                if is_in_place
                else self._copied(update, variable.size, following)
            )
        head = [self.single[x] for x in (parts.passes, parts.proceed, parts.enter)]
        effects = [self.single[x] for x in parts.effects]
        bound = Bound(node.value.counter, tuple(variables))
        return loop_node((*head, *initial, *updates, *effects), bound)

    def _copied(self, node: Node, size: int, start: Node) -> Node:
        return after([self._copy(node, size, start)], start)
