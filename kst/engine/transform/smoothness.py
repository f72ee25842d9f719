"""Where an expression may lack derivatives, judged from its form alone."""

from collections.abc import Iterable
from contextlib import suppress
from enum import Enum

from kst import budgets
from kst.engine.ir.arrays import Join, Reduce
from kst.engine.ir.fourier import Fourier
from kst.engine.ir.graph import Node, TooLarge, substitute, walk
from kst.engine.ir.operations import ARITHMETIC, SINGULAR, SMOOTH, SMOOTH_IF_POSITIVE
from kst.engine.transform.proofs import Prover


class Flaw(Enum):
    SINGULARITY = "a root, a logarithm or a pole"
    KINK = "a kink"
    JUMP = "a branch or a jump"


def flaws(roots: Iterable[Node], moving: int) -> frozenset[Flaw]:
    """How the expressions may fail to be smooth in the variables `moving`."""
    return frozenset(flawed(roots, moving).values())


def flawed(roots: Iterable[Node], moving: int) -> dict[Node, Flaw]:
    """The nodes at which they do.

    A coefficient that does not move is taken to be positive, so `sqrt(a + x**2)` is smooth.
    """
    found, prover = dict[Node, Flaw](), Prover()
    sign: dict[Node, int] = {}  # 2: positive, 1: not negative, 0: unknown
    moves: set[Node] = set()  # otherwise than by passing a seam
    for node in walk(roots, lambda node: node.op == "seam"):
        for seam in (arg for arg in node.args if arg.op == "seam"):
            sign[seam] = 0
            found |= {seam: Flaw.KINK} if seam.uses & moving else {}
        if node.uses & moving and (node.op == "variable" or not moves.isdisjoint(node.args)):
            moves.add(node)
        if node not in moves:
            sign[node] = 0 if node.op == "negative" else 1 if node.is_constant(0) else 2
            continue
        sign[node] = _sign(node, [sign[arg] for arg in node.args])
        if node.op in SMOOTH_IF_POSITIVE or node.op == "divide":
            delicate = node.args[1] if node.op == "divide" else node.args[0]
            if delicate in moves and sign[delicate] < 2:
                found[node] = Flaw.SINGULARITY
        elif node.kind == "bool":
            pass  # it is judged where it is used
        elif node.op == "select":
            if node.args[0] in moves and not tests_nan(node.args[0]):
                found[node] = Flaw.KINK if _sides_meet(node, prover) else Flaw.JUMP
        elif node.op == "array":
            if isinstance(node.value, Reduce) and node.value.op != "add":
                found[node] = Flaw.KINK
        elif node.op in SINGULAR - {"arctan2"}:
            found[node] = Flaw.SINGULARITY
        elif node.op in ("absolute", "maximum", "minimum"):
            found[node] = Flaw.KINK
        elif node.op not in SMOOTH | ARITHMETIC | {"variable", "fma", "recall"}:
            found[node] = Flaw.JUMP
    return found


def _sides_meet(select: Node, prover: Prover) -> bool:
    """Whether a branch on ``a < b`` provably gives one value on both sides where a equals b."""
    condition, *sides = select.args
    condition = condition.args[0] if condition.op == "invert" else condition
    if (
        condition.op not in ("less", "less_equal")
        or len(select.graph.nodes) > budgets.PROOF_OF_KINKS
    ):
        return False
    fixed, moving = sorted(condition.args, key=lambda node: node.uses.bit_count())
    with select.graph.exactly(False), suppress(TooLarge):
        first, second = substitute(sides, {moving: fixed})
        return prover.is_zero(first - second)
    return False


def tests_nan(node: Node) -> bool:
    """As Python's `max` does. Such a branch is not taken on numbers."""
    node = node.args[0] if node.op == "invert" else node
    return node.op == "equal" and node.args[0] is node.args[1]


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
        case "array" if not isinstance(node.value, Fourier):
            return min(signs) if isinstance(node.value, Join) else signs[0]
        case "sqrt" | "cbrt" | "power":
            return signs[0]
    return 0
