"""Line up the starts and the swept parameters by their dimensions, into an ensemble."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from kst.equation.bounds import box_of
from kst.equation.sde import RESERVED, SDE
from kst.errors import whole_number
from kst.job.ensemble import Ensemble
from kst.job.random_start import RandomStart
from kst.job.start import InitialState, Labelled, flattened_start, labelled_start
from kst.noise.brownian import BrownianPath
from kst.noise.streams import MAX_COUNT
from kst.types import Array


def gather(
    sde: SDE, y0: InitialState, paths: int | None, brownian: BrownianPath | None, key: int
) -> Ensemble:
    random_start = RandomStart(y0, key) if callable(y0) else None
    if random_start:
        y0 = random_start.example
        if y0.ndim > len(sde.shape or [1]):
            raise ValueError(f"y0 must draw the start of one path; got shape {y0.shape}.")
    start, is_scalar, states = labelled_start(
        flattened_start(y0, sde.shape) if sde.shape else y0, sde.states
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
        dims, shape, coords, starts, is_scalar, states, params, swept,
        state_sizes=sde.shape, box=box, random_start=random_start,
    )  # fmt: skip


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
