"""NumPy's ufuncs on traced arrays: element by element, or as reductions."""

import math
import sys
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from kst import budgets
from kst.engine.ir import arrays
from kst.engine.tracing.arrays import (
    LargeArray,
    TracedArray,
    as_array,
    as_objects,
    check_size,
    concrete,
    is_symbolic,
    spread_over,
    wrap,
)
from kst.engine.tracing.branches import current_branch, is_large
from kst.engine.tracing.scalars import OperandType, apply_as, operand_type, signature
from kst.engine.tracing.symbols import SCALARS, Substitute, from_parts, parts_of

Axis = int | tuple[int, ...] | None

# The reductions that become loops, and the operation on real numbers that each comes to.
LOOPED = {"add": "add", "maximum": "maximum", "minimum": "minimum", "logical_or": "maximum",
          "logical_and": "minimum"}  # fmt: skip


def is_known_ufunc(ufunc: np.ufunc) -> bool:
    homes = np, sys.modules.get("scipy.special")
    return any(getattr(home, ufunc.__name__, None) is ufunc for home in homes)


def elementwise(rule: Substitute, *operands: object) -> Any:
    """Apply a rule on scalars to operands that broadcast together."""
    if current_branch().graph.unrolled < math.inf:
        given = [x if isinstance(x, SCALARS) else as_array(x) for x in operands]
        shape = np.broadcast_shapes(*(x.shape for x in given if isinstance(x, TracedArray)))
        if is_large(math.prod(shape)):
            wholes = (spread_over(x, shape) if isinstance(x, TracedArray) else x for x in given)
            return LargeArray.of(rule(*wholes), shape)
    objects = [as_objects(x) for x in operands]
    check_size(np.broadcast(*objects).size, budgets.SYMBOLIC_OPERANDS)
    return wrap(np.frompyfunc(rule, len(objects), 1)(*objects))


def type_of(x: Any) -> OperandType:
    is_scalar = isinstance(x, SCALARS)
    return operand_type(x) if is_scalar else as_array(x).dtype


def call(ufunc: np.ufunc, *operands: object) -> Any:
    """``ufunc(*operands)``."""
    if not is_symbolic(operands):
        return wrap(ufunc(*concrete(operands)))
    if ufunc is np.multiply and (product := _scaled_diagonal(*operands)) is not None:
        return product
    types = signature(ufunc, *map(type_of, operands))
    return elementwise(partial(apply_as, types, ufunc.__name__), *operands)


def reduce(ufunc: np.ufunc, a: object, axis: Axis = 0, keepdims: bool = False) -> Any:
    """``ufunc.reduce(a, axis, keepdims=keepdims)``."""
    terms = _in_dtype_of_result(ufunc, as_array(a))
    op = LOOPED.get(ufunc.__name__)
    if not (op and is_large(terms.size) and (op == "add" or terms.dtype.kind != "c")):
        return _on_objects(ufunc, "reduce", terms, axis=axis, keepdims=keepdims)
    axes = range(terms.ndim) if axis is None else normalize_axis_tuple(axis, terms.ndim)
    parts = parts_of(terms.whole(), terms.dtype)
    totals = [arrays.reduce(op, part, terms.shape, axes) for part in parts]
    sizes = (1 if k in axes else size for k, size in enumerate(terms.shape))
    kept = tuple(size for k, size in enumerate(terms.shape) if k not in axes)
    result = LargeArray.of(from_parts(totals, terms.dtype), kept)
    return as_array(result).reshape(tuple(sizes)) if keepdims else result


def accumulate(ufunc: np.ufunc, a: object, axis: int = 0) -> Any:
    return _on_objects(ufunc, "accumulate", _in_dtype_of_result(ufunc, as_array(a)), axis=axis)


def _in_dtype_of_result(ufunc: np.ufunc, terms: TracedArray) -> TracedArray:
    return terms.astype(ufunc.reduce(np.ones(1, terms.dtype)).dtype, copy=False)


def _on_objects(ufunc: np.ufunc, method: str, terms: TracedArray, **options: object) -> Any:
    check_size(terms.size, budgets.SYMBOLIC_OPERANDS)
    types = signature(ufunc, terms.dtype, terms.dtype)
    rule = np.frompyfunc(partial(apply_as, types, ufunc.__name__), 2, 1, identity=None)
    return wrap(getattr(rule, method)(as_objects(terms), **options))


def outer(ufunc: np.ufunc, a: object, b: object) -> Any:
    left, right = as_array(a), as_array(b)
    return call(ufunc, left.reshape(left.shape + (1,) * right.ndim), right)


def diagonal_of(matrix: object) -> TracedArray | None:
    """The diagonal of a large square matrix whose other entries are plainly zero."""
    is_square = isinstance(matrix, TracedArray) and matrix.ndim == 2 and len({*matrix.shape}) == 1
    if not (is_square and isinstance(matrix, TracedArray) and is_large(len(matrix))):
        return None
    if not matrix.is_symbolic:
        entries = concrete(matrix)
    elif isinstance(matrix, LargeArray) and matrix.has_handles:
        entries = matrix.storage.may_not_be_zero(matrix.cells)
    else:
        return None
    has_others = entries[0, 1:].any() or np.count_nonzero(entries) > np.count_nonzero(
        entries.diagonal()
    )
    return None if has_others else matrix.diagonal()


def _scaled_diagonal(a: object, b: object) -> Any:
    """Keep a diagonal matrix diagonal, so that a diffusion that is written so costs O(n)."""
    for matrix, factor in (a, b), (b, a):
        if (diagonal := diagonal_of(matrix)) is not None and as_array(factor).ndim <= 2:
            square = (len(diagonal),) * 2
            return np.diag(diagonal * np.broadcast_to(as_array(factor), square).diagonal())
    return None


def as_diagonal_if_it_is(matrix: Any) -> Any:
    diagonal = diagonal_of(matrix)
    return matrix if diagonal is None else diagonal
