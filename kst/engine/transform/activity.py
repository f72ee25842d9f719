"""Which nodes change with the inputs of a derivative. That is known as activity analysis."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

from kst.engine.ir.effects import WRITES
from kst.engine.ir.graph import Node, walk
from kst.engine.ir.operations import STEPWISE, NoRule
from kst.engine.ir.tangents import either
from kst.engine.transform.derivative import is_stepwise, tangent_of

ROOTS = {"sqrt", "cbrt", "power", "hypot"}

Directions = int  # with a bit for each
Activity = defaultdict[Node, Directions]


def activity(roots: Sequence[Node], of_input: Callable[[Node], Directions]) -> Activity:
    """The directions in which each node moves. `of_input` gives none for any but an input.

    A number cannot be followed through memory or through its own bits, so those raise `NoRule`.
    """
    nodes = walk(roots, enters_loops=True)
    moving: Activity = defaultdict(int, {node: of_input(node) for node in nodes})
    is_settled = False
    while not is_settled:  # since a pass of a loop may set another carried value moving
        is_settled = True
        for node in nodes:
            if node.op != "loop":
                moving[node] |= _inherited(node, moving)
                continue
            body = node.value
            for x, first, update in zip(body.carried, body.initial, body.updates, strict=True):
                if (moving[first] | moving[update]) & ~moving[x]:
                    moving[x] |= moving[first] | moving[update]
                    is_settled = False
    return moving


def _inherited(node: Node, moving: Activity) -> Directions:
    if node.is_loop_result:
        return moving[node.args[0].value.carried[node.value]]
    if is_stepwise(node) or node.op in STEPWISE or node.op in ("seam", "after"):
        return 0
    directions = 0
    for arg in node.args:
        directions |= moving[arg]
    if directions and (node.op in WRITES or node.op == "to_bits"):
        raise NoRule("differentiate", node.op)
    return directions


def clear_of_poles(node: Node, tangent: Node) -> Node:
    """No tangent passes a root at its zero. What rests there has none, and 0 * inf would be NaN."""
    if node.op not in ROOTS or tangent.is_constant(0):
        return tangent
    slope = tangent_of(node, [node.graph.one, node.graph.zero][: len(node.args)])
    return either(abs(slope) < math.inf, tangent, node.graph.zero)
