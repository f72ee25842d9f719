"""Symbols stand for NumPy scalars while a function is traced."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from kst.engine.graph import Node, TraceError
from kst.engine.tracing.branches import current_run

BINARY_OPERATORS = {
    "add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power",
    "floordiv": "floor_divide", "mod": "remainder", "and": "bitwise_and", "or": "bitwise_or",
    "xor": "bitwise_xor",
}  # fmt: skip
OTHER_OPERATORS = {
    "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal",
    "ne": "not_equal", "neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert",
}  # fmt: skip

Rule = Callable[..., Any]


class Symbol:
    """A number that is known only when the compiled code runs."""

    __slots__ = ("parts",)
    __hash__ = None  # type: ignore[assignment]  # a symbol in a set would silently match nothing
    example: Any
    shape, ndim, size = (), 0, 1

    def __init__(self, *parts: Node):
        self.parts = parts

    def __bool__(self) -> bool:
        return current_run().decide(truth(self))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        from kst.engine.tracing.arrays import apply_ufunc

        return apply_ufunc(ufunc, method, *inputs, **options)

    def __getattr__(self, name: str) -> Any:
        from kst.engine.tracing.arrays import Array

        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(Array(np.array(self, dtype=object)), name)

    def _refuse(self, *args: Any) -> NoReturn:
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


SCALARS = (Symbol, float, int, numbers.Number, np.bool_)
COMPLEX_TYPES = (Complex, complex, np.complexfloating)
TRUTH_TYPES = (Truth, bool, np.bool_)


def symbol(real: Node, imaginary: Node | None = None) -> Any:
    """The scalar for some nodes: a NumPy number if they are constants."""
    if imaginary is not None:
        if real.op == imaginary.op == "constant":
            return np.complex128(real.value, imaginary.value)
        return Complex(real, imaginary)
    if real.kind == "bool":
        return np.bool_(real.value) if real.op == "constant" else Truth(real)
    return np.float64(real.value) if real.op == "constant" else Real(real)


def real_part(x: Any) -> Node:
    if not isinstance(x, Symbol):
        return current_run().graph.constant(x.real)
    return x.parts[0].apply("to_real") if isinstance(x, Truth) else x.parts[0]


def imaginary_part(x: Any) -> Node:
    if isinstance(x, Complex):
        return x.parts[1]
    return current_run().graph.constant(0 if isinstance(x, Symbol) else x.imag)


def truth(x: Any) -> Node:
    if isinstance(x, Truth):
        return x.parts[0]
    return ~(real_part(x).equals(0) & imaginary_part(x).equals(0))


def choose(condition: Node, a: Any, b: Any) -> Any:
    """`a if condition else b`, without a branch."""
    if isinstance(a, TRUTH_TYPES) and isinstance(b, TRUTH_TYPES):
        return symbol(condition.select(truth(a), truth(b)))
    is_complex = isinstance(a, COMPLEX_TYPES) or isinstance(b, COMPLEX_TYPES)
    parts = [real_part, imaginary_part][: 1 + is_complex]
    return symbol(*(condition.select(part(a), part(b)) for part in parts))


def _operator(name: str, reflected: bool = False) -> Rule:
    def operate(self: Symbol, *other: Any) -> Any:
        from kst.engine.tracing.ufuncs import apply_to_scalars

        operands = (*other, self) if reflected else (self, *other)
        if not other or isinstance(other[0], SCALARS):
            return apply_to_scalars(name, *operands)
        return self.__array_ufunc__(getattr(np, name), "__call__", *operands)

    return operate


for _method, _name in (BINARY_OPERATORS | OTHER_OPERATORS).items():
    setattr(Symbol, f"__{_method}__", _operator(_name))
for _method, _name in BINARY_OPERATORS.items():
    setattr(Symbol, f"__r{_method}__", _operator(_name, reflected=True))
