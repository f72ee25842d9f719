"""Label a run's arrays, with attributes that any netCDF engine can store."""

from collections.abc import Mapping
from functools import cache, partial
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from kst.run.job import Job
from kst.run.outcome import Status

FORMAT_VERSION = 1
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
    axes = {
        "path": np.arange(ensemble.shape[-1]),
        "time": job.grid.times,
        "state": labels(ensemble.states or range(job.model.n)),
    }
    if job.saves_noise:
        variables["W"], axes["noise"] = (
            variable((*dims, "time", "noise"), W),
            np.arange(job.model.m),
        )
    if "stop" in job.model.functions:
        variables["stop_time"] = variable(dims, stop_time)
    indexes = {
        name: PandasIndex(
            pd.Index(values, values.dtype, name=name), name, values.dtype, fastpath=True
        )
        for name, values in axes.items()
    }
    coords = {name: index.create_variables()[name] for name, index in indexes.items()}
    dataset = xr.Dataset(variables, xr.Coordinates(coords, indexes), storable(attrs))
    return dataset.assign_coords(ensemble.coords) if ensemble.coords else dataset
