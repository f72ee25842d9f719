"""Run code that was written for one case on many at once, with NumPy.

An array hides a last axis, which runs over the cases. Where an `if` goes different ways for
different cases, the code runs once for each way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from kst.engine.ir.graph import TraceError
from kst.types import Flags

T = TypeVar("T")


class Cases:
    """Those for which the code is now running, and those that wait for their turn."""

    def __init__(self, active: Flags):
        self.active, self.waiting = active, list[Flags]()

    def decide(self, condition: Flags) -> bool:
        holds = condition & self.active
        if holds.any() and (others := self.active & ~holds).any():
            self.active = holds
            self.waiting.append(others)
        return bool(holds.any())


_cases: ContextVar[Cases] = ContextVar("cases")
current_cases = _cases.get


def is_stacking() -> bool:
    return _cases.get(None) is not None


@contextmanager
def only_for(active: Flags) -> Iterator[Cases]:
    token = _cases.set(cases := Cases(active))
    try:
        yield cases
    finally:
        _cases.reset(token)


def each_way(call: Callable[[], T], merge: Callable[[Stacked, T, T], T]) -> T:
    waiting, outcomes = [current_cases().active], []
    while waiting:
        with only_for(waiting.pop()) as cases:
            outcomes.append((call(), Stacked(cases.active)))
        waiting += cases.waiting
    result = outcomes.pop()[0]
    for value, active in outcomes:
        result = merge(active, value, result)
    return result


class Stacked(NDArrayOperatorsMixin):
    __slots__ = ("data",)

    def __init__(self, data: NDArray[Any]):
        self.data = data

    shape = property(lambda self: self.data.shape[:-1])
    ndim = property(lambda self: self.data.ndim - 1)
    size = property(lambda self: self.data[..., 0].size)
    dtype = property(lambda self: self.data.dtype)
    real = property(lambda self: Stacked(self.data.real))
    imag = property(lambda self: Stacked(self.data.imag))
    T = property(lambda self: Stacked(np.moveaxis(self.data.T, 0, -1)))

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Stacked]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        return current_cases().decide(self.data.reshape(-1).astype(bool, copy=False))

    def __getitem__(self, key: object) -> Stacked:
        return Stacked(self.data[(*(key if isinstance(key, tuple) else (key,)), slice(None))])

    def __setitem__(self, key: object, value: object) -> None:
        self.data[(*(key if isinstance(key, tuple) else (key,)), slice(None))] = plain(value)

    def reshape(self, *shape: Any) -> Stacked:
        return Stacked(self.data.reshape(*np.ravel(shape).astype(int), self.data.shape[-1]))

    def ravel(self) -> Stacked:
        return self.reshape(-1)

    def copy(self) -> Stacked:
        return Stacked(self.data.copy())

    def diagonal(self) -> Stacked:
        return Stacked(self.data.diagonal().T)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> Any:
        if any(isinstance(x, NDArrayOperatorsMixin) and type(x) is not Stacked for x in inputs):
            return NotImplemented
        if method != "__call__" or options.keys() - {"out"}:
            _refuse(ufunc.__name__)
        result = Stacked(_matmul(*inputs) if ufunc is np.matmul else ufunc(*map(plain, inputs)))
        if "out" in options and isinstance(target := options["out"][0], Stacked):
            target[...] = result
            return target
        return result

    def __array_function__(self, function: Any, types: object, args: Any, options: Any) -> Stacked:
        if function in (np.where, np.clip, np.zeros_like, np.ones_like, np.real, np.imag):
            return Stacked(function(*map(plain, args), **options))
        if function in (np.sum, np.mean, np.prod, np.max, np.min, np.any, np.all, np.linalg.norm):
            [array], axis = args[:1], args[1] if len(args) > 1 else options.get("axis")
            axes = range(array.ndim) if axis is None else normalize_axis_tuple(axis, array.ndim)
            return Stacked(function(array.data, axis=tuple(axes)))
        if function is np.dot:
            return Stacked(_matmul(*args))
        if function is np.outer:
            return Stacked(plain(args[0])[:, None] * plain(args[1]))
        _refuse(function.__name__)

    def __array__(self, *args: object, **options: object) -> NoReturn:
        _refuse("array")

    def __getattr__(self, name: str) -> Callable[..., Stacked]:
        if name.startswith("_") or not hasattr(np, name):
            raise AttributeError(name)
        return lambda *args, **options: getattr(np, name)(self, *args, **options)


def plain(value: object) -> Any:
    """With a last axis that broadcasts over the cases."""
    if isinstance(value, Stacked):
        return value.data
    return value if isinstance(value, int | float | complex) else np.asarray(value)[..., None]


def stack(entries: list[object]) -> Stacked:
    return Stacked(np.array(np.broadcast_arrays(*(np.atleast_1d(plain(x)) for x in entries))))


def _matmul(a: Any, b: Any) -> NDArray[Any]:
    if isinstance(a, np.ndarray) and b.ndim == 1:
        return a @ b.data
    first, second = "ij"[2 - a.ndim :], "jk"[: b.ndim]
    return np.einsum(f"{first}...,{second}...->{first[:-1]}{second[1:]}...", plain(a), plain(b))


def _refuse(name: str) -> NoReturn:
    raise TraceError(f"it calls `{name}`, which cannot be done for many paths at once")
