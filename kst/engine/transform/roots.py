"""Write an expression as a sum of terms, each a root times a coefficient."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from kst.engine.ir.arrays import Join, Move
from kst.engine.ir.graph import Graph, Node, summed, walk
from kst.engine.transform.smoothness import Flaw, flaws

MOST_TERMS = 4
ROOTS = {"sqrt", "cbrt", "power", "hypot", "log"}  # whose slope has no bound near zero


class Root(NamedTuple):
    """``sign * sqrt(base**power)``."""

    base: Node
    power: Node
    sign: Node

    @classmethod
    def square_root(cls, base: Node) -> "Root":
        return cls(base, base.graph.one, base.graph.one)

    @property
    def square(self) -> Node:
        return self.base if self.power.is_constant(1) else self.base.apply("power", self.power)

    def times(self, other: "Root") -> "Root":
        if self.base.is_constant(1) or other.base.is_constant(1):
            return other if self.base.is_constant(1) else self
        if self.power is other.power:
            return Root(self.base * other.base, self.power, self.sign * other.sign)
        return Root(self.square * other.square, self.base.graph.one, self.sign * other.sign)


Terms = dict[Root, Node]  # the coefficient of each


class Factoring:
    """Only roots of what depends on the variables `moving` count."""

    def __init__(self, graph: Graph, moving: int):
        self._moving, self._none = moving, Root.square_root(graph.one)
        self._known: dict[Node, Terms] = {}

    def __call__(self, expression: Node) -> Terms:
        for node in walk([expression], lambda x: x in self._known or not x.uses & self._moving):
            terms = self._root(node) or self._combined(node)
            self._known[node] = terms if 0 < len(terms) <= MOST_TERMS else {self._none: node}
        return self._terms(expression)

    def are_regular(self, coefficients: Iterable[Node]) -> bool:
        """Whether no root is left in them, nor a jump."""
        nodes = walk(coefficients := list(coefficients), lambda x: not x.uses & self._moving)
        has_root = any(x.op in ROOTS and x.args[0].uses & self._moving for x in nodes)
        return not has_root and Flaw.JUMP not in flaws(coefficients, self._moving)

    def _terms(self, node: Node) -> Terms:
        return {} if node.is_constant(0) else self._known.get(node, {self._none: node})

    def _root(self, node: Node) -> Terms:
        one = node.graph.one
        match node.op:
            case "sqrt":
                return {Root.square_root(node.args[0]): one}
            case "power" if not node.args[1].uses & self._moving:
                sign = one.apply("copysign", node)  # of an odd power
                return {Root(abs(node.args[0]), 2 * node.args[1], sign): one}
            case "to_real" if node.args[0].kind == "bool":
                return _only_where(node.args[0])
        return {}

    def _combined(self, node: Node) -> Terms:
        """From the terms of its operands. It is empty if the node is best left as it is."""
        each = [self._terms(arg) for arg in node.args]
        if all(terms.keys() <= {self._none} for terms in each):
            return {}
        first, last, graph = each[0], each[-1], node.graph
        match node.op:
            case "add":
                return summed([*first.items(), *last.items()])
            case "subtract":
                return summed([*first.items(), *((root, -x) for root, x in last.items())])
            case "multiply":
                return _product(first, last)
            case "select":
                if_true = _product(_only_where(node.args[0]), each[1])
                if_false = _product(_only_where(~node.args[0]), each[2])
                return summed([*if_true.items(), *if_false.items()])
            case "negative" | "divide":
                return {root: x.apply(node.op, *node.args[1:]) for root, x in first.items()}
            case "absolute" if len(first) == 1:
                return {root._replace(sign=graph.one): abs(x) for root, x in first.items()}
            case "maximum" if len(first) + len(last) == 1:  # with zero
                [(root, x)] = (first | last).items()
                return {root: x.apply("maximum", 0.0)} if root.sign is graph.one else {}
        if isinstance(node.value, Move):
            return summed(
                _in_place_of(node, [(*root, x)], node.args[1:]) for root, x in first.items()
            )
        if isinstance(node.value, Join) and max(map(len, each)) == 1:
            parts = [next(iter((terms or {self._none: graph.zero}).items())) for terms in each]
            return summed([_in_place_of(node, [(*root, x) for root, x in parts], ())])
        return {}


def _only_where(condition: Node) -> Terms:
    """1 where it holds, and else 0. Both are their own roots."""
    return {Root.square_root(condition.apply("to_real")): condition.graph.one}


def _in_place_of(
    node: Node, operands: Sequence[Sequence[Node]], indices: Sequence[Node]
) -> tuple[Root, Node]:
    """Move the base, the power, the sign and the coefficient as the node moves its operands."""
    *root, x = (node.value.apply(node.graph, *x, *indices) for x in zip(*operands, strict=True))
    return Root(*root), x


def _product(first: Terms, second: Terms) -> Terms:
    return summed((a.times(b), x * y) for a, x in first.items() for b, y in second.items())
