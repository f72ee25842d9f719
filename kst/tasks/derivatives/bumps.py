"""The width of a difference, which is set by its effect on the values, and so by no unit."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kst.choosing.survey.forcing import switches_of
from kst.choosing.survey.walls import leaves_by_a_root
from kst.engine.ir.graph import TraceError
from kst.engine.transform.smoothness import Flaw
from kst.precision import LAST_DIGITS, ROUNDING
from kst.runtime.job import Job
from kst.tasks.derivatives import formula
from kst.tasks.derivatives.inputs import START, Input, Shift, shifted
from kst.tasks.derivatives.obstacles import flaws_by
from kst.tasks.derivatives.runs import Runs
from kst.tasks.means.blocks import power_of_two
from kst.tasks.means.question import PathsFailed, Question
from kst.tasks.means.sample import Sample
from kst.types import Array, Reals

EFFECT = 0.7  # the change of a path's value across the widest formula, in deviations of that value
PARTED = 1.2  # the same, past which paths have parted, as in chaos
SCATTERED = 0.65  # the weight of such a change if it leaves the law alone: only width averages it
UNRANDOM = 0.1  # of a value that is the same on all paths, which stands for its deviation
FIRST_WIDTH, SEARCH_ROUNDS = 0.025, 24  # the first is a share of the input
SEARCH_PATHS, FEWEST_PATHS, SEARCH_WORK = 2**10, 2**6, 1e9

# What a function raises past the values that it allows, as the root of a negative parameter does
FORBIDDEN = ValueError, TypeError, ArithmeticError, TraceError

Stencil = Mapping[int, float]  # the weight at each multiple of the width
# One side must do where the other is out of bounds.
STENCILS: list[Stencil] = [{-1: -0.5, 1: 0.5}, {0: -1.5, 1: 2, 2: -0.5}, {0: 1.5, -1: -2, -2: 0.5}]


class Bump(NamedTuple):
    """A direction in the elements of an input, and how to take a difference along it."""

    input: Input
    direction: Reals
    stencil: Stencil
    widths: Reals  # for each point of a sweep
    grain: float = 0.0  # of which they must be multiples

    def narrowed(self, shares: Reals) -> "Bump":
        widths = shares * self.widths
        if self.grain:
            widths = np.maximum(np.floor(widths / self.grain), 1) * self.grain
        return self._replace(widths=widths)

    def is_narrowest(self, shares: Reals) -> bool:
        return bool(np.all(shares * self.widths < 2 * self.grain))


def bumps_of(question: Question, runs: Runs, given: Input) -> list[Bump]:
    return [bump_along(question, runs, given, each) for each in np.eye(given.size)]


def bump_along(question: Question, runs: Runs, given: Input, direction: Reals) -> Bump:
    sizes = np.abs(given.values.reshape(*given.values.shape[:2], -1) * direction).max(axis=(1, 2))
    first = np.broadcast_to(FIRST_WIDTH * np.where(sizes, sizes, 1.0), runs.sample.points)
    tried: list[tuple[float, Bump]] = []
    grain, is_short = _grain(question, runs, Shift(given, direction, 1e-4 * first))
    for stencil in STENCILS[1:] if is_short else STENCILS:
        bump = Bump(given, direction, stencil, first, grain)
        bump, is_hemmed_in = _widened(question, runs, bump)
        if not is_hemmed_in:
            return bump
        tried.append((bump.widths.min(), bump))
    widest, bump = max(tried, key=lambda each: each[0])
    if not widest:
        _effect(question, runs, bump._replace(widths=first))  # to raise what stands in the way
    return bump


def _grain(question: Question, runs: Runs, nudge: Shift) -> tuple[float, bool]:
    """The change that moves a lag by one step, and whether that lag is under two steps long.

    An interpolated past has less variance between two records than at them. That ripple has a
    slope at any step size, and cancels only over whole steps.
    """
    delay = question.job.delay
    if not delay.depends_on(nudge.input.name):
        return 0.0, False
    for way in 1, -1:  # one of which may pass `max_lag`
        with suppress(ValueError):
            moved = shifted(question, [nudge._replace(amounts=way * nudge.amounts)]).delay
            [changed] = np.nonzero(~np.isin(delay.known, moved.known))
            if not len(changed):
                break
            lag, dt = delay.known[changed[-1]], runs.sample.jobs[0].grid.longest_step
            rate = np.abs(np.setdiff1d(moved.known, delay.known) - lag).min() / nudge.amounts.max()
            return float(dt / rate), bool(delay.known[changed[0]] < 2 * dt)
    return 0.0, False


def _widened(question: Question, runs: Runs, bump: Bump) -> tuple[Bump, bool]:
    """To the `EFFECT`, by bisection. Also returns whether forbidden values kept it narrow."""
    widths, before = bump.widths, np.zeros(len(bump.widths))
    low, high, best = 0 * before, before + np.inf, 0 * before
    is_open, failures = np.ones(len(widths), bool), 0
    # A lag that moves by the whole span has had all its effect, and a longer one takes memory.
    widest = np.maximum(widths, bump.grain * runs.sample.jobs[0].grid.steps or np.inf)
    for turn in range(SEARCH_ROUNDS):
        try:
            apart, in_law = _effect(question, runs, bump._replace(widths=widths))
        except FORBIDDEN:
            apart, in_law, failures = before + np.inf, before + np.inf, failures + 1
        effect = np.clip(in_law, SCATTERED * apart, apart)
        is_chaos = (turn == 0) & (apart > PARTED) & (in_law < 3 * EFFECT)
        is_saturated = (widths > 4 * low) & (effect < 1.3 * before) & (effect > LAST_DIGITS)
        best = np.where(is_open & (effect < np.inf) & ~is_saturated, widths, best)
        is_short = effect < EFFECT
        low, high = np.where(is_short, widths, low), np.where(is_short, high, widths)
        before = np.where(is_short, effect, before)
        is_met = (effect > 0.6 * EFFECT) & (effect < 1.4 * EFFECT)
        is_open &= ~(is_met | is_chaos | is_saturated | (high < 2 * low) | (low >= widest))
        if not is_open.any() or (failures > 4 and not best.all()):
            break
        growth = np.minimum(EFFECT / effect, 1e4)
        factor = np.where(apart > PARTED, 1 / 16 ** (1 + (turn > 0)), growth)
        following = np.where((low > 0) & (high < np.inf), np.sqrt(low * high), widths * factor)
        widths = np.where(is_open, np.minimum(following, widest), best)
    return bump._replace(widths=best), bool(failures and np.any(~is_met & (before < EFFECT / 8)))


def few_paths(runs: Runs) -> int:
    """For a first look."""
    if not runs.sample.is_compiled:
        return FEWEST_PATHS
    return power_of_two(SEARCH_WORK / runs.sample.cost, FEWEST_PATHS, SEARCH_PATHS)


def _effect(question: Question, runs: Runs, bump: Bump) -> tuple[Reals, Reals]:
    """For each point: how far the values move on each path, and how far their law does."""
    level = runs.sample.own_jobs[len(runs.sample.jobs) // 2]
    paths = min(few_paths(runs), level.ensemble.shape[1])
    places = min(bump.stencil), max(bump.stencil)
    jobs = [
        shifted(question, [Shift(bump.input, bump.direction, 2 * k * bump.widths)]) for k in places
    ]
    if max(map(leaves_by_a_root, jobs)) > leaves_by_a_root(question.flat_job):
        raise ValueError("The drift at the zero of a root turns outwards, if a parameter is moved.")
    if moves_a_switch(question, runs.sample, bump.input):
        level = replace(level, grid=formula.with_more_breaks(level.grid, switches_of_all(jobs)))
    samples = (question.sample([formula.like(job, level)], is_sobol=False) for job in jobs)
    ends = [sample.values_on(paths)[1:] for sample in samples]
    if np.any(np.isfinite(ends[0]) != np.isfinite(ends[1])) or np.isnan(ends[0][-1]).any():
        raise PathsFailed("Paths fail, or `of` is not finite, if a parameter is moved at all.")
    spread = np.maximum(*map(_spread, ends))
    scale = np.where(spread > 0, spread, UNRANDOM * np.maximum(*(np.abs(x[..., 0]) for x in ends)))
    on_paths = np.sqrt(np.mean(np.abs(ends[1] - ends[0]) ** 2, axis=-1))
    in_law = sum(np.abs(f(ends[1], axis=-1) - f(ends[0], axis=-1)) for f in (np.mean, np.std))
    first, second = (np.nan_to_num(x / scale).max(axis=(0, 1)) for x in (on_paths, in_law))
    if question.of and not first.all():  # Hits may be too rare for these paths.
        of_the_state = _effect(replace(question, of=None), runs, bump)
        first, second = np.where(first > 0, (first, second), of_the_state)
    return first, second


def _spread(values: Array) -> Reals:
    """Over the paths. Events that divide the steps leave a little rounding in any value."""
    is_random = np.ptp(values.real, axis=-1) > ROUNDING * np.abs(values).max(axis=-1)
    return np.where(is_random, values.std(axis=-1), 0)


def moves_a_switch(question: Question, sample: Sample, given: Input) -> bool:
    model = question.job.model
    if model.structure.clocks and Flaw.JUMP in model.structure.flaws:
        return True
    if given.name == START:
        return False
    if len(question.job.echoes) and question.job.delay.has_echoes_that_move_with(given.name):
        return True
    if model.obstacle:  # To look for switches is then slow.
        return bool(len(sample.jobs[0].grid.breaks))
    unsteady = (f for role, f in model.functions.items() if role not in model.structure.steady)
    return any(Flaw.JUMP in flaws_by(function, {given.name}) for function in unsteady)


def switches_of_all(jobs: Iterable[Job]) -> Reals:
    """All runs get the breaks of all, and so keep the same paths."""
    return np.concatenate([switches_of(job) for job in jobs])
