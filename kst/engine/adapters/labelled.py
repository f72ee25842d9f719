"""A stand-in for the objects of pandas and xarray, for functions that only read them.

Whatever involves no symbol is left to the library itself. A result that does involve one keeps its
labels in an object that holds, in place of each value, its place among the traced ones.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.mixins import NDArrayOperatorsMixin

from kst.engine.ir.graph import TraceError
from kst.engine.tracing.arrays import HoldsArray, TracedArray, as_array, concrete, is_symbolic
from kst.engine.tracing.branches import current_branch
from kst.engine.tracing.library import call_pure
from kst.engine.tracing.lookups import interp, searchsorted
from kst.engine.tracing.symbols import Substitute, truth

# The first only move values, and so work on places too.
MOVING = {"T", "data", "iloc", "isel", "item", "loc", "sel", "squeeze", "to_numpy", "values"}
READING = MOVING | set(
    """abs asof astype clip copy cumsum diff dot dropna fillna get get_loc interp max mean median
    min reindex searchsorted shift std sum to_list tolist total_seconds transpose var""".split()
)


def is_labelled(value: object) -> bool:
    return type(value).__module__.partition(".")[0] in ("pandas", "xarray")


class Labelled(HoldsArray, NDArrayOperatorsMixin):
    """`shadow` makes the stand-in for whatever is read from it."""

    def __init__(
        self, original: object, shadow: Callable[[object], Any], traced: TracedArray | None = None
    ):
        self._original, self._shadow, self._traced = original, shadow, traced
        self.is_traced = traced is not None

    def held(self) -> TracedArray:
        numbers = np.asarray(self._original)
        if numbers.dtype.kind not in "biufc":
            raise TraceError(f"it computes with a table of {numbers.dtype}")
        return as_array(self._read(numbers))

    def _read(self, found: Any) -> Any:
        """The stand-in for something that the original gave."""
        if self._traced is None:
            return self._shadow(found)
        if is_labelled(found):
            return Labelled(found, self._shadow, self._traced)
        return self._traced[found]

    def _like(self, example: object, values: Any) -> Any:
        """These values, under the labels of the example."""
        if not isinstance(example, pd.Series | xr.DataArray):
            return values
        places = np.arange(example.size).reshape(example.shape)
        if as_array(values).shape != places.shape:
            raise TraceError("it broadcasts a labelled array")
        is_series = isinstance(example, pd.Series)
        labels = pd.Series(places, example.index) if is_series else example.copy(data=places)
        return Labelled(labels, self._shadow, as_array(values).ravel())

    # Functions and operators

    def given_to(self, function: Substitute, *args: object, **options: object) -> Any:
        if "out" in options and isinstance(options["out"][0], Labelled):  # type: ignore[index]
            _refuse("it edits a labelled array")
        if "out" not in options and not is_symbolic([args, list(options.values())]):
            return self._shadow(_on_originals(function, *args, **options))
        labelled = [x for x in args if isinstance(x, Labelled) and np.ndim(x._original)] or [self]
        result = call_pure(function, *map(_held, args), **{k: _held(x) for k, x in options.items()})
        if not isinstance(function, np.ufunc) or function is np.matmul or "out" in options:
            for each in (x for x in labelled if x.is_traced):  # their sums would skip a NaN
                current_branch().raise_if(truth(np.isnan(each.held()).any()))
            return result
        if not all(_have_same_labels(x._original, labelled[0]._original) for x in labelled):
            _refuse("it combines arrays that have different labels")
        return self._like(labelled[0]._original, result)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: object, **options: Any) -> Any:
        return self.given_to(ufunc if method == "__call__" else _refuse(), *inputs, **options)

    # Reading

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in ("sum", "mean") and self.is_traced:
            return lambda: self.given_to(getattr(np, name), self)
        if name not in MOVING and self.is_traced:
            _refuse(f"`{name}` of a labelled array that varies cannot be traced")
        if name in ("loc", "iloc", "at", "iat"):
            return _Indexer(partial(self._item, name))
        member = getattr(self._original, name)
        if not callable(member):
            return self._read(member)
        if name not in READING:
            _refuse(f"it calls a `{type(self._original).__name__}`'s `{name}`")
        return partial(self._method, name)

    def _method(self, name: str, *args: object, **options: Any) -> Any:
        if options.get("inplace") or "out" in options:
            _refuse("it edits a labelled array")
        if not is_symbolic([args, list(options.values())]):
            return self._read(_on_originals(getattr(self._original, name), *args, **options))
        if name in ("dot", "searchsorted"):
            return self.given_to(getattr(np, name), self, *args, **options)
        if name == "asof" and isinstance(self._original, pd.Series):
            known = self._original.dropna()
            return self._read(known.values)[_place(known.index, args[0], "ffill")]
        if name in ("sel", "isel", "interp") and not args:
            return self._along_a_dimension(name, **options)
        _refuse()

    def _along_a_dimension(self, name: str, method: str | None = None, **where: Any) -> Any:
        dim = next(dim for dim in where if is_symbolic(where[dim]))
        key = where.pop(dim)
        table = self._method(name, **where, **({"method": method} if method else {}))._original
        rows, example = self._read(table.transpose(dim, ...).values), table.isel({dim: 0})
        if name != "interp":
            place = key if name == "isel" else _place(table.indexes[dim], key, method)
            return self._like(example.drop_vars(dim, errors="ignore"), rows[place])
        if method not in (None, "linear") or rows.ndim > 1 or not np.isfinite(table.values).all():
            _refuse()
        return self._like(example, interp(key, table[dim].values, rows, np.nan, np.nan))

    def _item(self, how: str | None, key: object) -> Any:
        """`how` is the name of an indexer, such as "iloc"."""
        table = self._original
        indexer = getattr(table, how) if how else table
        if not is_symbolic(key):
            return self._read(_on_originals(indexer.__getitem__, key))
        first, *others = key if isinstance(key, tuple) else (key,)
        if isinstance(table, pd.Index):
            return self.held()[key]
        if isinstance(table, xr.DataArray) and not others:
            return self._along_a_dimension("sel" if how else "isel", **{str(table.dims[0]): first})
        if is_symbolic(others) or not (how or isinstance(table, pd.Series)):
            _refuse()
        is_by_place = how in ("iloc", "iat")
        rows = (table.iloc if is_by_place else table.loc)[:, _plain(others[0])] if others else table
        place = first if is_by_place else _place(table.index, first)
        return self._like(rows.iloc[0], self._read(rows.to_numpy())[place])

    def __getitem__(self, key: object) -> Any:
        return self._item(None, key)

    def __len__(self) -> int:
        return len(self._original)

    def __iter__(self) -> Iterator[Any]:
        return map(self._read, self._original)

    def __bool__(self) -> bool:
        return bool(self.held() if self.is_traced else self._original)

    def __contains__(self, key: object) -> bool:
        return _plain(key) in _plain(self)

    def __array__(self, *args: object, **options: object) -> NoReturn:
        _refuse("it hands an array to code that cannot be traced")


class _Indexer:
    def __init__(self, item: Callable[[object], object]):
        self._item = item

    def __getitem__(self, key: object) -> object:
        return self._item(key)


def _place(index: "pd.Index[Any]", key: Any, method: str | None = None) -> Any:
    """Of a label. Python decides if there is none."""
    if not (index.is_monotonic_increasing and index.is_unique and index.dtype.kind in "if"):
        _refuse("it looks up labels that are not rising numbers")
    labels = index.to_numpy(float)
    if method == "nearest":
        place, is_found = searchsorted(labels[1:] / 2 + labels[:-1] / 2, key, "right"), key == key
    elif method in ("bfill", "backfill"):
        place, is_found = searchsorted(labels[:-1], key), key <= labels[-1]
    else:
        place = searchsorted(labels[1:], key, "right")
        is_found = key >= labels[0] if method else key == as_array(labels)[place]
    current_branch().raise_if(~truth(as_array(is_found).all()))
    return place


def _have_same_labels(a: Any, b: Any) -> bool:
    if isinstance(a, pd.Series) and isinstance(b, pd.Series):
        return a.index.equals(b.index)
    if isinstance(a, xr.DataArray) and isinstance(b, xr.DataArray):
        return a.dims == b.dims and all(np.array_equal(a[dim], b[dim]) for dim in a.dims)
    return a is b and isinstance(a, pd.Index)


def _on_originals(function: Substitute, *args: object, **options: object) -> object:
    return function(*map(_plain, args), **{name: _plain(x) for name, x in options.items()})


def _plain(value: object) -> Any:
    if is_symbolic(value):
        _refuse()
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value._original if isinstance(value, Labelled) else concrete(value)


def _held(value: object) -> object:
    return value.held() if isinstance(value, Labelled) else value


def _refuse(cause: str = "this use of a labelled array cannot be traced") -> NoReturn:
    raise TraceError(cause)
