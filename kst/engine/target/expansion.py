"""The last rewriting of a graph, once the number of lanes is known."""

import math

from kst.engine.ir.graph import Node
from kst.engine.ir.loops import rewritten
from kst.engine.target.elementary import EXPANSIONS


def expand(program: Node, lanes: int, by_loop: bool) -> Node:
    """Replace the elementary functions by their arithmetic, and find places lane by lane."""
    graph = program.graph

    def rule(node: Node, operands: list[Node]) -> Node | None:
        if node.op in EXPANSIONS:
            return EXPANSIONS[node.op](*operands)
        if node.op == "in_some_lane" and lanes == 1:
            return graph.true
        if node.op == "load" and lanes > 1 and not by_loop:
            index = _lane_by_lane(operands[0], lanes)
            return graph.rebuild(node, (index, *operands[1:]))
        return None

    return rewritten(program, {graph.lanes: graph.constant(lanes, "int")}, rule)


def _lane_by_lane(index: Node, lanes: int) -> Node:
    """A row that comes from a real number. Few processors convert whole vectors to integers."""
    graph = index.graph
    if index.op != "add":
        return index
    shared, own = sorted(index.args, key=lambda x: x.is_varying)
    factors = own.args if own.op == "multiply" else [own]
    rows = [x for x in factors if x.op != "constant"]
    if shared.is_varying or not own.is_varying or [x.op for x in rows] != ["to_int"]:
        return index
    width = math.prod(x.value for x in factors if x.op == "constant")
    each = (graph.node("in_lane", rows[0].args, k, "real").apply("to_int") for k in range(lanes))
    return shared + graph.node("vector", (*(x * width for x in each), graph.lane), "", "int")
