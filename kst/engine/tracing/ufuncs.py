"""NumPy's ufuncs on single symbols, in terms of the graph's few operations."""

import math
import operator
from functools import partial
from typing import TypeVar

import numpy as np

from kst.engine.ir.graph import Node
from kst.engine.ir.operations import COMPARISONS, REAL_FUNCTIONS
from kst.engine.target.elementary import polynomial
from kst.engine.tracing.symbols import Scalar, Substitute, imaginary_part, real_part, symbol

Factor = TypeVar("Factor", Node, complex)

MAX_MULTIPLIED_POWER = 16
STIRLING_FROM = 8
STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400]


def _whole_power(x: Factor, n: int) -> Factor:
    if n < 0:
        return 1 / _whole_power(x, -n)
    if n == 1:
        return x
    half = _whole_power(x, n // 2)
    return half * half * x if n % 2 else half * half


def _is_small_whole(exponent: Node) -> bool:
    size = abs(exponent.value) if exponent.op == "constant" else math.inf
    return size <= MAX_MULTIPLIED_POWER and size == int(size)


def _power(x: Node, y: Node) -> Node:
    if y.is_constant(2) and x.op == "hypot":  # abs(z)**2 is smooth, though abs(z) is not
        return x.args[0] * x.args[0] + x.args[1] * x.args[1]
    if _is_small_whole(y):
        return _whole_power(x, int(y.value)) if y.value else x.graph.one
    return x.apply("sqrt") if y.is_constant(0.5) else x.apply("power", y)


def _wraps(a: Node, b: Node) -> tuple[Node, Node]:
    """C's remainder, and whether Python's differs from it by one `b`."""
    rest = a.apply("fmod", b)
    return rest, ((rest < 0) & (b > 0)) | ((rest > 0) & (b < 0))


def _remainder(a: Node, b: Node) -> Node:
    rest, wraps = _wraps(a, b)
    return wraps.select(rest + b, rest).apply("copysign", b)


def _floor_divide(a: Node, b: Node) -> Node:
    rest, wraps = _wraps(a, b)
    whole = (((a - rest) / b).apply("rint") - wraps.apply("to_real")).apply("copysign", a / b)
    return b.equals(0).select(a / b, whole)


def _log_add_exp(a: Node, b: Node) -> Node:
    gap = a.equals(b).select(0.0, -abs(a - b))
    return a.apply("maximum", b) + gap.apply("exp").apply("log1p")


def _exprel(x: Node) -> Node:
    """(exp(x) - 1) / x. Near zero a series keeps the derivatives from cancelling."""
    is_near = (abs(x) < 0.125).apply("to_real").apply("seam") > 0
    series = polynomial(x, [1 / math.factorial(k + 1) for k in range(12)])
    return is_near.select(series, x.apply("expm1") / x)


def _log_gamma(x: Node) -> Node:
    """Stirling's series. Small numbers are shifted first, and negative ones reflected."""
    z = (x < 0).select(1 - x, x)
    is_small = z < STIRLING_FROM
    rising = math.prod((z + k for k in range(1, STIRLING_FROM)), start=z)
    w = is_small.select(z + STIRLING_FROM, z)
    value = (w - 0.5) * (w.apply("log") - 1) + (math.log(2 * math.pi) - 1) / 2
    value += polynomial(1 / (w * w), STIRLING) / w - is_small.select(rising, 1.0).apply("log")
    sine = (abs(x - x.apply("rint")) * math.pi).apply("sin")
    return (x < 0).select((math.pi / sine).apply("log") - value, value)


def _x_times(op: str) -> Substitute:
    """x times a logarithm of y, which is 0 for x = 0."""
    return lambda x, y: (x.equals(0) & y.equals(y)).select(0.0, x * y.apply(op))


def _ignoring_nan(op: str) -> Substitute:
    return lambda a, b: a.equals(a).select(b.equals(b).select(a.apply(op, b), a), b)


def _primitive(op: str, x: Node, *others: Node) -> Node:
    return x.graph.make(op, x, *others)


REAL: dict[str, Substitute] = {
    op: partial(_primitive, op) for op in REAL_FUNCTIONS | COMPARISONS
} | {
    "power": _power,
    "float_power": _power,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "fabs": abs,
    "sign": lambda x: (x > 0).select(1.0, (x < 0).select(-1.0, x.equals(0).select(0.0, x))),
    "heaviside": lambda x, h: (x > 0).select(1.0, (x < 0).select(0.0, x.equals(0).select(h, x))),
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "fmax": _ignoring_nan("maximum"),
    "fmin": _ignoring_nan("minimum"),
    "logaddexp": _log_add_exp,
    "expit": lambda x: 1 / (1 + (-x).apply("exp")),
    "exprel": _exprel,
    "gammaln": _log_gamma,
    "betaln": lambda a, b: _log_gamma(a) + _log_gamma(b) - _log_gamma(a + b),
    "xlogy": _x_times("log"),
    "xlog1py": _x_times("log1p"),
    "ndtr": lambda x: 0.5 * (x * -math.sqrt(0.5)).apply("erfc"),
    **dict.fromkeys(["deg2rad", "radians"], lambda x: x * (math.pi / 180)),
    **dict.fromkeys(["rad2deg", "degrees"], lambda x: x * (180 / math.pi)),
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "not_equal": lambda a, b: ~a.equals(b),
    "isnan": lambda x: ~x.equals(x),
    "isinf": lambda x: abs(x).equals(math.inf),
    "isfinite": lambda x: abs(x) < math.inf,
}

LOGICAL: dict[str, Substitute] = {
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_xor": operator.xor,
    "logical_not": operator.invert,
}
ON_TRUTHS = {f"bitwise_{op}": f"logical_{op}" for op in ["and", "or", "xor"]} | {
    "invert": "logical_not",
    **dict.fromkeys(["multiply", "minimum"], "logical_and"),
    **dict.fromkeys(["add", "maximum"], "logical_or"),
}


def _on_parts(rule: Substitute) -> Substitute:
    """Make a rule on real and imaginary parts into one on complex scalars."""

    def on_scalars(*operands: Scalar) -> Scalar:
        parts = [part(z) for z in operands for part in (real_part, imaginary_part)]
        return symbol(*rule(*parts))

    return on_scalars


def _times(a: Node, b: Node) -> Node:
    """A product in which a part that is known to be zero stays zero."""
    return a.graph.zero if a.is_constant(0) or b.is_constant(0) else a * b


def _complex_product(a: Node, b: Node, c: Node, d: Node) -> tuple[Node, Node]:
    return _times(a, c) - _times(b, d), _times(a, d) + _times(b, c)


def _complex_quotient(a: Node, b: Node, c: Node, d: Node) -> tuple[Node, Node]:
    if d.is_constant(0):
        return a / c, b / c
    size = abs(c).apply("maximum", abs(d))  # by which to scale, so that no square overflows
    unit_c, unit_d = c / size, d / size
    real, imaginary = _complex_product(a, b, unit_c, -unit_d)
    return real / (c * unit_c + d * unit_d), imaginary / (c * unit_c + d * unit_d)


def _complex_power(z: complex, w: complex) -> complex:
    if _is_small_whole(real_part(w)) and imaginary_part(w).is_constant(0):
        return _whole_power(z, int(w.real)) if w else np.complex128(1)
    return np.exp(w * np.log(z + 0j))


def _complex_sqrt(a: Node, b: Node) -> tuple[Node, Node]:
    large = ((abs(a) + a.apply("hypot", b)) * 0.5).apply("sqrt")
    small = large.equals(0).select(0.0, abs(b) / (2 * large))
    return (a < 0).select(small, large), (a < 0).select(large, small).apply("copysign", b)


def _complex_exp(a: Node, b: Node) -> tuple[Node, Node]:
    return a.apply("exp") * b.apply("cos"), a.apply("exp") * b.apply("sin")


def _complex_sin(a: Node, b: Node) -> tuple[Node, Node]:
    return a.apply("sin") * b.apply("cosh"), a.apply("cos") * b.apply("sinh")


def _complex_cos(a: Node, b: Node) -> tuple[Node, Node]:
    return a.apply("cos") * b.apply("cosh"), -a.apply("sin") * b.apply("sinh")


def _complex_tanh(a: Node, b: Node) -> tuple[Node, Node]:
    """By the addition formula, since sinh and cosh overflow where their quotient does not."""
    tanh, sin, cos = a.apply("tanh"), b.apply("sin"), b.apply("cos")
    size = cos * cos + tanh * tanh * sin * sin
    return tanh / size, sin * cos * (1 - tanh * tanh) / size


COMPLEX: dict[str, Substitute] = {
    "add": _on_parts(lambda a, b, c, d: (a + c, b + d)),
    "subtract": _on_parts(lambda a, b, c, d: (a - c, b - d)),
    "multiply": _on_parts(_complex_product),
    "divide": _on_parts(_complex_quotient),
    "negative": _on_parts(lambda a, b: (-a, -b)),
    "conjugate": _on_parts(lambda a, b: (a, -b)),
    "absolute": _on_parts(lambda a, b: (a.apply("hypot", b),)),
    "equal": _on_parts(lambda a, b, c, d: (a.equals(c) & b.equals(d),)),
    "not_equal": _on_parts(lambda a, b, c, d: (~(a.equals(c) & b.equals(d)),)),
    "log": _on_parts(lambda a, b: (a.apply("hypot", b).apply("log"), b.apply("arctan2", a))),
    "sqrt": _on_parts(_complex_sqrt),
    "exp": _on_parts(_complex_exp),
    "sin": _on_parts(_complex_sin),
    "cos": _on_parts(_complex_cos),
    "isnan": _on_parts(lambda a, b: (~(a.equals(a) & b.equals(b)),)),
    "isinf": _on_parts(lambda a, b: (abs(a).equals(math.inf) | abs(b).equals(math.inf),)),
    "isfinite": _on_parts(lambda a, b: ((abs(a) < math.inf) & (abs(b) < math.inf),)),
    "positive": lambda z: z,
    "square": lambda z: z * z,
    "reciprocal": lambda z: 1 / z,
    "power": _complex_power,
    "tan": lambda z: -1j * np.tanh(1j * z),
    "sinh": lambda z: -1j * np.sin(1j * z),
    "cosh": lambda z: np.cos(1j * z),
    "tanh": _on_parts(_complex_tanh),
}
