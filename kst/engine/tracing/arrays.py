"""Arrays that may hold symbols. NumPy moves the elements about; `ufuncs` does the arithmetic."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from kst.engine.graph import TraceError
from kst.engine.tracing.lookups import look_up
from kst.engine.tracing.symbols import (
    COMPLEX_TYPES,
    SCALARS,
    TRUTH_TYPES,
    Rule,
    Symbol,
    Truth,
    choose,
    imaginary_part,
    real_part,
    symbol,
    truth,
)
from kst.engine.tracing.ufuncs import apply_to_scalars

MAX_OPERANDS = 30_000  # of one operation on symbols
MAX_ELEMENTS = 250_000  # of an array that could receive symbols

VIEW_METHODS = {"reshape", "ravel", "flatten", "transpose", "squeeze", "swapaxes", "diagonal",
                "repeat", "copy"}  # fmt: skip
FUNCTION_METHODS = {"sum", "mean", "prod", "dot", "min", "max", "clip", "cumsum", "cumprod",
                    "trace", "any", "all", "conj", "conjugate", "round", "std", "var", "take",
                    "argmax", "argmin", "argsort", "nonzero", "searchsorted"}  # fmt: skip


class Array(NDArrayOperatorsMixin):
    """Stands for an ndarray. If it is float64 or complex128 and writable, it holds objects."""

    __slots__ = ("data",)
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, data: Any):
        self.data = data

    shape = property(lambda self: self.data.shape)
    ndim = property(lambda self: self.data.ndim)
    size = property(lambda self: self.data.size)
    T = property(lambda self: Array(self.data.T))
    real = property(lambda self: self._part(np.real, real_part))
    imag = property(lambda self: self._part(np.imag, imaginary_part))

    @property
    def dtype(self) -> Any:
        # `wrap` has made all the elements alike.
        return _dtype(self.data.flat[:1]) if self.data.dtype == object else self.data.dtype

    def _part(self, of_numbers: Rule, of_symbol: Rule) -> Any:
        if is_symbolic(self.data):
            return read_only(elementwise(lambda z: symbol(of_symbol(z)), self))
        return read_only(wrap(of_numbers(concrete(self.data))))

    def __len__(self) -> int:
        return len(self.data)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.data)

    def __index__(self) -> int:
        return int(self.data.__index__())

    def __getitem__(self, index: Any) -> Any:
        index = _with_decided_masks(index)
        if not is_symbolic(index):
            found = self.data[concrete(index)]
            return Array(found) if isinstance(found, np.ndarray) else wrap(found)
        axis = next(k for k, part in enumerate(index) if is_symbolic(part))
        place, others = index[axis], index[:axis] + index[axis + 1 :]
        if any(not isinstance(part, slice) for part in index[:axis]):
            return self[index[0]][index[1:]] if np.ndim(index[0]) == 0 else _refuse_index()
        if np.ndim(place) and others:
            _refuse_index()
        rows = np.moveaxis(self.data, axis, 0)
        found = np.array([look_up(rows, k) for k in np.ravel(place)], dtype=object)
        found = wrap(found.reshape(np.shape(place) + rows.shape[1:])[()])
        return read_only(found[others] if others else found)

    def __setitem__(self, index: Any, value: Any) -> None:
        value = np.asarray(unwrap(value))
        if self.data.dtype == object:
            value = _cast(value, self.dtype)
        elif is_symbolic(value) and self.data.flags.writeable:
            raise TraceError(f"it stores a value in an array of {self.data.dtype}")
        mask = unwrap(index)
        if _is_symbolic_mask(mask) and np.shape(mask) == self.shape and value.ndim == 0:
            self.data[...] = elementwise(
                lambda c, x: choose(truth(c), value[()], x), mask, self
            ).data
        else:
            self.data[concrete(_with_decided_masks(index))] = (
                value[()] if value.ndim == 0 else value
            )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, *inputs, **options)

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise TraceError("it hands an array to code that cannot be traced")

    def __repr__(self) -> str:
        raise TraceError("it turns an array into text")

    def __getattr__(self, name: str) -> Any:
        from kst.engine.tracing.library import call_pure

        if name in VIEW_METHODS:
            return lambda *args, **options: wrap(getattr(self.data, name)(*args, **options))
        if name in FUNCTION_METHODS:
            return partial(call_pure, getattr(np, name), self)
        if hasattr(np.ndarray, name) and not name.startswith("__"):
            raise TraceError(f"an array's `{name}` cannot be traced")
        raise AttributeError(name)

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        if not copy and np.dtype(unwrap(dtype)) == self.dtype:
            return self
        if is_symbolic(self.data):
            return wrap(_cast(self.data, np.dtype(unwrap(dtype)))[()])
        return wrap(concrete(self.data).astype(unwrap(dtype)))

    def fill(self, value: Any) -> None:
        self[...] = value

    def item(self, *index: Any) -> Any:
        return self.data.item(*index)

    def tolist(self) -> Any:
        return self.data.tolist()


class StandIn:
    """Something that takes the place of `original` while a function is traced."""

    __slots__ = ("_original",)
    _original: Any


def _refuse_index() -> Any:
    raise TraceError("it indexes by the state or the time in a way that cannot be traced")


def _is_symbolic_mask(part: Any) -> bool:
    return is_symbolic(part) and any(isinstance(x, Truth) for x in np.ravel(part))


def _with_decided_masks(index: Any) -> tuple[Any, ...]:
    """An index as a tuple. A mask decides a shape, so each of its elements is a branch."""
    parts = unwrap(index if isinstance(index, tuple) else (index,))
    return tuple(np.asarray(x).astype(bool) if _is_symbolic_mask(x) else x for x in parts)


def _dtype(objects: Any) -> Any:
    types = set(map(type, objects.flat))
    if not all(issubclass(each, SCALARS) for each in types):
        raise TraceError("it makes an array of things that are not numbers")
    if any(issubclass(each, COMPLEX_TYPES) for each in types):
        return np.dtype(complex)
    return np.dtype(bool if types and all(issubclass(t, TRUTH_TYPES) for t in types) else float)


def _cast(values: Any, dtype: Any) -> Any:
    """A new array of objects, converted as NumPy would."""
    found = _dtype(values) if values.dtype == object else values.dtype
    if dtype == np.complex128:
        rule = lambda x: symbol(real_part(x), imaginary_part(x))  # noqa: E731
    elif dtype == np.bool_:
        rule = lambda x: symbol(truth(x))  # noqa: E731
    elif dtype == np.float64 and found.kind != "c":
        rule = lambda x: symbol(real_part(x)) if isinstance(x, Symbol) else float(x)  # noqa: E731
    elif dtype == np.int64 and found.kind != "c":
        rule = lambda x: symbol(real_part(x).apply("trunc"))  # noqa: E731
    else:
        raise TraceError(f"it converts {found} to {dtype}")
    return np.asarray(np.frompyfunc(rule, 1, 1)(values.astype(object)), dtype=object)


def unwrap(value: Any) -> Any:
    """What NumPy should be given in place of a traced value."""
    if isinstance(value, Array):
        return value.data[()] if value.ndim == 0 and value.data.dtype == object else value.data
    if isinstance(value, StandIn) and isinstance(value._original, type):
        return value._original
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(unwrap, value))
    return value


def wrap(value: Any) -> Any:
    """What traced code should be given in place of NumPy's result."""
    if isinstance(value, np.ndarray):
        if value.flags.writeable and value.dtype == object:
            dtype = _dtype(value)
            kinds = {"c": COMPLEX_TYPES, "b": TRUTH_TYPES, "f": (float, Symbol)}[dtype.kind]
            if any(not issubclass(t, kinds) or t is Truth for t in set(map(type, value.flat))):
                value[...] = _cast(value, dtype)
        elif value.flags.writeable and value.dtype in (np.float64, np.complex128):
            _check_size(value.size, MAX_ELEMENTS)
            value = value.astype(object)
        return Array(value)
    if type(value) in (list, tuple):
        return type(value)(map(wrap, value))
    return np.array(value)[()] if type(value) in (float, complex) else value


def read_only(value: Any) -> Any:
    """Stop writes to a copy that stands for a view, since they would not reach the original."""
    if isinstance(value, Array):
        value.data.flags.writeable = False
    return value


def is_symbolic(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(
            issubclass(t, Symbol) for t in {*map(type, value.flat)}
        )
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    return isinstance(value, Symbol)


def concrete(value: Any) -> Any:
    """An unwrapped value without symbols, as plain numbers."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        numbers = value.astype(_dtype(value))
        numbers.flags.writeable = False
        return numbers
    if isinstance(value, list | tuple):
        return type(value)(map(concrete, value))
    return value


def as_objects(value: Any) -> Any:
    return np.asarray(unwrap(value), dtype=object)


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise TraceError(f"it works on {size:,} numbers at once, and the limit is {limit:,}")


def check_operands(*operands: Any) -> None:
    _check_size(max(map(np.size, operands)), MAX_OPERANDS)


def elementwise(rule: Rule, *operands: Any) -> Any:
    arrays = [as_objects(x) for x in operands]
    _check_size(np.broadcast(*arrays).size, MAX_OPERANDS)
    return wrap(np.frompyfunc(rule, len(arrays), 1)(*arrays))


def is_known_ufunc(ufunc: np.ufunc) -> bool:
    homes = np, sys.modules.get("scipy.special")
    return any(getattr(home, ufunc.__name__, None) is ufunc for home in homes)


def apply_ufunc(ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    operands = unwrap(inputs)
    if any(isinstance(x, NDArrayOperatorsMixin) for x in operands):  # another kind of array
        return NotImplemented
    if method == "at" or "where" in options or not is_known_ufunc(ufunc):
        raise TraceError(f"this use of `{ufunc.__name__}` cannot be traced")
    if not is_symbolic(operands):
        options = {name: unwrap(value) for name, value in options.items()}
        result = wrap(getattr(ufunc, method)(*concrete(operands), **options))
    elif ufunc is np.matmul:
        check_operands(*map(as_objects, operands))
        result = wrap(np.matmul(*map(as_objects, operands), **options))
    elif method == "__call__" and not options:
        result = elementwise(partial(apply_to_scalars, ufunc.__name__), *operands)
    else:
        rule = np.frompyfunc(partial(apply_to_scalars, ufunc.__name__), 2, 1, identity=None)
        check_operands(*map(as_objects, operands))
        result = wrap(getattr(rule, method)(*map(as_objects, operands), **options))
    if out is None:
        return result
    target = out[0] if isinstance(out, tuple) else out
    target[...] = result
    return target
