"""Line up the starts and the swept parameters by their dimensions, into an ensemble."""

from collections.abc import Hashable, Mapping, Set
from typing import cast

import numpy as np
import xarray as xr

from kst.errors import whole_number
from kst.model.bounds import box_of
from kst.model.ensemble.ensemble import Ensemble
from kst.model.ensemble.parameters import StateAxes, swept_values
from kst.model.ensemble.random_start import RandomStart
from kst.model.ensemble.start import InitialState, Labelled, flattened_start, labelled_start
from kst.model.sde import RESERVED, SDE
from kst.noise.brownian import BrownianPath
from kst.noise.streams import MAX_COUNT
from kst.types import Array, UserFunction

NOT_FOR_SWEEPS: Set[Hashable] = RESERVED - {"noise"}  # which a result has only with `save_noise`


def gather(
    sde: SDE,
    y0: InitialState,
    paths: int | None,
    brownian: BrownianPath | None,
    key: int,
    ends: xr.DataArray | None = None,
) -> Ensemble:
    """`ends` has the dimensions of y0, less those of the state."""
    random_start = _random_start(sde, y0, key) if callable(y0) else None
    y0 = random_start.example if random_start else y0
    start, is_scalar, states = labelled_start(
        flattened_start(y0, sde.shape) if sde.shape else y0, sde.states
    )
    axes = StateAxes(sde, getattr(y0, "indexes", {}) if sde.shape else {"state": states})
    axes.check_sizes(sde.params, sde.shape or start.sizes)
    params, given = axes.sorted(sde.params)
    arrays = _aligned(start, given, axes) if given else {"y0": start}
    sizes = {dim: size for array in arrays.values() for dim, size in array.sizes.items()}
    own = [dim for array in given.values() for dim in axes.of(array)]
    dims = (*(dim for dim in sizes if dim not in ("path", *axes.dims, *own, "state")), "path")
    _check_names(dims, given, NOT_FOR_SWEEPS - {*axes.dims})
    sizes["path"] = _count_paths(paths, sizes.get("path"), brownian)
    if empty := [dim for dim in dims if not sizes[dim]]:
        raise ValueError(f"The dimension {empty[0]!r} is empty, so there is nothing to solve.")
    coords = _coordinates(arrays, dims)
    if sde.shape:
        labelled = (dim for dim in sde.shape if dim in axes.labels)
        coords |= {dim: xr.Variable([dim], axes.labels[dim]) for dim in labelled}
    if sde.shape and isinstance(y0, xr.DataArray):
        coords |= {dim: _detached(y0[dim].variable) for dim in sde.shape if dim in y0.coords}

    def spread(array: Labelled, *trailing: Hashable) -> Array:
        order = [array.dims.index(dim) for dim in (*dims, *trailing) if dim in array.dims]
        return (
            np.array(array.values)
            .transpose(order)
            .reshape([array.sizes.get(d, 1) for d in (*dims, *trailing)])
        )

    swept = {k: swept_values(k, spread(arrays[k], *axes.of(x))) for k, x in given.items()}
    shape = tuple(sizes[dim] for dim in dims)
    starts, box = spread(arrays["y0"], "state"), None
    if sde.bounds is not None:
        box = box_of(
            sde.bounds, tuple(sde.shape.values()) if sde.shape else starts.shape[-1:], states
        )
        box.check_start(starts.real, states)
    ensemble = Ensemble(
        dims, shape, coords, starts, is_scalar, states, params, swept,
        state_sizes=sde.shape, box=box, random_start=random_start,
        ends=None if ends is None else spread(ends).real,
    )  # fmt: skip
    if random_start:
        ensemble.rows(range(min(sizes["path"], 256 if random_start.traced else 8)))  # a check
    return ensemble.with_mixing(sde)


def _random_start(sde: SDE, function: UserFunction, key: int) -> RandomStart:
    axes = StateAxes(sde, {} if sde.shape else {"state": sde.states})
    plain, swept = axes.sorted(sde.params)
    start = RandomStart(function, key, plain, axes.first_values(swept))
    if start.example.ndim > len(sde.shape or [1]):
        raise ValueError(f"y0 must draw the start of one path; got shape {start.example.shape}.")
    return start


def _coordinates(
    arrays: Mapping[str, Labelled], dims: tuple[Hashable, ...]
) -> dict[Hashable, xr.Variable]:
    coords = {
        name: _detached(coordinate.variable)
        for array in arrays.values()
        for name, coordinate in getattr(array, "coords", {}).items()
        if coordinate.dims and name not in NOT_FOR_SWEEPS and set(coordinate.dims) <= set(dims)
    }
    for name, array in arrays.items():  # a bare dimension is labelled by the values swept along it
        if array.dims == (name,) and name not in [*coords, "path", "y0"]:
            coords[name] = _detached(cast(xr.DataArray, array).variable)
    return coords


def _detached(variable: xr.Variable) -> xr.Variable:
    """In memory, and without the chunks of the file that it may have come from."""
    own = variable.compute().copy(deep=True)
    own.encoding = {key: x for key, x in own.encoding.items() if "chunk" not in key}
    return own


def _aligned(
    start: Labelled, given: Mapping[str, xr.DataArray], axes: StateAxes
) -> dict[str, Labelled]:
    try:
        arrays = xr.align(
            xr.DataArray(start), *given.values(), join="exact", copy=False, exclude=axes.dims
        )
    except ValueError as error:
        raise ValueError(
            f"y0 and the parameters {list(given)} share a dimension, but not its size or labels "
            f"({error}). Give them the same labels to vary them together, or rename one dimension."
        ) from None
    return dict(zip(["y0", *given], arrays, strict=True))


def _check_names(
    dims: tuple[Hashable, ...], given: Mapping[str, xr.DataArray], taken: Set[Hashable]
) -> None:
    for dim in taken & {*dims, *(dim for array in given.values() for dim in array.dims)}:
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
