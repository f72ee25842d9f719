"""The grids that a pilot tries, and the times at which it looks at their paths."""

from typing import NamedTuple

import numpy as np

from kst.choosing.audit import graded
from kst.choosing.survey.forcing import whole
from kst.noise.grid import Grid
from kst.types import Flags, Integers

EARLY_LOOKS = np.array([1, 2, 3, 5, 8, 13])  # outputs after the start, which show a transient
FEWEST_LOOKS = 8
GRADING, FINEST_GRADE, MOST_GRADED = 4, 4.0**-15, 16  # a ratio, a share of the span, and outputs


class Looks(NamedTuple):
    """A grid's steps, with fewer or further outputs."""

    grid: Grid
    is_judged: Flags  # for each of its times


def looks_at(grid: Grid, most: int, every: int = 1) -> Looks:
    """Some of its outputs are judged. If they are few, others show how large the values get.

    If they are many, those after a multiple of `every` steps are taken.
    """
    outputs = grid.firsts[~grid.is_break]
    if np.count_nonzero(outputs % every == 0) > most:
        outputs = outputs[outputs % every == 0]
    if len(outputs) > most:
        spread = np.linspace(len(outputs) - 1, 0, most, dtype=int)
        outputs = outputs[np.union1d(spread, EARLY_LOOKS[: most // 2].clip(0, len(outputs) - 1))]
    further = min(FEWEST_LOOKS, most) if len(outputs) < FEWEST_LOOKS else 1
    looks = np.union1d(outputs, np.arange(further) * grid.steps // further)
    is_judged = np.zeros(len(looks), bool)
    is_judged[looks.searchsorted(outputs[outputs > 0])] = True
    return Looks(grid.seen_after(looks), is_judged)


def coarser(looks: Looks, factor: int) -> Looks:
    return looks._replace(grid=looks.grid.coarsened(factor))


def rung(given: Grid, ratio: int) -> Grid:
    """With about so many times the steps. Long gaps get most, but no gap is left out."""
    if ratio == 1:
        return given
    counts = given.counts[:-1]
    by_length = np.diff(given.edges) / given.span * given.steps
    return given.with_counts(whole(ratio * np.maximum(by_length, counts / 2)))


def for_stiff_schemes(given: Grid) -> Grid:
    """With steps that follow the fast states as they settle, and again before each output."""
    finest = max(FINEST_GRADE * given.span, 1e3 * given.margin)
    distances = given.span / GRADING ** np.arange(1.0, 1 - np.log(FINEST_GRADE) / np.log(GRADING))
    grid = graded(given, finest, GRADING) if len(given.times) <= MOST_GRADED else given
    settling = grid.with_breaks(given.times[0] + distances[distances >= finest])
    steps_so_far = np.interp(settling.edges, grid.edges, grid.firsts)
    return settling.with_counts(whole(np.diff(steps_so_far)))


def doubling_from(first: int, length: int) -> Integers:
    """The steps after which a window is looked at."""
    return first + np.union1d([0], length >> np.arange(max(length.bit_length() - 2, 1)))
