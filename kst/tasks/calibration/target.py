"""Line the target and its weights up with the cells of a mean."""

from collections.abc import Hashable
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from kst.noise.grid import nearest
from kst.tasks.means.question import Question
from kst.types import Array, Flags, Reals

SAME_TIME = 1e-7  # of the span, which allows for times in single precision


class Target(NamedTuple):
    """Each has the shape (times, entries, points)."""

    values: Array
    weights: Reals
    counts: Flags

    @classmethod
    def of(cls, question: Question, target: ArrayLike, weights: ArrayLike | None) -> "Target":
        values = _cells(question, "target", target, may_broadcast=False)
        given = _cells(question, "weights", 1.0 if weights is None else weights, may_broadcast=True)
        is_there = ~np.isnan(values)
        if np.isinf(values).any():
            raise ValueError("`target` holds an infinity. Mark a missing entry with NaN.")
        if np.iscomplexobj(values) > question.value.layout.is_complex:
            raise TypeError("`target` is complex, but the value is real.")
        if np.iscomplexobj(given) or not np.all(
            (given[is_there] >= 0) & (given[is_there] < np.inf)
        ):
            raise ValueError(
                "`weights` must be finite and not negative wherever there is a target."
            )
        if not (counts := is_there & (given > 0)).any():
            raise ValueError(
                "There is nothing to fit: each entry of `target` is NaN or has no weight."
            )
        return cls(values, given.real, counts)

    def weighted(self, cells: Array) -> Reals:
        """A row for each real number that counts. The cells may have further axes."""
        rows = cast(Reals, cells[self.counts].T * self.weights[self.counts]).T
        return np.concatenate([rows.real, rows.imag]) if np.iscomplexobj(cells) else rows.real


def _cells(question: Question, what: str, given: ArrayLike, may_broadcast: bool) -> Array:
    ensemble, times = question.job.ensemble, question.job.grid.times
    sweep = dict(zip(ensemble.dims[:-1], ensemble.shape[:-1], strict=True))
    own = {dim: len(x) for dim, x in question.axes.items()}
    sizes = {"time": len(times) - 1, **sweep, **own}
    if isinstance(given, pd.Series | pd.DataFrame) and _is_over_time(given.index, times):
        given = xr.DataArray(given.rename_axis("time"))
    if isinstance(given, xr.DataArray) and given.dims != tuple(
        f"dim_{k}" for k in range(given.ndim)
    ):
        given = _lined_up(question, what, given, sizes, may_broadcast)
    try:
        array = np.asarray(given) + 0.0
        array = array if np.iscomplexobj(array) else array.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"`{what}` must hold numbers, in rows of equal length.") from None
    shape = tuple(sizes.values())
    if [x for x in array.shape if x > 1] == [x for x in shape if x > 1] and _keeps_rows(
        array, shape
    ):
        array = array.reshape(shape)
    elif not (may_broadcast and _broadcasts(array.shape, shape)):
        raise ValueError(
            f"`{what}` must have a row for each time after the start, and so the shape {shape} "
            f"for {list(sizes)}; got {array.shape}."
        )
    rows = np.broadcast_to(array, shape).reshape(
        len(times) - 1, np.prod([*sweep.values()], dtype=int), -1
    )
    return np.concatenate([np.full_like(rows[:1], np.nan), rows]).transpose(0, 2, 1)


def _keeps_rows(array: Array, shape: tuple[int, ...]) -> bool:
    """Axes of length 1 may be left out, but a column of many times is never taken for a row."""
    return shape[0] == 1 or array.shape[0] == shape[0]


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    return len(shape) <= len(to) and all(
        a in (1, b) for a, b in zip(shape[::-1], to[::-1], strict=False)
    )


def _is_over_time(index: pd.Index, times: Reals) -> bool:
    is_times = index.dtype.kind in "fi" and not isinstance(index, pd.RangeIndex)
    return index.name == "time" or (is_times and bool(np.isin(index, times[1:]).all()))


def _lined_up(
    question: Question,
    what: str,
    given: xr.DataArray,
    sizes: dict[Hashable, int],
    may_broadcast: bool,
) -> Array:
    """Dimensions that the result does not have are taken, in order, for those of the value."""
    own = question.axes
    if not own:  # a table with one column holds a single value
        given = given.squeeze([x for x in given.dims if x not in sizes and given.sizes[x] == 1])
    strangers = [dim for dim in given.dims if dim not in sizes]
    free = [dim for dim in own if dim not in given.dims]
    missing = [
        dim for dim in sizes if dim not in (*given.dims, *free[: len(strangers)]) and sizes[dim] > 1
    ]
    if len(strangers) > len(free) or (missing and not may_broadcast):
        raise ValueError(
            f"`{what}` must have the dimensions {list(sizes)}; got {list(given.dims)}."
        )
    given = given.rename(dict(zip(strangers, free, strict=False)))
    labels = {dim: x.values for dim, x in question.job.ensemble.coords.items() if dim in sizes}
    if question.of is None and question.job.ensemble.states:
        labels["state"] = own["state"]
    if "time" in given.indexes:
        labels["time"], given = question.job.grid.times[1:], _on_the_times(question, what, given)
    for dim in labels.keys() & given.indexes.keys():
        if (
            len(unknown := given.indexes[dim].difference(labels[dim]))
            or not given.indexes[dim].is_unique
        ):
            found = f"the unknown label {unknown[0]!r}" if len(unknown) else "a label twice"
            raise ValueError(
                f"Along {dim!r}, `{what}` has {found}. The result has {list(labels[dim])!r:.200}."
            )
        given = given.reindex({dim: labels[dim]})
    return (
        given.expand_dims([dim for dim in sizes if dim not in given.dims]).transpose(*sizes).values
    )


def _on_the_times(question: Question, what: str, given: xr.DataArray) -> xr.DataArray:
    """A row at the start is left out."""
    times, own = question.job.grid.times, given["time"].values
    if own.dtype.kind not in "fiu":
        raise TypeError(f"The times of `{what}` must be numbers, as `times` are; got {own.dtype}.")
    found = times[nearest(times, own)]
    is_on_one = np.abs(found - own) <= SAME_TIME * question.job.grid.span
    if not is_on_one.all():
        raise ValueError(f"`{what}` has the time {own[~is_on_one][0]}, which is not among `times`.")
    return given.assign_coords(time=found).isel(time=found > times[0])
