"""The loops round a step, in one kernel with its random numbers.

for each block of paths, one in each vector lane:
    load the carry
    for each batch of steps, while any path runs:
        fill the window
        for each step:
            carry = transition(carry, t, dt, noise)
            if the step ends at an output time, save
    store the carry
"""

import math
import threading
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

from kst.engine.ir.effects import store
from kst.engine.ir.fourier import Fourier
from kst.engine.ir.graph import Graph, Node, variables_in, walk
from kst.engine.ir.loops import Loop, only_if
from kst.engine.target.kernel import Kernel
from kst.engine.transform.cost import count_operations
from kst.engine.transform.fusion import is_long_sum
from kst.engine.transform.lowering import lowered
from kst.engine.transform.sharing import SharedValues
from kst.model.structure import Structure
from kst.noise.normals import TOGETHER
from kst.noise.source import Presets
from kst.runtime.compiled.clock import Clock
from kst.runtime.compiled.step import MakeNoise, TracedStep, Values, output_buffer
from kst.runtime.compiled.window import Position, Window
from kst.step.carry import STATUS, STEPS_TAKEN, Saved, Slot, Status
from kst.step.past import RingForm
from kst.step.transition import Transition


class Variant(NamedTuple):
    """One way to compile a schedule. All give the same numbers."""

    lanes: int  # of paths
    optimise: bool = True
    along_state: bool = False  # whether the vectors of a lone path hold elements of its arrays
    tabulates: bool = False  # what depends on the time alone, with a row for each step of a call


def carry_buffer(slot: Slot) -> str:
    return f"carry of {slot.name}"


class Schedule:
    """Tracing the step happens at once, and may raise `TraceError`. Compiling waits for `kernel`.

    The kernel takes the paths whose rows are listed in the buffer "rows". `before` and `after` are
    the carry at the two ends of a step.
    """

    def __init__(
        self,
        graph: Graph,
        structure: Structure,
        transition: Transition,
        make_noise: MakeNoise,
        is_drawn_in_kernel: bool,
        presets: Presets = (),
        is_even: bool = False,
        ring: RingForm | None = None,
    ):
        self.graph, self.transition = graph, transition
        self.splits_often = bool(transition.scheme.halvings and structure.flaws)
        if (events := transition.events) and not events.goes_by_jumps:
            self.splits_often |= events.divides_steps
        # Otherwise only failed paths end. They may run on, since their output is overwritten.
        self._must_hold = transition.stops_paths or bool(transition.events)
        own = [
            slot for slot in transition.slots(structure.code) if slot.saved is not Saved.AS_A_LOG
        ]
        self.slots = [*own, STEPS_TAKEN]
        self._blocks, self._batches, self._steps = Loop(graph), Loop(graph), Loop(graph)
        column = self._blocks.index * graph.lanes
        last, place = graph.argument("count") - 1, column + graph.lane
        # Spare lanes repeat the last path, and so need no mask.
        self._row = graph.load("rows", (place < last).select(place, last), "int")
        path = graph.load("paths", self._row, "int")
        # Several steps share a counter, so a window that is drawn begins at the first of those.
        self._skipped = graph.argument("first") & (TOGETHER - 1) if is_drawn_in_kernel else 0
        in_window = self._steps.index + self._skipped
        position = Position(path, column, self._first_step - self._skipped, in_window)
        self.window = Window(position, self._steps.token, is_drawn_in_kernel)
        calculus = transition.scheme.calculus
        step = TracedStep(
            structure, calculus, make_noise, presets, self.window, self._row, is_even, ring
        )
        self._traced_step, self.tables = step, step.tables

        loaded, self._first_outputs = self._started(step, {x: self._load(x) for x in self.slots})
        self.before = {slot: list(map(self._carried, each)) for slot, each in loaded.items()}
        self.clock = Clock(*(self._carried(x, varying=False) for x in Clock.at_first_step(graph)))
        before = {slot: self.before[slot] for slot in own}
        moved, self._written = step.trace(transition, before, self.clock, self._steps.token)
        self.after = self._only_where_running(moved)

        roots = [*flat(self.after), self._written]
        self._nodes = nodes = walk(roots, enters_loops=True)
        self.size = len(nodes)  # of the code
        self.arrays = sum(bool(node.shape) for node in nodes)
        self.transforms = sum(isinstance(node.value, Fourier) for node in nodes)
        self.has_arrays = self.arrays > 0
        self.has_products = self.transforms > 0 or any(x.shape and is_long_sum(x) for x in nodes)
        self.states = structure.code.state.size
        changing = variables_in([self._steps.index, *self._steps.initial])
        self.operations = count_operations(roots, changing)  # in one step
        self.missed: dict[Variant, tuple[int, float]] = {}  # runs, and gains. See `variants.py`.
        self._compiling = threading.RLock()
        self.kernels: dict[Variant, Kernel] = {}
        graph.limit = math.inf

    def kernel(self, variant: Variant) -> Kernel:
        lanes, optimise, along_state, tabulates = variant
        with self._compiling:
            if variant not in self.kernels:
                program = self._tabulating_program if tabulates else self.program
                scratch = self.graph.scratch
                program = lowered(program, lanes, along_state)
                self.kernels[variant] = Kernel(program, lanes, optimise, along_state)
                self.graph.scratch = scratch  # Another kernel needs none of this one's arrays.
            return self.kernels[variant]

    @cached_property
    def by_time(self) -> SharedValues:
        """What depends on the time alone."""
        with self._compiling:
            return SharedValues(self.program, self.clock)

    @cached_property
    def _tabulating_program(self) -> Node:
        """It first goes through the steps of the call without any path."""
        graph, steps = self.graph, Loop(self.graph)
        clock = Clock(*(steps.carry(x, varying=False) for x in Clock.at_first_step(graph)))
        writes = self.by_time.writes(steps.index, dict(zip(self.clock, clock, strict=True)))
        steps.close(graph.argument("last") - graph.argument("first"), clock.ticked(), writes)
        row = self._batches.index * graph.argument("batch") + self._steps.index
        return self.by_time.reading(row, steps.node)

    @property
    def _first_step(self) -> Node:
        return self.graph.argument("first") + self._batches.index * self.graph.argument("batch")

    def _carried(self, first: Node, varying: bool = True) -> Node:
        outer = self._batches.carry(first, varying, first.shape)
        return self._steps.carry(outer, varying, first.shape)

    def _places(self, slot: Slot) -> Sequence[Node | int]:
        return slot.layout.on(self.graph).places(self.graph)

    def _in_the_carry(self, slot: Slot) -> list[Node]:
        return [self._row * slot.layout.size + place for place in self._places(slot)]

    def _load(self, slot: Slot) -> list[Node]:
        return [self.graph.load(carry_buffer(slot), place) for place in self._in_the_carry(slot)]

    def _started(self, step: TracedStep, loaded: Values) -> tuple[Values, list[Node]]:
        """In the first call, let the rules fill their slots. Also returns the writes of those."""
        graph, clock = self.graph, Clock.at_first_step(self.graph)
        started, token = step.trace(self.transition.start, loaded, clock, graph.beginning)
        if not (changed := [slot for slot in started if started[slot] != loaded[slot]]):
            return loaded, [token]
        is_first = graph.argument("first").equals(0)
        values = {x: list(map(is_first.select, started[x], loaded[x])) for x in changed}
        return loaded | values, [token, only_if(is_first, partial(self._saved, values, 0))]

    def _only_where_running(self, moved: Values) -> Values:
        """A path that has ended stays in its lane, and keeps the values that it ended with."""
        [status], [steps_taken] = self.before[STATUS], self.before[STEPS_TAKEN]
        is_running = status.equals(Status.RUNNING)
        is_running = is_running.apply("in_some_lane") if self._must_hold else is_running
        moved[STEPS_TAKEN] = [steps_taken + 1]
        for slot in self.slots:
            is_output = slot.saved is Saved.AT_EACH_TIME and not slot.is_count
            is_unread = slot.saved is Saved.NEVER and slot is not STEPS_TAKEN
            if self._must_hold or not (is_output or is_unread or slot is self.slots[0]):
                moved[slot] = list(map(is_running.select, moved[slot], self.before[slot]))
        return moved

    def _saved(self, values: Values, time: Node | int, token: Node) -> list[Node]:
        writes = []
        for slot in (slot for slot in values if slot.saved is Saved.AT_EACH_TIME):
            size, buffer = slot.layout.size, output_buffer(slot)
            row = self._row * (self.graph.argument("outputs") * size)
            for k, value in zip(self._places(slot), values[slot], strict=True):
                writes.append(store(buffer, row + (time * size + k), value, token))
        return writes

    @cached_property
    def program(self) -> Node:
        graph, clock = self.graph, self.clock
        batch = graph.argument("batch")
        left = graph.argument("last") - self._first_step
        count = (left < batch).select(left, batch)
        drawn = graph.after(*self.window.draws(count + self._skipped, self._nodes))
        updates = [*flat(self.after), *clock.ticked()]
        saved = only_if(clock.ends_at_output, partial(self._saved, self.after, clock.output))
        goes_on = self._runs(updates) if self._must_hold else None
        ends = self._steps.close(count, updates, [self._written, saved], goes_on, before=drawn)
        batches, enter = graph.argument("batches"), self._runs([*self._batches.initial.values()])
        last = self._batches.close(batches, ends, [self._steps.node], self._runs(ends), enter)
        writes = [
            store(carry_buffer(slot), place, value, self._batches.node)
            for slot, values in self._by_slot(last).items()
            for place, value in zip(self._in_the_carry(slot), values, strict=True)
        ]
        blocks = graph.argument("blocks")
        return self._blocks.repeat(blocks, [*self._first_outputs, *writes])

    def _runs(self, carried: Sequence[Node]) -> Node:
        return self._by_slot(carried)[STATUS][0].equals(Status.RUNNING)

    def _by_slot(self, carried: Sequence[Node]) -> Values:
        nodes = iter(carried)
        return {slot: [next(nodes) for _ in each] for slot, each in self.before.items()}


def flat(values: Values) -> list[Node]:
    return [node for nodes in values.values() for node in nodes]
