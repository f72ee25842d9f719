"""Smooth the jumps of an expression, so that they have a slope.

Each comparison that makes a jump becomes a chance, which rises from 0 to 1 across a narrow band.
As the band narrows, the derivative of a mean tends to the true one.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kst.engine.ir.arrays import Move
from kst.engine.ir.graph import Node, walk
from kst.engine.ir.operations import COMPARISONS, NoRule
from kst.engine.transform.smoothness import Flaw, flawed, tests_nan


class Band(NamedTuple):
    """Of a comparison's `margin`. The chance is one half at the centre."""

    centre: Node
    half_width: Node


def margin(comparison: Node) -> Node:
    """It is positive if the comparison holds, and zero at the jump."""
    a, b = comparison.args
    return -abs(b - a) if comparison.op == "equal" else b - a


class Blur:
    """Raises `NoRule` for a jump that no comparison makes, such as that of a floor."""

    def __init__(self, roots: Sequence[Node], moving: int):
        self.roots, self._moving = roots, moving
        self._jumps = {node for node, flaw in flawed(roots, moving).items() if flaw is Flaw.JUMP}
        for node in self._jumps:
            if node.op not in ("select", "to_real") or node.args[0].kind != "bool":
                raise NoRule("smooth", node.op)
        conditions = [node.args[0] for node in walk(roots) if node in self._jumps]
        self._soft = walk(conditions, lambda node: node.kind != "bool" or self._is_hard(node))
        self.comparisons = [node for node in self._soft if node.op in COMPARISONS]

    def _is_hard(self, node: Node) -> bool:
        is_on_a_seam = any(arg.op == "seam" for arg in node.args)
        return not node.uses & self._moving or tests_nan(node) or is_on_a_seam

    def over(self, bands: Mapping[Node, Band]) -> list[Node]:
        """The roots, with a band for each of `comparisons`."""
        new, chances, soft = dict[Node, Node](), dict[Node, Node](), set(self._soft)

        def chance(condition: Node) -> Node:
            return chances.get(condition) or new[condition].apply("to_real")

        for node in walk(self.roots):
            args = tuple(new[arg] for arg in node.args)
            new[node] = node.graph.rebuild(node, args)
            if node in bands:
                chances[node] = _smooth_step(margin(new[node]), bands[node])
            elif node in soft and isinstance(node.value, Move):
                chances[node] = node.value.apply(node.graph, chance(node.args[0]), *args[1:])
            elif node in soft:
                chances[node] = _as_chance(node.op, *map(chance, node.args))
            elif node in self._jumps:
                holds = chance(node.args[0])
                new[node] = _mixed(holds, *args[1:]) if node.op == "select" else holds
        return [new[root] for root in self.roots]


def _smooth_step(margin: Node, band: Band) -> Node:
    """Its slope is Epanechnikov's kernel."""
    x = ((margin - band.centre) / band.half_width).apply("maximum", -1.0).apply("minimum", 1.0)
    return 0.5 + x * (0.75 - 0.25 * x * x)


def _as_chance(op: str, a: Node, *others: Node) -> Node:
    match op, others:
        case "invert", []:
            return 1 - a
        case "bitwise_and", [b]:
            return a * b
        case "bitwise_or", [b]:
            return 1 - (1 - a) * (1 - b)
        case "bitwise_xor", [b]:
            return a + b - 2 * a * b
        case "select", [b, c]:
            return _mixed(a, b, c)
    raise NoRule("smooth", op)


def _mixed(chance: Node, a: Node, b: Node) -> Node:
    """Outside the band, the side that is not taken may be NaN."""
    return (chance >= 1).select(a, (chance <= 0).select(b, b + chance * (a - b)))
