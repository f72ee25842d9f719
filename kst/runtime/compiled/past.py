"""The past as machine code reads and writes it, and the buffers that this needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from kst.engine.ir import arrays
from kst.engine.ir.effects import load, load_lanes, store_lanes
from kst.engine.ir.graph import Node, substitute, walk
from kst.engine.tracing.branches import current_branch
from kst.engine.tracing.layout import Layout
from kst.engine.tracing.symbols import real_part, symbol
from kst.engine.transform.evaluation import evaluate
from kst.model.delays.past import recalls_in
from kst.noise.grid import ALIKE
from kst.runtime.compiled.clock import Clock
from kst.runtime.past.ring import Ring
from kst.step.past import PastTime, Recollection, RingForm, share_of_now
from kst.types import Array, Buffers, Reals

RING, NUMBERS, ENTRIES, LAST_GAP = "ring", "numbers of the past", "ring entries", "last past gap"
LONGEST, SPACING, MOST_STEPS, BUCKETS_IN_A_UNIT = range(4)  # the places of those numbers

Tables = dict[Node, str]  # arrays that are the same in all steps, and their buffers


@dataclass
class TracedPast(Recollection):
    form: RingForm
    state: Layout
    y: list[Node]  # at the start of the step
    clock: Clock
    step: Node  # its number
    column: Node  # of the first lane, among the paths of the call
    token: Node  # after the writes of the earlier steps
    tables: Tables

    def __post_init__(self) -> None:
        self._graph, self.size, self.margin = (
            self.step.graph,
            self.state.size,
            symbol(self.clock.margin),
        )
        self._record, self._entries = (
            self.size * self.form.states_in_a_record,
            self._graph.argument(ENTRIES),
        )

    def supplied(self, nodes: list[Node], past: Node, y: list[Node], t: float) -> list[Node]:
        """With their lookups. `past` is the functions' input of that name."""
        self._is_at_the_start = y == self.y
        changing = walk(nodes, lambda x: not x.uses & past.uses)
        known = {x: x for node in changing for x in node.args if not x.uses & past.uses}
        known[past] = self._graph.load(NUMBERS, LONGEST)
        for x in recalls_in(nodes, past):
            lag, state, now = map(symbol, substitute([x.lag, x.state, x.now], known))
            known[x.node] = real_part(
                cast(float, self.recall(lag, state, x.part, now, t, x.is_of_the_noise))
            )
        return [substitute([x], known)[0] if x.uses & past.uses else x for x in nodes]

    def _place(self, lag: Reals, t: float) -> PastTime:
        graph, own = self._graph, real_part(cast(float, lag))
        if self.form.halvings:
            back = self._searched(real_part(cast(float, self._time(lag, t))))
            elapsed = real_part(t) - self.clock.t
            ahead = elapsed - own
        else:
            elapsed = self._share_of_the_step(real_part(t))
            back = own * (1 / graph.load(NUMBERS, SPACING)) - elapsed
            ahead = -back
        most = graph.load(NUMBERS, MOST_STEPS)
        back = (back > 0).select((back < most).select(back, most), 0.0)  # whatever the lag may be
        if not self.form.has_short_lags or (elapsed.is_constant(0) and self._is_at_the_start):
            return PastTime(symbol(back), None)
        return PastTime(symbol(back), share_of_now(lag, symbol(ahead), symbol(elapsed)))

    def _share_of_the_step(self, t: Node) -> Node:
        """At a scheme's stages it is a constant, and so a constant lag has a constant place."""
        clock = self.clock
        known: dict[Node, float] = {clock.t: 0.0, clock.dt: 1.0, clock.ticked().t: 1.0}
        known |= {clock.margin: 0.0, clock.last_time: math.inf}
        if any(node.op in ("variable", "load") for node in walk([t], known.__contains__)):
            return (t - clock.t) / clock.dt
        return self._graph.constant(evaluate([t], known, {})[0])

    def _searched(self, time: Node) -> Node:
        """The steps back, from the gap of the time's bucket and a few halvings."""
        graph, last = self._graph, self._graph.argument(LAST_GAP)
        first = graph.load("past edges", 0)
        time = (time > first).select((time < self.clock.t).select(time, self.clock.t), first)
        bucket = ((time - first) * graph.load(NUMBERS, BUCKETS_IN_A_UNIT)).apply("to_int")
        gap = graph.load("gap of bucket", bucket, "int")
        for k in reversed(range(self.form.halvings)):
            later = (gap + 2**k < last).select(gap + 2**k, last)
            gap = (graph.load("past edges", later) <= time).select(later, gap)
        steps_on = (time - graph.load("past edges", gap)) / graph.load("past lengths", gap)
        return self.step.apply("to_real") - graph.load("past firsts", gap) - steps_on

    def _fixed(self, values: Reals) -> Reals:
        return cast(Reals, symbol(self._tabulated(real_part(cast(float, values)))))

    def _tabulated(self, node: Node) -> Node:
        if node.uses or not node.shape:
            return node
        buffer = self.tables.setdefault(node, f"links {len(self.tables)}")
        return self._graph.load(buffer, arrays.count(self._graph, node.shape), node.kind)

    def _start_of(self, step: Node) -> Node:
        """Of its record's first copy, for the first lane."""
        entry = step - step.apply("quotient", self._entries) * self._entries
        return (self.column * (2 * self._entries) + entry * self._graph.lanes) * self._record

    def _read(self, steps: Reals, state: Reals, offset: int, older: int = 0) -> Reals:
        graph, lanes = self._graph, self._graph.lanes
        own = real_part(cast(float, state * self.state.parts - steps * self._record))
        link = self._tabulated(own.apply("to_int"))
        shared = (self._entries - older) * self._record + offset
        place = (self._start_of(self.step) + shared * lanes) + link * lanes
        if link.is_varying:
            return cast(Reals, symbol(load(RING, place + graph.lane, self.token)))
        return cast(Reals, symbol(load_lanes(RING, place, self.token)))

    def keep(self, record: Sequence[Array]) -> None:
        graph, branch, first = self._graph, current_branch(), self._start_of(self.step + 1)
        writes = []
        for k, values in enumerate(record):
            for place, value in zip(
                self.state.places(graph), self.state.nodes(values), strict=True
            ):
                for copy in range(2):
                    start = (
                        first
                        + (self._entries * (copy * self._record) + k * self.size) * graph.lanes
                    )
                    writes.append(store_lanes(RING, start + graph.lanes * place, value, self.token))
        branch.token = graph.after(branch.token, *writes)


def past_inputs(ring: Ring, tables: Tables, model_buffers: Buffers) -> dict[str, int | Array]:
    timeline = ring.timeline
    numbers = timeline.reach * (1 + ALIKE), timeline.spacing, timeline.entries - 2
    buffers = {
        RING: ring.memory,
        NUMBERS: np.array([*numbers, timeline.buckets_in_a_unit]),
        "past edges": timeline.edges,
        "past firsts": timeline.firsts,
        "past lengths": timeline.lengths,
        "gap of bucket": timeline.gap_of_bucket,
    }
    values = evaluate(list(tables), {}, model_buffers | buffers)
    for (node, name), x in zip(tables.items(), values, strict=True):
        buffers[name] = np.ascontiguousarray(np.broadcast_to(x, node.shape))
    return {**buffers, ENTRIES: timeline.entries, LAST_GAP: len(timeline.edges) - 1}
