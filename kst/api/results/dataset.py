"""Label a run's arrays, with attributes that any netCDF engine can store."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from xarray.indexes import PandasIndex

from kst.runtime.job import Job
from kst.step.carry import Saved, Status
from kst.types import Reals
from kst.version import __version__

FORMAT_VERSION = 2
SHOWN = [Status.FINISHED, Status.STOPPED, Status.FAILED]


def storable(attrs: Mapping[str, object]) -> dict[str, object]:
    """Add the versions. None and integers wider than 32 bits become text."""
    stamped = {**attrs, "kst_version": __version__, "kst_format": FORMAT_VERSION}
    return {key: str(value) if _is_awkward(value) else value for key, value in stamped.items()}


def _is_awkward(value: object) -> bool:
    return value is None or (isinstance(value, int) and value >= 2**31)


def check_names(job: Job, *further: str) -> None:
    """Each variable and each dimension of the result has a name of its own."""
    shown = [slot for slot in job.slots if slot.is_shown]
    dims = {
        *job.ensemble.dims,
        "time",
        "state",
        *(job.ensemble.state_sizes or ()),
        *job.ensemble.coords,
    }
    own_dims = {dim for slot in shown for dim in slot.dims if dim != "state"}
    taken = [slot.label or slot.name for slot in shown]
    reserved = {"y", "W", "stop_time", "noise"} - {slot.name for slot in shown} - own_dims - dims
    names = Counter([*taken, *dims, *own_dims, *reserved, *further])
    if clashes := [name for name in names if names[name] > 1]:
        raise ValueError(
            f"The result would have two things named {clashes[0]!r}. Rename the event, the "
            "observed value or the dimension."
        )


def to_dataset(
    job: Job,
    arrays: Mapping[str, NDArray[np.number]],
    attrs: Mapping[str, object],
    error: Reals | None = None,
) -> xr.Dataset:
    """The arrays have the ensemble's shape on their first axes, and `error` has the times."""
    ensemble, variables = job.ensemble, {}
    sizes: dict[Hashable, int] = {}
    state = ensemble.state_sizes or {"state": job.model.n}
    for slot in (slot for slot in job.slots if slot.is_shown):
        array = arrays[slot.name]
        shape = slot.shape if slot.sizes is None else slot.sizes
        own: dict[Hashable, int] = dict(zip(slot.dims, shape, strict=True))
        if shape != slot.shape:
            array = array.reshape(*array.shape[: -len(slot.shape)], *shape)
        if ensemble.state_sizes and own.pop("state", None):  # it is the last axis
            array, own = array.reshape(*array.shape[:-1], *state.values()), {**own, **state}
        time = ["time"] if slot.saved is Saved.AT_EACH_TIME else []
        # xarray's own checks would cost more than a small run, and would import Dask.
        variables[slot.label or slot.name] = xr.Variable(
            (*ensemble.dims, *time, *own), array, fastpath=True
        )
        sizes.update(own)
        if chunks := getattr(array, "chunks", None):
            variables[slot.label or slot.name].encoding = _encoding_for(chunks)
    if error is not None:
        error = error.reshape(len(error), *state.values()).copy()
        variables["error"] = xr.Variable(("time", *state), error, fastpath=True)
        sizes.update(state)
    variables["status"].attrs = {
        "flag_values": np.array(SHOWN, dtype=np.int8),
        "flag_meanings": " ".join(flag.name.lower() for flag in SHOWN),
    }
    axes: dict[Hashable, NDArray[np.generic]] = {
        "path": np.arange(ensemble.shape[-1]),
        "time": job.grid.times.copy(),
        **{dim: np.arange(size) for dim, size in sizes.items()},
    }
    if ensemble.states and "state" in axes:
        axes["state"] = ensemble.state_axes["state"]
    dataset = xr.Dataset(variables, coordinates(axes), storable(attrs))
    return dataset.assign_coords(ensemble.coords) if ensemble.coords else dataset


def _encoding_for(chunks: tuple[tuple[int, ...], ...]) -> dict[str, tuple[int, ...]]:
    """Zarr's chunks are even, and each must lie within one of Dask's."""
    if all(len({*sizes[:-1]}) < 2 and sizes[-1] <= sizes[0] for sizes in chunks):
        return {}
    return {"chunks": tuple(math.gcd(*sizes[:-1] or sizes) for sizes in chunks)}


def coordinates(axes: Mapping[Hashable, NDArray[np.generic]]) -> xr.Coordinates:
    indexes = {
        name: PandasIndex(pd.Index(axis, axis.dtype, name=name), name, axis.dtype, fastpath=True)
        for name, axis in axes.items()
    }
    variables = {name: index.create_variables()[name] for name, index in indexes.items()}
    return xr.Coordinates(variables, indexes)
