"""Python's own numbers and their functions, which raise where NumPy gives NaN or infinity."""

import cmath
import functools
import math
from typing import Any

import numpy as np

from kst.engine.ir.graph import TraceError
from kst.engine.tracing.arrays import TracedArray
from kst.engine.tracing.branches import current_branch
from kst.engine.tracing.scalars import apply_to_scalars, is_blown_up, is_finite
from kst.engine.tracing.symbols import (
    COMPLEX_TYPES,
    INTEGER_TYPES,
    SCALARS,
    TRUTH_TYPES,
    Complex,
    Integer,
    Origin,
    Real,
    Scalar,
    Substitute,
    cast,
    choose,
    imaginary_part,
    integer,
    origin_of,
    real_part,
    symbol,
    truth,
    with_origin,
    without_minus_zero,
)
from kst.engine.tracing.ufuncs import REAL

FEW_DIGITS = 1e3  # as a factor, which a sum may lose
DIVISIONS = np.divide, np.floor_divide, np.remainder
ON_TWO_TRUTHS = np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.multiply, np.equal, np.not_equal


def operate(ufunc: np.ufunc, *operands: Any) -> Any:
    """What one of Python's operators gives on scalars."""
    origin = min(map(origin_of, operands))
    if origin is Origin.NUMPY:
        return apply_to_scalars(ufunc, *operands)
    if all(isinstance(x, TRUTH_TYPES) for x in operands) and ufunc not in ON_TWO_TRUTHS:
        raise TraceError("its arithmetic on booleans differs between NumPy and Python")
    if ufunc is np.power and isinstance(operands[1], int) and operands[1] < 0:
        operands = operands[0], float(operands[1])
    if origin is Origin.PYTHON and _cannot_wrap_round(ufunc, operands):
        product = real_part(apply_to_scalars(ufunc, *map(_real, operands)))
        return _python(integer(without_minus_zero(product.apply("rint"))))
    result = apply_to_scalars(ufunc, *operands)
    if ufunc in DIVISIONS:
        current_branch().raise_if(~truth(operands[1]))
    elif ufunc is np.power:
        current_branch().raise_if(is_blown_up(result, operands))
    return with_origin(result, origin)


def _cannot_wrap_round(ufunc: np.ufunc, operands: tuple[Scalar, ...]) -> bool:
    """Python's integers have no limit."""
    is_product = ufunc is np.multiply or (ufunc is np.power and isinstance(operands[1], int))
    return is_product and all(isinstance(x, INTEGER_TYPES) for x in operands)


def _scalar(x: Any) -> Any:
    x = x[()] if isinstance(x, TracedArray) and not x.shape else x
    if not isinstance(x, SCALARS):
        raise TraceError("it converts an array to a number")
    return x


def _real(x: object) -> Any:
    if isinstance(x := _scalar(x), COMPLEX_TYPES):
        raise TraceError("it converts a complex value to a real number")
    return cast(x, Real.dtype)


def _python(x: Scalar) -> Any:
    return with_origin(x, Origin.PYTHON)


def _whole(rounding: Substitute) -> Substitute:
    return lambda x: _python(cast(rounding(_real(x)), Integer.dtype))


def _from_math(name: str, is_partial: bool) -> Substitute:
    def rule(*args: object) -> Any:
        x, *others = map(_real, args)
        is_own = not hasattr(np, name)
        result = symbol(REAL[name](real_part(x))) if is_own else getattr(np, name)(x, *others)
        if is_partial:
            current_branch().raise_if(~is_finite(result))
        return _python(result)

    return rule


def _from_cmath(ufunc: np.ufunc) -> Substitute:
    return lambda z: _python(ufunc(cast(_scalar(z), Complex.dtype)))


def _complex(real: object, imag: object = None) -> Any:
    z = cast(_scalar(real), Complex.dtype)
    if imag is None:
        return _python(z)
    return _python(symbol(real_part(z), imaginary_part(z) + real_part(_real(imag))))


def _extreme(ufunc: np.ufunc) -> Substitute:
    """Python's max or min, which passes over a NaN unless it comes first."""

    def pair(a: Any, b: Any) -> Scalar:
        if isinstance(a, TRUTH_TYPES) or isinstance(b, TRUTH_TYPES):  # the type is in question
            return b if (b > a if ufunc is np.maximum else b < a) else a
        origins = {origin_of(a), origin_of(b)}
        result = choose(truth(np.isnan(_real(b))), _scalar(a), ufunc(a, b))
        return with_origin(result, origins.pop() if len(origins) == 1 else Origin.EITHER)

    return lambda *args: functools.reduce(pair, args if len(args) > 1 else args[0])


def _exact_sum(terms: list[Scalar]) -> Any:
    """`math.fsum`, by Knuth's two-sum. Python decides where even that may lose digits."""
    total = lost = size = real_part(0.0)
    for term in (real_part(_real(x)) for x in terms):
        before, total = total, total + term
        taken = total - before
        error = (before - (total - taken)) + (term - taken)
        lost, size = lost + error, size + error.apply("absolute")
    total = total + lost
    current_branch().raise_if(~(size <= FEW_DIGITS * total.apply("absolute")))
    return _python(symbol(total))


_PARTIAL_MATH = {name: name for name in """sqrt exp expm1 exp2 log1p log2 log10 sinh cosh
    fmod""".split()} | {"pow": "power"} | {
    f"a{name}": f"arc{name}" for name in ["sin", "cos", "cosh", "tanh"]}  # fmt: skip
_TOTAL_MATH = {name: name for name in """sin cos tan tanh fabs copysign hypot erf erfc cbrt radians
    degrees isnan isinf isfinite""".split()} | {
    f"a{name}": f"arc{name}" for name in ["tan", "tan2", "sinh"]}  # fmt: skip
_log = _from_math("log", is_partial=True)

ON_SYMBOLS: dict[object, Substitute] = {
    float: lambda x: _python(_real(x)),
    complex: _complex,
    **dict.fromkeys([int, math.trunc], _whole(np.positive)),
    round: _whole(np.rint),
    math.floor: _whole(np.floor),
    math.ceil: _whole(np.ceil),
    divmod: lambda a, b: (a // b, a % b),
    max: _extreme(np.maximum),
    min: _extreme(np.minimum),
    math.fsum: _exact_sum,
    math.lgamma: _from_math("gammaln", is_partial=True),
    math.log: lambda x, base=None: _log(x) if base is None else _log(x) / _log(base),
    **{getattr(math, name): _from_math(op, is_partial=True) for name, op in _PARTIAL_MATH.items()},
    **{getattr(math, name): _from_math(op, is_partial=False) for name, op in _TOTAL_MATH.items()},
    **{getattr(cmath, f.__name__): _from_cmath(f) for f in [np.exp, np.sin, np.cos, np.sqrt]},
}
