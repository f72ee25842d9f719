"""Count the arithmetic that a graph does, so that a choice by cost needs no clock."""

import math
from collections.abc import Sequence

from kst.engine.ir.arrays import Reduce
from kst.engine.ir.fourier import Fourier
from kst.engine.ir.graph import Node, variables_in
from kst.engine.ir.operations import COSTS, ON_NUMBERS
from kst.engine.transform.sinking import operands_of


def count_operations(roots: Sequence[Node], changing: int) -> int:
    """The operations for one new value of the variables `changing`. Rare branches are left out."""
    passes: dict[int, int] = {}  # of each loop, by its variables
    seen: set[Node] = set()
    pending, total = list(roots), 0
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        always, in_its_branch = operands_of(node)
        if node.op == "loop" and not in_its_branch:
            body = node.value
            count = body.passes.value if body.passes.op == "constant" else 1
            passes[variables_in(body.variables)] = max(count, 1)
        pending += always if in_its_branch else node.parts
        repeats = [count for variables, count in passes.items() if node.uses & variables]
        if repeats or node.uses & changing:
            total += _operations_of(node) * math.prod(repeats)
    return total


def _operations_of(node: Node) -> int:
    if isinstance(node.value, Reduce):
        return node.args[0].size
    if isinstance(node.value, Fourier):
        return node.value.operations
    is_arithmetic = node.op in ON_NUMBERS and node.kind != "int"
    return COSTS.get(node.op, 1) * node.size if is_arithmetic else 0
