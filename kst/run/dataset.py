"""Label a run's arrays, with attributes that any netCDF engine can store."""

from collections.abc import Mapping
from functools import cache, lru_cache, partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from kst.run.job import Job
from kst.run.outcome import Status

FORMAT_VERSION = 1
MAX_REMEMBERED = 10**5  # numbers in a result whose coordinates are kept for the next call
SHOWN = [Status.FINISHED, Status.STOPPED, Status.FAILED]


@cache
def kst_version() -> str:
    return version("kst-sde")


def storable(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Add the versions. None and integers wider than 32 bits become text."""
    stamped = {**attrs, "kst_version": kst_version(), "kst_format": FORMAT_VERSION}
    return {key: str(value) if _is_awkward(value) else value for key, value in stamped.items()}


def _is_awkward(value: Any) -> bool:
    return value is None or (isinstance(value, int) and value >= 2**31)


def labels(names: Any) -> Any:
    """Text goes in an array of objects, which every store keeps at any length."""
    is_text = any(isinstance(name, str) for name in names)
    return np.array([str(name) for name in names], dtype=object) if is_text else np.array(names)


def to_dataset(job: Job, arrays: list[Any], attrs: Mapping[str, Any]) -> xr.Dataset:
    """The arrays have the ensemble's shape on their first axes."""
    ensemble, dims, (y, W, status, stop_time) = job.ensemble, job.ensemble.dims, arrays
    flags = {
        "flag_values": np.array(SHOWN, dtype=np.int8),
        "flag_meanings": " ".join(flag.name.lower() for flag in SHOWN),
    }
    # xarray's own checks would cost more than a small run, and would import Dask.
    variable = partial(xr.Variable, fastpath=True)
    variables = {
        "y": variable((*dims, "time", "state"), y),
        "status": variable(dims, status, flags),
    }
    if job.saves_noise:
        variables["W"] = variable((*dims, "time", "noise"), W)
    if "stop" in job.model.functions:
        variables["stop_time"] = variable(dims, stop_time)
    axes = ensemble.shape[-1], job.grid.times.tobytes(), job.model.m * job.saves_noise
    states = tuple(ensemble.states or range(job.model.n))
    is_small = len(ensemble) * len(job.grid.times) * len(states) < MAX_REMEMBERED
    coords = (_remembered if is_small else _coordinates)(*axes, *states)
    dataset = xr.Dataset(variables, coords, storable(attrs))
    return dataset.assign_coords(ensemble.coords) if ensemble.coords else dataset


def _coordinates(paths: int, times: bytes, noises: int, *states: Any) -> xr.Coordinates:
    axes = {"path": np.arange(paths), "time": np.frombuffer(times).copy(), "state": labels(states)}
    axes |= {"noise": np.arange(noises)} if noises else {}
    indexes = {
        name: PandasIndex(pd.Index(axis, axis.dtype, name=name), name, axis.dtype, fastpath=True)
        for name, axis in axes.items()
    }
    variables = {name: index.create_variables()[name] for name, index in indexes.items()}
    return xr.Coordinates(variables, indexes)


_remembered = lru_cache(4, typed=True)(_coordinates)
