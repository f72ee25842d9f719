"""A derivative as a weighted sum of runs, with its errors from paths, width and steps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kst.noise.grid import Grid
from kst.runtime.job import Job
from kst.tasks.derivatives.runs import Runs
from kst.tasks.means.tally import CLEAR, Scattered
from kst.types import Array, Integers, Reals

WIDTH_BIAS = 0.5  # of the change when the width doubles. It is a third if that falls as a square.
EXTRAPOLATED_BIAS = 0.5  # of the change when the step is halved

Terms = Sequence[tuple[Job, float]]
Measure = Callable[[Sequence[Job], int], Callable[[Sequence[float]], Scattered]]


class Formula(NamedTuple):
    terms: Terms
    wider: Terms = ()  # the same with twice the width, if it has one


class Sensitivity(NamedTuple):
    """With shape (times, entries, elements, points)."""

    value: Array
    shares: Array  # as in `Scattered`
    width_bias: Reals
    step_bias: Reals
    clear_gap: Reals  # the bias that shorter steps would surely lessen

    @property
    def bias(self) -> Reals:
        return self.width_bias + self.step_bias

    def over(self, widths: Reals) -> "Sensitivity":
        """Divided by one for each point."""
        value, _, *biases = self
        return Sensitivity(
            value / widths, self.shares / widths[:, None], *(x / widths for x in biases)
        )

    @property
    def error(self) -> Reals:
        return Scattered(self.value, self.shares).error

    def of_elements(self, chosen: Integers) -> "Sensitivity":
        return Sensitivity._make(x[:, :, chosen] for x in self)


def joined(parts: Sequence[Sensitivity]) -> Sensitivity:
    """Along the elements."""
    most = max(x.shares.shape[-1] for x in parts)
    shares = [np.pad(x.shares, [(0, 0)] * 4 + [(0, most - x.shares.shape[-1])]) for x in parts]
    padded = (x._replace(shares=own) for x, own in zip(parts, shares, strict=True))
    return Sensitivity(*(np.concatenate(each, axis=2) for each in zip(*padded, strict=True)))


class Found(NamedTuple):
    derivative: Sensitivity
    clear_width_bias: Reals  # beyond its noise


def evaluate(
    formula: Formula, runs: Runs, measure: Measure, paths: int, breaks: Reals | None = None
) -> Found:
    """`measure` runs jobs on the same paths, for any sum of their means."""
    levels = runs.sample.own_jobs
    if breaks is not None:
        coarsest = with_more_breaks(levels[0].grid, breaks)
        factors = [x.grid.steps // levels[0].grid.steps for x in levels]
        levels = [replace(levels[0], grid=coarsest.refined(k)) for k in factors]
    parts = np.array(runs.weights, float)
    has_base = runs.base_paths > paths
    parts[0] -= has_base
    gap = np.diff(np.eye(len(levels))[-2:], axis=0).sum(axis=0)  # zeros, for a single level
    used = np.flatnonzero(np.abs(parts) + np.abs(gap))

    # The wider formula runs on the second finest level, if there are several.
    middle = max(len(levels) - 2, 0)
    jobs = [like(job, levels[middle]) for job, _ in formula.wider]
    jobs += [like(job, levels[level]) for level in used for job, _ in formula.terms]
    weights, wider = ([weight for _, weight in terms] for terms in formula)
    estimate = measure(jobs, paths)

    def over_levels(parts: Reals, of_wider: float = 0.0) -> Scattered:
        return estimate([*np.multiply(of_wider, wider), *np.outer(parts[used], weights).flat])

    found = over_levels(parts)
    if has_base:
        level = replace(levels[0], source=runs.base_source)
        base = measure([like(job, level) for job, _ in formula.terms], runs.base_paths)(weights)
        found = found.plus(base)
    width_bias = clear_width_bias = step_bias = clear_gap = np.zeros(found.value.shape)
    if wider:
        change = over_levels(-np.eye(len(levels))[middle], of_wider=1.0)
        width_bias = WIDTH_BIAS * np.abs(change.value)
        clear_width_bias = np.maximum(width_bias - 2 * WIDTH_BIAS * change.error, 0)
    if gap.any():
        change = over_levels(gap * (EXTRAPOLATED_BIAS if np.count_nonzero(runs.weights) > 1 else 1))
        step_bias = np.abs(change.value)
        clear_gap = np.maximum(step_bias - CLEAR * change.error, 0)
    return Found(Sensitivity(*found, width_bias, step_bias, clear_gap), clear_width_bias)


def stands_out(bias: Reals, found: Sensitivity, share: float) -> bool:
    """Past the noise, and past this share of the largest slope. The elements count together."""
    parts = bias, found.error, found.value
    bias, error, size = (np.linalg.norm(np.nan_to_num(x[1:]), axis=2) for x in parts)
    return bool(np.any(bias > np.maximum(error, share * size.max(axis=0))))


def like(job: Job, level: Job) -> Job:
    return replace(job, grid=level.grid, method=level.method, source=level.source)


def with_more_breaks(grid: Grid, breaks: Reals) -> Grid:
    """No step grows."""
    cut = grid.with_breaks(breaks)
    lengths = grid.step_length_at((cut.edges[1:] + cut.edges[:-1]) / 2)
    return cut.with_counts(np.maximum(np.ceil(np.diff(cut.edges) / lengths - 1e-6), 1))
