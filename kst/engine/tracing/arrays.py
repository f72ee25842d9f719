"""Arrays that may hold symbols. NumPy moves the elements about; `ufuncs` does the arithmetic."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike, NDArray

from kst import budgets
from kst.engine.graph import TraceError
from kst.engine.tracing.lookups import look_up
from kst.engine.tracing.symbols import (
    COMPLEX_TYPES,
    SCALARS,
    TRUTH_TYPES,
    Rule,
    Scalar,
    Symbol,
    Truth,
    choose,
    imaginary_part,
    real_part,
    symbol,
    truth,
)
from kst.engine.tracing.ufuncs import apply_to_scalars

Objects = NDArray[Any]  # of dtype object, holding symbols and numbers


class TracedArray(NDArrayOperatorsMixin):
    """Stands for an ndarray. If it is float64 or complex128 and writable, it holds objects."""

    __slots__ = ("data",)
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, data: NDArray[Any]):
        self.data = data

    shape = property(lambda self: self.data.shape)
    ndim = property(lambda self: self.data.ndim)
    size = property(lambda self: self.data.size)
    T = property(lambda self: TracedArray(self.data.T))
    real = property(lambda self: self._part(np.real, real_part))
    imag = property(lambda self: self._part(np.imag, imaginary_part))

    @property
    def dtype(self) -> np.dtype:
        # `wrap` has made all the elements alike.
        return _dtype(self.data.flat[:1]) if self.data.dtype == object else self.data.dtype

    def _part(self, of_numbers: Rule, of_symbol: Rule) -> Traced:
        if is_symbolic(self.data):
            return read_only(elementwise(lambda z: symbol(of_symbol(z)), self))
        return read_only(wrap(of_numbers(concrete(self.data))))

    def __len__(self) -> int:
        return len(self.data)

    def __iter__(self) -> Iterator[Traced]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.data)

    def __index__(self) -> int:
        return int(self.data.__index__())

    def __getitem__(self, key: object) -> Traced:
        index = _with_decided_masks(key)
        if not is_symbolic(index):
            found = self.data[concrete(index)]
            return TracedArray(found) if isinstance(found, np.ndarray) else wrap(found)
        axis = next(k for k, part in enumerate(index) if is_symbolic(part))
        place, others = index[axis], index[:axis] + index[axis + 1 :]
        if any(not isinstance(part, slice) for part in index[:axis]):
            return (
                as_traced_array(self[index[0]])[index[1:]]
                if np.ndim(index[0]) == 0
                else _refuse_index()
            )
        if np.ndim(place) and others:
            _refuse_index()
        rows = np.moveaxis(self.data, axis, 0)
        found = np.array([look_up(rows, k) for k in np.ravel(place)], dtype=object)
        found = wrap(found.reshape(np.shape(place) + rows.shape[1:])[()])
        return read_only(found[others] if others else found)

    def __setitem__(self, index: object, given: object) -> None:
        value = np.asarray(unwrap(given))
        if self.data.dtype == object:
            value = _cast(value, self.dtype)
        elif is_symbolic(value) and self.data.flags.writeable:
            raise TraceError(f"it stores a value in an array of {self.data.dtype}")
        mask = unwrap(index)
        if _is_symbolic_mask(mask) and np.shape(mask) == self.shape and value.ndim == 0:
            self.data[...] = as_objects(
                elementwise(lambda c, x: choose(truth(c), value.item(), x), mask, self)
            )
        else:
            self.data[concrete(_with_decided_masks(index))] = (
                value[()] if value.ndim == 0 else value
            )

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> Traced:
        return apply_ufunc(ufunc, method, *inputs, **options)

    def __array__(self, *args: object, **options: object) -> NoReturn:
        raise TraceError("it hands an array to code that cannot be traced")

    def __repr__(self) -> str:
        raise TraceError("it turns an array into text")

    def astype(self, dtype: DTypeLike, copy: bool = True) -> Traced:
        if not copy and np.dtype(unwrap(dtype)) == self.dtype:
            return self
        if is_symbolic(self.data):
            return wrap(_cast(self.data, np.dtype(unwrap(dtype)))[()])
        return wrap(concrete(self.data).astype(unwrap(dtype)))

    def fill(self, value: Scalar) -> None:
        self[...] = value

    def item(self, *index: int) -> Scalar:
        return self.data.item(*index)

    def tolist(self) -> object:
        return self.data.tolist()


Traced = TracedArray | Scalar
T = TypeVar("T")


class StandIn:
    """Something that takes the place of `original` while a function is traced."""

    __slots__ = ("_original",)
    _original: Any


def _refuse_index() -> NoReturn:
    raise TraceError("it indexes by the state or the time in a way that cannot be traced")


def _is_symbolic_mask(part: Objects) -> bool:
    return is_symbolic(part) and any(isinstance(x, Truth) for x in np.ravel(part))


def _with_decided_masks(index: object) -> tuple[Any, ...]:
    """An index as a tuple. A mask decides a shape, so each of its elements is a branch."""
    parts = unwrap(index if isinstance(index, tuple) else (index,))
    return tuple(np.asarray(x).astype(bool) if _is_symbolic_mask(x) else x for x in parts)


def _dtype(objects: Objects) -> np.dtype:
    types = set(map(type, objects.flat))
    if not all(issubclass(each, SCALARS) for each in types):
        raise TraceError("it makes an array of things that are not numbers")
    if any(issubclass(each, COMPLEX_TYPES) for each in types):
        return np.dtype(complex)
    return np.dtype(bool if types and all(issubclass(t, TRUTH_TYPES) for t in types) else float)


def _cast(values: Objects, dtype: np.dtype) -> Objects:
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


def unwrap(value: object) -> Any:
    """What NumPy should be given in place of a traced value."""
    if isinstance(value, TracedArray):
        return value.data[()] if value.ndim == 0 and value.data.dtype == object else value.data
    if isinstance(value, StandIn) and isinstance(value._original, type):
        return value._original
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(unwrap, value))
    return value


def wrap(value: object) -> Any:
    """What traced code should be given in place of NumPy's result."""
    if isinstance(value, np.ndarray):
        if value.flags.writeable and value.dtype == object:
            dtype = _dtype(value)
            kinds = {"c": COMPLEX_TYPES, "b": TRUTH_TYPES, "f": (float, Symbol)}[dtype.kind]
            if any(not issubclass(t, kinds) or t is Truth for t in set(map(type, value.flat))):
                value[...] = _cast(value, dtype)
        elif value.flags.writeable and value.dtype in (np.float64, np.complex128):
            _check_size(value.size, budgets.ARRAY_ELEMENTS)
            value = value.astype(object)
        return TracedArray(value)
    if type(value) is list or type(value) is tuple:
        return type(value)(map(wrap, value))
    return np.array(value)[()] if type(value) in (float, complex) else value


def read_only(value: T) -> T:
    """Stop writes to a copy that stands for a view, since they would not reach the original."""
    if isinstance(value, TracedArray):
        value.data.flags.writeable = False
    return value


def is_symbolic(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(
            issubclass(t, Symbol) for t in {*map(type, value.flat)}
        )
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    return isinstance(value, Symbol)


def concrete(value: object) -> Any:
    """An unwrapped value without symbols, as plain numbers."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        numbers = value.astype(_dtype(value))
        numbers.flags.writeable = False
        return numbers
    if isinstance(value, list | tuple):
        return type(value)(map(concrete, value))
    return value


def as_objects(value: object) -> Objects:
    return np.asarray(unwrap(value), dtype=object)


def as_traced_array(value: object) -> TracedArray:
    return value if isinstance(value, TracedArray) else TracedArray(as_objects(value))


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise TraceError(f"it works on {size:,} numbers at once, and the limit is {limit:,}")


def check_operands(*operands: Objects) -> None:
    _check_size(max(map(np.size, operands)), budgets.SYMBOLIC_OPERANDS)


def elementwise(rule: Rule, *operands: object) -> Traced:
    arrays = [as_objects(x) for x in operands]
    _check_size(np.broadcast(*arrays).size, budgets.SYMBOLIC_OPERANDS)
    return wrap(np.frompyfunc(rule, len(arrays), 1)(*arrays))


def is_known_ufunc(ufunc: np.ufunc) -> bool:
    homes = np, sys.modules.get("scipy.special")
    return any(getattr(home, ufunc.__name__, None) is ufunc for home in homes)


def apply_ufunc(
    ufunc: np.ufunc, method: str, *inputs: object, out: Any = None, **options: object
) -> Any:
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
        result = wrap(getattr(ufunc, method)(*map(as_objects, operands), **options))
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
