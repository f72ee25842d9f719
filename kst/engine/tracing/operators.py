"""Give symbols and traced arrays Python's operators and NumPy's methods.

The operators need the rules, and the rules need the classes, so they are joined here, last.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from kst.engine.ir.graph import TraceError
from kst.engine.tracing import functions, indexing
from kst.engine.tracing.arrays import Traced, TracedArray, concrete, wrap
from kst.engine.tracing.library import apply_ufunc, call_pure
from kst.engine.tracing.python_numbers import operate
from kst.engine.tracing.symbols import SCALARS, Scalar, Substitute, Symbol, with_origin

BINARY_OPERATORS = {
    "add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power",
    "floordiv": "floor_divide", "mod": "remainder", "and": "bitwise_and", "or": "bitwise_or",
    "xor": "bitwise_xor",
}  # fmt: skip
OTHER_OPERATORS = {
    "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal",
    "ne": "not_equal", "neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert",
}  # fmt: skip
VIEW_METHODS = {"reshape", "ravel", "flatten", "transpose", "squeeze", "swapaxes", "diagonal",
                "repeat", "copy"}  # fmt: skip
FUNCTION_METHODS = {"sum", "mean", "prod", "dot", "min", "max", "clip", "cumsum", "cumprod",
                    "trace", "any", "all", "conj", "conjugate", "round", "std", "var", "take",
                    "argmax", "argmin", "argsort", "nonzero", "searchsorted"}  # fmt: skip


def _operator(name: str, reflected: bool = False) -> Callable[..., Traced]:
    ufunc = getattr(np, name)

    def method(self: Symbol, *other: Scalar) -> Traced:
        operands = (*other, self) if reflected else (self, *other)
        if not other or isinstance(other[0], SCALARS):
            return operate(ufunc, *operands)
        if getattr(type(other[0]), "__array_ufunc__", True) is None:
            return NotImplemented
        if isinstance(other[0], list | tuple) and (self.origin or self.dtype.kind != "f"):
            raise TraceError("it combines a number with a list")
        return apply_ufunc(ufunc, "__call__", *operands)

    return method


def _power(array: TracedArray, exponent: object) -> Traced:
    if array.dtype == bool:  # NumPy's shortcut for a square makes int8 of it
        raise TraceError("it raises an array of booleans to a power")
    return apply_ufunc(np.power, "__call__", array, exponent)


def _view_method(array: TracedArray, name: str, *args: object, **options: object) -> Traced:
    if {"K", "A"} & {x for x in (*args, *options.values()) if isinstance(x, str)}:
        raise TraceError("it depends on how an array lies in memory")
    cells = getattr(array.cells, name)(*concrete(args), **options)
    is_new_copy = cells.flags.writeable and cells is not array.cells and type(array) is TracedArray
    return wrap(cells) if is_new_copy else array.over(cells)


def _array_method(array: TracedArray, name: str) -> Callable[..., Traced]:
    if name in VIEW_METHODS:
        return partial(_view_method, array, name)
    if name in FUNCTION_METHODS:
        if name.startswith("conj") and array.dtype.kind != "c":
            return lambda: array
        return partial(call_pure, getattr(np, name), array)
    if hasattr(np.ndarray, name) and not name.startswith("__"):
        raise TraceError(f"an array's `{name}` cannot be traced")
    raise AttributeError(name)


def _scalar_attribute(scalar: Symbol, name: str) -> object:
    """A NumPy scalar has the attributes of an array without axes."""
    if name.startswith("__"):
        raise AttributeError(name)
    found = getattr(TracedArray(np.array(scalar, dtype=object)), name)
    if name == "astype":
        return lambda dtype: found(dtype)[()]
    if isinstance(found, TracedArray):
        found = found[()]
    return with_origin(found, scalar.origin)


def _array_ufunc(
    _: object, ufunc: np.ufunc, method: str, *inputs: object, **options: object
) -> Traced:
    return apply_ufunc(ufunc, method, *inputs, **options)


def _array_function(
    _: object,
    function: Substitute,
    types: object,
    args: tuple[object, ...],
    options: dict[str, object],
) -> Traced:
    return call_pure(function, *args, **options)


_MEMBERS: dict[type, dict[str, object]] = {
    TracedArray: {
        "__getattr__": _array_method,
        "__getitem__": indexing.get_item,
        "__setitem__": indexing.set_item,
        "__array_ufunc__": _array_ufunc,
        "__array_function__": _array_function,
        "__pow__": _power,
        "fill": lambda array, value: indexing.set_item(array, ..., value),
        "real": property(functions.real),
        "imag": property(functions.imag),
    },
    Symbol: {
        "__getattr__": _scalar_attribute,
        "__array_ufunc__": _array_ufunc,
        **{f"__{op}__": _operator(f) for op, f in (BINARY_OPERATORS | OTHER_OPERATORS).items()},
        **{f"__r{op}__": _operator(f, reflected=True) for op, f in BINARY_OPERATORS.items()},
    },
}
for _class, _members in _MEMBERS.items():
    for _name, _member in _members.items():
        setattr(_class, _name, _member)
