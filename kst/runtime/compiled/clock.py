"""The place of a step in the grid, as machine code keeps it."""

from typing import NamedTuple, Self

import numpy as np

from kst.engine.ir.graph import Graph, Node
from kst.noise.grid import BREAK, Grid, step_time
from kst.step.scheme import Scheme
from kst.types import Buffers


class Clock(NamedTuple):
    gap: Node  # between two edges of the grid
    place: Node  # of the step in that gap
    t: Node

    @classmethod
    def at(cls, gap: Node, place: Node) -> Self:
        graph = gap.graph
        start, length = graph.load("edges", gap), graph.load("lengths", gap)
        with graph.exactly():
            return cls(gap, place, step_time(start, place.apply("to_real"), length))

    @classmethod
    def at_first_step(cls, graph: Graph) -> Self:
        return cls.at(graph.argument("gap"), graph.argument("place"))

    @property
    def dt(self) -> Node:
        return self.t.graph.load("dts", self.gap)

    @property
    def first_dt(self) -> Node:
        return self.at_first_step(self.t.graph).dt

    @property
    def last_time(self) -> Node:
        return self.t.graph.load("last time", 0)

    @property
    def margin(self) -> Node:
        return self.t.graph.load("margin", 0)

    @property
    def ends_gap(self) -> Node:
        return (self.place + 1).equals(self.t.graph.load("counts", self.gap, "int"))

    @property
    def output(self) -> Node:
        """The number of the output time at the end of the gap, or `BREAK`."""
        return self.t.graph.load("output numbers", self.gap + 1, "int")

    @property
    def ends_at_output(self) -> Node:
        return self.ends_gap & ~self.output.equals(BREAK)

    @property
    def ends_at_break(self) -> Node:
        return self.ends_gap & self.output.equals(BREAK)

    def ticked(self) -> Self:
        gap = self.ends_gap.select(self.gap + 1, self.gap)
        return self.at(gap, self.ends_gap.select(0, self.place + 1))


def clock_buffers(grid: Grid, scheme: Scheme) -> Buffers:
    """A scheme that splits gets the same `dt` whether or not its kernel is one for even steps."""
    return {
        "edges": grid.edges,
        "lengths": grid.lengths,
        "dts": grid.like_the_first if scheme.splits else grid.lengths,
        "counts": grid.counts,
        "output numbers": grid.outputs,
        "last time": np.array([grid.last_time]),
        "margin": np.array([grid.margin]),
    }


def clock_arguments(grid: Grid, first_step: int) -> dict[str, int]:
    gap, place = grid.locate(first_step)
    return {"gap": int(gap), "place": int(place), "outputs": len(grid.times)}
