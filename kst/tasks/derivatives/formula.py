"""A derivative as a weighted sum of runs, with its errors from paths, width and steps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kst.noise.grid import Grid
from kst.runtime.job import Job
from kst.tasks.means.blocks import power_of_two
from kst.tasks.means.question import Answer
from kst.tasks.means.tally import Estimate, Scattered
from kst.types import Array, Integers, Reals

LEAST_WORK = 2e8  # operations. Few paths may meet a tolerance, and too few of them lie near a jump.
WIDTH_BIAS = (
    0.5  # of the change when the width doubles. It is a third if the bias falls as its square.
)
EXTRAPOLATED_BIAS = 0.5  # of the change when the step is halved

Terms = Sequence[tuple[Job, float]]
Measure = Callable[[Sequence[Job], int], Callable[[Sequence[float]], Scattered]]


class Formula(NamedTuple):
    terms: Terms
    wider: Terms = ()  # the same with twice the width, if it has one


class Sensitivity(NamedTuple):
    """With shape (times, entries, elements, points)."""

    value: Array
    bias: Reals
    shares: Array  # as in `Scattered`

    @property
    def error(self) -> Reals:
        return Scattered(self.value, self.shares).error

    def of_elements(self, chosen: Integers) -> "Sensitivity":
        own = np.s_[:, :, chosen]
        return Sensitivity(self.value[own], self.bias[own], self.shares[own])


def joined(parts: Sequence[Sensitivity]) -> Sensitivity:
    """Along the elements."""
    most = max(x.shares.shape[-1] for x in parts)
    shares = [np.pad(x.shares, [(0, 0)] * 4 + [(0, most - x.shares.shape[-1])]) for x in parts]
    value = np.concatenate([x.value for x in parts], axis=2)
    bias = np.concatenate([x.bias for x in parts], axis=2)
    return Sensitivity(value, bias, np.concatenate(shares, axis=2))


class Found(NamedTuple):
    derivative: Sensitivity
    width_bias: Estimate


def paths_for(answer: Answer, is_rough: bool) -> int:
    least = power_of_two(LEAST_WORK / answer.sample.cost) * (is_rough and answer.bias is not None)
    return max(answer.tally.paths, least)


def evaluate(
    formula: Formula, answer: Answer, measure: Measure, paths: int, breaks: Reals | None = None
) -> Found:
    """On the answer's levels. `measure` runs jobs on the same paths, for any sum of their means."""
    levels = answer.sample.own_jobs
    if breaks is not None:
        coarsest = with_more_breaks(levels[0].grid, breaks)
        levels = [replace(x, grid=coarsest.refined(2**k)) for k, x in enumerate(levels)]
    parts = np.array(answer.weights, float)
    has_base = answer.base is not None and answer.base_paths > paths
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
    if answer.base and has_base:
        level = replace(levels[0], source=answer.base[0].own_jobs[0].source)
        base = measure([like(job, level) for job, _ in formula.terms], answer.base_paths)(weights)
        found = found.plus(base)
    width_bias = Estimate(*np.zeros((2, *found.value.shape)))
    if wider:
        change = over_levels(-np.eye(len(levels))[middle], of_wider=1.0)
        width_bias = Estimate(WIDTH_BIAS * np.abs(change.value), WIDTH_BIAS * change.error)
    bias = np.abs(width_bias.value)
    if gap.any():
        is_extrapolated = np.count_nonzero(answer.weights) > 1
        bias = bias + np.abs(over_levels(gap).value) * (EXTRAPOLATED_BIAS if is_extrapolated else 1)
    return Found(Sensitivity(found.value, bias, found.shares), width_bias)


def like(job: Job, level: Job) -> Job:
    return replace(job, grid=level.grid, method=level.method, source=level.source)


def with_more_breaks(grid: Grid, breaks: Reals) -> Grid:
    """No step grows."""
    cut = grid.with_breaks(breaks)
    lengths = grid.step_length_at((cut.edges[1:] + cut.edges[:-1]) / 2)
    return cut.with_counts(np.maximum(np.ceil(np.diff(cut.edges) / lengths - 1e-6), 1))
