"""Apply a ufunc to single symbols, in the dtype that NumPy would use."""

import math
import operator
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from kst.engine.ir.graph import Node, TraceError
from kst.engine.ir.operations import ARITHMETIC
from kst.engine.tracing.branches import current_branch
from kst.engine.tracing.symbols import (
    DTYPES,
    Origin,
    Real,
    Scalar,
    dtype_of,
    imaginary_part,
    integer,
    origin_of,
    real_part,
    symbol,
    truth,
    without_minus_zero,
)
from kst.engine.tracing.ufuncs import COMPLEX, LOGICAL, ON_TRUTHS, REAL

EXACT_INTEGERS = 2.0**53
_PLAIN = {Real, float, np.float64}


class Signature(NamedTuple):
    """What NumPy computes in, and what it returns."""

    inside: np.dtype
    result: np.dtype


_REALS = Signature(Real.dtype, Real.dtype)
OperandType = np.dtype | type  # Python's `int`, `float` and `complex` adapt to the other operand


@lru_cache(1024)
def signature(ufunc: np.ufunc, *types: OperandType) -> Signature:
    """Ask NumPy. It raises TypeError where it would on numbers."""
    if ufunc.nout != 1:
        raise TraceError(f"`{ufunc.__name__}` cannot be traced")
    *inputs, result = ufunc.resolve_dtypes((*types, None))
    for dtype in [result, *(x for x in inputs if x.kind not in "iu")]:
        if dtype not in DTYPES:
            raise TraceError(f"it computes `{ufunc.__name__}` in {dtype}")
    return Signature(inputs[0], result)


def operand_type(x: Scalar) -> OperandType:
    if isinstance(x, np.generic):
        return x.dtype
    dtype = dtype_of(type(x))
    adapts = origin_of(x) is not Origin.NUMPY and dtype.kind != "b"
    return {"i": int, "f": float, "c": complex}[dtype.kind] if adapts else dtype


def apply_to_scalars(ufunc: np.ufunc, *operands: Scalar) -> Any:
    is_plain = ufunc.__name__ in ARITHMETIC and _PLAIN.issuperset(map(type, operands))
    types = _REALS if is_plain else signature(ufunc, *map(operand_type, operands))
    return apply_as(types, ufunc.__name__, *operands)


def apply_as(types: Signature, name: str, *operands: Scalar) -> Scalar:
    if name in ("add", "multiply") and _PLAIN.issuperset(map(type, operands)):
        for x, other in operands, operands[::-1]:  # most entries of a large step are zeros
            if (
                type(x) is not Real
                and x == 0
                and (name == "add" or not current_branch().graph.exact)
            ):
                return other if name == "add" else x
    kind = types.inside.kind
    if name in LOGICAL or (kind == "b" and name in ON_TRUTHS):
        return symbol(LOGICAL[ON_TRUTHS.get(name, name)](*map(truth, operands)))
    if name not in (COMPLEX if kind == "c" else REAL) or (kind in "bi" and name == "reciprocal"):
        raise TraceError(f"`{name}` of {types.inside} cannot be traced")
    if kind == "c":
        return _unless_it_overflows(name, COMPLEX[name](*operands), operands)
    nodes = list(map(real_part, operands))
    value = REAL[name](*nodes)
    if types.result.kind == "i":
        return integer(_as_integers_do(name, value, *nodes))
    return symbol(value if types.result.kind != "b" else truth(symbol(value)))


def _as_integers_do(name: str, value: Node, *operands: Node) -> Node:
    """Where integers wrap round, or are divided by zero, plain Python takes over."""
    run = current_branch()
    if name == "power":
        run.raise_if(operands[1] < 0)
        value = value.apply("rint")
    if name in ("multiply", "square", "power"):
        run.raise_if(abs(value) > EXACT_INTEGERS)
    elif name in ("floor_divide", "remainder", "fmod"):
        run.raise_if(operands[1].equals(0) | (abs(operands[0]) > EXACT_INTEGERS))
    elif name != "negative":
        return value
    return without_minus_zero(value)


def is_finite(x: Scalar) -> Node:
    return (abs(real_part(x)) < math.inf) & (abs(imaginary_part(x)) < math.inf)


def is_blown_up(result: Scalar, operands: Sequence[Scalar]) -> Node:
    """Whether finite operands gave a result that is not."""
    return reduce(operator.and_, map(is_finite, operands), ~is_finite(result))


def _unless_it_overflows(name: str, result: Scalar, operands: Sequence[Scalar]) -> Scalar:
    """Which parts are then infinite and which NaN is for NumPy to say."""
    if name in ("exp", "sin", "cos", "divide", "log") and current_branch().graph.exact:
        current_branch().raise_if(is_blown_up(result, operands))
    return result
