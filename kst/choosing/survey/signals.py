"""The user's functions as functions of the time alone, with the state frozen."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kst.choosing import policy
from kst.choosing.points import Point, generic, start_point
from kst.engine.ir.graph import Graph, Node, variables_in, walk
from kst.engine.ir.operations import Value
from kst.engine.tracing.program import Program
from kst.engine.transform.drivers import linear_drivers
from kst.engine.transform.evaluation import evaluate
from kst.engine.transform.landmarks import Along, Landmarks, changes, landmarks
from kst.model.function import Clock, Function
from kst.runtime.job import Job
from kst.step.events.event import STOP_TIME
from kst.types import Array, Reals

MOST_ROWS = 32  # more values than this are added up in groups
MOST_NUMBERS = 2**23  # in one evaluation
INFINITE = 1e250  # stands in for infinity, which a level that is out of reach may be


class Anatomy(NamedTuple):
    """What a trace shows of the way in which a function depends on the time."""

    inputs: list[list[Node]]  # by argument
    time: Node
    outputs: list[Node]
    forcings: list[Node]  # the largest parts that depend on the time, but not on the state
    marks: Landmarks
    exact: list[Node]  # the switches that do not depend on the state
    timing: int  # the variables on which the landmarks depend
    drivers: list[Node] | None  # of a large function: a few numbers in which it is linear

    @property
    def is_seen_whole(self) -> bool:
        """Whether its landmarks are all that there are."""
        return self.marks.is_pointwise or self.drivers is not None


@lru_cache(64)
def _anatomy(program: Program, also_time: int | None, clocks: tuple[Clock, ...]) -> Anatomy | None:
    """None if it ignores the time. `also_time` is the place of an argument that is a time too."""
    graph = Graph()
    inputs = [layout.variables(graph) for layout in program.arguments]
    state, [time] = variables_in(inputs[0]), inputs[1]
    if also_time:
        inputs[also_time] = [time]
    arguments = [node for each in inputs for node in each]
    for clock in clocks:
        arguments[clock.state] = _as_a_node(clock, time)
    outputs = program.replay(graph, arguments, "numbers").value
    if not variables_in(outputs) & time.uses:
        return None
    with graph.exactly():
        marks = landmarks(outputs, time)
    forcings = _parts_apart_from(state, outputs, time)
    exact = [node for node in marks.switches if not node.uses & state]
    timing = variables_in([*marks.switches, *marks.turns, *marks.phases])
    drivers = linear_drivers(outputs, time)
    are_few = drivers is not None and len(drivers) <= MOST_ROWS
    return Anatomy(
        inputs, time, outputs, forcings, marks, exact, timing, drivers if are_few else None
    )


def _as_a_node(clock: Clock, time: Node) -> Node:
    jumps = ((time < date).select(0.0, size) for date, size in clock.jumps)
    return sum(jumps, clock.value + clock.rate * (time - clock.time))


def _parts_apart_from(variables: int, outputs: list[Node], time: Node) -> list[Node]:
    """The largest that depend on the time, but not on these."""
    mixed = walk(outputs, lambda node: not (node.uses & time.uses and node.uses & variables))
    parts = dict.fromkeys(arg for node in mixed for arg in node.args if not arg.uses & variables)
    return [part for part in parts if part.uses & time.uses and part is not time]


def anatomy_of(function: Function) -> Anatomy | None:
    extras = list(function.call.extras)
    also_time = 2 + extras.index(STOP_TIME.name) if STOP_TIME.name in extras else None
    return function.traced and _anatomy(function.traced.program, also_time, function.clocks)


def may_be_forced(function: Function) -> bool:
    return function.traced is None or anatomy_of(function) is not None


def timing_parameters(function: Function) -> list[str]:
    """Those that may move its forcing. Any other only scales it."""
    if not (anatomy := anatomy_of(function)):
        return [] if function.traced else function.call.names
    timing = anatomy.timing | (0 if anatomy.is_seen_whole else variables_in(anatomy.forcings))
    return [name for name, x in _variables_of(function, anatomy).items() if x & timing]


def _variables_of(function: Function, anatomy: Anatomy) -> dict[str, int]:
    each = zip(reversed(function.symbolic), reversed(anatomy.inputs), strict=False)
    return {name: variables_in(nodes) for name, nodes in each}


class Signal:
    """One function at two frozen states: the start, and one that a path might come to.

    Called with times, it gives the shape (rows, 2, times). The first `values` rows are the
    function's own. Any others are parts of it, which may matter only at other states.
    """

    def __init__(self, function: Function, start: Point):
        self.function, self.start, self.anatomy = function, start, anatomy_of(function)
        self._states = [start.y, _moved(start)]
        anatomy, layout = self.anatomy, function.result
        self._traced: Along | None = None
        if anatomy and anatomy.marks.is_pointwise and len(anatomy.outputs) == layout.size:
            parts = [node for node in self._forcings(anatomy) if not node.shape][:MOST_ROWS]
            self._traced = self._along([*anatomy.outputs, *parts])
        drivers = anatomy and not self._traced and anatomy.drivers
        self._drivers = self._along(drivers) if drivers else None
        self._size, self._weights = layout.size, np.ones(layout.size)
        if self._size > MOST_ROWS:
            self._weights = self._generic_weights()
        self.values = min(self._size, MOST_ROWS)

    def _forcings(self, anatomy: Anatomy) -> list[Node]:
        """Without the factors that a Stepper may change, which may be zero now."""
        own, inputs = _variables_of(self.function, anatomy), self.start.job.model.start.inputs
        if not (factors := sum(own[name] for name in inputs & own.keys()) & ~anatomy.timing):
            return anatomy.forcings
        frozen = variables_in(anatomy.inputs[0]) | factors
        return _parts_apart_from(frozen, anatomy.outputs, anatomy.time)

    def __call__(self, times: Reals) -> Reals:
        if self._drivers:
            return self._driven(self._drivers, times).clip(-INFINITE, INFINITE)
        batches = np.array_split(times, 1 + len(times) * self._size // MOST_NUMBERS)
        found = np.concatenate([self.grouped(self._raw(batch)) for batch in batches], axis=-1)
        return found.clip(-INFINITE, INFINITE)

    def _driven(self, drivers: Along, times: Reals) -> Reals:
        """From the values with all drivers at zero, and with each in turn at its largest."""
        values = drivers(times)
        sizes = np.nan_to_num(np.abs(values), posinf=0).max(axis=(1, 2), initial=0)
        sizes[sizes == 0] = 1
        levels = np.vstack([0 * sizes, np.diag(sizes)])
        rows = [[self._with(drivers.nodes, level, y) for y in self._states] for level in levels]
        grouped = self.grouped(np.array(rows).T)
        at_rest, slopes = grouped[..., :1], (grouped[..., 1:] - grouped[..., :1]) / sizes
        return at_rest + np.einsum("rcd,dct->rct", slopes, values)

    def _with(self, drivers: list[Node], levels: Reals, y: Array) -> Reals:
        assert self.anatomy and self.function.traced
        known = dict(self._inputs(y)) | dict(zip(drivers, levels, strict=True))
        values = evaluate(self.anatomy.outputs, known, {"numbers": self.function.traced.numbers})
        return self.function.result.assemble(values)

    def grouped(self, rows: Reals) -> Reals:
        """With the function's own rows added up, if they are many."""
        if self._size <= MOST_ROWS:
            return rows
        weighted = rows[: self._size] * self._weights[:, None, None]
        groups = np.add.reduceat(weighted, np.arange(MOST_ROWS) * self._size // MOST_ROWS)
        return np.concatenate([groups, rows[self._size :]])

    def _generic_weights(self) -> Reals:
        """With which neither a symmetry nor a unit can hide one value among the others."""
        grid = self.start.job.grid
        values = self._raw(grid.times[0] + grid.span * np.array([0.03, 0.41, 0.83]))[: self._size]
        sizes = np.nan_to_num(np.abs(values), posinf=0).max(axis=(1, 2))
        sizes[sizes == 0] = sizes.max() or 1.0
        return generic(self._size) / sizes

    def _raw(self, times: Reals) -> Reals:
        if self._traced:
            return self._traced(times)
        values = np.empty((len(times), len(self._states), self._size))
        for k, t in enumerate(times):
            for case, y in enumerate(self._states):
                values[k, case] = self._plain(y, t)
        return values.T

    def _plain(self, y: Array, t: float) -> Reals:
        call, layout = self.function.call, self.function.result
        extras = {**call.extras, STOP_TIME.name: t} if STOP_TIME.name in call.extras else None
        for clock in self.function.clocks:
            y = y.copy()
            y[clock.state] = clock.at(t)
        value = self.function.probe(y, t, self.start.params, extras)
        is_stored_diagonal = value.ndim == 2 and value.size > math.prod(layout.shape)
        value = value.diagonal() if is_stored_diagonal else value
        fits = value.size == math.prod(layout.shape) and np.iscomplexobj(value) <= layout.is_complex
        return layout.flatten(value) if fits else np.full(self._size, np.nan)

    def _along(self, nodes: list[Node]) -> Along:
        assert self.anatomy and self.function.traced
        cases = [dict(self._inputs(y)) for y in self._states]
        return Along(nodes, self.anatomy.time, cases, {"numbers": self.function.traced.numbers})

    def _inputs(self, y: Array) -> Iterator[tuple[Node, Value]]:
        assert self.anatomy and self.function.traced
        parameters = (self.start.params[name] for name in self.function.symbolic)
        given = [y, self.start.t, *self.function.call.extras.values(), *parameters]
        layouts = self.function.traced.program.arguments
        for nodes, layout, value in zip(self.anatomy.inputs, layouts, given, strict=True):
            yield from zip(nodes, layout.values(value), strict=True)

    def changes(self, marks: list[Node], times: Reals, most: int) -> Reals | None:
        """Where some landmarks change, or None if that is too often."""
        if not marks:
            return np.empty(0)
        along = self._along(marks)
        most = min(most, MOST_NUMBERS // along.rows)
        times = times[:: 1 + len(times) * along.rows // MOST_NUMBERS]
        times = np.append(times, self.start.job.grid.times[-1])
        return changes(along, times, self.start.job.grid.margin / 8, most)

    def radians(self, times: Reals) -> float:
        """Through which its quickest phase turns."""
        if not (self.anatomy and self.anatomy.marks.phases):
            return 0.0
        phases = self._along(self.anatomy.marks.phases)(times)
        return float(np.nan_to_num(np.abs(np.diff(phases)), posinf=0).sum(axis=-1).max())


def _moved(start: Point) -> Array:
    """Each state by a part of its own size and of its way, since zero may hide a factor."""
    span, box = start.job.grid.span, start.job.ensemble.box
    way = np.abs(start.y) + start.noise * math.sqrt(span) + np.abs(start.drift) * span
    way = np.nan_to_num(way, posinf=0)
    way[way == 0] = way.max() or 1.0
    move = way * (2 + np.cos(np.arange(len(way)))) / 23
    if box:  # inwards, and not as far as a wall
        room_below, room_above = start.y - box.low, box.high - start.y
        is_upwards = room_above >= room_below
        move = np.where(is_upwards, move.clip(max=room_above / 2), -move.clip(max=room_below / 2))
    return start.y + move


def signals(job: Job, function: Function) -> tuple[list[Signal], bool]:
    """One for each value of the swept parameters that may move its forcing, and if that is all."""
    ensemble, anatomy = job.ensemble, anatomy_of(function)
    swept = [name for name in function.call.names if name in ensemble.swept]
    timing = swept
    if anatomy and anatomy.is_seen_whole:
        timing = [name for name in timing_parameters(function) if name in swept]
    # The forcing is plainest where any other parameter is largest.
    arrays = [ensemble.digest(name) for name in swept]
    rows = [ensemble.row_at(x.shape, np.abs(x).argmax()) for x in arrays]
    most = policy.MOST_SCANS if anatomy else policy.MOST_BLIND_SCANS
    is_all = True
    if timing:
        arrays = list(np.broadcast_arrays(*map(ensemble.digest, timing)))
        _, places = np.unique(np.stack([x.ravel() for x in arrays], 1), axis=0, return_index=True)
        is_all = len(places) <= most
        rows += [ensemble.row_at(arrays[0].shape, k) for k in places[:: -(-len(places) // most)]]
    starts = [start_point(job, row) for row in dict.fromkeys(rows or [0])]
    starts += _with_hidden_forcing(starts[0], function)
    return [Signal(function, start) for start in starts if start.is_repeatable], is_all


def _with_hidden_forcing(start: Point, function: Function) -> list[Point]:
    """A derivative feels a wave whose amplitude is zero, and the knots of a flat table."""
    anatomy, moved = anatomy_of(function), {}
    timing = timing_parameters(function) if anatomy and anatomy.is_seen_whole else []
    for name in {*start.job.varied} & {*function.call.names} - {*timing}:
        value = np.asarray(start.params[name], float)
        if value.size > 1 or value == 0:
            shares = generic(value.size).reshape(value.shape)
            moved[name] = (value + shares * (np.abs(value).max() or 1.0) / 8)[()]
    return [replace(start, params={**start.params, **moved})] if moved else []
