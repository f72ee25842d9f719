"""The steps of a run. Only outputs and breaks are stored, so memory does not follow the steps."""

import math
from collections.abc import Iterator
from copy import copy
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from kst.engine.ir.graph import Node
from kst.errors import positive_number
from kst.noise.streams import MAX_COUNT
from kst.types import Flags, Integers, Reals

Time = TypeVar("Time", float, Reals, Node)
BREAK = -1  # in the place of the number of an output
ALIKE = 1e-9  # as a share of a step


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


def spare_share(dt: float, slack: float) -> float:
    """Of a step, by which a gap may be too long without getting another."""
    return min(slack / dt, 1e-3) + ALIKE


class Grid:
    """Output times and breaks, with each gap between them cut into equal steps.

    Attributes
    ----------
    times : array
        The output times.
    edges : array
        Those and the breaks, at which a step ends but nothing is saved.
    outputs : array of int
        For each edge, its place in `times`, or `BREAK`.
    counts, lengths, firsts : arrays
        For each gap, the number of its steps, their length, and the number of the first. Each has
        one more entry, for the clock that ticks after the last step.
    first_step : int
        The steps before it have been taken already.
    earlier : array or None
        The times of the states that are remembered from those, up to the start of the next.
    is_endless : bool
        Whether the run may go on after its last time.
    last_time : float
        No call of a function lies past it.
    """

    first_step, is_endless, may_pass_the_end = 0, False, False
    earlier: Reals | None = None

    def __init__(self, times: ArrayLike, dt: float | str | None = None):
        self.times = self.edges = checked_times(times)
        self.outputs = np.arange(len(self.times))
        self.dt = None if _is_absent(dt) else positive_number("dt", dt)
        self.margin = 2 * rounding(self.times)  # by which a switch in time may miss a step's end
        is_coarse = np.asarray(times).dtype == np.float32 or isinstance(dt, np.float32)
        self._slack = rounding(self.times) * (2**27 if is_coarse else 1)
        self._cut(self.counts_for_dt())
        if is_coarse and self.dt:  # the step that gives the same grid again, read back as a double
            self.dt = max(self.dt, self.longest_step)

    def counts_for_dt(self) -> Reals:
        """The fewest steps in each gap that are no longer than `dt`."""
        gaps = np.diff(self.edges)
        if self.dt is None:
            return np.ones(len(gaps))
        return np.maximum(np.ceil(gaps / self.dt - spare_share(self.dt, self._slack)), 1)

    def _cut(self, counts: Reals | Integers) -> None:
        if counts.sum() >= MAX_COUNT:
            cause = f"dt={self.dt} makes" if self.dt else "The run needs"
            raise ValueError(f"{cause} {counts.sum():.3g} steps; the limit is {MAX_COUNT:,}.")
        self.counts = np.append(counts, 1).astype(np.int64)
        self.lengths = np.append(np.diff(self.edges) / counts, 1.0)
        self.firsts = np.cumsum(self.counts) - self.counts
        self.steps = int(self.firsts[-1])

    @property
    def identity(self) -> object:
        return vars(self)

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.times[0])

    @property
    def last_time(self) -> float:
        return math.inf if self.may_pass_the_end else float(self.times[-1])

    @property
    def longest_step(self) -> float:
        return float(self.lengths[:-1].max())

    @property
    def is_even(self) -> bool:
        """Whether all steps are alike, but for the rounding of the times."""
        return bool(np.all(self.like_the_first[:-1] == self.lengths[0]))

    @property
    def like_the_first(self) -> Reals:
        """The lengths, of which those that miss the first by rounding are made equal to it."""
        first = self.lengths[0]
        return np.where(np.abs(self.lengths - first) <= ALIKE * first, first, self.lengths)

    @property
    def is_break(self) -> Flags:
        """For each edge."""
        return self.outputs == BREAK

    @property
    def breaks(self) -> Reals:
        return self.edges[self.is_break]

    def with_breaks(self, breaks: Reals) -> "Grid":
        """With further breaks. One that misses another edge by rounding is taken to be on it."""
        new = np.unique(breaks[(breaks > self.times[0]) & (breaks < self.times[-1])])
        new = new[np.abs(new - self.edges[nearest(self.edges, new)]) > self.margin / 2]
        if not len(new):
            return self
        grid = copy(self)
        grid.edges = np.union1d(self.edges, new[np.diff(new, prepend=-np.inf) > self.margin / 2])
        grid.outputs = np.full(len(grid.edges), BREAK)
        grid.outputs[np.searchsorted(grid.edges, self.times)] = np.arange(len(self.times))
        grid._cut(grid.counts_for_dt())
        return grid

    def with_counts(self, counts: Reals | Integers) -> "Grid":
        """With so many steps in each gap. Its `dt` is the longest."""
        grid = copy(self)
        grid.dt = None
        grid._cut(counts)
        grid.dt = grid.longest_step
        return grid

    def endless(self) -> "Grid":
        """For a run that is held between advances, and may go on after the last time."""
        grid = copy(self)
        grid.is_endless = True
        return grid

    def moved_to(self, edges: Reals) -> "Grid":
        """With the same numbers of steps between other edges."""
        grid = copy(self)
        grid.edges, grid.times = edges, edges[~self.is_break]
        grid.margin = 2 * rounding(edges)
        grid.lengths = np.append(np.diff(edges) / self.counts[:-1], 1.0)
        return grid

    def coarsened(self, factor: int) -> "Grid":
        """With steps about so many times as long. Each gap keeps one at least."""
        return self.with_counts(-(-self.counts[:-1] // factor))

    def refined(self, factors: Integers | int) -> "Grid":
        """With each step cut into equal parts: so many in each gap."""
        return self.with_counts(self.counts[:-1] * factors)

    def seen_after(self, steps: Integers) -> "Grid":
        """The same steps from the first of these numbers to the last, with an output at each."""
        changes = np.abs(np.diff(self.lengths, prepend=0)) > ALIKE * self.lengths
        kept = self.firsts[self.is_break | changes]
        marks = np.union1d(steps, kept[(kept > steps[0]) & (kept < steps[-1])])
        grid, places = copy(self), marks.searchsorted(steps)
        grid.edges, grid.outputs = self.start_of(marks), np.full(len(marks), BREAK)
        grid.times, grid.outputs[places] = grid.edges[places], np.arange(len(steps))
        return grid.with_counts(np.diff(marks))

    def with_ends_alone(self) -> "Grid":
        """About the same steps, without outputs between the first time and the last."""
        return Grid(self.times[[0, -1]], self.longest_step)

    def locate(self, step: Integers | int) -> tuple[Integers, Integers]:
        """The gap in which a step lies, and its place there."""
        gap = np.searchsorted(self.firsts, np.asarray(step), side="right") - 1
        return gap, step - self.firsts[gap]

    def step_at(self, t: Reals | float) -> Integers:
        """The number of the step in which a time lies. An edge belongs to the later one."""
        gap = np.searchsorted(self.edges[1:-1], t, side="right")
        place = np.minimum((t - self.edges[gap]) / self.lengths[gap], self.counts[gap] - 1)
        return self.firsts[gap] + place.astype(np.int64)

    def step_length_at(self, t: Reals | float) -> Reals:
        return self.lengths[np.searchsorted(self.edges[1:-1], t, side="right")]

    def each_step(self) -> Iterator[tuple[float, float, float, int]]:
        """The start, the length and the end, and the entry of `outputs` there, or else 0."""
        for gap in range(self.locate(self.first_step)[0], len(self.edges) - 1):
            start, dt, last = self.edges[gap], self.lengths[gap], self.counts[gap] - 1
            for place in range(last):
                yield step_time(start, place, dt), dt, step_time(start, place + 1, dt), 0
            yield step_time(start, last, dt), dt, self.edges[gap + 1], int(self.outputs[gap + 1])

    def start_of(self, step: Integers | int) -> Reals:
        gap, place = self.locate(step)
        return step_time(self.edges[gap], place.astype(float), self.lengths[gap])


class Leg(Grid):
    """So many `steps` of a run whose end is not known. One gap stands for all the earlier ones.

    `edges` are the start of the run and the two ends of the leg.
    """

    is_endless = True

    def __init__(
        self, edges: Reals, steps: range, first_length: float, may_pass_the_end: bool, output: int
    ):
        self.edges, self.times, self.outputs = edges, edges[1:], np.array([BREAK, 0, output])
        self.dt, self.margin = None, 2 * rounding(edges)
        self.first_step, self.may_pass_the_end = steps.start, may_pass_the_end
        self.counts = np.array([steps.start, len(steps), 1])
        self.lengths = np.array([first_length, (edges[2] - edges[1]) / len(steps), 1.0])
        self.firsts, self.steps = np.array([0, steps.start, steps.stop]), steps.stop

    @property
    def is_even(self) -> bool:
        return True


def nearest(marks: Reals, times: Reals) -> Integers:
    """For each time, the place of the nearest of the sorted marks."""
    after = np.searchsorted(marks[:-1], times).clip(1)
    return after - (times - marks[after - 1] <= marks[after] - times)


def step_time(gap_start: Time, place: Time, length: Time) -> Time:
    """When a step begins. Every backend uses this, so that all round it alike."""
    return gap_start + place * length


def _is_absent(dt: object) -> bool:
    return dt is None or (isinstance(dt, str) and dt == "None")  # as a file stores it
