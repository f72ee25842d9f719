"""Writes to memory, and the reads that must follow them.

A *token* is a node of the kind "effect", which stands for a moment. Each read and write takes the
token that it must follow, and each write is a new token. `Graph.after` joins several. So order is
dependence, which every pass keeps, and a program is the token of its end.
"""

from typing import NamedTuple, Self

from kst.engine.ir.graph import Graph, Node
from kst.engine.ir.loops import WIDTH, in_whole_vectors
from kst.engine.ir.operations import Kind

# Their `value` is the buffer.
READS, WRITES = {"load", "load_lanes", "load_run"}, {"store", "store_lanes", "add_one", "add_lanes"}
SCRATCH = "scratch"  # the buffer for a program's own use


def load(buffer: str, index: Node, token: Node, kind: Kind = "real") -> Node:
    """Read one element for each lane, at that lane's index."""
    return index.graph.node("load", (index, token), buffer, kind)


def store(buffer: str, index: Node, value: Node, token: Node | None = None) -> Node:
    """Write one element for each lane, at that lane's index."""
    return index.graph.node(
        "store", (index, value, token or index.graph.beginning), buffer, "effect"
    )


def load_lanes(buffer: str, start: Node, token: Node | None = None, kind: Kind = "real") -> Node:
    """Read consecutive elements into the lanes."""
    graph = start.graph
    return graph.node("load_lanes", (start, graph.lane, token or graph.beginning), buffer, kind)


def store_lanes(buffer: str, start: Node, value: Node, token: Node | None = None) -> Node:
    """Write the lanes to consecutive elements."""
    graph = start.graph
    return graph.node("store_lanes", (start, value, token or graph.beginning), buffer, "effect")


def add_lanes(buffer: str, start: Node, value: Node, token: Node) -> Node:
    """Add to what `store_lanes` would overwrite. Each lane may have a `start` of its own."""
    return start.graph.node("add_lanes", (start, value, token), buffer, "effect")


class Room(NamedTuple):
    """Scratch memory for some values of every lane, as it is at the moment of a token."""

    start: Node
    token: Node

    @classmethod
    def new(cls, graph: Graph, size: int) -> Self:
        """Each starts on a cache line. The gap keeps like arrays from sharing the cache's sets."""
        start = graph.scratch
        graph.scratch += in_whole_vectors(size) + WIDTH
        return cls(graph.lanes * start, graph.beginning)

    def after(self, *effects: Node) -> Self:
        return self._replace(token=self.start.graph.after(self.token, *effects))

    def place(self, i: Node | int) -> Node:
        return self.start + self.start.graph.lanes * i

    def read(self, i: Node | int) -> Node:
        return load_lanes(SCRATCH, self.place(i), self.token)

    def write(self, i: Node | int, value: Node) -> Node:
        return store_lanes(SCRATCH, self.place(i), value, self.token)

    def add(self, i: Node | int, value: Node) -> Node:
        return add_lanes(SCRATCH, self.place(i), value, self.token)
