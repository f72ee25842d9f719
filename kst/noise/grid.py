"""The steps of a run. Only the output times are stored, so memory does not follow the steps."""

from collections.abc import Iterator
from copy import copy
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kst.engine.graph import Node
from kst.errors import positive_number
from kst.noise.streams import MAX_COUNT
from kst.types import Integers, Reals

Time = TypeVar("Time", float, Reals, Node)


def checked_times(times: ArrayLike) -> Reals:
    given = np.asarray(times)
    if given.dtype.kind not in "iuf":
        raise TypeError(
            f"times must be real numbers, not {given.dtype}. Give dates as elapsed time."
        )
    array = np.array(given, dtype=float)
    if given.dtype.kind in "iu" and _loses_digits(given, array):
        raise ValueError(
            "times are integers too wide for double precision, which would round them. Subtract "
            "the first, and give the time since the start."
        )
    if array.ndim != 1 or len(array) < 2:
        raise ValueError(
            f"times must be a 1-D sequence of at least 2, the start first; got shape {array.shape}."
        )
    if not np.isfinite(array).all():
        k = np.flatnonzero(~np.isfinite(array))[0]
        raise ValueError(f"times must be finite, but times[{k}] is {array[k]}.")
    if not (rising := array[1:] > array[:-1]).all():
        k = rising.argmin() + 1
        raise ValueError(
            f"times must increase, but times[{k}] = {array[k]} follows {array[k - 1]}."
        )
    return array


def _loses_digits(integers: NDArray[np.integer], rounded: Reals) -> bool:
    wide = np.abs(rounded) >= 2**53
    return integers[wide].tolist() != rounded[wide].tolist()


def rounding(times: Reals) -> float:
    """How far apart two computations of the same time may be."""
    return 8 * float(np.spacing(max(-times[0], times[-1])))


class Grid:
    """Output times, with each gap cut into `counts` equal steps of size `lengths`."""

    def __init__(self, times: ArrayLike, dt: float | str | None = None):
        self.times = checked_times(times)
        self.dt = None if _is_absent(dt) else positive_number("dt", dt)
        # One more entry each than there are gaps, for the clock that ticks after the last step.
        self.counts, self.lengths = np.ones(len(self.times), np.int64), np.ones(len(self.times))
        gaps = np.subtract(self.times[1:], self.times[:-1], out=self.lengths[:-1])
        if self.dt is not None:
            coarse = np.asarray(times).dtype == np.float32 or isinstance(dt, np.float32)
            slack = rounding(self.times) * (2**27 if coarse else 1)
            counts = np.maximum(np.ceil(gaps / self.dt - min(slack / self.dt, 1e-3) - 1e-9), 1)
            if counts.sum() >= MAX_COUNT:
                raise ValueError(
                    f"dt={dt} makes {counts.sum():.3g} steps; the limit is {MAX_COUNT:,}."
                )
            self.counts[:-1], self.lengths[:-1] = counts, gaps / counts
            if coarse:  # the step that gives the same grid again, when read back as a double
                self.dt = max(self.dt, float(self.lengths[:-1].max()))
        self.firsts = np.cumsum(self.counts)  # the first step of each gap
        self.firsts -= self.counts
        self.margin = 2 * rounding(self.times)  # by which a switch in time may miss a step's end
        self.steps = int(self.firsts[-1])

    def refined(self, factors: Integers | int) -> "Grid":
        """With each step cut into equal parts: so many in each gap."""
        grid = copy(self)
        grid.counts, grid.lengths = self.counts.copy(), self.lengths.copy()
        grid.counts[:-1] *= factors
        grid.lengths[:-1] /= factors
        grid.firsts = np.cumsum(grid.counts) - grid.counts
        grid.steps = int(grid.firsts[-1])
        return grid

    def with_ends_alone(self) -> "Grid":
        """About the same steps, without outputs between the first time and the last."""
        return Grid(self.times[[0, -1]], self.lengths[:-1].max())

    def locate(self, step: Integers | int) -> tuple[Integers, Integers]:
        """The gap in which a step lies, and its place there."""
        gap = np.searchsorted(self.firsts, np.asarray(step), side="right") - 1
        return gap, step - self.firsts[gap]

    def each_step(self) -> Iterator[tuple[float, float, float, int]]:
        """The start, the length and the end, and the number of the output time there, or else 0."""
        for gap, (start, dt) in enumerate(zip(self.times[:-1], self.lengths, strict=False)):
            last = self.counts[gap] - 1
            for place in range(last):
                yield step_time(start, place, dt), dt, step_time(start, place + 1, dt), 0
            yield step_time(start, last, dt), dt, self.times[gap + 1], gap + 1

    def start_of(self, step: Integers | int) -> Reals:
        gap, place = self.locate(step)
        return step_time(self.times[gap], place.astype(float), self.lengths[gap])


def step_time(gap_start: Time, place: Time, length: Time) -> Time:
    """When a step begins. Every backend uses this, so that all round it alike."""
    return gap_start + place * length


def _is_absent(dt: object) -> bool:
    return dt is None or (isinstance(dt, str) and dt == "None")  # as a file stores it
