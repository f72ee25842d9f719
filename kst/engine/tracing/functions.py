"""NumPy's functions on symbols, each in terms of simpler ones."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from kst.engine.ir.graph import TraceError
from kst.engine.tracing import linalg, lookups, products
from kst.engine.tracing.arithmetic import (
    Axis,
    accumulate,
    call,
    elementwise,
    outer,
    reduce,
    type_of,
)
from kst.engine.tracing.arrays import (
    Traced,
    TracedArray,
    as_array,
    concrete,
    is_symbolic,
    read_only,
    watch,
    wrap,
)
from kst.engine.tracing.scalars import signature
from kst.engine.tracing.symbols import (
    Substitute,
    Symbol,
    cast,
    choose,
    imaginary_part,
    real_part,
    symbol,
    truth,
)

Shape = int | tuple[int, ...]


def array(
    value: object, dtype: DTypeLike | None = None, copy: bool | None = True, ndmin: int = 0
) -> TracedArray:
    found = as_array(value)
    found = found.astype(dtype or found.dtype, copy=bool(copy) and found is value)
    return found.reshape((1,) * (ndmin - found.ndim) + found.shape) if ndmin else found


def _full(shape: Shape, fill_value: object, dtype: DTypeLike | None = None) -> TracedArray:
    return array(np.broadcast_to(as_array(fill_value), shape), dtype)


def _like(fill_value: float) -> Substitute:
    def like(a: object, dtype: DTypeLike | None = None, shape: Shape | None = None) -> Traced:
        model = as_array(a)
        return wrap(
            np.full(
                model.shape if shape is None else shape, fill_value, concrete(dtype) or model.dtype
            )
        )

    return like


def _reduction(ufunc: np.ufunc) -> Substitute:
    return lambda a, axis=None, *, keepdims=False: reduce(ufunc, a, axis, keepdims)


def _accumulation(ufunc: np.ufunc) -> Substitute:
    def running(a: object, axis: int | None = None) -> Traced:
        return accumulate(ufunc, as_array(a).ravel() if axis is None else a, axis or 0)

    return running


_sum = _reduction(np.add)


def _mean(a: object, axis: Axis = None, *, keepdims: bool = False) -> Any:
    total = _sum(a, axis, keepdims=keepdims)
    return total / (as_array(a).size // total.size)


def _squares(x: Any) -> Any:
    return (abs(x) if x.dtype.kind == "c" else x * 1.0) ** 2


def _var(a: object, axis: Axis = None) -> Any:
    return _mean(_squares(as_array(a) - _mean(a, axis, keepdims=True)), axis)


def _norm(x: object, ord: object = None, axis: Axis = None, keepdims: bool = False) -> Traced:
    x = as_array(x)
    is_vector = isinstance(axis, int) or (axis is None and x.ndim == 1)
    if ord is not None and (ord != 2 or not is_vector):
        raise TraceError("only the Euclidean norm can be traced")
    return np.sqrt(_sum(_squares(x), axis, keepdims=keepdims))


def where(condition: object, a: object, b: object) -> Any:
    dtype = signature(np.maximum, *map(type_of, (a, b))).result
    return elementwise(lambda c, x, y: cast(choose(truth(c), x, y), dtype), condition, a, b)


def _select(
    condlist: Sequence[object], choicelist: Sequence[object], default: Traced = 0
) -> Traced:
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = where(condition, choice, default)
    return default


def _clip(
    a: Traced, a_min: object = None, a_max: object = None, min: object = None, max: object = None
) -> Traced:
    bounds = [(np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)]
    for ufunc, bound in bounds:
        a = a if bound is None else call(ufunc, a, bound)
    return a


def _round(a: object, decimals: int = 0) -> Traced:
    values = as_array(a)
    if values.dtype.kind == "i" and decimals >= 0:
        return call(np.positive, values)
    if values.dtype.kind != "f" or decimals < 0:
        raise TraceError("this use of `round` cannot be traced")
    return call(np.rint, values * 10.0**decimals) / 10.0**decimals


def real(z: object) -> Any:
    values = as_array(z)
    if values.dtype.kind != "c":
        return z
    return _part(values, real_part)


def imag(z: object) -> Any:
    values = as_array(z)
    if values.dtype.kind != "c":
        return read_only(wrap(np.zeros(values.shape, values.dtype)[()]))
    return _part(values, imaginary_part)


def _part(z: TracedArray, part: Substitute) -> Any:
    watch(z)
    if not z.is_symbolic:
        return wrap(concrete(z).real if part is real_part else concrete(z).imag)
    return read_only(elementwise(lambda one: symbol(part(one)), z))


def _diff(
    a: object, n: int = 1, axis: int = -1, prepend: object = None, append: object = None
) -> Any:
    values = as_array(a)
    if prepend is not None or append is not None:
        edge = tuple(1 if k == axis % values.ndim else size for k, size in enumerate(values.shape))
        parts = [as_array(x) for x in (prepend, values, append) if x is not None]
        filled: list[Any] = [x if x.ndim else np.broadcast_to(x, edge) for x in parts]
        values = as_array(np.concatenate(filled, axis))
    before = (slice(None),) * (axis % values.ndim)
    difference = np.not_equal if values.dtype == bool else np.subtract
    for _ in range(n):
        values = call(difference, values[(*before, slice(1, None))], values[(*before, slice(-1))])
    return values


def _cross(a: object, b: object) -> Any:
    u, v = as_array(a), as_array(b)
    if u.shape[-1] != 3 or v.shape[-1] != 3:
        raise TraceError("only the cross product in three dimensions can be traced")
    after, before = [1, 2, 0], [2, 0, 1]
    return u[..., after] * v[..., before] - u[..., before] * v[..., after]


def _kron(a: object, b: object) -> Any:
    ndim = max(as_array(a).ndim, as_array(b).ndim)
    u, v = (array(x, ndmin=ndim) for x in (a, b))
    order = [axis for k in range(ndim) for axis in (k, ndim + k)]
    shape = tuple(map(math.prod, zip(u.shape, v.shape, strict=True)))
    return as_array(outer(np.multiply, u, v)).transpose(order).reshape(shape)


def _convolve(a: object, v: object, mode: str = "full") -> Any:
    short, long = sorted([array(v, ndmin=1), array(a, ndmin=1)], key=len)
    width, size = len(short), len(long)
    start = {"full": 0, "same": (width - 1) // 2, "valid": width - 1}[mode]
    count = {"full": size + width - 1, "same": size, "valid": size - width + 1}[mode]
    windows = np.arange(start, start + count)[:, None] + np.arange(width)
    return products.matmul(np.pad(long, width - 1)[windows], short[::-1])


def _polyval(p: object, x: object) -> Any:
    point = as_array(x)
    zero = wrap(np.zeros(point.shape, point.dtype))
    return functools.reduce(
        lambda total, coefficient: total * point + coefficient, as_array(p), zero
    )


def _bincount(x: object, weights: object = None, minlength: int = 0) -> Any:
    if is_symbolic(x):
        raise TraceError("it counts by indices that depend on the state")
    size = len(np.bincount(concrete(x), minlength=minlength))
    return products.scattered(x, as_array(weights).astype(float), (size,))


def _take(a: object, indices: object, axis: int | None = None) -> Any:
    values = as_array(a)
    index = as_array(indices).astype(np.int64) if as_array(indices).dtype == bool else indices
    if axis is None:
        return values.flatten()[index]
    return values[(*[slice(None)] * (axis % values.ndim), index)].copy()


ON_SYMBOLS: dict[object, Substitute] = {
    np.array: array,
    np.asarray: functools.partial(array, copy=None),
    np.asanyarray: functools.partial(array, copy=None),
    np.full: _full,
    np.full_like: lambda a, fill_value: _full(as_array(a).shape, fill_value, as_array(a).dtype),
    **dict.fromkeys([np.zeros_like, np.empty_like], _like(0)),
    np.ones_like: _like(1),
    np.shape: lambda a: as_array(a).shape,
    np.ndim: lambda a: as_array(a).ndim,
    np.size: lambda a, axis=None: as_array(a).size if axis is None else as_array(a).shape[axis],
    np.isscalar: lambda x: isinstance(x, Symbol),
    np.iscomplexobj: lambda x: as_array(x).dtype.kind == "c",
    np.isrealobj: lambda x: as_array(x).dtype.kind != "c",
    np.sum: _sum,
    np.prod: _reduction(np.multiply),
    np.cumsum: _accumulation(np.add),
    np.cumprod: _accumulation(np.multiply),
    np.count_nonzero: lambda a: _sum(as_array(a) != 0),
    **dict.fromkeys([np.max, np.amax], _reduction(np.maximum)),
    **dict.fromkeys([np.min, np.amin], _reduction(np.minimum)),
    np.any: _reduction(np.logical_or),
    np.all: _reduction(np.logical_and),
    np.mean: _mean,
    np.var: _var,
    np.std: lambda a, axis=None: _var(a, axis) ** 0.5,
    np.trace: lambda a, offset=0, axis1=0, axis2=1: _sum(
        as_array(a).diagonal(offset, axis1, axis2), -1
    ),
    np.dot: products.dot,
    np.vdot: lambda a, b: products.dot(np.conj(as_array(a).ravel()), as_array(b).ravel()),
    np.inner: lambda a, b: products.tensordot(a, b, (-1, -1)),
    np.tensordot: products.tensordot,
    np.einsum: products.einsum,
    np.outer: lambda a, b: outer(np.multiply, as_array(a).ravel(), as_array(b).ravel()),
    np.kron: _kron,
    np.cross: _cross,
    np.convolve: _convolve,
    np.bincount: _bincount,
    np.diff: _diff,
    np.polyval: _polyval,
    np.linalg.norm: _norm,
    np.linalg.solve: linalg.solve,
    np.linalg.inv: linalg.inv,
    np.linalg.det: linalg.det,
    np.where: where,
    np.select: _select,
    np.clip: _clip,
    np.interp: lookups.interp,
    np.searchsorted: lookups.searchsorted,
    np.take: _take,
    np.real: real,
    np.imag: imag,
    np.angle: lambda z: call(np.arctan2, imag(z), real(z)),
    **dict.fromkeys([np.round, np.around], _round),
    **{kind: lambda x, kind=kind: as_array(x).astype(kind)[()] for kind in (np.float64, np.int64)},
}
