"""Label a run's arrays, with attributes that any netCDF engine can store."""

from collections.abc import Collection, Hashable, Mapping
from functools import lru_cache

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from xarray.indexes import PandasIndex

from kst.job.job import Job
from kst.step.carry import Saved, Status
from kst.version import __version__

FORMAT_VERSION = 1
MAX_REMEMBERED = 10**5  # numbers in a result whose coordinates are kept for the next call
SHOWN = [Status.FINISHED, Status.STOPPED, Status.FAILED]


def storable(attrs: Mapping[str, object]) -> dict[str, object]:
    """Add the versions. None and integers wider than 32 bits become text."""
    stamped = {**attrs, "kst_version": __version__, "kst_format": FORMAT_VERSION}
    return {key: str(value) if _is_awkward(value) else value for key, value in stamped.items()}


def _is_awkward(value: object) -> bool:
    return value is None or (isinstance(value, int) and value >= 2**31)


def labels(names: Collection[Hashable]) -> NDArray[np.generic]:
    """Text goes in an array of objects, which every store keeps at any length."""
    is_text = any(isinstance(name, str) for name in names)
    return np.array([str(name) for name in names], dtype=object) if is_text else np.array(names)


def to_dataset(
    job: Job, arrays: Mapping[str, NDArray[np.number]], attrs: Mapping[str, object]
) -> xr.Dataset:
    """The arrays have the ensemble's shape on their first axes."""
    ensemble, variables = job.ensemble, {}
    sizes: dict[str, int] = {}
    for slot in (slot for slot in job.slots if slot.name in arrays):
        time = ["time"] if slot.saved is Saved.AT_EACH_TIME else []
        # xarray's own checks would cost more than a small run, and would import Dask.
        dims = (*ensemble.dims, *time, *slot.dims)
        variables[slot.name] = xr.Variable(dims, arrays[slot.name], fastpath=True)
        sizes.update(zip(slot.dims, slot.shape, strict=True))
    variables["status"].attrs = {
        "flag_values": np.array(SHOWN, dtype=np.int8),
        "flag_meanings": " ".join(flag.name.lower() for flag in SHOWN),
    }
    states = tuple(ensemble.states or range(sizes["state"]))
    numbered = (("path", ensemble.shape[-1]), *(x for x in sizes.items() if x[0] != "state"))
    is_small = len(ensemble) * len(job.grid.times) * len(states) < MAX_REMEMBERED
    make = _remembered if is_small else _coordinates
    dataset = xr.Dataset(
        variables, make(numbered, job.grid.times.tobytes(), *states), storable(attrs)
    )
    return dataset.assign_coords(ensemble.coords) if ensemble.coords else dataset


def _coordinates(
    numbered: tuple[tuple[str, int], ...], times: bytes, *states: Hashable
) -> xr.Coordinates:
    (_, paths), *others = numbered
    axes = {"path": np.arange(paths), "time": np.frombuffer(times).copy(), "state": labels(states)}
    axes |= {dim: np.arange(size) for dim, size in others}
    indexes = {
        name: PandasIndex(pd.Index(axis, axis.dtype, name=name), name, axis.dtype, fastpath=True)
        for name, axis in axes.items()
    }
    variables = {name: index.create_variables()[name] for name, index in indexes.items()}
    return xr.Coordinates(variables, indexes)


_remembered = lru_cache(4, typed=True)(_coordinates)
