"""Which dates of the events and the running values lie within a run."""

from collections.abc import Iterable, Mapping

import numpy as np

from kst.errors import warn
from kst.model.events import Event, Running
from kst.noise.grid import Grid, nearest
from kst.types import Reals


def dates_in_run(dates: Reals | None, grid: Grid) -> tuple[float, ...]:
    """After the start. One that misses an output time by rounding is taken to be on it."""
    if dates is None:
        return ()
    outputs = grid.times[nearest(grid.times, dates)]
    dates = np.unique(np.where(np.abs(dates - outputs) <= grid.margin, outputs, dates))
    return tuple(
        dates[(dates > grid.times[0]) & ((dates <= grid.times[-1]) | grid.is_endless)].tolist()
    )


def dates_of(what: Running, grid: Grid) -> Reals:
    """On which it takes a value in, or else on which it begins."""
    if what.at is None:
        return np.array([what.since], float)
    return what.at if what.since is None else what.at[what.at >= what.since - grid.margin]


def has_the_start(dates: Reals, grid: Grid) -> bool:
    return bool(np.any(np.abs(dates - grid.times[0]) <= grid.margin))


def advise_on_first_dates(
    events: Iterable[Event], running: Mapping[str, Running], grid: Grid
) -> None:
    """A later date may well be the start, in a continued run."""
    for event in events:
        if event.at is not None and has_the_start(event.at[:1], grid):
            warn(
                f"The first date of the event {event.name!r} is the start, and so is left out. To "
                "take it in, put its effect into y0. If that is done, drop the date."
            )
    for name, what in running.items():
        if what.at is not None and what.since is None and has_the_start(what.at[:1], grid):
            warn(
                f"The first date of {name!r} is the start, and so is left out. To take it in, "
                f"pass Running(since={grid.times[0]:g}). Otherwise drop the date."
            )
