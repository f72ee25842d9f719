"""Symbols stand for NumPy scalars while a function is traced. `operators` gives them arithmetic."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Sequence
from enum import IntEnum
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np

from kst.engine.ir.graph import Node, TraceError
from kst.engine.tracing.branches import current_branch

Substitute = Callable[
    ..., Any
]  # stands in for a function of NumPy's, whatever that takes and returns


class Origin(IntEnum):
    """Whose number it is. Python's own raise, or turn complex, where NumPy's give NaN."""

    NUMPY = 0
    EITHER = 1  # as the larger of a NumPy number and a Python one is
    PYTHON = 2


class Symbol:
    """A number that is known only when the compiled code runs.

    Inside the tracer, one whose nodes have a shape stands for all elements of a large array.
    """

    __slots__ = ("origin", "parts")
    __hash__ = None  # type: ignore[assignment]  # a symbol in a set would silently match nothing
    dtype: np.dtype
    shape, ndim, size = (), 0, 1

    def __init__(self, *parts: Node, origin: Origin = Origin.NUMPY):
        self.parts, self.origin = parts, origin

    def __bool__(self) -> bool:
        return current_branch().decide(truth(self))

    def _refuse(self, *args: object) -> NoReturn:
        raise TraceError("it needs the actual value of the state, the time or a parameter")

    __float__ = __int__ = __complex__ = __index__ = __format__ = __repr__ = _refuse


class Real(Symbol):
    __slots__ = ()
    dtype = np.dtype(float)


class Complex(Symbol):
    __slots__ = ()
    dtype = np.dtype(complex)


class Integer(Symbol):
    """Its node is real, and holds a whole number."""

    __slots__ = ()
    dtype = np.dtype(np.int64)


class Truth(Symbol):
    __slots__ = ()
    dtype = np.dtype(bool)


Scalar = Symbol | complex | np.number | np.bool_

SCALARS = (Symbol, float, int, numbers.Number, np.bool_)
COMPLEX_TYPES = (Complex, complex, np.complexfloating)
INTEGER_TYPES = (Integer, int, np.integer)
TRUTH_TYPES = (Truth, bool, np.bool_)
DTYPES = Truth.dtype, Integer.dtype, Real.dtype, Complex.dtype  # each holds those before it


def symbol(real: Node, imaginary: Node | None = None) -> Any:
    """The stand-in for a number, which passes for one. It is a NumPy number if it is constant."""
    if imaginary is not None:
        if real.op == imaginary.op == "constant":
            return np.complex128(real.value, imaginary.value)
        return Complex(real, imaginary)
    if real.kind == "bool":
        return np.bool_(real.value) if real.op == "constant" else Truth(real)
    return np.float64(real.value) if real.op == "constant" else Real(real)


def integer(whole: Node) -> Any:
    return np.int64(whole.value) if whole.op == "constant" else Integer(whole)


def real_part(x: Scalar) -> Node:
    if not isinstance(x, Symbol):
        return current_branch().graph.constant(float(x.real))
    return x.parts[0].apply("to_real") if isinstance(x, Truth) else x.parts[0]


def imaginary_part(x: Scalar) -> Node:
    if isinstance(x, Complex):
        return x.parts[1]
    return current_branch().graph.constant(0 if isinstance(x, Symbol) else float(x.imag))


def truth(x: Scalar) -> Node:
    if isinstance(x, Truth):
        return x.parts[0]
    return ~(real_part(x).equals(0) & imaginary_part(x).equals(0))


def parts_of(x: Scalar, dtype: np.dtype) -> list[Node]:
    """The real nodes of a number that fits the dtype."""
    return [real_part(x), imaginary_part(x)] if dtype.kind == "c" else [real_part(x)]


def from_parts(parts: Sequence[Node], dtype: np.dtype) -> Any:
    if dtype.kind == "b":
        return symbol(parts[0] > 0)
    return integer(*parts) if dtype.kind == "i" else symbol(*parts)


def rearranged(x: Scalar, move: Callable[[Node], Node]) -> Any:
    """The elements of a large array, moved about."""
    if not isinstance(x, Symbol):
        return x
    return (integer if isinstance(x, Integer) else symbol)(*map(move, x.parts))


def _dtype_of(kind: type) -> np.dtype:
    if not issubclass(kind, SCALARS):
        raise TraceError("it makes an array of things that are not numbers")
    if issubclass(kind, TRUTH_TYPES):
        return Truth.dtype
    if issubclass(kind, INTEGER_TYPES):
        return Integer.dtype
    return Complex.dtype if issubclass(kind, COMPLEX_TYPES) else Real.dtype


dtype_of: Callable[[type], np.dtype] = lru_cache(64)(_dtype_of)  # of `DTYPES`, for a type of scalar


def widest(dtypes: Iterable[np.dtype]) -> np.dtype:
    return max(dtypes, key=DTYPES.index, default=Real.dtype)


def without_minus_zero(x: Node) -> Node:
    return x.equals(0).select(0.0, x)


def cast(x: Scalar, dtype: np.dtype) -> Any:
    """Convert as NumPy's `astype` does."""
    found = dtype_of(type(x))
    if dtype not in DTYPES or (found.kind == "c" and dtype.kind in "if"):
        raise TraceError(f"it converts {found} to {dtype}")
    if not isinstance(x, Symbol):
        return np.array(x).astype(dtype)[()] if found.kind == "f" != dtype.kind else dtype.type(x)
    if dtype.kind == "b":
        return symbol(truth(x))
    if dtype.kind == "i" and found.kind == "f":
        current_branch().raise_if(~(abs(real_part(x)) < 2.0**63))
        return integer(without_minus_zero(real_part(x).apply("trunc")))
    return from_parts(parts_of(x, dtype), dtype)


def choose(condition: Node, a: Scalar, b: Scalar) -> Scalar:
    """`a if condition else b`, without a branch."""
    dtype = widest([dtype_of(type(a)), dtype_of(type(b))])
    if dtype.kind == "b":
        return symbol(condition.select(truth(a), truth(b)))
    return from_parts(list(map(condition.select, parts_of(a, dtype), parts_of(b, dtype))), dtype)


def origin_of(x: object) -> Origin:
    if isinstance(x, Symbol):
        return x.origin
    return Origin.NUMPY if isinstance(x, np.generic) else Origin.PYTHON


def with_origin(x: Any, origin: Origin) -> Any:
    """Python's own booleans have an identity and count as integers, so a trace branches on them."""
    if not isinstance(x, Symbol):
        return x.item() if origin is Origin.PYTHON and isinstance(x, np.generic) else x
    if origin is Origin.PYTHON and isinstance(x, Truth):
        return bool(x)
    return x if x.origin is origin else type(x)(*x.parts, origin=origin)
