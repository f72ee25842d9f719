"""Smooth each jump of a user's function, over a band that suits the spread of its argument."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kst.engine.ir import arrays
from kst.engine.ir.graph import Node
from kst.engine.tracing.agreement import values_for_rows
from kst.engine.tracing.branches import Outcome
from kst.engine.tracing.layout import Layout
from kst.engine.tracing.program import TracedFunction, record
from kst.engine.transform.blur import Band, Blur, margin
from kst.model.function import Function
from kst.runtime.applied import Scene
from kst.runtime.compiled.slopes.driver import NoSlope
from kst.runtime.job import Job
from kst.step.valuation.payoff import STOP_TIME
from kst.tasks.derivatives.obstacles import STATE, TIME, Argument, Replayed
from kst.types import Array, Flags, Reals

WITHIN_REACH = 4  # deviations between a margin's mean and its jump
ATOM = 3  # equal values of a margin, which show that it has no density there
FEW_ROWS = 64  # of a sample, if the margins must be computed for one at a time


class Bands(NamedTuple):
    """Each has shape (points, margins)."""

    centres: Reals
    half_widths: Reals
    are_whole: Reals  # 1 where a margin takes only whole numbers, so that its band is fixed


class Smoothed:
    """A function that jumps in its `moving` arguments. A test becomes 1 where it is at most 0."""

    def __init__(self, function: Function, moving: Collection[Argument], is_test: bool):
        self.function, self._replayed = function, Replayed.of(function)
        values = self._replayed.outcome.value
        with self._replayed.graph.exactly():
            values = [(x <= 0).apply("to_real") for x in values] if is_test else values
        self._blur = Blur(values, self._replayed.variables(moving))
        self.comparisons, self.is_needed = self._blur.comparisons, is_test or self._blur.comparisons
        self.parameter = f"bands of {function.call.role}"

    def _recorded(self, values: list[Node], result: Layout, **further: Layout) -> TracedFunction:
        assert self.function.traced
        inputs = [node for nodes in self._replayed.arguments.values() for node in nodes]
        layouts = (*self.function.traced.program.arguments, *further.values())
        inputs += self._band_nodes if further else []
        return record(layouts, inputs, Outcome(values, self._replayed.outcome.raises), result)

    def blurred(self) -> Function:
        """It takes the centres and the half widths of its bands as a further parameter."""
        graph, sizes = self._replayed.graph, [x.size for x in self.comparisons]
        is_whole = any(x.shape for x in self.comparisons)
        layout = Layout((2, max(sum(sizes), 1)), is_whole=is_whole)
        self._band_nodes, bands, first = layout.variables(graph), {}, 0
        for node in self.comparisons:
            starts, own = (first, first + sum(sizes)), Layout(node.shape, is_whole=bool(node.shape))
            ends = (layout.pick(self._band_nodes, range(k, k + node.size), own)[0] for k in starts)
            bands[node] = Band(*(arrays.reshape(x, node.shape) for x in ends))
            first += node.size
        with graph.exactly():
            traced = self._recorded(self._blur.over(bands), self.function.result, bands=layout)
        call = self.function.call._replace(names=[*self.function.call.names, self.parameter])
        symbolic = self.function.symbolic | {self.parameter: layout}
        return replace(self.function, call=call, traced=traced, symbolic=symbolic)

    def bands(
        self, job: Job, scene: Scene, times: Collection[int], paths: int, unusual: Reals
    ) -> Bands:
        """From a pilot run, at some of its output times. They are for a sample of so many paths."""
        if not self.comparisons:
            return Bands(*np.ones((3, job.ensemble.shape[0], 1)))
        margins = np.array([self._margins(job, scene, time) for time in times])
        margins = margins[
            np.isfinite(margins).all(axis=(1, 2, 3))
        ]  # (times, points, paths, margins)
        each = [x for x in self.comparisons for _ in range(x.size)]
        is_strict, is_equality = (np.array([x.op == op for x in each]) for op in ("less", "equal"))
        is_a_time = np.array([x.uses & self._replayed.variables([STOP_TIME]) > 0 for x in each])
        are_whole = (margins == np.rint(margins)).all(axis=(0, 2)) & ~is_a_time
        spreads = np.where(np.ptp(margins, axis=2) > 0, margins.std(axis=2), np.inf)
        is_near = np.abs(margins.mean(axis=2)) < WITHIN_REACH * spreads
        least = np.where(is_near, spreads, np.inf).min(axis=0, initial=np.inf)
        least = np.where(least < np.inf, least, spreads.min(axis=0, initial=np.inf))
        share = paths**-0.2  # the usual rate for a kernel density
        # A skewed margin, or one with rare jumps, has far more paths within that than a normal one.
        crowded = np.quantile(np.abs(margins), min(share, 0.5), axis=2).min(axis=0, initial=np.inf)
        half_widths = np.minimum(least * share, np.where(crowded > 0, crowded, np.inf))
        # Hits between two close jumps are few. A band that holds more paths than that spans both.
        within = (np.abs(margins) < half_widths[:, None]).mean(axis=2).max(axis=0, initial=0)
        most = np.where(unusual > 0, unusual, 1)[:, None]
        half_widths *= most / np.maximum(within, most)
        is_unfit = (half_widths == np.inf) | _has_atom(margins, 2 * half_widths) | is_equality
        if not len(margins) or np.any(is_unfit & ~are_whole):
            raise NoSlope(f"`{self.function.call.role}` jumps where many paths lie")
        centres = np.where(are_whole, np.where(is_strict, 0.5, -0.5), 0.0)
        return Bands(centres, np.where(are_whole, 0.5, half_widths), 1.0 * are_whole)

    def _margins(self, job: Job, scene: Scene, time: int) -> Reals:
        points, paths = job.ensemble.shape
        nodes, sizes = list(map(margin, self.comparisons)), [x.size for x in self.comparisons]
        if is_whole := any(x.shape for x in nodes):
            nodes = [arrays.join(nodes, sizes)]
        traced = self._recorded(nodes, Layout((sum(sizes),), is_whole=is_whole))
        is_slow = any(x.op == "array" for x in traced.program.instructions)
        rows = np.arange(points * paths).reshape(points, paths)[:, : FEW_ROWS if is_slow else None]
        rows, swept = rows.ravel(), job.ensemble.rows(range(points * paths))[1]
        given = dict[Argument, Array]([(STATE, scene.y), *scene.extras.items()])
        columns = {key: values[rows, time] for key, values in given.items()}
        columns |= {name: values[rows] for name, values in swept.items()}
        same: dict[Argument, object] = {TIME: job.grid.times[time]}
        same.update([*job.ensemble.params.items(), *self.function.call.extras.items()])
        arguments = [
            columns[key]
            if key in columns
            else np.broadcast_to(x := np.asarray(same[key]), (len(rows), *x.shape))
            for key in self._replayed.arguments
        ]
        return values_for_rows(traced, *arguments)[0].reshape(points, -1, sum(sizes)).real


def _has_atom(margins: Reals, reach: Reals) -> Flags | np.bool_:
    ordered = np.sort(margins, axis=2)
    first, last = ordered[:, :, : 1 - ATOM], ordered[:, :, ATOM - 1 :]
    return ((last - first <= 1e-9 * reach[:, None]) & (np.abs(first) < reach[:, None])).any(
        axis=(0, 2)
    )


def widened(bands: Bands, scale: float) -> Reals:
    """The parameter of a blurred function, with shape (points, 1, 2, margins)."""
    half_widths = bands.half_widths * np.where(bands.are_whole, 1.0, scale)
    return np.stack([bands.centres, half_widths], axis=1)[:, None]
