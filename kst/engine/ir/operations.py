"""The operations on single numbers. Each has NumPy's name, and means what NumPy computes.

All that is known of one stands in its row of `OPERATIONS`: its meaning, its derivative and its
machine code. On arrays it acts on each element. Those that move or combine elements are in
`arrays.py`. Whatever reads a graph raises `NoRule` for an operation that it cannot treat.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from kst.engine.ir.tangents import either, negated, plus, times

if TYPE_CHECKING:
    from kst.engine.ir.graph import Node

Kind = Literal["real", "int", "bool", "effect"]
Shape = tuple[int, ...]
Value = Any  # of a node: a number or an array, of whatever type its kind calls for
ChainRule = Callable[..., "Node"]  # from the result and the operands' tangents, to its tangent


class NoRule(NotImplementedError):
    """Part of the engine met an operation that it does not know how to treat."""

    def __init__(self, task: str, op: str):
        super().__init__(f"there is no rule to {task} the operation {op!r}")


class Family(Enum):
    ARITHMETIC = auto()
    SMOOTH = auto()
    SMOOTH_IF_POSITIVE = auto()
    SINGULAR = auto()
    KINKED = auto()
    STEPWISE = auto()
    COMPARISON = auto()
    OTHER = auto()
    ON_BITS = auto()


class Code(NamedTuple):
    """LLVM's names for it, or the C library's. An elementary one is in `target/elementary.py`."""

    how: Literal["instruction", "cast", "intrinsic", "library", "elementary", "singles", "own"]
    name: str = ""
    for_integers: str = ""


class Operation(NamedTuple):
    family: Family
    code: Code
    derivative: ChainRule | None
    meaning: Callable[..., Value] | None = None  # if it is not NumPy's function of that name
    kind: Kind | None = None  # if it is not that of the operands


def _slope(slope: Callable[[Node, Node], Node]) -> ChainRule:
    """From the slope of y = f(x), as a function of x and y."""
    return lambda y, dx: times(dx, slope(y.args[0], y))


def _of_two(rule: Callable[[Node, Node, Node, Node, Node], Node]) -> ChainRule:
    """From a function of a, b, y = f(a, b), and the tangents of a and b."""
    return lambda y, da, db: rule(y.args[0], y.args[1], y, da, db)


def _flat(y: Node, *tangents: Node) -> Node:
    return y.graph.zero


def _product(a: Node, b: Node, y: Node, da: Node, db: Node) -> Node:
    return times(da, a + a) if a is b else plus(times(da, b), times(db, a))


def _fused(y: Node, da: Node, db: Node, dc: Node) -> Node:
    return plus(plus(dc, times(da, y.args[1])), times(db, y.args[0]))


def _quotient(a: Node, b: Node, y: Node, da: Node, db: Node) -> Node:
    return times(plus(da, times(db, -y)), 1 / b)


def _power(a: Node, b: Node, y: Node, da: Node, db: Node) -> Node:
    slope = b.equals(0).select(0.0, b * a.apply("power", b - 1))
    growth = y.equals(0).select(0.0, y * a.apply("log"))
    return plus(times(da, slope), times(db, growth))


def _hypot(a: Node, b: Node, y: Node, da: Node, db: Node) -> Node:
    return times(plus(times(da, a), times(db, b)), 1 / y)


def _angle(a: Node, b: Node, y: Node, da: Node, db: Node) -> Node:
    return times(plus(times(da, b), times(db, -a)), 1 / (a * a + b * b))


def _remainder(a: Node, b: Node, y: Node, da: Node, db: Node) -> Node:
    return plus(da, times(db, -((a - y) / b).apply("rint")))


def _signed(a: Node, b: Node, y: Node, da: Node, db: Node) -> Node:
    return times(da, y.graph.one.apply("copysign", a) * y.graph.one.apply("copysign", b))


def _extreme(a: Node, b: Node, y: Node, da: Node, db: Node) -> Node:
    if da is y.graph.zero:  # a tie goes to the flat side
        a, b, da, db = b, a, db, da
    return either(a > b if y.op == "maximum" else a < b, da, db)


def _select(condition: Value, a: Value, b: Value) -> Value:
    return np.where(condition, a, b) if type(condition) is np.ndarray else a if condition else b


def _on_bits(code: Code, meaning: Callable[..., Value], kind: Kind = "int") -> Operation:
    return Operation(Family.ON_BITS, code, None, meaning, kind)


def _shifted_right(x: Value, places: Value) -> Value:
    return (np.int64(x).view(np.uint64) >> np.uint64(places)).view(np.int64)


def _halves(x: Value) -> Value:
    return np.array(x, np.int64)[..., None].view(np.float32)


def _on_singles(name: str, function: Callable[..., Value]) -> Operation:
    """Each integer holds two numbers in single precision."""

    def meaning(*operands: Value) -> Value:
        return np.asarray(function(*map(_halves, operands)), np.float32).view(np.int64)[..., 0]

    return _on_bits(Code("singles", name), meaning)


def _widened(half: int) -> Operation:
    code = Code("singles", "fpext")
    return _on_bits(code, lambda x: _halves(x)[..., half].astype(float), "real")


def _sign(x: Node) -> Node:
    return (x > 0).select(1.0, (x < 0).select(-1.0, 0.0))


def _bell(x: Node) -> Node:
    return (-(x * x)).apply("exp")


_ARITHMETIC, _SMOOTH, _IF_POSITIVE = Family.ARITHMETIC, Family.SMOOTH, Family.SMOOTH_IF_POSITIVE
_SINGULAR, _KINKED, _COMPARISON = Family.SINGULAR, Family.KINKED, Family.COMPARISON
_STEPWISE, _OTHER = Family.STEPWISE, Family.OTHER
_instruction, _cast, _intrinsic, _library = (
    partial(Code, how) for how in ("instruction", "cast", "intrinsic", "library")
)
_ELEMENTARY, _OWN = Code("elementary"), Code("own")

_ROWS: dict[str, tuple[Family, Code, ChainRule | None]] = {
    "add": (_ARITHMETIC, _instruction("fadd", "add"), lambda y, da, db: plus(da, db)),
    "subtract": (_ARITHMETIC, _instruction("fsub", "sub"), lambda y, da, db: plus(da, negated(db))),
    "multiply": (_ARITHMETIC, _instruction("fmul", "mul"), _of_two(_product)),
    "divide": (_ARITHMETIC, _instruction("fdiv"), _of_two(_quotient)),
    "negative": (_ARITHMETIC, _instruction("fneg"), lambda y, dx: negated(dx)),
    "exp": (_SMOOTH, _ELEMENTARY, _slope(lambda x, y: y)),
    "expm1": (_SMOOTH, _ELEMENTARY, _slope(lambda x, y: x.apply("exp"))),
    "exp2": (_SMOOTH, _library("exp2"), _slope(lambda x, y: math.log(2) * y)),
    "sin": (_SMOOTH, _ELEMENTARY, _slope(lambda x, y: x.apply("cos"))),
    "cos": (_SMOOTH, _ELEMENTARY, _slope(lambda x, y: -x.apply("sin"))),
    "sinh": (_SMOOTH, _ELEMENTARY, _slope(lambda x, y: x.apply("cosh"))),
    "cosh": (_SMOOTH, _ELEMENTARY, _slope(lambda x, y: x.apply("sinh"))),
    "tanh": (_SMOOTH, _ELEMENTARY, _slope(lambda x, y: 1 - y * y)),
    "arctan": (_SMOOTH, _library("atan"), _slope(lambda x, y: 1 / (1 + x * x))),
    "arcsinh": (_SMOOTH, _ELEMENTARY, _slope(lambda x, y: 1 / (1 + x * x).apply("sqrt"))),
    "erf": (_SMOOTH, _library("erf"), _slope(lambda x, y: 2 / math.sqrt(math.pi) * _bell(x))),
    "erfc": (_SMOOTH, _library("erfc"), _slope(lambda x, y: -2 / math.sqrt(math.pi) * _bell(x))),
    "sqrt": (_IF_POSITIVE, _intrinsic("sqrt"), _slope(lambda x, y: 0.5 / y)),
    "cbrt": (_IF_POSITIVE, _library("cbrt"), _slope(lambda x, y: 1 / (3 * y * y))),
    "log": (_IF_POSITIVE, _ELEMENTARY, _slope(lambda x, y: 1 / x)),
    "log1p": (_IF_POSITIVE, _ELEMENTARY, _slope(lambda x, y: 1 / (1 + x))),
    "log2": (_IF_POSITIVE, _library("log2"), _slope(lambda x, y: 1 / x * math.log2(math.e))),
    "log10": (_IF_POSITIVE, _library("log10"), _slope(lambda x, y: 1 / x * math.log10(math.e))),
    "power": (_IF_POSITIVE, _ELEMENTARY, _of_two(_power)),
    "tan": (_SINGULAR, _ELEMENTARY, _slope(lambda x, y: 1 + y * y)),
    "arcsin": (_SINGULAR, _library("asin"), _slope(lambda x, y: 1 / (1 - x * x).apply("sqrt"))),
    "arccos": (_SINGULAR, _library("acos"), _slope(lambda x, y: -1 / (1 - x * x).apply("sqrt"))),
    "arccosh": (_SINGULAR, _library("acosh"), _slope(lambda x, y: 1 / (x * x - 1).apply("sqrt"))),
    "arctanh": (_SINGULAR, _library("atanh"), _slope(lambda x, y: 1 / (1 - x * x))),
    "arctan2": (_SINGULAR, _library("atan2"), _of_two(_angle)),
    "hypot": (_SINGULAR, _library("hypot"), _of_two(_hypot)),
    "absolute": (_KINKED, _intrinsic("fabs"), _slope(lambda x, y: _sign(x))),
    "maximum": (_KINKED, _ELEMENTARY, _of_two(_extreme)),
    "minimum": (_KINKED, _ELEMENTARY, _of_two(_extreme)),
    "copysign": (_KINKED, _intrinsic("copysign"), _of_two(_signed)),
    "fmod": (_KINKED, _library("fmod"), _of_two(_remainder)),
    **{op: (_STEPWISE, _intrinsic(op), _flat) for op in ("floor", "ceil", "trunc", "rint")},
    **{f"bitwise_{op}": (_OTHER, _instruction("", op), None) for op in ("and", "or", "xor")},
}
OPERATIONS = {name: Operation(*row) for name, row in _ROWS.items()} | {
    "less": Operation(_COMPARISON, _instruction("fcmp olt", "icmp slt"), _flat, kind="bool"),
    "less_equal": Operation(_COMPARISON, _instruction("fcmp ole", "icmp sle"), _flat, kind="bool"),
    "equal": Operation(_COMPARISON, _instruction("fcmp oeq", "icmp eq"), _flat, kind="bool"),
    "invert": Operation(_OTHER, _OWN, _flat, np.logical_not),
    "select": Operation(_OTHER, _OWN, lambda y, _, da, db: either(y.args[0], da, db), _select),
    "fma": Operation(_OTHER, _intrinsic("fma"), _fused, lambda a, b, c: np.multiply(a, b) + c),
    # Of integers that are not negative
    "quotient": Operation(_OTHER, _instruction("", "udiv"), _flat, operator.floordiv),
    # It marks the choice among pieces of a function that join without a jump. If they are
    # numbered from 0, a second operand says how many there are.
    "seam": Operation(_OTHER, _OWN, _flat, lambda x, *count: x, "real"),
    # A choice by such a condition computes its first value only if that holds in some lane.
    "unlikely": Operation(_OTHER, _OWN, _flat, lambda x: x),
    # A condition that is known to hold in some lane, and so in the only one
    "in_some_lane": Operation(_OTHER, _OWN, _flat, lambda x: x),
    # A number that the caller of a program will supply, by a key in the first operands. Until then
    # the last one stands for it.
    "recall": Operation(_OTHER, _OWN, _flat, lambda *x: np.broadcast_arrays(*x)[-1]),
    "to_int": Operation(_OTHER, _cast("fptosi"), _flat, np.int64, "int"),
    "to_real": Operation(_OTHER, _cast("uitofp"), _flat, np.float64, "real"),
    "to_bits": _on_bits(_cast("bitcast"), lambda x: np.float64(x).view(np.int64)),
    "from_bits": _on_bits(_cast("bitcast"), lambda x: np.int64(x).view(float), "real"),
    "left_shift": _on_bits(_instruction("", "shl"), np.left_shift),
    "right_shift": _on_bits(_instruction("", "lshr"), _shifted_right),
    "singles_of_integers": _on_singles("sitofp", lambda x: x.view(np.int32)),
    "singles_add": _on_singles("fadd", np.add),
    "singles_multiply": _on_singles("fmul", np.multiply),
    "singles_divide": _on_singles("fdiv", np.divide),
    "singles_sqrt": _on_singles("sqrt", np.sqrt),
    "singles_fma": _on_singles("fma", lambda a, b, c: a.astype(float) * b + c),
    "low_single": _widened(0),
    "high_single": _widened(1),
}


def _names(*families: Family) -> set[str]:
    return {name for name, operation in OPERATIONS.items() if operation.family in families}


ARITHMETIC, SMOOTH, SMOOTH_IF_POSITIVE = map(_names, [_ARITHMETIC, _SMOOTH, _IF_POSITIVE])
SINGULAR, STEPWISE, COMPARISONS = map(_names, [_SINGULAR, _STEPWISE, _COMPARISON])
REAL_FUNCTIONS = _names(_ARITHMETIC, _SMOOTH, _IF_POSITIVE, _SINGULAR, _KINKED, _STEPWISE)
ON_NUMBERS = OPERATIONS.keys() - _names(Family.ON_BITS)
COMMUTATIVE = {"add", "multiply", "equal", "bitwise_and", "bitwise_or", "bitwise_xor"}
MEANING: dict[str, Callable[..., Value]] = {
    name: row.meaning or getattr(np, name, None) or np.vectorize(getattr(math, name))
    for name, row in OPERATIONS.items()
}

# An elementary function becomes about this many instructions, and budgets count it so.
COSTS = dict.fromkeys((SMOOTH | SMOOTH_IF_POSITIVE | SINGULAR) - {"sqrt"}, 25) | {"recall": 15}
