"""The compiled functions that traced code may call: those known to have no side effects."""

import builtins
import cmath
import functools
import itertools
import math
import operator
import types
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from kst.engine.ir.graph import TraceError
from kst.engine.tracing import arithmetic, fourier, functions, products, python_numbers
from kst.engine.tracing.arithmetic import is_known_ufunc
from kst.engine.tracing.arrays import (
    HoldsArray,
    StandIn,
    Traced,
    TracedArray,
    as_array,
    as_objects,
    concrete,
    holds_large,
    is_symbolic,
    unwrap,
    watch,
    wrap,
)
from kst.engine.tracing.moves import MOVING, move, named
from kst.engine.tracing.symbols import Substitute

# These only call the methods of their arguments, so they work on symbols as they are.
TRANSPARENT = (
    named(builtins, """abs all any bool dict enumerate filter frozenset getattr iter len list map
           next pow range reversed set slice sorted str sum tuple zip""")
    | named(operator, "add sub mul truediv pow neg matmul getitem itemgetter")
    | named(itertools, "accumulate chain combinations pairwise permutations product repeat")
    | {functools.reduce, functools.partial, math.prod}
)  # fmt: skip

CREATING = named(np, """arange array asanyarray asarray ascontiguousarray empty eye full identity
    indices isscalar linspace ones tri zeros dtype finfo errstate""")  # fmt: skip
SAVING = named(np, "save savetxt savez savez_compressed")
# These may return their argument, or a view of it, so they must see the traced array itself.
ALIASING = named(np, "asarray asanyarray real imag")

ON_SYMBOLS = functions.ON_SYMBOLS | fourier.ON_SYMBOLS | python_numbers.ON_SYMBOLS
UFUNC_METHODS: dict[str, Substitute] = {
    "__call__": arithmetic.call,
    "reduce": arithmetic.reduce,
    "accumulate": arithmetic.accumulate,
    "outer": arithmetic.outer,
}


def is_pure(function: object) -> bool:
    if isinstance(function, np.ufunc):
        return is_known_ufunc(function)
    if isinstance(function, type(np.sum)):
        return function not in SAVING
    if isinstance(function, type) and issubclass(function, np.number | np.bool_):
        return True
    if isinstance(function, types.BuiltinFunctionType) and function.__self__ in (math, cmath):
        return True
    return id(function) in _PURE or id(function) in fourier.numpys_namesakes()


_PURE = set(
    map(id, [*CREATING, *fourier.FREQUENCIES, float, int, complex, round, divmod, max, min])
)


def apply_ufunc(ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    if any(isinstance(x, NDArrayOperatorsMixin) and not isinstance(x, TracedArray) for x in inputs):
        return NotImplemented
    if not is_known_ufunc(ufunc) or "where" in options:
        raise TraceError(f"this use of `{ufunc.__name__}` cannot be traced")
    if method == "at":
        return _add_at(ufunc, *inputs)
    if not is_symbolic(inputs):
        result = _on_numbers(getattr(ufunc, method), inputs, options)
    elif method not in UFUNC_METHODS or (method == "__call__" and options):
        raise TraceError(f"this use of `{ufunc.__name__}` cannot be traced")
    elif ufunc is np.matmul:
        result = products.matmul(*inputs)
    else:
        result = UFUNC_METHODS[method](ufunc, *inputs, **options)
    if out is None:
        return result
    target = out[0] if isinstance(out, tuple) else out
    if not np.can_cast(as_array(result).dtype, target.dtype, "same_kind"):
        raise TraceError(f"it puts {as_array(result).dtype} into an array of {target.dtype}")
    target[...] = result
    return target


def _add_at(ufunc: np.ufunc, target: TracedArray, indices: object, values: object = None) -> None:
    if ufunc not in (np.add, np.subtract) or is_symbolic(indices) or target.dtype.kind not in "fc":
        raise TraceError(f"this use of `{ufunc.__name__}.at` cannot be traced")
    target[...] = ufunc(target, products.scattered(indices, values, target.shape))


def call_pure(function: Any, *args: Any, **options: Any) -> Any:
    """Call one of NumPy's or Python's functions on traced values."""
    if holder := [x for x in (*args, *options.values()) if isinstance(x, HoldsArray)]:
        return holder[0].given_to(function, *args, **options)
    if isinstance(function, np.ufunc):
        inputs, out = args[: function.nin], args[function.nin :]
        return apply_ufunc(
            function, "__call__", *inputs, **({"out": out} if out else {}), **options
        )
    if namesake := fourier.numpys_namesakes().get(id(function)):
        function = namesake
        options = {k: x for k, x in options.items() if k not in fourier.SCIPYS_OPTIONS}
    if function is np.fill_diagonal and args[0].ndim == 2 and not options:
        args[0][np.diag_indices(min(args[0].shape))] = args[1]
        return None
    if function in (max, min, math.fsum) and len(args) == 1:
        args = (list(args[0]),)
    if function is np.errstate and not set(options.values()) <= {"ignore", "warn"}:
        raise TraceError("it asks NumPy to raise on floating-point errors")
    if function in MOVING:
        return move(function, *args, **options)
    is_alias = function in ALIASING and isinstance(args[0], TracedArray)
    if not (is_alias or is_symbolic([args, list(options.values())])):
        return _on_numbers(function, args, options)
    if function not in ON_SYMBOLS or "out" in options:
        raise TraceError(f"`{function.__name__}` cannot be traced")
    if function in (max, min) and options:
        return function(*args, **options)
    return ON_SYMBOLS[function](*args, **options)


def _on_numbers(function: Substitute, args: tuple[object, ...], options: dict[str, object]) -> Any:
    result = function(*concrete(args), **{name: concrete(x) for name, x in options.items()})
    if isinstance(result, np.ndarray) and not result.flags.writeable:  # a view of a copy
        for arg in args:
            watch(arg)
    return result if type(result) in (float, complex) else wrap(result)


class Pure(StandIn):
    """Takes the place of a function for which `is_pure` holds."""

    def __call__(self, *args: object, **options: object) -> Traced:
        return call_pure(self._original, *args, **options)

    def __eq__(self, other: object) -> bool:
        return self._original == unwrap(other)

    def __or__(self, other: object) -> "Pure":
        """In an annotation of an inner function."""
        return self

    def __hash__(self) -> int:
        return hash(self._original)

    def __getattr__(self, name: str) -> Substitute:
        if name.startswith("__"):
            raise AttributeError(name)
        if not isinstance(self._original, np.ufunc):
            raise TraceError(f"`{self._original.__name__}.{name}` cannot be traced")
        return functools.partial(apply_ufunc, self._original, name)

    @property
    def dtype(self) -> np.dtype:
        """NumPy looks here when it is given `float` as a dtype."""
        return np.dtype(self._original)


class Concatenator(StandIn):
    """Takes the place of `np.r_` or `np.c_`."""

    def __getitem__(self, key: object) -> Traced:
        parts = key if isinstance(key, tuple) else (key,)
        if self._original is np.r_ and holds_large(parts):
            return move(np.concatenate, [np.atleast_1d(as_array(x)) for x in parts])
        given = (as_objects(x) if is_symbolic(x) else concrete(x) for x in parts)
        return wrap(self._original[tuple(given)])
