"""The jumps of a history that is a function of the time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from kst.engine.ir.graph import Graph, Node
from kst.engine.tracing.program import TracedFunction
from kst.engine.transform.landmarks import Along, changes, landmarks
from kst.noise.grid import rounding
from kst.precision import LAST_DIGITS
from kst.types import Array, Reals

SCAN, BLIND_SCAN = 1_031, 12_289  # times that are looked at first, with a trace and without
BISECTIONS, MOST_SWITCHES = 64, 2**12

States = Callable[[Reals], Array]


class Jump(NamedTuple):
    time: float
    size: Array


def jumps_of(states: States, traced: TracedFunction | None, start: float, end: float) -> list[Jump]:
    """A trace shows them however close they are. Otherwise they must stand out in a scan."""
    width = rounding(np.array([start, end]))
    switches = _switches(traced, np.linspace(start, end, SCAN), width) if traced else None
    if switches is None:
        suspects = _standing_out(states, np.linspace(start, end, BLIND_SCAN))
    else:
        suspects = (np.clip([t - 2 * width, t + width], start, end) for t in switches)
    return list(filter(None, (_narrowed(states, ends) for ends in suspects)))


def _switches(traced: TracedFunction, times: Reals, width: float) -> Reals | None:
    """None if the trace does not show them all."""
    graph = Graph()
    [time] = traced.program.arguments[0].variables(graph)
    with graph.exactly():
        marks = landmarks(traced.program.replay(graph, [time], "numbers").value, time)
    if not marks.is_pointwise:
        return None
    if not marks.switches:
        return np.empty(0)

    def changes_of(nodes: list[Node], times: Reals) -> Reals | None:
        along = Along(nodes, time, [{}], {"numbers": traced.numbers})
        return changes(along, times, width, MOST_SWITCHES)

    # A peak may pass a threshold between two even samples.
    if marks.turns and (peaks := changes_of(marks.turns, times)) is not None:
        times = np.union1d(times, peaks)
    found = changes_of(marks.switches, times)
    return None if found is None else found[np.diff(found, prepend=-np.inf) > 3 * width]


def _standing_out(states: States, times: Reals) -> Iterator[Reals]:
    moves = np.abs(np.diff(states(times), axis=0))
    beside = np.pad(moves, [(1, 1), (0, 0)])
    # A pulse that holds one sample has a jump on either side of it.
    calm = np.minimum(beside[:-2], beside[2:])
    for k in np.flatnonzero((moves > 4 * calm).any(axis=1)):
        yield times[k : k + 2]


def _narrowed(states: States, ends: Reals) -> Jump | None:
    sides = states(ends)
    first, rounding_error = np.abs(sides[1] - sides[0]).max(), LAST_DIGITS * np.abs(sides).max()
    for _ in range(BISECTIONS):
        times = np.array([ends[0], ends.mean(), ends[1]])
        moves = np.diff(states(times), axis=0)
        half = np.abs(moves).max(axis=1).argmax()
        ends, size = times[half : half + 2], moves[half]
        if np.abs(size).max() <= max(first / 2, rounding_error):
            return None
    return Jump(ends[1], size)
