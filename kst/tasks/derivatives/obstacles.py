"""What keeps a derivative from being taken along the paths. Each check says so in `NoSlope`."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from kst.choosing.points import Point, start_point
from kst.engine.ir.graph import Graph, Node, variables_in
from kst.engine.trace import nearby
from kst.engine.tracing.branches import Outcome
from kst.engine.transform.derivative import Derivative
from kst.engine.transform.evaluation import evaluate
from kst.engine.transform.smoothness import Flaw, flaws
from kst.model.function import Function
from kst.model.roles import STOP
from kst.runtime.compiled.slopes.driver import NoSlope
from kst.runtime.job import Job
from kst.step.events.event import BoundEvent
from kst.step.rules.rule import Reading

STATE, TIME = 0, 1  # the first arguments of a function. The others go by their names.
QUIET = 0.01  # the noise in a step as a share of the drift, below which a crossing is a jump

Argument = int | str


class Replayed(NamedTuple):
    """A traced function in a graph of its own."""

    graph: Graph
    arguments: dict[Argument, list[Node]]
    outcome: Outcome[list[Node]]

    @classmethod
    def of(cls, function: Function) -> "Replayed":
        assert function.traced
        graph, program = Graph(), function.traced.program
        graph.tables.append(function.traced.numbers)
        keys: list[Argument] = [STATE, TIME, *function.call.extras, *function.symbolic]
        arguments = {k: x.variables(graph) for k, x in zip(keys, program.arguments, strict=True)}
        inputs = [node for nodes in arguments.values() for node in nodes]
        return cls(graph, arguments, program.replay(graph, inputs, "tables"))

    def variables(self, keys: Collection[Argument]) -> int:
        return variables_in(x for key in keys for x in self.arguments.get(key, ()))


def flaws_by(function: Function, keys: Collection[Argument]) -> frozenset[Flaw]:
    if not function.traced or {*keys} & {*function.call.names} - {*function.symbolic}:
        return frozenset(Flaw)
    replayed = Replayed.of(function)
    return flaws(replayed.outcome.value, replayed.variables(keys))


def check_function(function: Function, keys: Collection[Argument], is_rate: bool) -> None:
    replayed, role = Replayed.of(function), function.call.role
    values, moving = replayed.outcome.value, replayed.variables(keys)
    if is_rate and variables_in(values) & moving:
        raise NoSlope(f"`{role}` moves the time of a jump")
    if Flaw.JUMP in flaws(values, moving):
        raise NoSlope(f"`{role}` jumps")


def check_poles(job: Job, function: Function, name: str) -> None:
    """A parameter may lie at the zero of a root, as a temperature of 0 does."""
    replayed = Replayed.of(function)
    graph, values = replayed.graph, replayed.outcome.value
    if Flaw.SINGULARITY not in flaws(values, replayed.variables([name])):
        return
    assert function.traced
    tangents = list(map(Derivative(dict.fromkeys(replayed.arguments[name], graph.one)), values))
    for point in _starts_at_the_ends(job, name):
        y = job.ensemble.box.clip(nearby(point.y)) if job.ensemble.box else nearby(point.y)
        given: dict[Argument, object] = {STATE: y, TIME: job.grid.times.mean()}
        given.update([*point.params.items(), *function.call.extras.items()])
        layouts = zip(replayed.arguments.items(), function.traced.program.arguments, strict=True)
        known = {
            node: value
            for (key, nodes), layout in layouts
            for node, value in zip(nodes, layout.values(given[key]), strict=True)
        }
        found = evaluate([*values, *tangents], known, {"tables": function.traced.numbers})
        is_finite = [np.isfinite(x).all() for x in found]
        if all(is_finite[: len(values)]) and not all(is_finite):
            raise NoSlope(f"`{function.call.role}` has no finite slope by {name!r}")


def _starts_at_the_ends(job: Job, name: str) -> Iterator[Point]:
    if name not in job.ensemble.swept:
        yield start_point(job)
        return
    sizes = np.abs(job.ensemble.digest(name))
    for place in sizes.argmin(), sizes.argmax():
        yield start_point(job, job.ensemble.row_at(sizes.shape, place))


def is_barrier(event: BoundEvent) -> bool:
    return event.trigger.is_level


def is_tested_on_dates(event: BoundEvent) -> bool:
    """Or stops on them, which takes the same care."""
    is_dated = event.trigger.reading is Reading.ON_DATES
    return is_dated and bool(event.trigger.units.role or event.then == STOP)


def check_events(job: Job, declared: Collection[str]) -> None:
    """The events with a test become rules that act after the others, on all paths in part."""
    if not job.events:
        return
    has_extremes = bool(job.slots_read(Reading.BY_HEIGHT))
    model, tested, stops, moves = job.model, set[float](), set[float](), set[float]()
    for event, dates in zip(job.events.events, map(set, job.events.dates), strict=False):
        units, has_function = event.trigger.units, event.resets
        if is_barrier(event) and (event.then != STOP or units.are_many or has_extremes):
            raise NoSlope(f"`{units.role}` moves the time of an event")
        if not is_tested_on_dates(event):
            is_simple = not dates & tested
        elif has_function:
            is_free = not (model.start.box or has_extremes or "project" in model.functions)
            is_plain = units.count == 1 and "rng" not in model.functions[event.then].call.extras
            is_simple = is_free and is_plain and not dates & stops
        else:
            is_simple = event.then != STOP or units.count == 1 or event.count.label not in declared
        if not is_simple:
            raise NoSlope(f"the event {event.name!r} is tested on dates, or follows one that is")
        tested |= dates if is_tested_on_dates(event) else set()
        stops |= dates if event.then == STOP else set()
        moves |= dates if has_function else set()
    if job.events.has_levels and moves & {*job.grid.times}:
        raise NoSlope("an event may take a path past a barrier at an output time")


def check_noise_at_barriers(job: Job, points: Collection[Point]) -> None:
    """Only noise makes the chance of a touch continuous."""
    barriers = filter(is_barrier, job.each_event)
    for role in (event.trigger.units.role for event in barriers):
        if not any(_is_noisy(job, role, point) for point in points):
            raise NoSlope(f"no noise moves `{role}`")


def _is_noisy(job: Job, role: str, point: Point) -> bool:
    y, dt, height = point.y, job.grid.longest_step, job.model.functions[role].probe
    kick = point.kick_at(y, 1 + np.cos(np.arange(job.model.m)) ** 2) * dt**0.5
    t = max(point.t - dt, job.grid.times[0])
    here, kicked, drifted = (
        height(state, time, point.params)
        for state, time in [(y.copy(), t), (y + kick, t), (y + point.drift * dt, t + dt)]
    )
    return bool(np.all(np.abs(kicked - here) > QUIET * np.abs(drifted - here)))
