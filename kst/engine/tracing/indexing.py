"""Read and write the elements of a traced array."""

from typing import Any, NoReturn

import numpy as np

from kst.engine.ir.graph import TraceError
from kst.engine.tracing.arithmetic import elementwise
from kst.engine.tracing.arrays import (
    LargeArray,
    TracedArray,
    as_array,
    as_objects,
    concrete,
    is_symbolic,
    read_only,
    watch,
)
from kst.engine.tracing.lookups import look_up
from kst.engine.tracing.symbols import choose, truth


def get_item(array: TracedArray, key: object) -> Any:
    index = _with_decided_masks(key)
    if not is_symbolic(index):
        return array.over(array.cells[concrete(index)])
    axis = next(k for k, part in enumerate(index) if is_symbolic(part))
    place, others = as_array(index[axis]), index[:axis] + index[axis + 1 :]
    if any(not isinstance(part, slice) for part in index[:axis]):
        return array[index[0]][index[1:]] if isinstance(index[0], int | np.integer) else _refuse()
    if place.ndim and others:
        _refuse()
    if not all(isinstance(part, slice) or not as_array(part).ndim for part in others):
        _refuse()
    watch(array)
    found = look_up(array.over(np.moveaxis(array.cells, axis, 0)), place)
    return read_only(found[others] if others else found)


def set_item(array: TracedArray, key: object, given: object) -> None:
    if array.cells.dtype != object and not isinstance(array, LargeArray):
        if is_symbolic([key, given]) and array.cells.flags.writeable:
            raise TraceError(f"it stores a value in an array of {array.dtype}")
        array.cells[concrete(key)] = concrete(given)
        return
    value = as_array(given).astype(array.dtype, copy=False)
    if _is_symbolic_mask(key) and as_array(key).shape == array.shape and not value.ndim:
        key, value = ..., elementwise(lambda c, x, y: choose(truth(c), x, y), key, value, array)
    index = _with_decided_masks(key)
    if is_symbolic(index):
        _refuse()
    value = as_array(value)
    cells = array.adopt(value) if isinstance(array, LargeArray) else as_objects(value)
    if cells.ndim and not isinstance(array.cells[concrete(index)], np.ndarray):
        raise TraceError("it stores an array in one element")
    array.cells[concrete(index)] = cells if cells.ndim else cells[()]


def _refuse() -> NoReturn:
    raise TraceError("it indexes by the state or the time in a way that cannot be traced")


def _is_symbolic_mask(part: object) -> bool:
    return not isinstance(part, tuple) and is_symbolic(part) and as_array(part).dtype == bool


def _with_decided_masks(key: object) -> tuple[Any, ...]:
    """An index as a tuple. A mask decides a shape, so each of its elements is a branch."""
    parts = key if isinstance(key, tuple) else (key,)
    return tuple(as_objects(x).astype(bool) if _is_symbolic_mask(x) else x for x in parts)
