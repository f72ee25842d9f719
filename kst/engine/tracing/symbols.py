"""Symbols stand for NumPy scalars while a function is traced. `operators` gives them arithmetic."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from kst.engine.graph import Node, TraceError
from kst.engine.tracing.branches import current_run

Rule = Callable[..., Any]  # stands in for a function of NumPy's, whatever that takes and returns


class Symbol:
    """A number that is known only when the compiled code runs."""

    __slots__ = ("parts",)
    __hash__ = None  # type: ignore[assignment]  # a symbol in a set would silently match nothing
    example: np.generic
    shape, ndim, size = (), 0, 1

    def __init__(self, *parts: Node):
        self.parts = parts

    def __bool__(self) -> bool:
        return current_run().decide(truth(self))

    def _refuse(self, *args: object) -> NoReturn:
        raise TraceError("it needs the actual value of the state, the time or a parameter")

    __float__ = __int__ = __complex__ = __index__ = __format__ = __repr__ = _refuse


class Real(Symbol):
    __slots__ = ()
    example = np.float64(0)


class Complex(Symbol):
    __slots__ = ()
    example = np.complex128(0)


class Truth(Symbol):
    __slots__ = ()
    example = np.False_


Scalar = Symbol | complex | np.number | np.bool_

SCALARS = (Symbol, float, int, numbers.Number, np.bool_)
COMPLEX_TYPES = (Complex, complex, np.complexfloating)
TRUTH_TYPES = (Truth, bool, np.bool_)


def symbol(real: Node, imaginary: Node | None = None) -> Any:
    """The stand-in for a number, which passes for one. It is a NumPy number if it is constant."""
    if imaginary is not None:
        if real.op == imaginary.op == "constant":
            return np.complex128(real.value, imaginary.value)
        return Complex(real, imaginary)
    if real.kind == "bool":
        return np.bool_(real.value) if real.op == "constant" else Truth(real)
    return np.float64(real.value) if real.op == "constant" else Real(real)


def real_part(x: Scalar) -> Node:
    if not isinstance(x, Symbol):
        return current_run().graph.constant(float(x.real))
    return x.parts[0].apply("to_real") if isinstance(x, Truth) else x.parts[0]


def imaginary_part(x: Scalar) -> Node:
    if isinstance(x, Complex):
        return x.parts[1]
    return current_run().graph.constant(0 if isinstance(x, Symbol) else float(x.imag))


def truth(x: Scalar) -> Node:
    if isinstance(x, Truth):
        return x.parts[0]
    return ~(real_part(x).equals(0) & imaginary_part(x).equals(0))


def choose(condition: Node, a: Scalar, b: Scalar) -> Scalar:
    """`a if condition else b`, without a branch."""
    if isinstance(a, TRUTH_TYPES) and isinstance(b, TRUTH_TYPES):
        return symbol(condition.select(truth(a), truth(b)))
    is_complex = isinstance(a, COMPLEX_TYPES) or isinstance(b, COMPLEX_TYPES)
    parts = [real_part, imaginary_part][: 1 + is_complex]
    return symbol(*(condition.select(part(a), part(b)) for part in parts))
