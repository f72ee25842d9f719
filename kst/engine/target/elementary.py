"""Elementary functions from arithmetic alone, since LLVM would call them one lane at a time.

Each is within 4 ulp of NumPy. They assume `Graph.exactly()`: the order of operations matters.
"""

import math
from collections.abc import Callable, Sequence

from kst.engine.ir.graph import Node
from kst.engine.ir.operations import OPERATIONS

ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, which is left in the low bits
LOG_2 = (0.6931471805599453, 2.3190468138462996e-17)  # a constant is the sum of its parts
HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
MANTISSA = 2**52 - 1

# Chebyshev fits, in z = x**2, of (sin(x)/x - 1)/z, (cos(x) - 1)/z and (2 artanh(x)/x - 2)/z.
SINE = (
    -0.16666666666666666, 0.008333333333330948, -0.00019841269836756774, 2.7557316101617874e-06,
    -2.5051131650235178e-08, 1.5918115263265747e-10,
)  # fmt: skip
COSINE = (
    -0.5, 0.04166666666666664, -0.001388888888888077, 2.4801587293690305e-05,
    -2.755731556524682e-07, 2.087588656448267e-09, -1.136798842329482e-11,
)  # fmt: skip
ARTANH = (
    0.666666666666667, 0.39999999999899444, 0.2857142862600327, 0.22222211130259875,
    0.18182889455675105, 0.1533171061820642, 0.14616585424934123,
)  # fmt: skip


def fma(a: Node, b: Node | float, c: Node | float) -> Node:
    return a.apply("fma", b, c)


def polynomial(x: Node, coefficients: Sequence[Node | float]) -> Node:
    """Estrin's scheme, whose chain of dependent operations is shorter than Horner's."""
    terms = [x.graph.as_node(c) for c in coefficients]
    while len(terms) > 1:
        pairs = [fma(x, high, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _reduce(x: Node, unit: Sequence[float]) -> tuple[Node, Node]:
    """Split x = k * unit + rest. Returns k + ROUNDER and the rest."""
    rounded = fma(x, 1 / unit[0], ROUNDER)
    for part in unit:
        x = fma(rounded - ROUNDER, -part, x)
    return rounded, x


def _power_of_two(rounded: Node) -> Node:
    return ((rounded.apply("to_bits") + 1023) << 52).apply("from_bits")


def _clamp(x: Node, bound: float) -> Node:
    return (x > bound).select(bound, (x < -bound).select(-bound, x))


def _expm1_near_zero(r: Node) -> Node:
    return fma(r * r, polynomial(r, [1 / math.factorial(k) for k in range(2, 14)]), r)


def exp(x: Node, correction: Node | float = 0.0) -> Node:
    rounded, r = _reduce(_clamp(x, 760.0), LOG_2)
    # Two half scalings reach the subnormal numbers, and infinity.
    half = fma(rounded - ROUNDER, 0.5, ROUNDER)
    other_half = rounded - half + ROUNDER
    return (_expm1_near_zero(r + correction) + 1) * _power_of_two(half) * _power_of_two(other_half)


def _expm1_below_overflow(x: Node) -> Node:
    rounded, r = _reduce(_clamp(x, 700.0), LOG_2)
    scale = _power_of_two(rounded)
    return fma(_expm1_near_zero(r), scale, scale - 1)


def expm1(x: Node) -> Node:
    return _unless(x > 700, "expm1", [x], _expm1_below_overflow(x).apply("copysign", x))


def sinh(x: Node) -> Node:
    grown = _expm1_below_overflow(abs(x))
    value = (0.5 * (grown + grown / (grown + 1))).apply("copysign", x)
    return _unless(abs(x) > 700, "sinh", [x], value)


def cosh(x: Node) -> Node:
    grown = _expm1_below_overflow(abs(x)) + 1
    return _unless(abs(x) > 700, "cosh", [x], fma(grown, 0.5, 0.5 / grown))


def tanh(x: Node) -> Node:
    grown = _expm1_below_overflow(2 * abs(x))
    return (grown / (grown + 2)).apply("copysign", x)


def _split_exponent(x: Node) -> tuple[Node, Node]:
    """Split a positive normal number as 2**k (1 + f), with 1 + f between sqrt(1/2) and sqrt(2)."""
    shifted = x.apply("to_bits") + ((1023 << 52) - SQRT_HALF_BITS)
    k = ((shifted >> 52) | (1075 << 52)).apply("from_bits") - (2.0**52 + 1023)
    return k, ((shifted & MANTISSA) + SQRT_HALF_BITS).apply("from_bits") - 1


def log_of_normal(x: Node) -> Node:
    """The logarithm, for x that is positive, finite and not subnormal."""
    k, f = _split_exponent(x)
    s = f / (2 + f)  # log(1 + f) = 2 artanh(s)
    series = polynomial(s * s, ARTANH)
    return fma(k, LOG_2[0], fma(s, fma(s * s, series, -f), f))


def _is_normal(x: Node) -> Node:
    return (x >= 2.0**-1022) & (x < math.inf)


def log(x: Node) -> Node:
    return _unless(~_is_normal(x), "log", [x], log_of_normal(x))


def _log1p_of_normal(x: Node) -> Node:
    u = 1 + x
    return log_of_normal(u) + (x - (u - 1)) / u


def log1p(x: Node) -> Node:
    return _unless(~_is_normal(1 + x), "log1p", [x], _log1p_of_normal(x).apply("copysign", x))


def arcsinh(x: Node) -> Node:
    excess = abs(x) + x * x / (1 + fma(x, x, 1.0).apply("sqrt"))
    return _unless(~(abs(x) < 1e150), "asinh", [x], _log1p_of_normal(excess).apply("copysign", x))


def power(x: Node, y: Node) -> Node:
    """exp(y log x), with the logarithm carried in two numbers, since y magnifies its error."""
    k, f = _split_exponent(x)
    denominator = 2 + f
    s = f / denominator
    s_low = fma(-s, f - (denominator - 2), fma(-s, denominator, f)) / denominator
    series = s * s * s * polynomial(s * s, [2 / n for n in range(3, 24, 2)])
    whole = k * LOG_2[0]
    head = whole + 2 * s
    low = (whole - head) + 2 * s + fma(k, LOG_2[1], fma(k, LOG_2[0], -whole))
    low = low + fma(2 * s_low, fma(s, s, 1.0), series)
    high = head + low
    low = (head - high) + low
    product = y * high
    value = exp(product, fma(y, low, fma(y, high, -product)))
    return _unless(~(_is_normal(x) & (abs(y) < 64) & (abs(product) < 700)), "pow", [x, y], value)


def sin_cos_near_zero(r: Node) -> tuple[Node, Node]:
    """Sine and cosine for |r| <= pi/4."""
    z = r * r
    return fma(r * z, polynomial(z, SINE), r), fma(z, polynomial(z, COSINE), 1.0)


def _sine(x: Node, quarter_turns: int) -> Node:
    rounded, r = _reduce(x, HALF_PI)
    sine, cosine = sin_cos_near_zero(r)
    quadrant = rounded.apply("to_bits") + quarter_turns
    magnitude = (quadrant & 1).equals(0).select(sine, cosine)
    return (magnitude.apply("to_bits") ^ ((quadrant & 2) << 62)).apply("from_bits")


def sin(x: Node) -> Node:
    return _unless(abs(x) > 1e9, "sin", [x], _sine(x, 0))


def cos(x: Node) -> Node:
    return _unless(abs(x) > 1e9, "cos", [x], _sine(x, 1))


def tan(x: Node) -> Node:
    return _unless(abs(x) > 1e9, "tan", [x], _sine(x, 0) / _sine(x, 1))


def _unless(rare: Node, name: str, args: list[Node], value: Node) -> Node:
    """`value`, but for the lanes where `rare` holds, which call the C library."""
    return value.graph.node("library", (rare, value, *args), name, "real")


def _library(name: str) -> Callable[..., Node]:
    return lambda *args: _unless(args[0].graph.true, name, list(args), args[0])


EXPANSIONS: dict[str, Callable[..., Node]] = {
    "exp": exp, "expm1": expm1, "sinh": sinh, "cosh": cosh, "tanh": tanh, "power": power,
    "log": log, "log1p": log1p, "sin": sin, "cos": cos, "tan": tan, "arcsinh": arcsinh,
    "maximum": lambda a, b: ((a > b) | ~a.equals(a)).select(a, b),
    "minimum": lambda a, b: ((a < b) | ~a.equals(a)).select(a, b),
    **{op: _library(x.code.name) for op, x in OPERATIONS.items() if x.code.how == "library"},
}  # fmt: skip
