"""Turn the arrays of a graph into loops over single numbers, so that code does not grow with them.

An array in memory has a vector of lanes for each element. One that a loop carries has two rooms:
each pass reads from one and writes to the other.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from kst.engine.ir.arrays import Count, Move, Opaque, Place, at_each_place, copy
from kst.engine.ir.effects import Room
from kst.engine.ir.graph import Node, variables_in, walk
from kst.engine.ir.loops import Body, Loop
from kst.engine.ir.operations import COSTS, Shape
from kst.engine.transform.fusion import SHORT_SUM, in_memory, is_long_sum, stages

ACCUMULATORS = 6  # sums that one loop keeps in registers, so that they share what they load
LIGHT_TERM = 8  # operations. Heavier terms gain nothing from that.


def lowered(effect: Node) -> Node:
    """The same effect, without arrays."""
    nodes = walk([effect], enters_loops=True)
    return _Lowering(nodes).single[effect] if any(node.shape for node in nodes) else effect


def written(array: Node) -> Room:
    """An array of single numbers that have no arrays under them, put into memory at once."""
    return _Lowering(walk([array], lambda node: not node.shape), [array]).rooms[array]


class _Turns(NamedTuple):
    """The rooms of an array that a loop carries. The start of the first is a new variable."""

    current: Room
    following: Room


class _Lowering:
    def __init__(self, nodes: list[Node], stored: Sequence[Node] = ()):
        self.graph = nodes[0].graph
        self._readers = Counter(x for node in nodes for x in node.parts)
        # The new form of each node that is no array
        self.single = {x: x for x in self._readers.keys() - nodes}
        self.rooms: dict[Node, Room] = {}  # of each array in memory, once it is written
        self._elements: dict[Node, dict[Node, Node]] = {}  # by flat index
        self._turns: dict[Node, _Turns] = {}
        self._destinations: dict[Node, Room] = {}
        with self.graph.exactly():
            for loop in (node for node in nodes if node.op == "loop"):
                self._make_turns(loop.value)
            for stage in stages(nodes, stored):
                for node in stage.singles:
                    self.single[node] = self.single.get(node) or self._lower(node)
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
            elif node in self.rooms or in_memory(node):
                known[node] = self._room_of(node).read(place.flat)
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
        graph = self.graph
        if node.op == "array":
            return self._moved(node, Place((), self._int(0)))
        if node.op == "loop":
            return self._loop(node.value)
        if node.op == "after":
            return graph.after(*(self.single.get(x) or self._room_of(x).token for x in node.args))
        if node.shape:  # a store
            return at_each_place(graph, node.shape, lambda place: [self._element_of(node, place)])
        return graph.rebuild(node, tuple([self.single[arg] for arg in node.args]))

    def _element_of(self, node: Node, place: Place) -> Node:
        return self.graph.rebuild(node, tuple([self.read(arg, place) for arg in node.args]))

    def _int(self, value: int) -> Node:
        return self.graph.constant(value, "int")

    # Memory

    def _room_of(self, node: Node) -> Room:
        if node in self.rooms:
            return self.rooms[node]
        if node.op == "variable":
            return self._turns[node].current
        loop = self.single[node.args[0]]
        return Room(self.graph.result(loop, node.value, "int"), loop)

    def _store(self, group: list[Node]) -> None:
        first = group[0]
        arrays = first.value.results(first) if first.kind == "effect" else group
        rooms = [self._destinations.get(x) or Room.new(self.graph, x.size) for x in arrays]
        if isinstance(first.value, Opaque):
            done = first.value.write(first, rooms, self.read)
        elif is_long_sum(first):
            done = self._sums(group, rooms)
        else:

            def writes(place: Place) -> list[Node]:
                pairs = zip(group, rooms, strict=True)
                return [room.write(place.flat, self.read(node, place)) for node, room in pairs]

            done = [at_each_place(self.graph, first.shape, writes)]
        for node, room in zip(arrays, rooms, strict=True):
            self.rooms[node] = room.after(*done)
            if not node.shape:
                self.single[node] = self.rooms[node].read(0)

    def _sums(self, group: list[Node], rooms: list[Room]) -> list[Node]:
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
        body = [room.write(place.flat, next(results)) for room in rooms for place in places]
        for loop, size, width in zip(loops[::-1], shape[::-1], tile[::-1], strict=True):
            body = [loop.repeat(-(-size // width), body)]
        return body

    def _tile(self, group: list[Node]) -> Shape:
        shape, tile = group[0].shape, [1] * len(group[0].shape)
        inline = walk(group[0].args, lambda x: x in self.rooms or x in self.single or in_memory(x))
        operations = sum(COSTS.get(x.op, 1) for x in inline if x.kind == "real" and x.op != "array")
        if shape and shape[-1] <= SHORT_SUM:  # the components of a vector share most of their work
            tile[-1] = shape[-1]
        if operations <= LIGHT_TERM:
            for axis in (axis for axis in reversed(range(len(shape))) if tile[axis] == 1):
                room = max(ACCUMULATORS // (len(group) * math.prod(tile)), 1)
                tile[axis] = -(-shape[axis] // -(-shape[axis] // room))
        return tuple(tile)

    # Loops that carry arrays

    def _make_turns(self, body: Body) -> None:
        inside = variables_in(body.variables)
        for variable, update in zip(body.carried, body.updates, strict=True):
            if not variable.shape:
                continue
            current = following = Room(self.graph.variable("int"), body.token)
            if not self._hands_through(variable, update):
                one, other = (Room.new(self.graph, variable.size).start for _ in range(2))
                following = Room(current.start.equals(one).select(other, one), body.token)
                if update.shape and update.uses & inside and not in_memory(update):
                    self._destinations.setdefault(update, following)
            self._turns[variable] = _Turns(current, following)

    def _hands_through(self, variable: Node, update: Node) -> bool:
        """Whether the array is untouched, or is only handed to an inner loop and back."""
        if not update.is_loop_result:
            return update is variable
        handed = update.args[0].value.initial[update.value]
        return handed is variable and self._readers[variable] == 1

    def _loop(self, body: Body) -> Node:
        """It carries the start of an array's room, and its token sees to the contents."""
        new, graph = body.mapped(lambda x: self.single.get(x, x)), self.graph
        carried, initial, updates = list(new.carried), list(new.initial), list(new.updates)
        for k in (k for k, variable in enumerate(carried) if variable.shape):
            first, update, size = body.initial[k], body.updates[k], carried[k].size
            current, following = self._turns[carried[k]]
            start = self._room_of(first) if first.shape else self._copy(first, size)
            is_in_place = following is current or self._destinations.get(update) is following
            end = self._room_of(update) if is_in_place else self._copy(update, size, following)
            carried[k], initial[k], updates[k] = current.start, start.start, end.start
            new.before = graph.after(new.before, start.token)
            new.effect = graph.after(new.effect, body.token, end.token)
        return replace(new, carried=carried, initial=initial, updates=updates).close()

    def _copy(self, node: Node, size: int, room: Room | None = None) -> Room:
        room = room or Room.new(self.graph, size)
        return room.after(copy(node, size, room, self.read))
