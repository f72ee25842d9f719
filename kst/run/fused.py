"""The fused loop: random numbers, integrals and steps, with one path in each vector lane.

For each block of paths and each batch of steps, it draws the batch's normal numbers into a window
that stays in the cache, and then takes the steps. The window may also be filled by the caller.
"""

import threading
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from kst.engine.graph import Graph, Node, walk
from kst.engine.kernel import Kernel
from kst.engine.loops import Loop, after, load_lanes, only_if, store
from kst.engine.normals import fill
from kst.equation.fields import EquationForm, Fields
from kst.equation.structure import Structure
from kst.noise.streams import Stream
from kst.run.method import Method
from kst.run.outcome import Status
from kst.step.traced import TracedEquation, TracedNoise, trace_increments, trace_step, trace_stop

MAX_NODES = 60_000

# The columns of the buffer "state". The real state follows, and then W.
STATUS, STEPS_DONE, STOP_TIME, FIRST_STATE = range(4)


class Recipe(NamedTuple):
    form: EquationForm
    structure: Structure
    method: Method
    saves_noise: bool
    is_one_path: bool
    max_nodes: int = MAX_NODES

    @property
    def draws_inside(self) -> bool:
        """One path cannot fill the lanes, so its numbers are drawn beforehand, along the steps."""
        return self.method.is_seeded and not self.is_one_path


class Clock(NamedTuple):
    gap: Node
    place: Node
    t: Node

    def tick(self) -> tuple["Clock", Node]:
        """The next step's clock, and whether this step ends at an output time."""
        graph = self.t.graph
        ends_gap = (self.place + 1).equals(graph.load("counts", self.gap, "int"))
        gap, place = ends_gap.select(self.gap + 1, self.gap), ends_gap.select(0, self.place + 1)
        with graph.exactly():
            t = graph.load("times", gap) + place.apply("to_real") * graph.load("lengths", gap)
        return Clock(gap, place, t), ends_gap


class FusedLoop:
    """Tracing the step happens at once, and raises `TraceError`. Compiling waits for `kernel`."""

    def __init__(self, recipe: Recipe):
        form, structure = recipe.form, recipe.structure
        self.recipe, self.graph = recipe, (graph := Graph(recipe.max_nodes))
        self.expansions = recipe.method.expansions(form.m, structure)
        self.columns = FIRST_STATE + form.state.size + recipe.saves_noise * form.m
        self.blocks, self.batches, self.steps = Loop(graph), Loop(graph), Loop(graph)
        self.column = self.blocks.index * graph.lanes
        last, place = graph.argument("count") - 1, self.column + graph.lane
        # Spare lanes repeat the last path, and so need no mask.
        self.item = graph.load("items", (place < last).select(place, last), "int")

        stored = [graph.load("state", self.item * self.columns + k) for k in range(self.columns)]
        start = graph.argument("gap"), graph.argument("place"), graph.load("span", 0)
        self.state = [self._carry(x, varying=True) for x in stored]
        self.clock = Clock(*(self._carry(x, varying=False) for x in start))

        y = self.state[FIRST_STATE : FIRST_STATE + form.state.size]
        self.fields = Fields(form, y, self.clock.t, self.item)
        self.dt = graph.load("lengths", self.clock.gap)
        self.noise = TracedNoise(self.expansions, self.dt, self._normal)
        calculus = recipe.method.scheme.calculus
        self.sde = TracedEquation(self.fields, structure, calculus, graph.load("span", 1))
        self.next_state = self._advance()
        self.slots = self.noise.slots
        self.operations = len(walk(self.next_state))
        self._compiling = threading.Lock()
        self._kernels: dict[tuple[int, bool], Kernel] = {}
        graph.limit = float("inf")

    def _carry(self, first: Node, varying: bool) -> Node:
        return self.steps.carry(self.batches.carry(first, varying), varying)

    def _place(self, step: Node, stream: Stream, slot: Node | int) -> Node:
        """Where a number lies in the window, whose shape is (steps, slots, paths)."""
        graph = self.graph
        width = graph.lanes if self.recipe.draws_inside else graph.argument("width")
        offset = slot if stream is Stream.MODES else graph.argument(stream.name) + slot
        row = step * (graph.argument("slots") * width)
        return (row if self.recipe.draws_inside else row + self.column) + offset * width

    def _normal(self, stream: Stream, slot: Any) -> Node:
        return load_lanes(self.graph, "noise", self._place(self.steps.index, stream, slot))

    def _advance(self) -> list[Node]:
        """The columns of the state after one step."""
        graph, fields, scheme = self.graph, self.fields, self.recipe.method.scheme
        status, done, stop_time = self.state[:FIRST_STATE]
        running, ending = status.equals(Status.FINISHED), graph.zero
        y, raises = trace_step(scheme, self.sde, fields, self.dt, self.noise)
        dW = trace_increments(fields, self.noise) if self.recipe.saves_noise else []
        if self.recipe.form.stop:
            stop, stop_raises = trace_stop(self.sde, fields, y, self.dt, self.noise)
            y, dW, raises = stop.y, stop.dW[: len(dW)], raises | stop_raises
            ending = stop.happens.select(Status.STOPPED, ending)
            stop_time = running.select(self.clock.t + stop.fraction * self.dt, stop_time)
        with graph.exactly():
            moved = y + [
                W + step for W, step in zip(self.state[FIRST_STATE + len(y) :], dW, strict=True)
            ]
        nothing = graph.zero  # unless some number is not finite
        for value in y:
            nothing = value.apply("fma", 0.0, nothing)
        ending = raises.select(Status.RAISES, nothing.equals(0).select(ending, Status.FAILED))
        if self.recipe.form.stop:  # else an ended path may run on: its output is overwritten
            moved = list(map(running.select, moved, self.state[FIRST_STATE:]))
        return [running.select(ending, status), running.select(done + 1, done), stop_time, *moved]

    def _outputs(self, clock: Clock, ends_gap: Node) -> Node:
        size, writes = self.recipe.form.state.size, []
        values = self.next_state[FIRST_STATE:]
        for buffer, part in ("y", values[:size]), ("W", values[size:]):
            row = self.item * (self.graph.argument("outputs") * len(part))
            writes += [
                store(buffer, row + (clock.gap * len(part) + k), x) for k, x in enumerate(part)
            ]
        return only_if(ends_gap, writes)

    def _draws(self, first: Node, count: Node) -> list[Node]:
        path = self.graph.load("paths", self.item, "int")
        return [
            fill(
                path, stream, first, count, slots, lambda k, slot, s=stream: self._place(k, s, slot)
            )
            for stream, slots in self.slots.items()
            if slots and self.recipe.draws_inside
        ]

    @cached_property
    def _effect(self) -> Node:
        graph, (clock, ends_gap) = self.graph, self.clock.tick()
        batch = graph.argument("batch")
        first = graph.argument("first") + self.batches.index * batch
        left = graph.argument("last") - first
        count = (left < batch).select(left, batch)
        ends = self.steps.close(
            after(self._draws(first, count), count),
            [*self.next_state, *clock],
            [self._outputs(clock, ends_gap)],
        )
        any_runs = ends[STATUS].equals(Status.FINISHED)
        ends = self.batches.close(graph.argument("batches"), ends, proceed=any_runs)
        writes = [
            store("state", self.item * self.columns + k, ends[k]) for k in range(self.columns)
        ]
        return self.blocks.repeat(graph.argument("blocks"), writes)

    def kernel(self, lanes: int, optimise: bool) -> Kernel:
        with self._compiling:
            if (lanes, optimise) not in self._kernels:
                self._kernels[lanes, optimise] = Kernel([self._effect], lanes, optimise)
            return self._kernels[lanes, optimise]


_cached = lru_cache(32)(lambda recipe, step: FusedLoop(recipe))


def fused_loop(recipe: Recipe) -> FusedLoop:
    if not recipe.method.is_named:
        return FusedLoop(recipe)
    return _cached(recipe, type(recipe.method.scheme).step)
