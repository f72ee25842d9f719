"""Elementary functions from arithmetic alone, since LLVM would call them one lane at a time.

Each is within 4 ulp of NumPy. They assume `Graph.exactly()`: the order of operations matters.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

from kst.engine.ir.graph import Node
from kst.engine.ir.operations import OPERATIONS

ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, which is left in the low bits
LOG_2 = (0.6931471805599453, 2.3190468138462996e-17)  # a constant is the sum of its parts
PI = (3.141592653589793, 1.2246467991473532e-16, -2.9947698097183397e-33)
SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
MANTISSA = 2**52 - 1

# Chebyshev fits: of (exp(x) - 1 - x)/x**2, and in z = x**2 of (sin(x)/x - 1)/z and
# (2 artanh(x)/x - 2)/z.
EXPONENTIAL = (
    0.5000000000000001, 0.16666666666666669, 0.04166666666662413, 0.008333333333330062,
    0.0013888888917213717, 0.00019841269863053618, 2.4801521295954376e-05, 2.7557268459997064e-06,
    2.7620088445409746e-07, 2.510038549551032e-08,
)  # fmt: skip
SINE = (
    -0.16666666666666666, 0.008333333333333316, -0.00019841269841254971, 2.755731921916275e-06,
    -2.5052107616935044e-08, 1.605897730850011e-10, -7.643970170240761e-13, 2.7314431889670642e-15,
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


def _in_two_chains(x: Node, coefficients: Sequence[float]) -> Node:
    """Horner's scheme for the even terms and the odd, which takes fewer products than Estrin's."""

    def horner(own: Sequence[float]) -> Node:
        *lower, last = map(x.graph.constant, own)
        return reduce(lambda total, c: fma(total, x * x, c), reversed(lower), last)

    return fma(horner(coefficients[1::2]), x, horner(coefficients[::2]))


def _less(x: Node, multiple: Node, unit: Sequence[float]) -> Node:
    """``x - multiple * unit``, which may nearly cancel."""
    return reduce(lambda rest, part: fma(multiple, -part, rest), unit, x)


def _clamp(x: Node, low: float, high: float) -> Node:
    """Each half is one instruction, and keeps a NaN."""
    x = (x > high).select(high, x)
    return (x < low).select(low, x)


def _maximum(a: Node, b: Node) -> Node:
    """A tie goes to `b`, and a NaN in either wins."""
    if b.op == "constant" and not math.isnan(b.value):
        return (a <= b).select(b, a)
    return a.equals(a).select((a > b).select(a, b), a)


def _minimum(a: Node, b: Node) -> Node:
    if b.op == "constant" and not math.isnan(b.value):
        return (a >= b).select(b, a)
    return a.equals(a).select((a < b).select(a, b), a)


def _in_powers_of_two(x: Node, bias: int, correction: Node | float = 0.0) -> tuple[Node, Node]:
    """Split exp(x) as 2**k (1 + rest). Returns bits that end in k + bias, and the rest."""
    rounded = fma(x, 1 / LOG_2[0], ROUNDER + bias)
    r = _less(x, rounded - (ROUNDER + bias), LOG_2) + correction
    return rounded.apply("to_bits"), fma(r * r, _in_two_chains(r, EXPONENTIAL), r)


def _power_of_two(biased: Node) -> Node:
    return (biased << 52).apply("from_bits")


def exp(x: Node, correction: Node | float = 0.0) -> Node:
    """Two half scalings reach the subnormal numbers, and infinity."""
    biased, rest = _in_powers_of_two(_clamp(x, -760.0, 760.0), 2 * 1023, correction)
    half = _power_of_two(biased >> 1)
    return fma(rest, half, half) * _power_of_two(biased - (biased >> 1))


def _expm1(x: Node) -> Node:
    """Half of it first, which reaches the largest number."""
    biased, rest = _in_powers_of_two(_clamp(x, -700.0, 710.0), 1023 - 1)
    half = _power_of_two(biased)
    return 2 * fma(rest, half, half - 0.5)


def expm1(x: Node) -> Node:
    return _expm1(x).apply("copysign", x)


def sinh(x: Node) -> Node:
    grown = _expm1(abs(x))
    value = (0.5 * (grown + grown / (grown + 1))).apply("copysign", x)
    return _unless(abs(x) > 700, "sinh", [x], value)


def cosh(x: Node) -> Node:
    grown = _expm1(abs(x)) + 1
    return _unless(abs(x) > 700, "cosh", [x], fma(grown, 0.5, 0.5 / grown))


def tanh(x: Node) -> Node:
    grown = _expm1(_minimum(2 * abs(x), x.graph.constant(700)))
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


def _sine(r: Node, half_turns: Node) -> Node:
    """Of |r| <= pi/2, plus a whole number of half turns, to which `ROUNDER` has been added."""
    sine = _clamp(fma(r * (r * r), _in_two_chains(r * r, SINE), r), -1.0, 1.0)
    return (sine.apply("to_bits") ^ (half_turns.apply("to_bits") << 63)).apply("from_bits")


def _sin(x: Node) -> Node:
    half_turns = fma(x, 1 / PI[0], ROUNDER)
    return _sine(_less(x, half_turns - ROUNDER, PI), half_turns)


def _cos(x: Node) -> Node:
    half_turns = fma(abs(x), 1 / PI[0], 0.5) + ROUNDER
    return _sine(_less(abs(x), half_turns - ROUNDER - 0.5, PI), half_turns)


def sin(x: Node) -> Node:
    return _unless(abs(x) > 1e9, "sin", [x], _sin(x))


def cos(x: Node) -> Node:
    return _unless(abs(x) > 1e9, "cos", [x], _cos(x))


def tan(x: Node) -> Node:
    return _unless(abs(x) > 1e9, "tan", [x], _sin(x) / _cos(x))


def _unless(rare: Node, name: str, args: list[Node], value: Node) -> Node:
    """`value`, but for the lanes where `rare` holds, which call the C library."""
    return rare.apply("unlikely").select(_library(name)(*args), value)


def _library(name: str) -> Callable[..., Node]:
    return lambda *args: args[0].graph.node("library", args, name, "real")


EXPANSIONS: dict[str, Callable[..., Node]] = {
    "exp": exp, "expm1": expm1, "sinh": sinh, "cosh": cosh, "tanh": tanh, "power": power,
    "log": log, "log1p": log1p, "sin": sin, "cos": cos, "tan": tan, "arcsinh": arcsinh,
    "maximum": _maximum, "minimum": _minimum,
    **{op: _library(x.code.name) for op, x in OPERATIONS.items() if x.code.how == "library"},
}  # fmt: skip
