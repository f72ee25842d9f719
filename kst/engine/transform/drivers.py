"""Arrays that depend on a variable only through a few numbers, and linearly.

A pattern times a pulse is such an array. Its values at many points follow from those of the pulse.
"""

from collections.abc import Sequence

from kst.engine.ir.fourier import Fourier
from kst.engine.ir.graph import Node, walk
from kst.engine.transform.linear import is_linear


def linear_drivers(roots: Sequence[Node], x: Node) -> list[Node] | None:
    """Those numbers, or None if there are none that would do."""
    arrays, drivers = set[Node](), list[Node]()
    for node in walk(roots, lambda node: not node.uses & x.uses):
        if node.shape or node.op == "array" or not arrays.isdisjoint(node.args):
            if not _is_driven(node, [bool(arg.uses & x.uses) for arg in node.args], arrays):
                return None
            arrays.add(node)
            drivers += node.args
    return [n for n in dict.fromkeys([*drivers, *roots]) if n.uses & x.uses and n not in arrays]


def _is_driven(node: Node, moves: list[bool], arrays: set[Node]) -> bool:
    if node.op == "select" and moves[0]:  # A condition that moves is a driver, which is 0 or 1.
        return not (any(moves[1:]) or node.args[0] in arrays)
    return is_linear(node, moves) and not isinstance(node.value, Fourier)
