"""Leave to a branch the work that only it needs, so that it costs nothing while that is skipped."""

from collections import defaultdict
from collections.abc import Sequence

from kst.engine.ir.effects import READS
from kst.engine.ir.graph import Node

MOST_COPIES = 2  # branches that may each compute a value for themselves


def operands_of(node: Node) -> tuple[Sequence[Node], Sequence[Node]]:
    """Those that it always reads, and those that only its branch does."""
    args = node.args
    if node.op == "select" and args[0].op == "unlikely":
        return args[::2], args[1:2]
    if node.op == "load_run":
        return [*args[:2], args[3]], args[2:3]
    if node.op == "loop" and (body := node.value).enter is not node.graph.true:
        return [body.enter, body.before, *body.initial], [body.passes, *body.inputs]
    return args, ()


def before_the_branches(nodes: list[Node], roots: Sequence[Node]) -> list[Node]:
    """Those of the nodes, which are in order, that are not left to the branches among them."""
    needed = set(roots)
    branches: dict[Node, set[Node]] = defaultdict(set)  # that need a node
    for node in reversed(nodes):
        own = branches.pop(node, ())
        is_timed = node.kind == "effect" or (node.op in READS and len(node.args) > 1)
        if node in needed or len(own) > (1 if is_timed else MOST_COPIES):
            always, in_its_branch = operands_of(node)
            needed.add(node)
            needed.update(always)
            for operand in in_its_branch:
                branches[operand].add(node)
        else:
            for operand in node.args:
                branches[operand].update(own)
    return [node for node in nodes if node in needed]
