"""What can be proved of an expression from its form alone. A failed proof proves nothing."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from math import isfinite

from kst import budgets
from kst.engine.ir.graph import Node, TooLarge, walk

ROUNDING = Fraction(1, 10**15)

Monomial = frozenset[tuple[Node, int]]
Polynomial = dict[Monomial, Fraction]


class Prover:
    """Shows that expressions cancel as polynomials in their variables and function values.

    All its proofs share one budget of work, past which it raises `TooLarge`. Numbers that are read
    from `buffers` count with their values, and may cancel to rounding.
    """

    def __init__(self, buffers: Mapping[str, Sequence[float]] | None = None):
        self._buffers, self._work_left = buffers or {}, budgets.PROOF_WORK
        self._forms: dict[Node, Polynomial] = {}

    def is_zero(self, root: Node) -> bool:
        for node in walk([root], self._forms.__contains__):
            parts = [self._forms[arg] for arg in node.args]
            self._spend(node, parts)
            if node.op == "load" and node.args[0].op == "constant" and node.value in self._buffers:
                number = node.graph.constant(self._buffers[node.value][node.args[0].value])
                self._forms[node] = _normal_form(number, [])
            else:
                self._forms[node] = _normal_form(node, parts)
        return not self._forms[root]

    def _spend(self, node: Node, parts: list[Polynomial]) -> None:
        """The work is the number of factors that the node's polynomial may have."""
        sizes = [len(part) + sum(map(len, part)) for part in parts]
        if node.op in ("multiply", "fma"):
            sizes[:2] = sizes[0] * len(parts[1]), sizes[1] * len(parts[0])
        self._work_left -= sum(sizes)
        if self._work_left < 0:
            raise TooLarge("the proof is too long")


def _normal_form(node: Node, parts: list[Polynomial]) -> Polynomial:
    if node.op == "constant" and isfinite(node.value):
        return {frozenset(): Fraction(node.value)} if node.value else {}
    match node.op, parts:
        case "negative", [a]:
            return _sum({}, a, -1)
        case "add" | "subtract", [a, b] if len(a) + len(b) <= budgets.PROOF_TERMS:
            return _sum(a, b, 1 if node.op == "add" else -1)
        case "multiply" | "fma", [a, b, *rest] if len(a) * len(b) <= budgets.PROOF_TERMS:
            return _sum(_product(a, b), rest[0] if rest else {}, 1)
        case "divide", [a, b]:
            monomial, factor = next(iter(b.items())) if len(b) == 1 else ({(node.args[1], 1)}, 1)
            inverse = frozenset((atom, -power) for atom, power in monomial)
            return _product(a, {inverse: 1 / Fraction(factor)})
        case "select", [_, a, b] if a == b:
            return a
    return {frozenset({(node, 1)}): Fraction(1)}


def _sum(a: Polynomial, b: Polynomial, sign: int) -> Polynomial:
    total = dict(a)
    for monomial, factor in b.items():
        _add_term(total, monomial, sign * factor)
    return total


def _product(a: Polynomial, b: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for left, x in a.items():
        for right, y in b.items():
            powers = Counter(dict(left))
            powers.update(dict(right))
            _add_term(total, frozenset(item for item in powers.items() if item[1]), x * y)
    return total


def _add_term(total: Polynomial, monomial: Monomial, factor: Fraction) -> None:
    combined = total.pop(monomial, 0) + factor
    if abs(combined) > ROUNDING * abs(factor):
        total[monomial] = combined


def plain_zeros(roots: Iterable[Node]) -> set[Node]:
    """The nodes that are zero whenever all numbers are finite, such as `0 * x`."""
    zeros: set[Node] = set()
    for node in walk(roots):
        found = [arg in zeros for arg in node.args]
        if (
            node.is_constant(0)
            or (node.op == "multiply" and any(found))
            or (node.op in ("add", "subtract", "negative") and all(found))
            or (node.op == "divide" and found[0])
            or (node.op == "select" and all(found[1:]))
        ):
            zeros.add(node)
    return zeros
