"""`y0` as an earlier result: the states at its end, and which of its paths have ended."""

from collections.abc import Hashable
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from kst.model.ensemble.start import InitialState
from kst.model.sde import SDE
from kst.noise.grid import Grid


class EarlierRun(NamedTuple):
    """A failed path has another's states here, so that all are finite."""

    last: xr.DataArray  # the states at its end
    ends: xr.DataArray | None  # as in `Ensemble`
    result: xr.Dataset  # with `y` over its times, for an equation that looks back

    @classmethod
    def of(cls, y0: InitialState, sde: SDE, grid: Grid) -> Self | None:
        """None for a fresh start. States from another time than the start's are one too."""
        if isinstance(y0, xr.DataArray) and "time" in y0.coords:
            if "time" not in y0.dims and not _ends_at_the_start(y0, grid):
                return None
            y0 = y0.to_dataset(name="y")
        if not isinstance(y0, xr.Dataset):
            return None
        result = _checked(y0, grid)
        end = result.isel(time=-1, drop=True).compute()
        own: list[Hashable] = [dim for dim in sde.shape or ["state"] if dim in end.y.dims]
        has_failed = end.y.isnull().any(own)
        ends = _stop_times(end, grid).where(~has_failed)
        if has_failed.any():
            stand_in = _first_sound(end.y, has_failed)
            end, result = (x.assign(y=x.y.where(~has_failed, stand_in)) for x in (end, result))
        return cls(end.y, None if np.isinf(ends).all() else ends, result)


def _checked(given: xr.Dataset, grid: Grid) -> xr.Dataset:
    """With a dimension of times, and only the variables that a run goes on from."""
    if "y" not in given or "time" not in given.coords or not given.time.size:
        raise ValueError(
            "A Dataset for y0 must be a result of `solve`, with its `y` and its `time`. Make that "
            "with save_state=True, and slice it without drop=True."
        )
    if not _ends_at_the_start(given, grid):
        raise ValueError(
            f"y0 is a result that ends at t={given.time.values.flat[-1]}, but this run starts at "
            f"t={grid.times[0]}. Start it where the result ends, or select that time from the "
            "result. For a fresh start from its states, pass y0.y.isel(time=-1, drop=True)."
        )
    if "status" in given and "stop_time" not in given and (given.status == 1).any():
        raise ValueError("y0 has stopped paths, but no `stop_time`. Pass the whole result.")
    result = given[[name for name in ("y", "stop_time") if name in given]]
    return result if "time" in result.dims else result.assign(y=result.y.expand_dims("time"))


def _ends_at_the_start(result: xr.Dataset | xr.DataArray, grid: Grid) -> bool:
    times = result.time.values.ravel()
    return times.dtype.kind in "iuf" and bool(abs(times[-1] - grid.times[0]) <= grid.margin)


def _stop_times(end: xr.Dataset, grid: Grid) -> xr.DataArray:
    """A slice of a result also tells of the stops after its own end, which have not happened."""
    if "stop_time" not in end:
        return xr.DataArray(np.inf)
    return end.stop_time.where(end.stop_time <= grid.times[0] + grid.margin, np.inf)


def _first_sound(y: xr.DataArray, has_failed: xr.DataArray) -> xr.DataArray:
    if has_failed.all():
        raise ValueError("All paths of y0 have failed. Go on from an earlier time of that result.")
    place = np.unravel_index(has_failed.values.argmin(), has_failed.shape)
    return y.isel(dict(zip(has_failed.dims, place, strict=True)), drop=True)
