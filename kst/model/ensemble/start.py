"""Read `y0` in any of its forms, as labelled numbers with a last axis of states."""

from collections.abc import Collection, Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from kst.types import Array, UserFunction

InitialState = ArrayLike | xr.DataArray | xr.Dataset | UserFunction
Labelled = xr.DataArray | xr.Variable
Labels = list[Hashable] | None


def flattened_start(y0: InitialState, sizes: Mapping[Hashable, int]) -> InitialState:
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


def labelled_start(y0: InitialState, states: Labels) -> tuple[Labelled, bool, Labels]:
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


def labels(names: Collection[Hashable]) -> NDArray[np.generic]:
    """Text goes in an array of objects, which every store keeps at any length."""
    is_text = any(isinstance(name, str) for name in names)
    return np.array([str(name) for name in names], dtype=object) if is_text else np.array(names)
