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
from kst.backends.compiled.evaluator import TracedEvaluator
from kst.backends.compiled.window import Position, Window
from kst.engine.cost import count_operations
from kst.engine.fusion import is_long_sum
from kst.engine.graph import Graph, Node, TraceError, variables_in, walk
from kst.engine.kernel import Kernel
from kst.engine.loops import Loop, after, only_if, store
from kst.engine.lowering import lowered
from kst.engine.tracing.branches import straight_through
from kst.engine.tracing.symbols import symbol
from kst.equation.fields import Fields
from kst.equation.structure import Structure
from kst.step.carry import Carry, Saved, Slot, Status
from kst.step.equation import BoundEquation
from kst.step.noise import Noise
from kst.step.transition import Transition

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
    ):
        self.graph, self.transition = graph, transition
        self.splits_often = bool(transition.scheme.halvings and structure.flaws)
        self.slots = [*transition.slots(structure.code), STEPS_TAKEN]
        self._layouts = {slot.name: slot.layout(graph.unrolled) for slot in self.slots}
        self._blocks, self._batches, self._steps = Loop(graph), Loop(graph), Loop(graph)
        column = self._blocks.index * graph.lanes
        last, place = graph.argument("count") - 1, column + graph.lane
        # Spare lanes repeat the last path, and so need no mask.
        self._row = graph.load("rows", (place < last).select(place, last), "int")
        self._before = {slot.name: self._load(slot) for slot in self.slots}
        self._clock = Clock(*(self._carried(x, varying=False) for x in Clock.at_first_step(graph)))
        path = graph.load("paths", self._row, "int")
        first_step = graph.argument("first") + self._batches.index * graph.argument("batch")
        position = Position(path, column, first_step, self._steps.index)
        self.window = Window(position, is_drawn_in_kernel)

        moved, raises = straight_through(graph, lambda: self._trace(structure, make_noise))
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
        stored = (self.graph.load(carry_buffer(slot), place) for place in self._places(slot))
        return [self._carried(value, varying=True) for value in stored]

    def _trace(self, structure: Structure, make_noise: MakeNoise) -> Values:
        """The slots after one transition."""
        names = [slot.name for slot in self.slots if slot is not STEPS_TAKEN]
        layouts, clock = self._layouts, self._clock
        t, dt, last = symbol(clock.t), symbol(clock.dt), symbol(clock.last_time)
        code, margin = structure.code, symbol(clock.margin)
        fields = Fields(code, self._before["y"], clock.t, self._row)
        calculus = self.transition.scheme.calculus
        sde = BoundEquation(TracedEvaluator(fields), structure, calculus, last, margin, dt)
        carry = Carry(**{name: layouts[name].symbols(self._before[name]) for name in names})
        carry = self.transition(sde, carry, t, dt, make_noise(self.window, dt))
        if carry.y.dtype == complex and not code.is_complex:
            raise TraceError("it turns a real state complex")
        return {name: layouts[name].nodes(getattr(carry, name)) for name in names}

    def _only_where_running(self, moved: Values, raises: Node) -> Values:
        """A path that has ended stays in its lane, and keeps the values that it ended with."""
        [status], [steps_taken] = self._before["status"], self._before[STEPS_TAKEN.name]
        is_running = status.equals(Status.RUNNING)
        moved["status"] = [raises.select(Status.RAISES, *moved["status"])]
        moved[STEPS_TAKEN.name] = [steps_taken + 1]
        for slot in self.slots:
            # A failed path may run on, since its output is overwritten.
            if self.transition.stops_paths or slot.saved is not Saved.AT_EACH_TIME:
                pair = moved[slot.name], self._before[slot.name]
                moved[slot.name] = list(map(is_running.select, *pair))
        return moved

    def _save(self) -> Node:
        writes = []
        for slot in (slot for slot in self.slots if slot.saved is Saved.AT_EACH_TIME):
            layout, time = self._layouts[slot.name], self._clock.gap + 1
            row = self._row * (self.graph.argument("outputs") * layout.size)
            for k, value in zip(layout.places(self.graph), self._after[slot.name], strict=True):
                writes.append(store(output_buffer(slot), row + (time * layout.size + k), value))
        return only_if(self._clock.ends_gap, writes)

    @cached_property
    def _effect(self) -> Node:
        graph = self.graph
        batch = graph.argument("batch")
        left = graph.argument("last") - self.window.position.first_step
        count = (left < batch).select(left, batch)
        draws = self.window.draws(count)
        updates = [*_flat(self._after), *self._clock.ticked()]
        ends = self._steps.close(after(draws, count), updates, [self._save()])
        [status] = self._by_slot(ends)["status"]
        is_running = status.equals(Status.RUNNING)
        last = self._by_slot(self._batches.close(graph.argument("batches"), ends, (), is_running))
        writes = [
            store(carry_buffer(slot), place, value)
            for slot in self.slots
            for place, value in zip(self._places(slot), last[slot.name], strict=True)
        ]
        return lowered(self._blocks.repeat(graph.argument("blocks"), writes))

    def _by_slot(self, carried: Sequence[Node]) -> Values:
        nodes = iter(carried)
        return {
            name: [next(nodes) for _ in range(x.node_count)] for name, x in self._layouts.items()
        }


def _flat(values: Values) -> list[Node]:
    return [node for nodes in values.values() for node in nodes]
