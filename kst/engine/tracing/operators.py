"""Give symbols and traced arrays Python's operators and NumPy's methods.

The operators need the rules, and the rules need the classes, so they are joined here, last.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from kst.engine.graph import TraceError
from kst.engine.tracing.arrays import Traced, TracedArray, apply_ufunc, wrap
from kst.engine.tracing.library import call_pure
from kst.engine.tracing.symbols import SCALARS, Scalar, Symbol
from kst.engine.tracing.ufuncs import apply_to_scalars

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


def _operator(ufunc: str, reflected: bool = False) -> Callable[..., Traced]:
    def operate(self: Symbol, *other: Scalar) -> Traced:
        operands = (*other, self) if reflected else (self, *other)
        if not other or isinstance(other[0], SCALARS):
            return apply_to_scalars(ufunc, *operands)
        return apply_ufunc(getattr(np, ufunc), "__call__", *operands)

    return operate


def _array_method(array: TracedArray, name: str) -> Callable[..., Traced]:
    if name in VIEW_METHODS:
        return lambda *args, **options: wrap(getattr(array.data, name)(*args, **options))
    if name in FUNCTION_METHODS:
        return partial(call_pure, getattr(np, name), array)
    if hasattr(np.ndarray, name) and not name.startswith("__"):
        raise TraceError(f"an array's `{name}` cannot be traced")
    raise AttributeError(name)


def _scalar_attribute(scalar: Symbol, name: str) -> object:
    """A NumPy scalar has the attributes of an array without axes."""
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(TracedArray(np.array(scalar, dtype=object)), name)


_MEMBERS: dict[type, dict[str, object]] = {
    TracedArray: {"__getattr__": _array_method},
    Symbol: {
        "__getattr__": _scalar_attribute,
        "__array_ufunc__": TracedArray.__array_ufunc__,
        **{f"__{op}__": _operator(f) for op, f in (BINARY_OPERATORS | OTHER_OPERATORS).items()},
        **{f"__r{op}__": _operator(f, reflected=True) for op, f in BINARY_OPERATORS.items()},
    },
}
for _class, _members in _MEMBERS.items():
    for _name, _member in _members.items():
        setattr(_class, _name, _member)
