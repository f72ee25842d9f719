"""Label a run's arrays, with attributes that any netCDF engine can store."""

from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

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
    is_awkward = lambda x: x is None or (isinstance(x, int) and x >= 2**31)  # noqa: E731
    return {key: str(value) if is_awkward(value) else value for key, value in stamped.items()}


def labels(names: Any) -> Any:
    """Text goes in an array of objects, which every store keeps at any length."""
    is_text = any(isinstance(name, str) for name in names)
    return np.array([str(name) for name in names], dtype=object) if is_text else np.array(names)


def to_dataset(job: Job, y: Any, W: Any, status: Any, stop_time: Any, attrs: Any) -> xr.Dataset:
    """The arrays have the ensemble's shape on their first axes."""
    ensemble, dims = job.ensemble, job.ensemble.dims
    flags = {
        "flag_values": np.array(SHOWN, dtype=np.int8),
        "flag_meanings": " ".join(flag.name.lower() for flag in SHOWN),
    }
    variables = {"y": ((*dims, "time", "state"), y, {}), "status": (dims, status, flags)}
    coords = {
        **ensemble.coords,
        "path": np.arange(ensemble.shape[-1]),
        "time": job.grid.times,
        "state": labels(ensemble.states or range(job.model.n)),
    }
    if job.saves_noise:
        variables["W"], coords["noise"] = ((*dims, "time", "noise"), W, {}), np.arange(job.model.m)
    if "stop" in job.model.functions:
        variables["stop_time"] = dims, stop_time, {}
    return xr.Dataset(variables, coords, storable(attrs))
