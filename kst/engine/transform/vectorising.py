"""Run the lanes along the elements of arrays, in a lowered program that holds one case at a time.

A parallel loop then takes several passes at once, and all outside such loops is scalar. Each
element gets the same arithmetic as before, and so the same bits. What is left to decide is how the
lanes reach memory: as one run of neighbours, or one by one.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from kst.engine.ir import effects
from kst.engine.ir.graph import Node, substitute, variables_in, walk
from kst.engine.ir.loops import Body, in_any_lane
from kst.engine.transform.packing import packed

APART = -(2**31)  # stands for the first of some places that are no run of neighbours


def vectorised(program: Node) -> Node | None:
    """Or None, if no parallel loop is long enough. Only those that are keep their width."""
    nodes = walk([program], enters_loops=True)
    vectoriser = _Vectoriser(nodes)
    if not vectoriser.counts:
        return None
    with program.graph.exactly():
        for node in nodes:
            if node not in vectoriser.new:
                vectoriser.new[node] = vectoriser.rebuilt(node)
    return vectoriser.new[program]


class _Stride(NamedTuple):
    """An index grows by `step` from lane to lane, provided that a condition `holds`."""

    step: int
    holds: Node


class _Vectoriser:
    def __init__(self, nodes: list[Node]):
        self.graph = graph = nodes[0].graph
        self.new = {graph.lane: self._int(0), graph.lanes: self._int(1)}
        self.counts: dict[Body, int] = {}  # the passes of each loop that the lanes share out
        self._counters: dict[Node, Node] = {}  # of such a loop: the new one, which counts vectors
        self._starts: dict[Node, Node] = {}  # and the old one's value in the first lane
        self._flags: set[Node] = set()  # that such loops carry, which stay scalars
        self._wide = 0  # the old variables that differ between the new lanes
        self._passes: dict[Node, int] = {}  # by the new counter, where they are always the same
        self._strides: dict[Node, _Stride | None] = {}
        self._in_lanes: dict[tuple[Node, int], Node] = {}
        for loop in reversed([node for node in nodes if node.op == "loop"]):  # the outer ones first
            self._make_variables(loop)

    def _int(self, value: int) -> Node:
        return self.graph.constant(value, "int")

    def _is_wide(self, node: Node) -> bool:
        return bool(node.uses & self._wide)

    def _width(self, node: Node) -> int:
        return next(body.width for body in self.counts if node.uses & body.counter.uses)

    # Loops

    def _make_variables(self, loop: Node) -> None:
        graph, body = self.graph, loop.value
        if body.width and not self._is_wide(loop):
            [count] = substitute([body.passes], {graph.lanes: self._int(1)})
            if count.op == "constant" and count.value >= body.width:
                self._share_out(body, count.value)
        is_fixed = body.passes.op == "constant" and body.enter is body.proceed is graph.true
        if is_fixed and body not in self.counts:
            self._passes[body.counter] = body.passes.value
        is_wide = self._is_wide(loop)
        self._wide |= variables_in(body.carried) if is_wide else 0
        self.new |= {x: graph.variable(x.kind, is_wide) for x in body.carried}

    def _share_out(self, body: Body, count: int) -> None:
        """The last vector overlaps the one before, if it must."""
        counter = self._counters[body.counter] = self.graph.variable("int")
        start, last = counter * body.width, count - body.width
        if count % body.width:
            start = (start > last).select(last, start)
        self.counts[body], self._starts[body.counter] = count, start
        self._passes[counter] = -(-count // body.width)
        self.new[body.counter] = start + self.graph.lane
        self._wide |= body.counter.uses
        self._flags.update(body.carried)

    def _loop(self, body: Body) -> Node:
        new = body.mapped(lambda x: self.new.get(x, x))
        if body in self.counts:
            counter = self._counters[body.counter]
            new = replace(new, counter=counter, passes=self._int(self._passes[counter]))
        return replace(new, width=body.width if body in self.counts else 0).close()

    def rebuilt(self, node: Node) -> Node:
        graph = self.graph
        if node.op == "loop":
            return self._loop(node.value)
        args = [self.new[arg] for arg in node.args]
        match node.op:
            case "load" | "load_lanes":
                return self._load(node, args[-1] if len(args) > 1 else graph.beginning)
            case "store" | "store_lanes":
                return self._store(node, *args[1:])
            case "add_lanes":
                return graph.node("add_one", tuple(args), node.value, "effect")
            case "bitwise_or" if not self._flags.isdisjoint(node.args):
                return in_any_lane(args[0]) | in_any_lane(args[1])
        return graph.rebuild(node, tuple(args))

    # Memory

    def _load(self, node: Node, token: Node) -> Node:
        graph, buffer, kind, index = self.graph, node.value, node.kind, node.args[0]

        def load(at: Node) -> Node:
            return effects.load(buffer, at, token, kind)

        if not self._is_wide(index):
            return load(self.new[index])
        stride, first = self._stride(index), self._in_lane(index, 0)
        if stride == (1, graph.true):
            return effects.load_lanes(buffer, first, token, kind)
        one_by_one = load(self._of_all_lanes(index))
        tabulated = partial(packed, counts=self._passes, lanes=self._width(index))
        if (from_a_table := tabulated(one_by_one, is_vector=True)) is not one_by_one:
            return from_a_table
        if stride and stride.step == 1:
            start, own = self._shared_and_own(index)
            first = tabulated(stride.holds.select(self._in_lane(own, 0), APART), is_vector=False)
            operands = start + first, ~first.equals(APART), one_by_one, token
            return graph.node("load_run", operands, buffer, kind)
        if stride and stride.step == 0:
            return (~stride.holds).apply("unlikely").select(one_by_one, load(first))
        return one_by_one

    def _store(self, node: Node, value: Node, token: Node) -> Node:
        buffer, index = node.value, node.args[0]
        if not self._is_wide(index):
            assert not self._is_wide(node.args[1]), "the passes of a parallel loop share a place"
            return effects.store(buffer, self.new[index], value, token)
        if self._stride(index) == (1, self.graph.true):
            return effects.store_lanes(buffer, self._in_lane(index, 0), value, token)
        return effects.store(buffer, self._of_all_lanes(index), value, token)

    # Indices

    def _of_all_lanes(self, index: Node) -> Node:
        """As a start that they share, plus a scalar for each: no vector need be taken apart."""
        stride, lanes = self._stride(index), range(self._width(index))
        if stride and stride.holds is self.graph.true:
            steps = [self._int(k * stride.step) for k in lanes]
            return self._in_lane(index, 0) + self._vector_of(steps)
        start, own = self._shared_and_own(index)
        return start + self._vector_of([self._in_lane(own, k) for k in lanes])

    def _shared_and_own(self, index: Node) -> tuple[Node, Node]:
        """Two terms of an index. The first is a new node."""
        start = self._int(0)
        while index.op == "add" and not all(map(self._is_wide, index.args)):
            shared, index = sorted(index.args, key=self._is_wide)
            start = start + self.new[shared]
        return start, index

    def _vector_of(self, values: list[Node]) -> Node:
        return self.graph.node("vector", (*values, self.graph.lane), "", "int")

    def _in_lane(self, node: Node, lane: int) -> Node:
        """An index, or a comparison of two, in scalar arithmetic as far as that goes."""
        if not self._is_wide(node):
            return self.new[node]
        if (node, lane) not in self._in_lanes:
            self._in_lanes[node, lane] = self._computed_in_lane(node, lane)
        return self._in_lanes[node, lane]

    def _computed_in_lane(self, node: Node, lane: int) -> Node:
        graph = self.graph
        if node in self._starts:
            return self._starts[node] if not lane else self._starts[node] + lane
        stride = self._stride(node) if lane and node.kind == "int" else None
        if stride and stride.holds is graph.true:
            return self._in_lane(node, 0) + lane * stride.step
        if not node.args or any(x.kind in ("real", "effect") for x in node.args):
            return graph.node("in_lane", (self.new[node],), lane, node.kind)
        return graph.rebuild(node, tuple([self._in_lane(x, lane) for x in node.args]))

    def _stride(self, index: Node) -> _Stride | None:
        if not self._is_wide(index):
            return _Stride(0, self.graph.true)
        if index not in self._strides:
            self._strides[index] = self._derived_stride(index)
        return self._strides[index]

    def _derived_stride(self, index: Node) -> _Stride | None:
        if index in self._starts:
            return _Stride(1, self.graph.true)
        if index.op not in ("add", "subtract", "multiply", "quotient", "load"):
            return None
        a, b = self._stride(index.args[0]), self._stride(index.args[-1])
        if not (a and b):
            return None
        width = self._width(index)
        holds, constants = a.holds & b.holds, [self.new[x] for x in index.args]
        factor = next((x.value for x in constants if x.op == "constant"), None)
        match index.op:
            case "add":
                return _Stride(a.step + b.step, holds)
            case "subtract":
                return _Stride(a.step - b.step, holds)
            case "multiply" | "quotient" | "load" if not (a.step or b.step):
                return _Stride(0, holds)
            case "multiply" if factor is not None:
                return _Stride((a.step + b.step) * factor, holds)
            case "quotient" if not b.step and (factor or 0) >= width * abs(a.step):
                # Mostly the lanes lie in one row.
                ends = (self._in_lane(index.args[0], k) for k in (0, width - 1))
                first, last = (x.apply("quotient", constants[1]) for x in ends)
                return _Stride(0, holds & first.equals(last))
            case "load" if a.step == 1:
                # A table of places is mostly one of neighbours, as for a shifted or padded array.
                are_neighbours = self.new[index].equals(self._in_lane(index, 0) + self.graph.lane)
                return _Stride(1, ~in_any_lane(~are_neighbours))
        return None
