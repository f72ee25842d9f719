"""The operations of a graph. Each has NumPy's name, and means what NumPy computes.

Whatever reads a graph (evaluation, derivatives, machine code) has a rule for each operation that
it accepts, and raises `NoRule` for any other.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

Kind = Literal["real", "int", "bool", "effect"]
Shape = tuple[int, ...]
Value = Any  # of a node: a number or an array, of whatever type its kind calls for


class NoRule(NotImplementedError):
    """Part of the engine met an operation that it does not know how to treat."""

    def __init__(self, task: str, op: str):
        super().__init__(f"there is no rule to {task} the operation {op!r}")


SMOOTH = {"exp", "expm1", "exp2", "sin", "cos", "sinh", "cosh", "tanh", "arctan", "arcsinh", "erf",
          "erfc"}  # fmt: skip
SMOOTH_IF_POSITIVE = {"sqrt", "cbrt", "log", "log1p", "log2", "log10", "power"}
SINGULAR = {"tan", "arcsin", "arccos", "arccosh", "arctanh", "arctan2", "hypot"}
STEPWISE = {"floor", "ceil", "trunc", "rint"}
KINKED = {"absolute", "maximum", "minimum", "copysign", "fmod"}
ARITHMETIC = {"add", "subtract", "multiply", "divide", "negative"}
COMPARISONS = {"less", "less_equal", "equal"}
BITWISE = {"bitwise_and", "bitwise_or", "bitwise_xor"}

REAL_FUNCTIONS = SMOOTH | SMOOTH_IF_POSITIVE | SINGULAR | STEPWISE | KINKED | ARITHMETIC
COMMUTATIVE = {"add", "multiply", "equal"} | BITWISE

# An elementary function becomes about this many instructions, and budgets count it so.
COSTS = dict.fromkeys((SMOOTH | SMOOTH_IF_POSITIVE | SINGULAR) - {"sqrt"}, 25)


def _select(condition: Value, a: Value, b: Value) -> Value:
    return np.where(condition, a, b) if type(condition) is np.ndarray else a if condition else b


MEANING: dict[str, Callable[..., Value]] = {
    **{op: getattr(np, op, None) or np.vectorize(getattr(math, op)) for op in REAL_FUNCTIONS},
    **{op: getattr(np, op) for op in COMPARISONS | BITWISE},
    "invert": np.logical_not,
    "select": _select,
    "quotient": operator.floordiv,  # of integers that are not negative
    "seam": lambda x: x,  # marks the choice among pieces of a function that join without a jump
    "fma": lambda a, b, c: np.multiply(a, b) + c,
    "to_int": np.int64,
    "to_real": np.float64,
}

RESULT_KIND: dict[str, Kind] = {
    **dict.fromkeys(COMPARISONS, "bool"),
    **dict.fromkeys(["to_int", "to_bits"], "int"),
    **dict.fromkeys(["to_real", "from_bits"], "real"),
}

# Machine code has these too, but NumPy does not evaluate them.
ON_BITS = {"left_shift", "right_shift", "to_bits", "from_bits"}
KNOWN = {*MEANING, *ON_BITS}
