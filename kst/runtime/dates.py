"""Which dates of the events and the running values lie within a run."""

import numpy as np

from kst.model.events import Running
from kst.noise.grid import Grid, nearest
from kst.types import Reals


def dates_in_run(dates: Reals | None, grid: Grid, is_fresh: bool) -> tuple[float, ...]:
    """Those after the start. If the run `is_fresh`, the first of all may be the start too.

    One that misses an output time by rounding is taken to be on it.
    """
    if dates is None:
        return ()
    outputs = grid.times[nearest(grid.times, dates)]
    dates = np.unique(np.where(np.abs(dates - outputs) <= grid.margin, outputs, dates))
    is_taken = dates > grid.times[0]
    is_taken[:1] |= is_fresh & (dates[:1] == grid.times[0])
    return tuple(dates[is_taken & ((dates <= grid.times[-1]) | grid.is_endless)].tolist())


def dates_of(what: Running, grid: Grid) -> Reals:
    """On which it takes a value in, or else on which it begins."""
    if what.at is None:
        return np.array([what.since], float)
    return what.at if what.since is None else what.at[what.at >= what.since - grid.margin]


def is_the_start(t: float | None, grid: Grid) -> bool:
    return t is not None and abs(t - grid.times[0]) <= grid.margin
