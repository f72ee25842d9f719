"""Arrays that may hold symbols. NumPy moves the elements about; `operators` adds the arithmetic.

A small array has a symbol for each element. A large one is a single symbol with a shape.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike, NDArray

from kst import budgets
from kst.engine.ir import arrays
from kst.engine.ir.graph import Node, TooLarge, TraceError
from kst.engine.ir.operations import Shape
from kst.engine.tracing.branches import current_branch, is_large
from kst.engine.tracing.storage import Content, Numbers, Storage, as_whole
from kst.engine.tracing.symbols import (
    Origin,
    Scalar,
    Substitute,
    Symbol,
    cast,
    dtype_of,
    from_parts,
    parts_of,
    rearranged,
    widest,
    with_origin,
)
from kst.types import Integers

Objects = NDArray[Any]  # of dtype object, holding symbols and numbers


class TracedArray(NDArrayOperatorsMixin):
    """Stands for an ndarray. If it is float64 or complex128 and writable, it holds objects."""

    __slots__ = ("_data", "row_of")
    __hash__ = None  # type: ignore[assignment]
    row_of: tuple[Numbers, Node] | None  # the table and the place, if it was looked up

    def __init__(self, data: NDArray[Any]):
        self._data, self.row_of = data, None

    shape = property(lambda self: self._data.shape)
    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))
    T = property(lambda self: self.over(self.cells.T))

    @property
    def elements(self) -> NDArray[Any]:
        """Numbers, or objects."""
        return self._data

    @property
    def cells(self) -> NDArray[Any]:
        """What NumPy moves about in place of the elements."""
        return self._data

    def over(self, cells: NDArray[Any] | Scalar) -> Any:
        """The array or the scalar that some of those cells stand for."""
        return TracedArray(cells) if isinstance(cells, np.ndarray) else wrap(cells)

    @property
    def dtype(self) -> np.dtype:
        # `wrap` has made all the elements alike.
        return _dtype(self._data.flat[:1]) if self._data.dtype == object else self._data.dtype

    @property
    def is_symbolic(self) -> bool:
        return is_symbolic(self._data)

    def whole(self) -> Scalar:
        """All elements as one symbol."""
        if not self.is_symbolic:
            return as_whole(concrete(self._data))
        if not self.shape:
            return self._data.item()
        parts = zip(*(parts_of(x, self.dtype) for x in self._data.flat), strict=True)
        joined = (arrays.join(each, [1] * self.size) for each in parts)
        return from_parts([arrays.reshape(x, self.shape) for x in joined], self.dtype)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return (self.over(self.cells[k]) for k in range(len(self)))

    def __bool__(self) -> bool:
        return bool(self.elements)

    def __index__(self) -> int:
        return int(self.elements.__index__())

    def __array__(self, *args: object, **options: object) -> NoReturn:
        raise TraceError("it hands an array to code that cannot be traced")

    def __repr__(self) -> str:
        raise TraceError("it turns an array into text")

    def astype(self, dtype: DTypeLike, copy: bool = True) -> TracedArray:
        dtype = np.dtype(unwrap(dtype))
        if not copy and dtype == self.dtype:
            return self
        if not self.is_symbolic:
            return wrap(concrete(self).astype(dtype))
        if is_large(self.size):
            return LargeArray.of(cast(self.whole(), dtype), self.shape)
        return wrap(cast_each(self.elements, dtype))

    def item(self, *index: int) -> Scalar:
        return with_origin(self.elements.item(*index), Origin.PYTHON)

    def tolist(self) -> object:
        return [as_array(row).tolist() for row in self] if self.shape else self.item()

    if TYPE_CHECKING:  # `operators` supplies these

        def __array_ufunc__(self, *args: object, **options: object) -> Any: ...
        def __getitem__(self, key: object) -> Any: ...
        def __setitem__(self, key: object, value: object) -> None: ...
        def __getattr__(self, name: str) -> Any: ...


class LargeArray(TracedArray):
    """Its cells are handles in a `Storage`. A new result gets them only if someone needs them."""

    __slots__ = ("_dtype", "_fresh", "_shape", "storage")

    def __init__(self, storage: Storage, handles: Integers, dtype: np.dtype):
        super().__init__(handles)
        self.storage, self._shape, self._dtype = storage, handles.shape, dtype
        self._fresh: Content | None = None

    @classmethod
    def of(cls, source: Content, shape: Shape) -> Any:
        if not shape:
            return source
        check_size(math.prod(shape), budgets.LOOPED_ELEMENTS)
        dtype = source.dtype if isinstance(source, np.ndarray) else dtype_of(type(source))
        array = cls(Storage(), np.empty(0, np.int64), dtype)
        array._shape, array._fresh = shape, source
        return array

    shape = property(lambda self: self._shape)

    @property
    def dtype(self) -> np.dtype:
        return self._dtype

    @property
    def has_handles(self) -> bool:
        return self._fresh is None

    @property
    def cells(self) -> Integers:
        if self._fresh is not None:
            self._data, self._fresh = self.storage.add(self._fresh, self._shape), None
        return self._data

    def over(self, cells: NDArray[Any] | Scalar) -> Any:
        if isinstance(cells, np.ndarray):
            return LargeArray(self.storage, cells, self._dtype)
        return self.storage.whole(np.asarray(cells), self._dtype)

    @property
    def is_symbolic(self) -> bool:
        if self._fresh is not None:
            return isinstance(self._fresh, Symbol)
        return self.storage.is_symbolic(self._data)

    @property
    def elements(self) -> NDArray[Any]:
        """A copy, which cannot be written to."""
        if self.is_symbolic:
            check_size(self.size, budgets.SYMBOLIC_OPERANDS)
            found = np.fromiter(map(self.over, self.cells.flat), object).reshape(self.shape)
        elif self._fresh is not None:
            found = np.broadcast_to(self._fresh, self.shape)
        else:
            found = np.asarray(self.storage.numbers(self._data, self._dtype))
        found.flags.writeable = False
        return found

    def whole(self) -> Scalar:
        if self._fresh is None:
            return self.storage.whole(self._data, self._dtype)
        return as_whole(self._fresh) if isinstance(self._fresh, np.ndarray) else self._fresh

    def adopt(self, other: TracedArray) -> Integers:
        """Handles for another array's elements, in this one's storage."""
        if isinstance(other, LargeArray) and other.storage is self.storage:
            return other.cells
        source = other.whole() if other.is_symbolic else concrete(other)
        return self.storage.add(source, other.shape)


Traced = TracedArray | Scalar
T = TypeVar("T")


class StandIn:
    """Something that takes the place of `original` while a function is traced."""

    __slots__ = ("_original",)

    def __init__(self, original: Any):
        self._original = original


class HoldsArray(StandIn):
    """A stand-in for something that NumPy takes for an array."""

    is_traced: bool  # whether it holds symbols

    def held(self) -> TracedArray:
        raise NotImplementedError

    def given_to(self, function: Substitute, *args: object, **options: object) -> Any:
        """The result of one of NumPy's or Python's functions, of which it is an argument."""
        raise NotImplementedError


def _dtype(objects: Objects) -> np.dtype:
    return widest(map(dtype_of, set(map(type, objects.flat))))


def cast_each(values: Objects, dtype: np.dtype) -> Objects:
    """A new array of objects, converted as NumPy would."""
    return np.asarray(np.frompyfunc(lambda x: cast(x, dtype), 1, 1)(values), dtype=object)


def unwrap(value: object) -> Any:
    """What NumPy should be given in place of a traced value."""
    value = value.held() if isinstance(value, HoldsArray) else value
    if isinstance(value, TracedArray):
        elements = value.elements
        return elements[()] if not value.shape and elements.dtype == object else elements
    if isinstance(value, StandIn) and isinstance(value._original, type):
        return value._original
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(unwrap, value))
    return value


def wrap(value: object) -> Any:
    """What traced code should be given in place of NumPy's result."""
    if isinstance(value, np.ndarray):
        if value.flags.writeable and value.dtype == object:
            if len(dtypes := set(map(dtype_of, set(map(type, value.flat))))) > 1:
                value[...] = cast_each(value, widest(dtypes))
        elif value.flags.writeable and value.dtype in (np.float64, np.complex128):
            if is_large(value.size):
                return LargeArray.of(value, value.shape)
            check_size(value.size, budgets.ARRAY_ELEMENTS)
            value = value.astype(object)
        return TracedArray(value)
    if type(value) is list or type(value) is tuple:
        return type(value)(map(wrap, value))
    if type(value) in (float, complex):
        return np.array(value)[()]
    return with_origin(value, Origin.NUMPY)


def read_only(value: T) -> T:
    """Stop writes to a copy that stands for a view, since they would not reach the original."""
    if isinstance(value, TracedArray):
        value.cells.flags.writeable = False
    return value


def watch(array: object) -> None:
    """Refuse the trace if the array changes later, since a copy stands for a view of it."""
    if not isinstance(array, TracedArray):
        return
    cells = array.cells
    if cells.flags.writeable or (isinstance(cells.base, np.ndarray) and cells.dtype == object):
        before = cells.copy()

        def check() -> None:
            if cells.tobytes() != before.tobytes():
                raise TraceError("it changes an array after taking a view that cannot be followed")

        current_branch().promises.append(check)


def is_symbolic(value: object) -> bool:
    if isinstance(value, HoldsArray):
        return value.is_traced
    if isinstance(value, TracedArray):
        return value.is_symbolic
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(
            issubclass(t, Symbol) for t in {*map(type, value.flat)}
        )
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    return isinstance(value, Symbol)


def holds_large(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_large, value))
    return isinstance(value, LargeArray) or (
        isinstance(value, TracedArray) and is_large(value.size)
    )


def concrete(value: object) -> Any:
    """A value without symbols, as plain numbers."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(concrete, value))
    value = value.elements if isinstance(value, TracedArray) else unwrap(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        numbers = value.astype(_dtype(value))
        numbers.flags.writeable = False
        return numbers
    return value


def as_objects(value: object) -> Objects:
    return np.asarray(unwrap(value), dtype=object)


def as_array(value: object) -> TracedArray:
    """`np.asarray`."""
    if isinstance(value, HoldsArray):
        return value.held()
    if isinstance(value, TracedArray):
        return value
    if isinstance(value, np.ndarray) and value.dtype != object:
        return TracedArray(value)
    if not is_symbolic(value):
        return wrap(np.array(concrete(value)))
    if isinstance(value, list | tuple) and holds_large(value):
        rows, home = list(map(as_array, value)), empty_like_all(value)
        return home.over(np.array(list(map(home.adopt, rows))))
    return wrap(np.array(unwrap(value), dtype=object))


def empty_like_all(values: Iterable[object]) -> LargeArray:
    """An array with a new storage, whose dtype holds all of these."""
    dtype = np.result_type(*(as_array(x).dtype for x in values))
    return LargeArray(Storage(), np.empty(0, np.int64), dtype)


def spread_over(array: TracedArray, shape: Shape) -> Scalar:
    """The array as one symbol, broadcast."""
    return rearranged(array.whole(), lambda part: arrays.broadcast(part, shape))


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise TooLarge(f"it works on {size:,} numbers at once, and the limit is {limit:,}")
