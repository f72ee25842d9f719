"""The kernels: some steps of a run and the value at their end, with the derivatives of both.

Both add the derivatives up by batch, so nothing is stored for each path. A block of lanes belongs
to one *group*, and each of its lanes to one of that group's batches.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

from kst.engine.control import with_branches
from kst.engine.ir.arrays import count, reduce
from kst.engine.ir.effects import add_lanes, load_lanes, store, store_lanes
from kst.engine.ir.graph import Node, summed
from kst.engine.transform.activity import Activity, activity
from kst.engine.transform.forward import Tangents, pushed_forward
from kst.engine.transform.reverse import pulled_back
from kst.runtime.compiled.clock import Clock
from kst.runtime.compiled.schedule import Schedule, flat
from kst.step.carry import STATUS, Carry, Slot, Status
from kst.step.rules.rule import Step
from kst.step.valuation.payoff import Payoff

# Buffers. The first two hold the carry's tangents or cotangents, as a call finds and leaves them.
FOUND, LEFT = "derivatives found", "derivatives left"
GROUPS, IS_COUNTED, SEEDS = "groups", "is counted", "seeds"  # by block, by lane, and by entry


def new_carry_buffer(slot: Slot) -> str:
    return f"new carry of {slot.name}"


def direction_buffer(direction: int, buffer: str) -> str:
    return f"direction {direction} of {buffer}"


def sums_buffer(name: str) -> str:
    return f"sums of {name}"


def size_argument(buffer: str) -> str:
    return f"size of {buffer}"


class Segment(Schedule):
    """The steps from "first" to "last", which may be none. The caller fills the window."""

    carried_derivatives = 0  # numbers for each path, in `FOUND` and in `LEFT`

    @property
    def _first_step(self) -> Node:
        return self.graph.argument("first")

    def _carried(self, first: Node, varying: bool = True) -> Node:
        return self._steps.carry(first, varying, first.shape)

    @cached_property
    def _last(self) -> list[Node]:
        """The carry after the steps."""
        steps = self.graph.argument("last") - self._first_step
        is_running = self.after[STATUS][0].equals(Status.RUNNING)
        updates = [*flat(self.after), *self.clock.ticked()]
        ends = self._steps.close(steps, updates, [self._written], proceed=is_running)
        firsts = [self._steps.initial[x] for x in flat(self.before)]
        return list(map((steps > 0).select, ends, firsts))

    @cached_property
    def _value(self) -> tuple[Sequence[Node | int], list[Node]]:
        """The places of its real numbers, and their nodes."""
        payoff = cast(Payoff, self.transition.rules[-1])
        clock = Clock.at_first_step(self.graph)

        def finish(step: Step) -> Carry:
            return with_branches(payoff.finish, step)

        finished = self._traced_step.trace(
            finish, self._by_slot(self._last), clock, self._steps.node
        )
        return self._places(payoff.value), finished.values[payoff.value]

    @cached_property
    def _loaded(self) -> list[Node]:
        return [node for slot in self.slots for node in self._load(slot)]

    def _stores(self, last: Sequence[Node]) -> list[Node]:
        return [
            store(new_carry_buffer(slot), place, value)
            for slot, values in self._by_slot(last).items()
            for place, value in zip(self._in_the_carry(slot), values, strict=True)
        ]

    def _moving(self, of_input: Callable[[Node], int]) -> Activity:
        return activity([*self._last, *self._value[1]], of_input)

    def _rooms(self, nodes: Sequence[Node]) -> list[Node]:
        """Where the derivatives of these nodes of the carry start, in `FOUND` and in `LEFT`."""
        *offsets, size = itertools.accumulate((node.size for node in nodes), initial=0)
        self.carried_derivatives, first = size, self._blocks.index * size
        places = (count(self.graph, node.shape) for node in nodes)
        return [(first + k + at) * self.graph.lanes for k, at in zip(offsets, places, strict=True)]

    def _added(self, name: str, place: Node | int, term: Node, token: Node) -> Node:
        graph = self.graph
        first = graph.load(GROUPS, self._blocks.index, "int") * graph.argument(size_argument(name))
        return add_lanes(sums_buffer(name), (first + place) * graph.lanes, term, token)

    @property
    def _is_counted(self) -> Node:
        """Spare lanes are not."""
        return load_lanes(IS_COUNTED, self.window.position.column) > 0

    def _for_each_block(self, effects: Sequence[Node]) -> Node:
        return self._blocks.repeat(self.graph.argument("blocks"), effects)


class Forward(Segment):
    directions: Sequence[frozenset[str]]  # the buffers that each of them moves

    def _tangents_of_input(self, node: Node) -> Tangents:
        return {
            k: self.graph.load(direction_buffer(k, node.value), node.args[0])
            for k, buffers in enumerate(self.directions)
            if node.op == "load" and node.value in buffers
        }

    @cached_property
    def program(self) -> Node:
        graph, (places, value) = self.graph, self._value
        moving = self._moving(lambda node: sum(1 << k for k in self._tangents_of_input(node)))
        carried = [
            (place, k)
            for place, node in enumerate(self._last)
            for k in range(len(self.directions))
            if moving[node] >> k & 1
        ]
        rooms = self._rooms([self._loaded[place] for place, _ in carried])
        found: dict[Node, Tangents] = {}
        for (place, k), room in zip(carried, rooms, strict=True):
            found.setdefault(self._loaded[place], {})[k] = load_lanes(FOUND, room)

        last, tangents = pushed_forward(
            [*self._last, *value], lambda node: found.get(node) or self._tangents_of_input(node)
        )
        effects = self._stores(last[: len(self._last)])
        for (place, k), room in zip(carried, rooms, strict=True):
            effects.append(store_lanes(LEFT, room, tangents[place][k]))
        for entry, own in zip(places, tangents[len(self._last) :], strict=True):
            for k, tangent in own.items():
                term = self._is_counted.select(tangent, 0.0)
                effects.append(
                    self._added("", entry * len(self.directions) + k, term, graph.beginning)
                )
        return self._for_each_block(effects)


class Reverse(Segment):
    inputs: dict[str, bool]  # their buffers, and whether each has a row for every path
    longest_record = all_records = 0  # on the tape

    def _is_input(self, node: Node) -> bool:
        return node.op == "load" and node.value in self.inputs

    @cached_property
    def program(self) -> Node:
        graph, moving = self.graph, self._moving(self._is_input)
        carried = [place for place, node in enumerate(self._last) if moving[node]]
        loaded = [self._loaded[place] for place in carried]
        rooms = dict(zip(loaded, self._rooms(loaded), strict=True))

        def seed(place: Node | int, node: Node) -> Node:
            cotangent = self._is_counted.select(graph.load(SEEDS, place), 0.0)
            return cotangent if node.shape else reduce("add", cotangent, cotangent.shape)

        seeds = summed([
            *((self._last[k], load_lanes(FOUND, rooms[self._loaded[k]])) for k in carried),
            *((node, seed(place, node)) for place, node in zip(*self._value, strict=True)),
        ])  # fmt: skip

        def collect(node: Node, cotangent: Node, token: Node) -> Node:
            if node in rooms:
                return add_lanes(LEFT, rooms[node], cotangent, token)
            row = self._row * graph.argument(size_argument(node.value))
            place = node.args[0] - row if self.inputs[node.value] else node.args[0]
            return self._added(node.value, place, cotangent, token)

        done, self.longest_record, self.all_records = pulled_back(
            seeds, self._stores(self._last), lambda x: x in rooms or self._is_input(x), collect
        )
        return self._for_each_block([done])
