"""NumPy's functions that only move elements. They run on the cells of traced arrays."""

from typing import Any

import numpy as np

from kst.engine.ir.graph import TraceError
from kst.engine.tracing.arrays import (
    LargeArray,
    TracedArray,
    as_array,
    cast_each,
    concrete,
    empty_like_all,
    holds_large,
    is_symbolic,
    unwrap,
    wrap,
)
from kst.engine.tracing.branches import is_large
from kst.engine.tracing.symbols import Substitute


def named(module: object, names: str) -> set[Substitute]:
    return {getattr(module, name) for name in names.split()}


OF_ONE = named(np, """array_split broadcast_to copy delete diag diagflat diagonal expand_dims flip
    fliplr flipud hsplit matrix_transpose moveaxis pad ravel repeat reshape resize roll rot90 split
    squeeze swapaxes tile transpose tril triu vsplit""")  # fmt: skip
OF_A_LIST = named(np, "column_stack concatenate dstack hstack stack vstack")
OF_EACH = named(np, "atleast_1d atleast_2d broadcast_arrays meshgrid")
OF_SMALL_ARRAYS = named(np, "block insert")
MOVING = OF_ONE | OF_A_LIST | OF_EACH | OF_SMALL_ARRAYS | {np.append}

PUTTING_IN_ZEROS = named(np, "diag diagflat pad tril triu")
COPYING_PADS = "constant", "edge", "wrap", "reflect", "symmetric"


def move(function: Substitute, *args: Any, **options: Any) -> Any:
    if options.keys() & {"dtype", "out"} or {"K", "A"} & {options.get("order")}:
        return _on_numbers_only(function, args, options)
    if function is np.pad:
        mode = args[2] if len(args) > 2 else options.get("mode", "constant")
        if mode not in COPYING_PADS or options.keys() - {"mode", "pad_width"}:
            return _on_numbers_only(function, args, options)
    count = len(args) if function in OF_EACH else 2 if function is np.append else 1
    data = args[0] if function in OF_A_LIST else args[:count]
    if function in OF_SMALL_ARRAYS or not holds_large(data):
        found = _on_elements(function, args, options)
        has_grown = isinstance(found, TracedArray) and is_large(found.size) and found.is_symbolic
        if function in OF_SMALL_ARRAYS or not has_grown or found.cells.base is not None:
            return found
    elif not is_symbolic(data) and not any(isinstance(x, LargeArray) for x in data):
        return _on_elements(function, args, options)
    arrays = [as_array(x) for x in data]
    if function in OF_EACH and len({x.dtype for x in arrays}) > 1:
        raise TraceError(f"`{function.__name__}` of several dtypes cannot be traced")
    is_home = len(arrays) == 1 and isinstance(arrays[0], LargeArray)
    home = arrays[0] if is_home else empty_like_all(arrays)
    handles = list(map(home.adopt, arrays))
    given = [handles] if function in OF_A_LIST else handles
    found = function(
        *given, *concrete(args[count:]), **{k: concrete(v) for k, v in options.items()}
    )
    return (
        type(found)(map(home.over, found)) if isinstance(found, list | tuple) else home.over(found)
    )


def _on_elements(function: Substitute, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    given = unwrap(args)
    if function in OF_ONE:  # the other arguments are sizes and indices
        given = [given[0], *concrete(args[1:])]
    found = function(*given, **{name: concrete(x) for name, x in options.items()})
    if function in PUTTING_IN_ZEROS and found.dtype == object and found.flags.writeable:
        found = cast_each(found, as_array(args[0]).dtype)  # NumPy's zeros are integers
    return wrap(found)


def _on_numbers_only(function: Substitute, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    if is_symbolic([args, list(options.values())]) or "out" in options:
        raise TraceError(f"this use of `{function.__name__}` cannot be traced")
    return wrap(function(*concrete(args), **{name: concrete(x) for name, x in options.items()}))
