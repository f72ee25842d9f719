"""Sort the parameters into plain ones and swept ones. A dimension of the state is never swept."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from kst.model.sde import SDE, check_call, mentioned, mixing_of
from kst.types import Array, Parameters, Reals, UserFunction


@dataclass(frozen=True)
class OwnAxis:
    """A dimension that is not swept, of an array that kst puts among the parameters."""

    name: str
    number: int


class StateAxes:
    """The dimensions that the result's `y` has for the state, with their labels where known.

    The first parameter to have labels for a bare one supplies them.
    """

    def __init__(self, sde: SDE, labels: Mapping[Hashable, object]):
        self.dims = tuple(sde.shape or ["state"])
        self.labels = {dim: pd.Index(x) for dim, x in labels.items() if x is not None}

    def of(self, array: xr.DataArray) -> list[Hashable]:
        own = [dim for dim in array.dims if isinstance(dim, OwnAxis)]
        return [*own] or [dim for dim in self.dims if dim in array.dims]

    def sorted(self, params: Parameters) -> tuple[dict[str, object], dict[str, xr.DataArray]]:
        """The plain parameters, and the swept ones with their own axes last."""
        plain, swept = {}, {}
        for name, value in params.items():
            if isinstance(value, xr.DataArray):
                value = self._arranged(name, value)
            if isinstance(value, xr.DataArray) and value.ndim > len(self.of(value)):
                swept[name] = value
            else:
                plain[name] = _plain(value)
        return plain, swept

    def _arranged(self, name: str, array: xr.DataArray) -> xr.DataArray:
        for dim in (dim for dim in self.of(array) if dim in array.indexes):
            own = array.indexes[dim]
            wanted = self.labels.setdefault(dim, own)
            if not own.equals(wanted) and not (own.is_unique and set(own) == set(wanted)):
                raise ValueError(
                    f"Along {dim!r} the parameter {name!r} has the labels {list(own)!r:.200}, but "
                    f"the state has {list(wanted)!r:.200}."
                )
            array = array if own.equals(wanted) else array.isel({dim: own.get_indexer(wanted)})
        return array.transpose(..., *self.of(array)) if self.of(array) else array

    def check_sizes(self, params: Parameters, sizes: Mapping[Hashable, int]) -> None:
        arrays = {name: x for name, x in params.items() if isinstance(x, xr.DataArray)}
        for name, array in arrays.items():
            for dim in {*self.dims} & {*array.dims}:
                if array.sizes[dim] != sizes[dim]:
                    raise ValueError(
                        f"The parameter {name!r} has {array.sizes[dim]} values along {dim!r}, but "
                        f"the state has {sizes[dim]}. To sweep it, rename that dimension."
                    )

    def first_values(self, swept: Mapping[str, xr.DataArray]) -> dict[str, object]:
        """Those at the first point of the sweep."""
        firsts = {k: x.values[(0,) * (x.ndim - len(self.of(x)))] for k, x in swept.items()}
        return {name: element(swept_values(name, np.array([x]))) for name, x in firsts.items()}


def _plain(value: object) -> object:
    if isinstance(value, xr.DataArray):
        value = value.values.astype(float) if value.dtype.kind == "f" else value.values.copy()
        return value[()]
    return float(value) if isinstance(value, np.floating) and value.itemsize < 8 else value


def swept_values(name: str, values: Array) -> Array:
    if values.dtype.kind not in "biufc":
        raise TypeError(f"The swept parameter {name!r} must hold numbers, not {values.dtype}.")
    return values.astype(float) if values.dtype.kind == "f" else values


def element(values: Array) -> object:
    """The first. An integer becomes Python's, which cannot wrap round."""
    return int(values[0]) if values.dtype.kind in "iu" and values.ndim == 1 else values[0]


def mixings(
    sde: SDE, correlation: UserFunction, plain: Parameters, swept: Mapping[str, Array], axes: int
) -> Reals:
    """For each point of the sweep that the function depends on, or else just one."""
    names = mentioned(correlation, {**plain, **swept}, after=0)
    check_call("correlation", correlation, (), names)
    shape = np.broadcast_shapes(*(swept[name].shape[:axes] for name in names if name in swept))

    def at(point: tuple[int, ...]) -> Reals:
        own = {name: plain[name] for name in names if name in plain}
        for name in swept.keys() & names:
            values = np.broadcast_to(swept[name], shape + swept[name].shape[axes:])
            own[name] = element(values[point][None])
        try:
            return mixing_of(sde, correlation(**own))
        except ValueError as error:
            raise ValueError(f"With {own!r:.200}: {error}") from None

    each = np.array(list(map(at, np.ndindex(shape))))
    return each.reshape(shape + each.shape[1:])


def as_reals(params: Parameters, names: Iterable[str]) -> dict[str, object]:
    """Those of the parameters, so that they can be moved by any amount."""
    found: dict[str, object] = {}
    for name in (name for name in names if name in params):
        value = params[name]
        is_array = isinstance(value, np.ndarray | xr.DataArray | list | tuple)
        if isinstance(value, Real) and not isinstance(value, bool):
            found[name] = float(value)
        elif is_array and np.asarray(value).dtype.kind in "iuf" and np.size(np.asarray(value)):
            is_labelled = isinstance(value, xr.DataArray)
            found[name] = (value if is_labelled else np.array(value)).astype(float)  # type: ignore[attr-defined]
        else:
            raise TypeError(
                f"A derivative needs a parameter that is a real number or an array of them, but "
                f"{name!r} is {value!r:.100}."
            )
    return found
