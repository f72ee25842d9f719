"""Read a time series, and check that it has a row for each time."""

from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from kst.model.sde import TIME_NAMES
from kst.types import Array, Reals

Data: TypeAlias = ArrayLike | pd.Series | pd.DataFrame | xr.DataArray | xr.Dataset
ROUNDED = 1e-3  # of the shortest gap, by which the data's own times may be off


def rows_of(data: Data, times: Reals) -> Array:
    """With NaN for what is missing."""
    if isinstance(data, xr.Dataset):
        data = data.to_dataarray().transpose(..., "variable")
    index = None
    if isinstance(data, xr.DataArray) and data.ndim:
        data = data.transpose(next((x for x in TIME_NAMES if x in data.dims), data.dims[0]), ...)
        index = data.indexes.get(data.dims[0])
    elif isinstance(data, pd.Series | pd.DataFrame):
        index = data.index
    values = _numbers(data)
    if (count := len(values) if values.ndim else 0) != len(times):
        raise ValueError(
            f"`data` must have a row for each of the {len(times)} times, but has {count}."
            + " The start needs one too: of NaN, if nothing was seen." * (count == len(times) - 1)
            + " Transpose it." * (len(times) in values.shape[1:])
        )
    if index is not None:
        _check_times(index, times)
    if np.isinf(values).any():
        row = np.argwhere(np.isinf(values))[0, 0]
        raise ValueError(f"`data` is infinite at t={times[row]:g}. Write NaN for what is missing.")
    if np.isnan(values).all():
        raise ValueError("`data` holds no number: all of it is missing.")
    return values


def _numbers(data: Data) -> Array:
    try:
        if isinstance(data, pd.Series | pd.DataFrame):
            data = data.astype(object).where(data.notna(), np.nan).to_numpy().tolist()
        values = np.asanyarray(data)
        if values.dtype.kind not in "biufcO":
            raise TypeError
        numbers = values.astype(complex if values.dtype.kind == "c" else float, "C")
        return np.asarray(np.ma.filled(numbers, np.nan))
    except (TypeError, ValueError):
        raise TypeError(
            "`data` must hold numbers alone, in rows of equal length. Leave out columns of text "
            "or dates, and read a file with the decimal mark that it has."
        ) from None


def _check_times(index: pd.Index, times: Reals) -> None:
    """An index of integers without a name may merely count rows, and dates have no unit."""
    kind = index.dtype.kind
    if not (kind == "f" or (kind in "iu" and index.name in TIME_NAMES)):
        return
    own = index.to_numpy(float)
    if (is_off := ~(np.abs(own - times) <= ROUNDED * np.diff(times).min())).any():
        k = is_off.argmax()
        raise ValueError(
            f"Row {k} of `data` is labelled {own[k]}, but times[{k}] is {times[k]}. Pass its own "
            "times, or else its `.values`."
        )
