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

from kst.engine.ir.arrays import (
    Count,
    Move,
    Opaque,
    Place,
    Strands,
    at_each_place,
    copy,
    long_axis,
    reduce,
)
from kst.engine.ir.effects import Room
from kst.engine.ir.graph import Node, variables_in, walk
from kst.engine.ir.loops import WIDTH, Body, Loop, for_each, only_if
from kst.engine.ir.operations import COSTS, Shape
from kst.engine.transform.fusion import SHORT_SUM, in_memory, is_long_sum, is_search, stages
from kst.engine.transform.pruning import pruned

ACCUMULATORS = 6  # sums that one loop keeps in registers, so that they share what they load
LIGHT_TERM = 8  # operations. Heavier terms gain nothing from that.
FEWEST_IN_STRANDS = 4 * WIDTH  # terms. A change here changes the last bits of some sums.


def lowered(effect: Node, lanes: int, along_elements: bool = False) -> Node:
    """The same effect without arrays, for a kernel with so many lanes of cases.

    With one, the vectors may run `along_elements` instead. That changes no number.
    """
    nodes = walk([effect], enters_loops=True)
    if not any(node.shape for node in nodes):
        return effect
    effect = pruned(effect, lanes)
    nodes = walk([effect], enters_loops=True)
    return _Lowering(nodes, width=WIDTH if along_elements else 1).single[effect]


def written(total: Node) -> Room:
    """A sum over single numbers that have no arrays under them, put into memory at once."""
    nodes = walk([total], lambda node: not node.shape)
    return _Lowering(nodes, stored=[total], has_strands=False).rooms[total]


def _as_real(value: Node) -> Node:
    return value.apply("to_real") if value.kind == "bool" else value


class _Turns(NamedTuple):
    """The rooms of an array that a loop carries. The start of the first is a new variable."""

    current: Room
    following: Room


class _Lowering:
    def __init__(
        self,
        nodes: list[Node],
        stored: Sequence[Node] = (),
        width: int = 1,
        has_strands: bool = True,
    ):
        self.graph, self._width, self._has_strands = nodes[0].graph, width, has_strands
        bodies = [node.value for node in nodes if node.op == "loop"]
        self._readers = Counter(x for node in nodes for x in node.parts)
        # The new form of each node that is no array
        self.single = {x: x for x in self._readers.keys() - nodes}
        self.rooms: dict[Node, Room] = {}  # of each array in memory, once it is written
        self._elements: dict[Node, dict[Node, Node]] = {}  # by flat index
        self._turns: dict[Node, _Turns] = {}
        self._handed = Counter(x for body in bodies for x in [*body.initial, *body.updates])
        self._lent: dict[Node, tuple[Node, Node]] = {}  # the starts of an outer loop's two rooms
        self._destinations: dict[Node, Room] = {}
        with self.graph.exactly():
            for body in reversed(bodies):  # the outer ones first
                self._make_turns(body)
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
                stored = self._room_of(node).read(place.flat)
                known[node] = stored > 0 if node.kind == "bool" else stored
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
            return at_each_place(
                graph,
                node.shape,
                lambda place: [self._element_of(node, place)],
                in_order=node.op == "add_lanes",
            )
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
        elif is_long_sum(first) and not is_search(first):
            done = self._sums(group, rooms)
        else:
            done = self._by_element(group, rooms)
        for node, room in zip(arrays, rooms, strict=True):
            self.rooms[node] = room.after(*done)
            if not node.shape:
                self.single.setdefault(node, self.rooms[node].read(0))

    def _by_element(self, group: list[Node], rooms: list[Room]) -> list[Node]:
        """One loop writes the arrays, and carries the flag of each search."""
        graph, searches = self.graph, list(filter(is_search, group))
        shape = searches[0].args[0].shape if searches else group[0].shape
        loops = [Loop(graph, WIDTH if k == long_axis(shape) else 0) for k in range(len(shape))]
        place = Place.at(graph, shape, [loop.index for loop in loops])
        pairs = zip(group, rooms, strict=True)
        values = [(room, self.read(x, place)) for x, room in pairs if x.shape]
        body = [room.write(place.flat, _as_real(value)) for room, value in values]
        flags = [self.read(x.args[0].args[0], place) for x in searches]
        flags = [k if x.value.op == "maximum" else ~k for x, k in zip(searches, flags, strict=True)]
        for loop, size in zip(loops[::-1], shape[::-1], strict=True):
            flags = loop.close(size, [loop.carry(graph.false) | flag for flag in flags], body)
            body = [loop.node]
        for x, flag in zip(searches, flags, strict=True):
            self.single[x] = (flag if x.value.op == "maximum" else ~flag).apply("to_real")
        return body

    def _sums(self, group: list[Node], rooms: list[Room]) -> list[Node]:
        has_few_results = long_axis(group[0].shape) is None
        if self._has_strands and has_few_results and group[0].value.terms >= FEWEST_IN_STRANDS:
            strands = [Strands.of(x.value).apply(self.graph, *x.args) for x in group]
            self._store(strands)
            group = [reduce(x.value.op, x, x.shape, [len(x.shape) - 1]) for x in strands]
        return self._tiles(group, rooms)

    def _tiles(self, group: list[Node], rooms: list[Room]) -> list[Node]:
        """Several elements of each sum at a time, or several vectors of them: a tile."""
        graph, shape = self.graph, group[0].shape
        widths = [self._width if axis == long_axis(shape) else 1 for axis in range(len(shape))]
        loops, counts, indices = [Loop(graph) for _ in shape], [], []
        lanes = Loop(graph, WIDTH)
        for loop, size, width, tile in zip(
            loops, shape, widths, self._tile(group, widths), strict=True
        ):
            span = min(tile * width, size)
            start = loop.index * span if span < size else self._int(0)
            if size % span:  # the last tile then overlaps the one before
                start = (start > size - span).select(size - span, start)
            start = start + lanes.index if width > 1 else start
            indices.append([start + min(k * width, span - width) for k in range(tile)])
            counts.append(-(-size // span))
        places = [Place.at(graph, shape, axes) for axes in itertools.product(*indices)]
        terms = Loop(graph)
        totals = [
            x.value.including(terms.carry(x.value.first(graph)), x, place, terms.index, self.read)
            for x in group
            for place in places
        ]
        results = iter(terms.close(group[0].value.terms, totals))
        body = [room.write(place.flat, next(results)) for room in rooms for place in places]
        if max(widths, default=1) > 1:
            body = [lanes.repeat(self._width, body)]
        for loop, count in zip(loops[::-1], counts[::-1], strict=True):
            body = [loop.repeat(count, body)]
        return body

    def _tile(self, group: list[Node], widths: list[int]) -> Shape:
        sizes = [-(-size // width) for size, width in zip(group[0].shape, widths, strict=True)]
        tile = [1] * len(sizes)
        inline = walk(group[0].args, lambda x: x in self.rooms or x in self.single or in_memory(x))
        operations = sum(COSTS.get(x.op, 1) for x in inline if x.kind == "real" and x.op != "array")
        if sizes and group[0].shape[-1] <= SHORT_SUM:
            tile[-1] = sizes[-1]  # The components of a vector share most of their work.
        if operations <= LIGHT_TERM:
            for axis in (axis for axis in reversed(range(len(sizes))) if tile[axis] == 1):
                room = max(ACCUMULATORS // (len(group) * math.prod(tile)), 1)
                tiles = math.ceil(sizes[axis] / room)
                tile[axis] = math.ceil(sizes[axis] / tiles)  # They share the axis evenly.
        return tuple(tile)

    # Loops that carry arrays

    def _make_turns(self, body: Body) -> None:
        inside = variables_in(body.variables)
        for variable, update in zip(body.carried, body.updates, strict=True):
            if not variable.shape:
                continue
            current = following = Room(self.graph.variable("int"), body.token)
            if not self._hands_through(variable, update):
                one, other = self._lent.get(variable) or (
                    Room.new(self.graph, variable.size).start for _ in range(2)
                )
                if self._can_lend(body, variable, update):
                    self._lent[update.args[0].value.carried[update.value]] = one, other
                following = Room(current.start.equals(one).select(other, one), body.token)
                source = self._unless_loops_change_it(update)
                if source.shape and source.uses & inside and not in_memory(source):
                    self._destinations.setdefault(source, following)
            self._turns[variable] = _Turns(current, following)

    def _can_lend(self, body: Body, variable: Node, update: Node) -> bool:
        """Whether the inner loop that gives the update may overwrite what came before it."""
        if not update.is_loop_result:
            return False
        loop, inner = update.args[0], update.args[0].value
        first, inside = inner.initial[update.value], variables_in(body.variables)
        if first is not variable and (in_memory(first) or not first.uses & inside):
            return False
        if max(self._handed[update], self._handed[first]) > 1:
            return False
        earlier = {loop, inner.enter, *inner.initial} - {variable, first}
        later = walk([*body.outputs, *inner.inputs], lambda x: x in earlier or not x.uses & inside)
        return variable not in later and first not in later

    def _unless_loops_change_it(self, array: Node) -> Node:
        """What an array is if the loops that it went through were skipped, as they mostly are."""
        source = array
        while source.is_loop_result and source.args[0].value.enter is not self.graph.true:
            handed, source = source, source.args[0].value.initial[source.value]
            if max(self._handed[handed], self._handed[source]) > 1:
                return array  # It has two ways to go, and would be overwritten on one.
        return source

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
        arrays = [k for k, variable in enumerate(carried) if variable.shape]
        ends = {k: self._updated(body.carried[k], body.updates[k]) for k in arrays}
        numbers = [x for x in [*new.updates, new.proceed] if not x.shape]
        all_is_read = graph.after(new.effect, *numbers, *(end.token for end in ends.values()))
        for k, end in ends.items():
            variable, first = body.carried[k], body.initial[k]
            start = self._room_of(first) if first.shape else self._copy(first, variable.size)
            turns = self._turns[variable]
            if body.updates[k].is_loop_result and turns.following is not turns.current:
                end = self._brought_home(end, variable.size, turns, all_is_read)
            carried[k], initial[k], updates[k] = turns.current.start, start.start, end.start
            new.before = graph.after(new.before, start.token)
            new.effect = graph.after(new.effect, body.token, end.token)
        return replace(new, carried=carried, initial=initial, updates=updates).close()

    def _updated(self, variable: Node, update: Node) -> Room:
        current, following = self._turns[variable]
        is_in_place = following is current or self._destinations.get(update) is following
        if is_in_place or update.is_loop_result:
            return self._room_of(update)
        return self._copy(update, variable.size, following)

    def _brought_home(self, found: Room, size: int, turns: _Turns, token: Node) -> Room:
        """An inner loop's result is copied only if that loop has moved it to a room of its own."""
        is_away = ~(
            found.start.equals(turns.current.start) | found.start.equals(turns.following.start)
        )

        def copied(inside: Node) -> list[Node]:
            home = turns.following.after(inside, token)
            return [for_each(self.graph, size, lambda k: home.write(k, found.read(k)))]

        return Room(is_away.select(turns.following.start, found.start), only_if(is_away, copied))

    def _copy(self, node: Node, size: int, room: Room | None = None) -> Room:
        room = room or Room.new(self.graph, size)
        return room.after(copy(node, size, room, self.read))
