"""What can be proved of an expression from its form alone. A failed proof proves nothing."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from math import isfinite

from kst import budgets
from kst.engine.graph import Node, walk
from kst.engine.operations import ARITHMETIC, SMOOTH, SMOOTH_IF_POSITIVE

ROUNDING = Fraction(1, 10**15)

Monomial = frozenset[tuple[Node, int]]
Polynomial = dict[Monomial, Fraction]


def is_zero(root: Node, buffers: Mapping[str, Sequence[float]] | None = None) -> bool:
    """Whether the expression cancels as a polynomial in its variables and function values.

    Numbers that are read from `buffers` count with their values, and may cancel to rounding.
    """
    forms: dict[Node, Polynomial] = {}
    for node in walk([root]):
        if node.op == "load" and node.args[0].op == "constant" and node.value in (buffers or ()):
            number = node.graph.constant((buffers or {})[node.value][node.args[0].value])
            forms[node] = _normal_form(number, [])
        else:
            forms[node] = _normal_form(node, [forms[arg] for arg in node.args])
    return not forms[root]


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


def roughness(roots: Iterable[Node], moving: int) -> str | None:
    """The first operation that may lack derivatives in the variables `moving`, if there is one.

    A coefficient that does not move is taken to be positive, so `sqrt(a + x**2)` is smooth.
    """
    sign: dict[Node, int] = {}  # 2: positive, 1: not negative, 0: unknown
    for node in walk(roots):
        signs = [sign[arg] for arg in node.args]
        if not node.uses & moving:
            sign[node] = 0 if node.op == "negative" else 1 if node.is_constant(0) else 2
            continue
        if node.op in SMOOTH_IF_POSITIVE or node.op == "divide":
            delicate = node.args[node.op == "divide"]
            if delicate.uses & moving and sign[delicate] < 2:
                return node.op
        elif node.op == "select" and not node.args[0].uses & moving:
            pass
        elif node.op not in SMOOTH | ARITHMETIC | {"variable", "fma"}:
            return node.op if node.kind == "real" else "a branch"
        sign[node] = _sign(node, signs)
    return None


def _sign(node: Node, signs: list[int]) -> int:
    match node.op:
        case "exp" | "exp2" | "cosh":
            return 2
        case "add":
            return max(signs) if min(signs) else 0
        case "multiply" if node.args[0] is node.args[1]:
            return max(signs[0], 1)
        case "multiply" | "divide":
            return min(signs)
        case "sqrt" | "cbrt" | "power":
            return signs[0]
    return 0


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
