"""Loops, and reads and writes of memory, as nodes of a graph.

A node runs after those that it depends on, and not at all if nothing depends on it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

from kst.engine.graph import Graph, Node
from kst.engine.operations import Shape

UNTIL_DONE = -1  # the count of a loop that only `proceed` ends, nearly always after one pass


class Bound(NamedTuple):
    """The variables that a loop node binds."""

    counter: Node
    carried: tuple[Node, ...]


class Loop:
    """A loop under construction: write its body with `index` and `carry`, then `close` it."""

    def __init__(self, graph: Graph):
        self.graph = graph
        self.index = graph.variable("int")
        self.initial: dict[Node, Node] = {}

    def carry(self, initial: Node, varying: bool = True, shape: Shape = ()) -> Node:
        """A value that each pass hands to the next."""
        variable = self.graph.variable(initial.kind, varying, shape)
        self.initial[variable] = initial
        return variable

    def close(
        self,
        count: Node | int,
        updates: Sequence[Node] = (),
        effects: Sequence[Node] = (),
        proceed: Node | None = None,
        enter: Node | None = None,
    ) -> list[Node]:
        """Run the body `count` times, at least once, but only while `proceed` holds in a lane.

        If `enter` is given and holds in no lane, the loop is skipped. It is taken to hold rarely.
        Returns the last carried values. The loop itself, as an effect, is then `node`.
        """
        graph, bound = self.graph, Bound(self.index, tuple(self.initial))
        head = (graph.as_node(count, "int"), proceed or graph.true, enter or graph.true)
        self.node = loop_node((*head, *self.initial.values(), *updates, *effects), bound)
        results = []
        for k, variable in enumerate(bound.carried):
            results.append(graph.node("result", (self.node,), k, variable.kind))
            results[-1].shape = variable.shape
        return results

    def repeat(self, count: Node | int, effects: Sequence[Node]) -> Node:
        """Close a loop that carries nothing."""
        self.close(count, effects=effects)
        return self.node


class LoopParts(NamedTuple):
    """The operands of a loop node."""

    passes: Node
    proceed: Node
    enter: Node
    initial: tuple[Node, ...]
    updates: tuple[Node, ...]
    effects: tuple[Node, ...]

    @classmethod
    def of(cls, loop: Node) -> Self:
        (passes, proceed, enter), rest = loop.args[:3], loop.args[3:]
        size = len(loop.value.carried)
        return cls(passes, proceed, enter, rest[:size], rest[size : 2 * size], rest[2 * size :])


def loop_node(args: tuple[Node, ...], bound: Bound) -> Node:
    graph = bound.counter.graph
    node = _single(graph.node("loop", args, bound, "effect"))
    node.uses &= ~sum(variable.uses for variable in (bound.counter, *bound.carried))
    return node


def _single(node: Node) -> Node:
    """It happens once, even if its operands are arrays."""
    node.shape = ()
    return node


def store(buffer: str, index: Node | int, value: Node) -> Node:
    """Write one element for each lane, at that lane's index."""
    return value.graph.node("store", (value.graph.as_node(index, "int"), value), buffer, "effect")


def load_lanes(graph: Graph, buffer: str, start: Node) -> Node:
    """Read consecutive elements into the lanes."""
    return graph.node("load_lanes", (start, graph.lane), buffer, "real")


def store_lanes(buffer: str, start: Node, value: Node) -> Node:
    """Write the lanes to consecutive elements."""
    return value.graph.node("store_lanes", (start, value), buffer, "effect")


def only_if(condition: Node, stores: Sequence[Node]) -> Node:
    """Stores that happen only under a condition that all lanes share."""
    operands = [operand for each in stores for operand in each.args]
    buffers = tuple(each.value for each in stores)
    return _single(condition.graph.node("store_if", (condition, *operands), buffers, "effect"))


def in_any_lane(condition: Node) -> Node:
    """A condition that all lanes share."""
    return condition.graph.node("any_lane", (condition,), "", "bool")


class Scratch:
    """Room for `size` values of every lane."""

    BUFFER = "scratch"

    def __init__(self, graph: Graph, size: int):
        self.graph, self.start = graph, graph.scratch
        graph.scratch += size

    def place(self, i: Node | int) -> Node:
        return self.graph.lanes * (i + self.start)

    def write(self, i: Node | int, value: Node) -> Node:
        return store_lanes(self.BUFFER, self.place(i), value)

    def read(self, writes: Sequence[Node], i: Node | int) -> Node:
        return load_lanes(self.graph, self.BUFFER, after(writes, self.place(i)))


def for_each(graph: Graph, count: int, effect: Callable[[Node], Node]) -> Node:
    loop = Loop(graph)
    return loop.repeat(count, [effect(loop.index)])


def after(effects: Sequence[Node], value: Node) -> Node:
    """An integer that all lanes share, available only once the effects have happened."""
    return _single(value.graph.node("after", (value, *effects), "", "int"))
