"""The fused loop: random numbers, integrals and steps in one kernel.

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
from collections.abc import Callable, Sequence
from functools import cached_property

from kst.backends.compiled.clock import Clock
from kst.backends.compiled.dice import TracedDice
from kst.backends.compiled.evaluator import TracedEvaluator
from kst.backends.compiled.window import Position, Window
from kst.engine.control import layout_of
from kst.engine.cost import count_operations
from kst.engine.fusion import is_long_sum
from kst.engine.graph import Graph, Node, TraceError, variables_in, walk
from kst.engine.kernel import Kernel
from kst.engine.loops import Loop, after, only_if, store
from kst.engine.lowering import lowered
from kst.engine.tracing.branches import Outcome, straight_through
from kst.engine.tracing.symbols import symbol
from kst.equation.fields import Fields
from kst.equation.structure import Structure
from kst.noise.source import Presets
from kst.step.carry import Carry, Saved, Slot, Status
from kst.step.equation import BoundEquation
from kst.step.noise import Noise
from kst.step.rules.rule import Step
from kst.step.transition import Transition
from kst.types import Array, Flags

Values = dict[str, list[Node]]  # the real numbers in each slot
MakeNoise = Callable[[Window, float], Noise]  # from the window and the length of the step

STEPS_TAKEN = Slot("steps taken")  # the loop carries it beside the transition's own slots


def carry_buffer(slot: Slot) -> str:
    return f"carry of {slot.name}"


def output_buffer(slot: Slot) -> str:
    return f"output of {slot.name}"


class FusedLoop:
    """Tracing the step happens at once, and may raise `TraceError`. Compiling waits for `kernel`.

    The kernel takes the paths whose rows are listed in the buffer "rows".
    """

    def __init__(
        self,
        graph: Graph,
        structure: Structure,
        transition: Transition,
        make_noise: MakeNoise,
        is_drawn_in_kernel: bool,
        presets: Presets = (),
    ):
        self.graph, self.transition = graph, transition
        self.splits_often = bool(transition.scheme.halvings and structure.flaws)
        self.splits_often |= bool(transition.events and transition.events.divides_steps)
        every = [*transition.slots(structure.code), STEPS_TAKEN]
        self.slots = [slot for slot in every if slot.saved is not Saved.AS_A_LOG]
        self._layouts = {slot.name: slot.layout(graph.unrolled) for slot in self.slots}
        self._blocks, self._batches, self._steps = Loop(graph), Loop(graph), Loop(graph)
        column = self._blocks.index * graph.lanes
        last, place = graph.argument("count") - 1, column + graph.lane
        # Spare lanes repeat the last path, and so need no mask.
        self._row = graph.load("rows", (place < last).select(place, last), "int")
        path = graph.load("paths", self._row, "int")
        first_step = graph.argument("first") + self._batches.index * graph.argument("batch")
        position = Position(path, column, first_step, self._steps.index)
        self.window = Window(position, is_drawn_in_kernel)
        self._structure, self._make_noise, self._presets = structure, make_noise, presets

        loaded, self._first_outputs = self._started({x.name: self._load(x) for x in self.slots})
        self._before = {
            name: [self._carried(x, True) for x in each] for name, each in loaded.items()
        }
        self._clock = Clock(*(self._carried(x, varying=False) for x in Clock.at_first_step(graph)))
        moved, raises = self._trace(transition, self._before, self._clock)
        self._after = self._only_where_running(moved, raises)
        nodes = walk(_flat(self._after))
        self.size = len(nodes)  # of the code
        self.has_arrays = any(node.shape for node in nodes)
        self.has_products = any(node.shape and is_long_sum(node) for node in nodes)
        changing = variables_in([self._steps.index, *self._steps.initial])
        self.operations = count_operations(_flat(self._after), changing)  # in one step
        self._compiling = threading.Lock()
        self._kernels: dict[tuple[int, bool], Kernel] = {}
        graph.limit = math.inf

    def kernel(self, lanes: int, optimise: bool) -> Kernel:
        with self._compiling:
            if (lanes, optimise) not in self._kernels:
                self._kernels[lanes, optimise] = Kernel([self._effect], lanes, optimise)
            return self._kernels[lanes, optimise]

    def _carried(self, first: Node, varying: bool) -> Node:
        outer = self._batches.carry(first, varying, first.shape)
        return self._steps.carry(outer, varying, first.shape)

    def _places(self, slot: Slot) -> list[Node]:
        layout = self._layouts[slot.name]
        return [self._row * layout.size + place for place in layout.places(self.graph)]

    def _load(self, slot: Slot) -> list[Node]:
        return [self.graph.load(carry_buffer(slot), place) for place in self._places(slot)]

    def _started(self, loaded: Values) -> tuple[Values, list[Node]]:
        """In the first call, let the rules fill their slots. Also returns the writes of those."""
        started, raises = self._trace(
            self.transition.start, loaded, Clock.at_first_step(self.graph)
        )
        started["status"] = [raises.select(Status.RAISES, *started["status"])]
        changed = [name for name in started if started[name] != loaded[name]]
        if not changed:
            return loaded, []
        is_first = self.graph.argument("first").equals(0)
        values = {x: list(map(is_first.select, started[x], loaded[x])) for x in changed}
        return loaded | values, [only_if(is_first, self._writes(values, 0))]

    def _trace(self, act: Callable[[Step], Carry], before: Values, clock: Clock) -> Outcome[Values]:
        """The slots after a step."""
        names = [slot.name for slot in self.slots if slot is not STEPS_TAKEN]
        structure = self._structure
        layouts = self._layouts
        calculus = self.transition.scheme.calculus

        def run() -> Values:
            t, dt, end = symbol(clock.t), symbol(clock.dt), symbol(clock.ticked().t)
            last, margin = symbol(clock.last_time), symbol(clock.margin)
            evaluator = TracedEvaluator(Fields(structure.code, before["y"], clock.t, self._row))
            sde = BoundEquation(evaluator, structure, calculus, last, margin, dt)
            carry = Carry(**{name: layouts[name].symbols(before[name]) for name in names})
            noise = self._make_noise(self.window, dt)
            dice = TracedDice(self.window, self._make_noise, self._presets)
            is_output, is_break = symbol(clock.ends_at_output), symbol(clock.ends_at_break)
            carry = act(Step(sde, carry, t, dt, noise, dice, self._log, end, is_output, is_break))
            if carry.y.dtype == complex and not structure.code.is_complex:
                raise TraceError("it turns a real state complex")
            return {name: layouts[name].nodes(getattr(carry, name)) for name in names}

        return straight_through(self.graph, run)

    def _log(self, slot: Slot, entries: Array, values: Array, is_kept: Flags) -> float:
        """A lane that has nothing to write puts back what is there."""
        graph, (units, length, *_) = self.graph, slot.shape
        size, buffer = slot.layout(math.inf).size, output_buffer(slot)
        layout = layout_of(values)._replace(is_complex=slot.dtype is complex)
        width = size // units // length
        by_unit = layout_of(entries)
        of_units = list(
            zip(by_unit.nodes(entries), by_unit.nodes(is_kept), by_unit.places(graph), strict=True)
        )
        each = zip(layout.places(graph), layout.nodes(values), strict=True)
        writes = []
        for k, (place, value) in enumerate(each):
            entry, is_written, unit = of_units[k if width == 1 else 0]
            start = (entry.apply("to_int") + unit * length) * width
            index = self._row * size + start + (place if width > 1 else 0)
            writes.append(
                store(buffer, index, (is_written > 0).select(value, graph.load(buffer, index)))
            )
        return symbol(after(writes, graph.constant(0, "int")).apply("to_real"))

    def _only_where_running(self, moved: Values, raises: Node) -> Values:
        """A path that has ended stays in its lane, and keeps the values that it ended with."""
        [status], [steps_taken] = self._before["status"], self._before[STEPS_TAKEN.name]
        is_running = status.equals(Status.RUNNING)
        moved["status"] = [raises.select(Status.RAISES, *moved["status"])]
        moved[STEPS_TAKEN.name] = [steps_taken + 1]
        for slot in self.slots:
            # A failed path may run on, since its output is overwritten.
            is_overwritten = slot.name == "y" or (
                slot.saved is Saved.AT_EACH_TIME and not slot.is_count
            )
            if self.transition.stops_paths or not is_overwritten:
                pair = moved[slot.name], self._before[slot.name]
                moved[slot.name] = list(map(is_running.select, *pair))
        return moved

    def _writes(self, values: Values, time: Node | int) -> list[Node]:
        writes = []
        for slot in (x for x in self.slots if x.saved is Saved.AT_EACH_TIME and x.name in values):
            layout = self._layouts[slot.name]
            row = self._row * (self.graph.argument("outputs") * layout.size)
            for k, value in zip(layout.places(self.graph), values[slot.name], strict=True):
                writes.append(store(output_buffer(slot), row + (time * layout.size + k), value))
        return writes

    @cached_property
    def _effect(self) -> Node:
        graph = self.graph
        batch = graph.argument("batch")
        left = graph.argument("last") - self.window.position.first_step
        count = (left < batch).select(left, batch)
        draws = self.window.draws(count)
        updates = [*_flat(self._after), *self._clock.ticked()]
        save = only_if(self._clock.ends_at_output, self._writes(self._after, self._clock.output))
        ends = self._steps.close(after(draws, count), updates, [save])
        [status] = self._by_slot(ends)["status"]
        is_running = status.equals(Status.RUNNING)
        last = self._by_slot(self._batches.close(graph.argument("batches"), ends, (), is_running))
        writes = [
            store(carry_buffer(slot), place, value)
            for slot in self.slots
            for place, value in zip(self._places(slot), last[slot.name], strict=True)
        ]
        return lowered(
            self._blocks.repeat(graph.argument("blocks"), [*self._first_outputs, *writes])
        )

    def _by_slot(self, carried: Sequence[Node]) -> Values:
        nodes = iter(carried)
        return {
            name: [next(nodes) for _ in range(x.node_count)] for name, x in self._layouts.items()
        }


def _flat(values: Values) -> list[Node]:
    return [node for nodes in values.values() for node in nodes]
