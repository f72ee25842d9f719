"""One step of the transition as nodes, from the nodes of its carry. `schedule.py` repeats it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kst.engine.control import layout_of
from kst.engine.ir.effects import load, store
from kst.engine.ir.graph import Node, TraceError
from kst.engine.tracing.branches import current_branch, straight_through
from kst.engine.tracing.symbols import symbol
from kst.model.fields import Fields
from kst.model.structure import Structure
from kst.noise.source import Presets
from kst.runtime.compiled.clock import Clock
from kst.runtime.compiled.evaluator import TracedEvaluator
from kst.runtime.compiled.past import Tables, TracedPast
from kst.runtime.compiled.random_streams import TracedStreams
from kst.runtime.compiled.window import Window
from kst.step.carry import STATUS, Carry, Slot, Status
from kst.step.noise import Noise
from kst.step.past import RingForm
from kst.step.rules.rule import Step
from kst.step.split_equation import kind_for
from kst.types import Array, Flags

CANCELLED = "cancelled"  # a buffer, whose one number another thread may set

Values = dict[Slot, list[Node]]  # the real numbers in each slot, the state first
MakeNoise = Callable[[Window, float], Noise]  # from the window and the length of the step


def output_buffer(slot: Slot) -> str:
    return f"output of {slot.name}"


def _is_wanted() -> bool:
    branch = current_branch()
    return symbol(load(CANCELLED, branch.graph.constant(0, "int"), branch.token).equals(0))


class Moved(NamedTuple):
    values: Values
    token: Node  # after its writes


@dataclass
class TracedStep:
    structure: Structure
    calculus: str  # of the scheme
    make_noise: MakeNoise
    presets: Presets
    window: Window
    row: Node  # of the path, among the outputs and the swept parameters
    is_even: bool  # the grid, so that what depends on the step's length alone is computed once
    ring: RingForm | None = None
    tables: Tables = field(default_factory=dict)  # that its past reads

    def trace(
        self, act: Callable[[Step], Carry], before: Values, clock: Clock, token: Node
    ) -> Moved:
        """`act` is the transition, or its `start`."""
        graph, code = self.row.graph, self.structure.code
        layouts, [y, *_] = {slot: slot.layout.on(graph) for slot in before}, before.values()

        def run() -> Moved:
            current_branch().token = token
            t, end = symbol(clock.t), symbol(clock.ticked().t)
            dt = symbol(clock.first_dt if self.is_even else clock.dt)
            last, margin = symbol(clock.last_time), symbol(clock.margin)
            evaluator = TracedEvaluator(
                Fields(code, y, clock.t, self.row), self._past(y, clock, token)
            )
            sde = kind_for(code)(evaluator, self.structure, self.calculus, last, margin, dt)
            carry = Carry(**{x.name: layout.symbols(before[x]) for x, layout in layouts.items()})
            noise = self.make_noise(self.window, dt)
            streams = TracedStreams(self.window, self.make_noise, self.presets)
            is_output, is_break = symbol(clock.ends_at_output), symbol(clock.ends_at_break)
            ends = end, is_output, is_break
            carry = act(Step(sde, carry, t, dt, noise, streams, self._log, *ends, _is_wanted))
            if carry.y.dtype == complex and not code.is_complex:
                raise TraceError("it turns a real state complex")
            after = {slot: layout.nodes(carry[slot]) for slot, layout in layouts.items()}
            return Moved(after, current_branch().token)

        with np.errstate(all="ignore"):  # A branch that is never taken may hold 0 * inf.
            moved, raises = straight_through(graph, run)
        moved.values[STATUS] = [raises.select(Status.RAISES, *moved.values[STATUS])]
        return moved

    def _past(self, y: list[Node], clock: Clock, token: Node) -> TracedPast | None:
        graph, position, state = token.graph, self.window.position, self.structure.code.state
        step = graph.argument("first") if token is graph.beginning else position.number
        return self.ring and TracedPast(
            self.ring, state, y, clock, step, position.column, token, self.tables
        )

    def _log(self, slot: Slot, entries: Array, values: Array, is_kept: Flags) -> None:
        """A lane that has nothing to write puts back what is there."""
        graph, branch, (units, length, *_) = self.row.graph, current_branch(), slot.shape
        size, buffer = slot.layout.size, output_buffer(slot)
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
            index = self.row * size + start + (place if width > 1 else 0)
            value = (is_written > 0).select(value, load(buffer, index, branch.token))
            writes.append(store(buffer, index, value, branch.token))
        branch.token = graph.after(*writes)
