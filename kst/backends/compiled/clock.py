"""The place of a step in the grid, as machine code keeps it."""

from typing import NamedTuple, Self

import numpy as np

from kst.engine.graph import Graph, Node
from kst.noise.grid import Grid, step_time
from kst.types import Buffers


class Clock(NamedTuple):
    gap: Node  # between two output times
    place: Node  # of the step in that gap
    t: Node

    @classmethod
    def at(cls, gap: Node, place: Node) -> Self:
        graph = gap.graph
        start, length = graph.load("times", gap), graph.load("lengths", gap)
        with graph.exactly():
            return cls(gap, place, step_time(start, place.apply("to_real"), length))

    @classmethod
    def at_first_step(cls, graph: Graph) -> Self:
        return cls.at(graph.argument("gap"), graph.argument("place"))

    @property
    def dt(self) -> Node:
        return self.t.graph.load("lengths", self.gap)

    @property
    def last_time(self) -> Node:
        graph = self.t.graph
        return graph.load("times", graph.argument("outputs") - 1)

    @property
    def margin(self) -> Node:
        return self.t.graph.load("margin", 0)

    @property
    def ends_gap(self) -> Node:
        """Whether this step ends at an output time."""
        return (self.place + 1).equals(self.t.graph.load("counts", self.gap, "int"))

    def ticked(self) -> Self:
        gap = self.ends_gap.select(self.gap + 1, self.gap)
        return self.at(gap, self.ends_gap.select(0, self.place + 1))


def clock_buffers(grid: Grid) -> Buffers:
    margin = np.array([grid.margin])
    return {"times": grid.times, "lengths": grid.lengths, "counts": grid.counts, "margin": margin}


def clock_arguments(grid: Grid, first_step: int) -> dict[str, int]:
    gap, place = grid.locate(first_step)
    return {"gap": int(gap), "place": int(place), "outputs": len(grid.times)}
