"""Count the arithmetic that a graph does, so that a choice by cost needs no clock."""

import math
from collections.abc import Sequence

from kst.engine.arrays import Reduce
from kst.engine.graph import Node, variables_in, walk
from kst.engine.loops import LoopParts
from kst.engine.operations import COSTS, MEANING


def count_operations(roots: Sequence[Node], changing: int) -> int:
    """The operations for one new value of the variables `changing`. Rare branches are left out."""
    nodes: list[Node] = []
    loops: dict[int, int] = {}  # the passes of each, by its variables
    seen: set[Node] = set()
    pending = list(roots)
    while pending:
        found = walk(pending, lambda x: x in seen or x.op == "loop")
        met = [*pending, *(arg for node in found for arg in node.args)]
        pending = []
        seen.update(found)
        nodes += found
        for loop in {node for node in met if node.op == "loop"} - seen:
            seen.add(loop)
            parts = LoopParts.of(loop)
            if parts.enter is loop.graph.true:
                pending += loop.args
                passes = parts.passes.value if parts.passes.op == "constant" else 1
                loops[variables_in([loop.value.counter, *loop.value.carried])] = max(passes, 1)
            else:
                pending += [parts.enter, *parts.initial]
    total = 0
    for node in nodes:
        is_sum = isinstance(node.value, Reduce)
        if is_sum or (node.op in MEANING and node.kind != "int"):
            repeats = [passes for variables, passes in loops.items() if node.uses & variables]
            if repeats or node.uses & changing:
                size = node.args[0].size if is_sum else node.size
                total += COSTS.get(node.op, 1) * size * math.prod(repeats)
    return total
