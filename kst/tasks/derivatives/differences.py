"""Differences between runs on the same paths, which see any jump.

A width is narrowed for as long as twice that gives a clearly different answer.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kst.engine.transform.smoothness import Flaw
from kst.precision import LAST_DIGITS
from kst.runtime.job import Job
from kst.tasks.derivatives import formula
from kst.tasks.derivatives.bumps import Bump, few_paths, moves_a_switch, switches_of_all
from kst.tasks.derivatives.formula import Formula, Found, Measure, Sensitivity, Terms
from kst.tasks.derivatives.inputs import Shift, shifted
from kst.tasks.derivatives.runs import Runs
from kst.tasks.means.question import PathsFailed, Question
from kst.tasks.means.tally import Scattered
from kst.types import Reals

NARROWINGS = 14
PRECISION, BENT = 1e-7, 0.02  # the least and the most bias that is left, as shares of a derivative

JobAt = Callable[[Sequence[Shift], float], Job]  # with so many times any width of its own


class Look(NamedTuple):
    """At one width."""

    derivative: Sensitivity
    clear_width_bias: Reals
    factors: Reals  # by which each point's width should be narrower
    is_stuck: bool  # since only shorter steps allow that

    @property
    def doubt(self) -> float:
        return float(np.nanmax(self.derivative.width_bias + self.derivative.error))


def of_means(question: Question, runs: Runs, bumps: Sequence[Bump], paths: int = 0) -> Sensitivity:
    """The difference of the means themselves: on so many paths, or else on all."""
    measure = _of_values(question, runs.tipped)
    return difference(question, runs, bumps, lambda x, _: shifted(question, x), measure, paths)


def _of_values(question: Question, floor: Reals) -> Measure:
    """The means of `of` themselves. Errors are at least `floor` for one path."""

    def measure(jobs: Sequence[Job], paths: int) -> Callable[[Sequence[float]], Scattered]:
        tally = question.workers.tally(question.sample(jobs), range(paths))
        question.check(tally)

        def estimate(weights: Sequence[float]) -> Scattered:
            found = tally.scatter(weights).plus(Scattered(0 * floor, floor[..., None] / paths))
            return Scattered(*(x[:, :, None] for x in found))

        return estimate

    return measure


def difference(
    question: Question,
    runs: Runs,
    bumps: Sequence[Bump],
    job_at: JobAt,
    measure: Measure,
    paths: int = 0,
) -> Sensitivity:
    """By all the bumps, of what `measure` finds."""
    runs = runs.without_base() if paths else runs
    paths = paths or runs.paths_for(is_rough=True)
    pilot, size = min(paths, 4 * few_paths(runs)), np.abs(runs.value)[:, :, None]
    is_timed = any(moves_a_switch(question, runs.sample, bump.input) for bump in bumps)

    def look(shares: Reals, is_whole: bool) -> Look:
        own = [bump.narrowed(shares) for bump in bumps]
        terms = Formula(_terms(own, job_at, 1.0), _terms(own, job_at, 2.0))
        jobs = (job for job, _ in (*terms.terms, *terms.wider))
        breaks = switches_of_all(jobs) if is_timed else None
        used, count = (runs, paths) if is_whole else (runs.without_base(), pilot)
        found = formula.evaluate(terms, used, measure, count, breaks)
        widths = np.prod([bump.widths for bump in own], axis=0)
        factors = _narrowing(found, size, math.sqrt(count / paths))
        is_stuck = bool(np.any(factors > 1)) and all(x.is_narrowest(shares) for x in bumps)
        return Look(
            found.derivative.over(widths), found.clear_width_bias / widths, factors, is_stuck
        )

    has_jumps = Flaw.JUMP in question.job.model.structure.flaws
    has_pilot = paths > pilot or runs.base_paths > 0
    last = _narrowed(look, np.ones(runs.sample.points), has_pilot, has_jumps)
    gap = last.derivative.clear_gap + last.is_stuck * last.clear_width_bias
    return last.derivative._replace(clear_gap=gap)


def _narrowed(
    look: Callable[[Reals, bool], Look], shares: Reals, has_pilot: bool, has_jumps: bool
) -> Look:
    """On a pilot's paths, and then on the whole sample, which may show a further bias.

    If the equation `has_jumps`, a switch that no noise blurs moves by whole steps. Too narrow a
    difference would see none.
    """
    is_whole, wider, least_doubt = not has_pilot, shares, math.inf
    for _ in range(NARROWINGS):
        try:
            last = look(shares, is_whole)
        except PathsFailed:  # Of more paths than the search had, some may go astray.
            shares = shares / 4
            continue
        is_first_stage = is_whole != has_pilot
        if has_jumps and is_first_stage:
            if last.doubt > least_doubt:
                return look(wider, True)._replace(is_stuck=True)
            wider, least_doubt = shares, last.doubt
        if not last.is_stuck and np.any(last.factors > 1):
            shares, is_whole = shares / last.factors, not has_pilot
        elif is_whole:
            return last
        else:
            is_whole, least_doubt = True, math.inf
    return look(shares, True)


def _narrowing(found: Found, size: Reals, later_noise: float) -> Reals:
    """The factor for each point. `later_noise` is the share of the error that will be left."""
    value, noise = np.abs(found.derivative.value), later_noise * found.derivative.error
    # A change that is a good part of the value may be far from all of the bias.
    allowed = np.clip(BENT * value, noise / 4, noise)
    allowed = np.maximum(allowed, np.maximum(PRECISION * value, LAST_DIGITS * size))
    excess = np.nan_to_num(found.clear_width_bias / allowed)[1:].max(axis=(0, 1, 2))
    return np.where(excess > 1, np.clip(excess**0.5, 2, 16), 1)


def _terms(bumps: Sequence[Bump], job_at: JobAt, scale: float) -> Terms:
    terms = []
    for corner in itertools.product(*(bump.stencil.items() for bump in bumps)):
        shifts = [
            Shift(bump.input, bump.direction, scale * place * bump.widths)
            for bump, (place, _) in zip(bumps, corner, strict=True)
        ]
        terms.append((job_at(shifts, scale), math.prod(weight / scale for _, weight in corner)))
    return terms
