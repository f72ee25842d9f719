"""States that tell the time: they have no noise and a constant drift, and only dates reset them."""

from collections.abc import Sequence
from dataclasses import replace

from kst import budgets
from kst.choosing.points import Point, start_point
from kst.engine.ir.graph import Graph, variables_in
from kst.model.function import Clock, Function
from kst.runtime.job import Job

MOST_RESETS = 512  # that are followed


def with_clocks(job: Job, functions: Sequence[Function]) -> list[Function]:
    """Those that read a clock, once for each way in which a sweep sets it."""
    states = job.model.structure.clocks
    if not (readers := [function for function in functions if _reads(function, states)]):
        return []
    own = replace(job, ensemble=job.ensemble.points())
    starts = (start_point(own, k) for k in own.ensemble.spread(budgets.FEW_POINTS))
    settings = dict.fromkeys(_clocks_from(start, states) for start in starts)
    return [replace(x, clocks=clocks) for clocks in filter(None, settings) for x in readers]


def _clocks_from(start: Point, states: list[int]) -> tuple[Clock, ...]:
    job, y = start.job, start.y.copy()
    clocks = [
        Clock(k, float(y[k]), job.model.start.t, float(start.drift[k]))
        for k in states
        if start.drift[k]
    ]
    for date, role in sorted(job.dated_resets)[:MOST_RESETS]:
        for clock in clocks:
            y[clock.state] = clock.at(date)
        jumps = job.model.functions[role].probe(y, date, start.params).ravel() - y
        clocks = [x.with_jump(date, float(jumps[x.state])) for x in clocks]
    return tuple(clocks)


def _reads(function: Function, states: list[int]) -> bool:
    if not (function.traced and states):
        return False
    graph, program = Graph(), function.traced.program
    inputs = [node for layout in program.arguments for node in layout.variables(graph)]
    outputs = program.replay(graph, inputs, "numbers").value
    return bool(variables_in(outputs) & variables_in(inputs[k] for k in states))
