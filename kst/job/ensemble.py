"""The paths of a run: where each starts and which parameters it has, over the points of a sweep."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from kst.equation.bounds import Box, box_of
from kst.equation.function import Start
from kst.equation.sde import RESERVED, SDE
from kst.errors import whole_number
from kst.job.random_start import RandomStart
from kst.noise.brownian import BrownianPath
from kst.noise.streams import MAX_COUNT
from kst.types import Array, Integers, Parameters, Reals, UserFunction

InitialState = ArrayLike | xr.DataArray | UserFunction
Labelled = xr.DataArray | xr.Variable
Labels = list[Hashable] | None


@dataclass(frozen=True)
class Ensemble:
    """`y0` and the `swept` arrays have an axis for each of `dims`, of length 1 where constant."""

    dims: tuple[Hashable, ...]  # those of the sweep, then "path"
    shape: tuple[int, ...]
    coords: Mapping[Hashable, xr.Variable]
    y0: Array
    is_scalar: bool
    states: Labels
    params: Parameters
    swept: Mapping[str, Array]
    state_sizes: Mapping[Hashable, int] | None = None  # of a state that is an array
    first_path: int = 0
    box: Box | None = None
    random_start: RandomStart | None = None  # `y0` is then only an example

    def __len__(self) -> int:
        return prod(self.shape)

    def start(self, times: Reals) -> Start:
        y, params, _ = self.row(0)
        return Start(
            y.copy(), self.is_scalar, times[0], times[-1], params, frozenset(self.swept), self.box
        )

    def path_of(self, row: int) -> int:
        return row % self.shape[-1] + self.first_path

    def row(self, row: int) -> tuple[Array, Parameters, int]:
        """The start, all the parameters and the path number of one row."""
        if not (self.swept or self.random_start) and self.y0.size == self.y0.shape[-1]:
            return self.y0.reshape(-1), self.params, self.path_of(row)
        starts, swept, paths = self.rows(range(row, row + 1))
        params = {**self.params, **{name: _element(values) for name, values in swept.items()}}
        return starts[0], params, int(paths[0])

    def rows(self, rows: range) -> tuple[Array, dict[str, Array], Integers]:
        """The starts, the swept parameters and the path numbers of some rows."""
        numbers = np.arange(rows.start, rows.stop)
        if rows.stop <= self.shape[-1]:  # all of the first point, which needs no division
            places = (*np.zeros((len(self.shape) - 1, 1), np.int64), numbers)
        else:
            places = np.unravel_index(numbers, self.shape)

        def pick(array: Array) -> Array:
            index = tuple(
                p if size > 1 else 0 for p, size in zip(places, array.shape, strict=False)
            )
            return np.broadcast_to(array[index], (len(rows), *array.shape[len(places) :]))

        swept = {name: pick(values) for name, values in self.swept.items()}
        paths = places[-1] + self.first_path
        return self.random_start.of(paths) if self.random_start else pick(self.y0), swept, paths

    def block(self, bounds: list[tuple[int, int]]) -> Self:
        def cut(array: Array) -> Array:
            ranges = zip(bounds, array.shape, strict=False)
            return array[tuple(slice(*ends) if size > 1 else slice(None) for ends, size in ranges)]

        shape = tuple(stop - start for start, stop in bounds)
        swept = {name: cut(values) for name, values in self.swept.items()}
        return replace(self, shape=shape, y0=cut(self.y0), swept=swept, first_path=bounds[-1][0])

    def flattened(self) -> Self:
        """With the points of a sweep along one dimension."""
        points = self.shape[:-1]

        def flat(array: Array) -> Array:
            rest = array.shape[len(points) :]
            return np.broadcast_to(array, points + rest).reshape(prod(points), *rest)

        swept = {name: flat(values) for name, values in self.swept.items()}
        shape = prod(points), self.shape[-1]
        return replace(self, dims=("point", "path"), shape=shape, y0=flat(self.y0), swept=swept)


def gather(
    sde: SDE, y0: InitialState, paths: int | None, brownian: BrownianPath | None, key: int
) -> Ensemble:
    random_start = RandomStart(y0, key) if callable(y0) else None
    if random_start:
        y0 = random_start.example
        if y0.ndim > len(sde.shape or [1]):
            raise ValueError(f"y0 must draw the start of one path; got shape {y0.shape}.")
    start, is_scalar, states = _labelled_start(
        _flattened(y0, sde.shape) if sde.shape else y0, sde.states
    )
    given = {k: v for k, v in sde.params.items() if isinstance(v, xr.DataArray) and v.ndim}
    arrays = (
        dict(zip(["y0", *given], _aligned(start, given), strict=True)) if given else {"y0": start}
    )
    sizes = {dim: size for array in arrays.values() for dim, size in array.sizes.items()}
    dims = (*(dim for dim in sizes if dim not in ("path", "state")), "path")
    _check_names(dims, given, RESERVED | {*(sde.shape or ())})
    sizes["path"] = _count_paths(paths, sizes.get("path"), brownian)
    if empty := [dim for dim in dims if not sizes[dim]]:
        raise ValueError(f"The dimension {empty[0]!r} is empty, so there is nothing to solve.")
    coords = {
        name: _detached(coordinate.variable)
        for array in arrays.values()
        for name, coordinate in getattr(array, "coords", {}).items()
        if coordinate.dims and name not in RESERVED and set(coordinate.dims) <= set(dims)
    }
    if sde.shape and isinstance(y0, xr.DataArray):
        coords |= {dim: _detached(y0[dim].variable) for dim in sde.shape if dim in y0.coords}
    for name, array in given.items():  # a bare dimension is labelled by the values swept along it
        if array.ndim == 1 and array.dims[0] not in [*coords, "path"] and name == array.dims[0]:
            coords[name] = _detached(array.variable)

    def spread(array: Labelled, *trailing: str) -> Array:
        order = [array.dims.index(dim) for dim in (*dims, *trailing) if dim in array.dims]
        return (
            np.array(array.values)
            .transpose(order)
            .reshape([array.sizes.get(d, 1) for d in (*dims, *trailing)])
        )

    params = {k: _plain(v) for k, v in sde.params.items() if k not in given}
    swept = {name: _swept_values(name, spread(arrays[name])) for name in given}
    shape = tuple(sizes[dim] for dim in dims)
    starts, box = spread(arrays["y0"], "state"), None
    if sde.bounds is not None:
        box = box_of(
            sde.bounds, tuple(sde.shape.values()) if sde.shape else starts.shape[-1:], states
        )
        box.check_start(starts.real, states)
    if random_start:
        random_start.box = box
        random_start.of(np.arange(min(sizes["path"], 256 if random_start.traced else 8)))
    return Ensemble(
        dims,
        shape,
        coords,
        starts,
        is_scalar,
        states,
        params,
        swept,
        sde.shape,
        0,
        box,
        random_start,
    )


def _element(values: Array) -> object:
    """The first. An integer becomes Python's, which cannot wrap round."""
    return int(values[0]) if values.dtype.kind in "iu" else values[0]


def _detached(variable: xr.Variable) -> xr.Variable:
    return variable.copy(deep=True)


def _plain(value: object) -> object:
    value = value.values[()] if isinstance(value, xr.DataArray) else value
    return float(value) if isinstance(value, np.floating) and value.itemsize < 8 else value


def _swept_values(name: str, values: Array) -> Array:
    if values.dtype.kind not in "biufc":
        raise TypeError(f"The swept parameter {name!r} must hold numbers, not {values.dtype}.")
    return values.astype(float) if values.dtype.kind == "f" else values


def _aligned(start: Labelled, given: Mapping[str, xr.DataArray]) -> tuple[Labelled, ...]:
    try:
        return xr.align(xr.DataArray(start), *given.values(), join="exact", copy=False)
    except ValueError as error:
        raise ValueError(
            f"y0 and the parameters {list(given)} share a dimension, but not its size or labels "
            f"({error}). Give them the same labels to vary them together, or rename one dimension."
        ) from None


def _check_names(
    dims: tuple[Hashable, ...], given: Mapping[str, xr.DataArray], taken: set[Hashable]
) -> None:
    for dim in taken.intersection([*dims, *(dim for a in given.values() for dim in a.dims)]):
        raise ValueError(
            f"The result has its own {dim!r}, so a sweep cannot use that name. Rename the "
            "dimension, or pass `.values` to make one array-valued parameter."
        )


def _count_paths(asked: int | None, given: int | None, brownian: BrownianPath | None) -> int:
    default = given if given is not None else brownian.paths if brownian else 1
    paths = whole_number("paths", default if asked is None else asked, 1, MAX_COUNT)
    if given not in (None, paths):
        raise ValueError(f"paths={paths}, but y0 or a parameter has values for {given} paths.")
    if brownian and paths > brownian.paths:
        raise ValueError(f"The run has {paths} paths, but `brownian` has only {brownian.paths}.")
    return paths


def _flattened(y0: InitialState, sizes: Mapping[Hashable, int]) -> InitialState:
    """The start of a state that is an array, with its axes made one."""
    shape = tuple(sizes.values())
    if isinstance(y0, xr.DataArray) and y0.dims != tuple(f"dim_{k}" for k in range(y0.ndim)):
        if any(y0.sizes.get(dim) != size for dim, size in sizes.items()):
            raise ValueError(f"y0 must have the dimensions {dict(sizes)}; got {dict(y0.sizes)}.")
        ordered = y0.transpose(..., *sizes)
        others = ordered.isel(dict.fromkeys(sizes, 0), drop=True)
        values = ordered.values.reshape(*others.shape, -1)
        return xr.DataArray(values, others.coords, (*others.dims, "state"))
    values = _numbers(y0)
    values = values if values.ndim else np.full(shape, values)
    if shape not in (values.shape, values.shape[1:]):
        raise ValueError(
            f"y0 must have the shape {shape}, perhaps after an axis of paths; got {values.shape}."
        )
    return values.reshape(*values.shape[: -len(shape)], -1)


def _labelled_start(y0: InitialState, states: Labels) -> tuple[Labelled, bool, Labels]:
    """y0 with its "state" in the equation's order, whether it was scalar, and the labels."""
    start: Labelled
    if isinstance(y0, pd.Series | pd.DataFrame) and states and {*y0.axes[-1]} & {*states}:
        y0 = xr.DataArray(
            y0.to_numpy(), {"state": list(y0.axes[-1])}, ("path", "state")[-y0.ndim :]
        )
    if isinstance(y0, xr.DataArray) and y0.dims != tuple(f"dim_{k}" for k in range(y0.ndim)):
        is_scalar = "state" not in y0.dims
        start = y0.expand_dims("state") if is_scalar else y0
        if "state" in start.indexes:
            labels = start.indexes["state"].tolist()
            is_numbered = set(labels) == set(range(len(labels)))
            order: list[Hashable] = (
                list(range(len(labels)))
                if is_numbered and {*labels} != {*(states or ())}
                else states or labels
            )
            if sorted(map(str, labels)) != sorted(map(str, order)):
                raise ValueError(f"y0 has the states {labels}, but the equation has {states}.")
            start, states = start.sel(state=order), states or order
        start = start.copy(data=_numbers(start.values))
    else:
        values = _numbers(y0)
        if values.ndim > 2 or not values.size:
            raise ValueError(
                f"y0 must be a number, or of shape (n,) or (paths, n); got {values.shape}. "
                "For a state that is an array, pass SDE(shape=...)."
            )
        is_scalar = values.ndim == 0
        start = xr.Variable(
            ("path", "state")[-max(values.ndim, 1) :], np.atleast_1d(values), fastpath=True
        )
    if states is not None and len(states) != start.sizes["state"]:
        raise ValueError(
            f"`states` has {len(states)} names, but y0 has {start.sizes['state']} states. "
            'They lie along its last axis, or in a DataArray along the dimension "state".'
        )
    return start, is_scalar, states


def _numbers(y0: InitialState) -> Array:
    try:
        values = np.asarray(y0)
        if values.dtype.kind not in "biufcO" or y0 is None:
            raise TypeError
        values = values.astype(complex if values.dtype.kind == "c" else float)
    except (TypeError, ValueError):
        raise TypeError(f"y0 must be numbers, in rows of equal length; got {y0!r:.200}.") from None
    if not np.isfinite(values).all():
        raise ValueError(f"y0 must be finite, but it holds {values[~np.isfinite(values)][0]}.")
    return values
