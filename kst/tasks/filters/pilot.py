"""Shorten the steps until they move the log-likelihood by less than 0.2.

Steps that are right in law may not do: small errors add up over many rows, and data can be sharp,
or lie where few paths go. So a filter leads twins that take longer steps on the same noise. The
ratio of their weights gives that of the two likelihoods, by importance sampling. The twins start
afresh every few rows, which keeps that ratio near 1.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kst.choosing.pilot.pairs import FINER, noise_for
from kst.choosing.pilot.refusals import NoStepsHold
from kst.choosing.pilot.trial import FULL_WORK
from kst.noise.grid import BREAK, Grid
from kst.precision import LAST_DIGITS
from kst.runtime.job import Job
from kst.runtime.run import Run, systematic
from kst.runtime.select import backend_for
from kst.step.carry import Status
from kst.tasks.filters.density import Density, Weigher
from kst.types import Integers, Reals

LIMITS = {1: 0.12, 2: 0.24, 4: 0.4}  # of the gap, for a grid that is refined so many times
PARTICLES = 256, 1024, 4096, 16384
ROWS_TOGETHER = 4
FEWEST_EFFECTIVE = 8  # particles, below which a row shows the filter's noise and not the steps'
ORDER_IF_ROUGH = 0.5  # at which a gap falls, if the noise has a root or a kink
POINTS = 3  # of a sweep
MOST_WORK, MOST_GROWTH = 3e10, 16  # of one filter with its twins, or times that of the first


class Gap(NamedTuple):
    least: float
    likely: float
    most: float
    has_blind_rows: bool

    @property
    def factor(self) -> int:
        """By which the grid must be refined, or 0 if none is shown to do."""
        return next((k for k, limit in LIMITS.items() if self.most <= limit), 0)


TOO_LONG = Gap(math.inf, math.inf, math.inf, True)


def grid_for_the_likelihood(job: Job, density: Density) -> Grid:
    """The job's own, if that holds."""
    points, given = job.ensemble.points(), job.grid.counts[:-1]
    counts, step_cost = given, backend_for(job).step_cost
    for point in points.spread(POINTS):
        grid = job.grid.with_counts(-(-counts // FINER))
        most_steps = max(
            MOST_WORK / (PARTICLES[0] * (1 + FINER) * step_cost), MOST_GROWTH * grid.steps
        )
        own = replace(job, ensemble=points.at(np.array([point]), 1), backend="auto")
        counts = np.maximum(counts, _climb(own, density, grid, counts, most_steps))
    return job.grid if np.array_equal(counts, given) else job.grid.with_counts(counts)


def _climb(job: Job, density: Density, grid: Grid, counts: Integers, most_steps: float) -> Integers:
    """The steps that hold, for each leg. The grid gets the `counts` in any case."""
    order = ORDER_IF_ROUGH if job.model.structure.noise_flaws else 1.0
    foretold = None  # from the last gap that was clear
    while grid.steps <= most_steps:
        gap = _sharp_gap(job, density, grid, np.min(counts // grid.counts[:-1]))
        if gap.factor:
            return gap.factor * grid.counts[:-1]
        if gap.least > LIMITS[FINER]:
            grid, foretold = grid.refined(2), (0 if gap is TOO_LONG else gap.likely * 2**-order)
            continue
        # No affordable filter bounds this gap, so it is foretold from a clearer one.
        longer = grid.coarsened(FINER)
        if foretold is None and 2 * longer.steps <= grid.steps:
            grid = longer
            continue
        further = min(max(foretold or 0, gap.likely * (gap.least > 0)), gap.most) / LIMITS[FINER]
        factor = 2 ** math.ceil(math.log2(max(further, 1)) / order)
        if factor * grid.steps > most_steps:
            break
        return FINER * factor * grid.counts[:-1]
    raise NoStepsHold(
        f"No affordable steps make the likelihood right: with {grid.steps:,} of them it still "
        "changes. Check the units, and that the parameters suit the data. Or name a `scheme` and "
        "a `dt`, which are then not checked."
    )


def _sharp_gap(job: Job, density: Density, grid: Grid, free: int) -> Gap:
    """With more particles while that pays. Refining by a factor up to `free` costs nothing."""
    of_a_particle = (1 + FINER) * grid.steps * backend_for(job).step_cost
    for particles in PARTICLES:
        gap = _gap(job.with_paths(particles), density, grid)
        is_sharp = gap.factor and (gap.factor <= free or particles > PARTICLES[0])
        is_dear = 4 * particles * of_a_particle > FULL_WORK
        if gap.least > LIMITS[FINER] or is_dear or (is_sharp and not gap.has_blind_rows):
            break
    return gap


def _gap(job: Job, density: Density, grid: Grid) -> Gap:
    lead, twins = (_run(job, grid, stride) for stride in (1, FINER))
    weighers = [Weigher(density, run) for run in (lead, twins)]
    is_seen, random = density.is_present.sum(axis=1) > 0, np.random.default_rng(0)
    last_rows = {*np.flatnonzero(is_seen)[::-ROWS_TOGETHER].tolist()}
    gaps, variance, ratios = [], 0.0, np.zeros(len(job.ensemble))
    is_blind = has_blind_rows = False
    legs = zip(grid.edges.tolist(), [0, *grid.counts.tolist()], grid.outputs.tolist(), strict=False)
    for t, count, row in legs:
        if count:
            lead.advance(t, FINER * count, row == BREAK)
            twins.advance(t, count, row == BREAK)
        if row == BREAK or not is_seen[row]:
            continue
        own, theirs = (
            _log_weights(*each, row, t) for each in zip((lead, twins), weighers, strict=True)
        )
        if not math.isfinite(own.max()):
            if _lie_apart(*(x.carry["y"].view(float) for x in (lead, twins))):
                return TOO_LONG
            break
        weights = np.exp(own - own.max())
        weights /= weights.sum()
        ratios = np.where(weights > 0, ratios + theirs - own, 0.0)
        if weights @ weights > 1 / FEWEST_EFFECTIVE:
            if _lie_apart(own[:, None], theirs[:, None]):
                return TOO_LONG
            is_blind = True
        if row in last_rows:
            shares = weights * np.exp(ratios.clip(-50, 50))
            if not is_blind:
                gaps.append(math.log(shares.sum()))
                variance += ROWS_TOGETHER / 2 * np.sum((shares / shares.sum() - weights) ** 2)
            has_blind_rows, is_blind, ratios = has_blind_rows or is_blind, False, 0 * ratios
            twins.become(lead)
        paths = systematic(weights, random.random())
        ratios = ratios[paths]
        for run in lead, twins:
            run.copy_rows(paths)
            density.start_a_row(run)
    noise, total = math.sqrt(variance), abs(sum(gaps))
    # Gaps that cancel here need not cancel with other steps.
    return Gap(total - 3 * noise, total, total + max(2 * noise, math.hypot(*gaps)), has_blind_rows)


def _lie_apart(lead: Reals, twins: Reals) -> bool:
    """By more than the particles scatter. Then the steps may be why they miss a row of data."""
    is_finite = np.isfinite(lead + twins).all(axis=1)
    if np.count_nonzero(is_finite) < FEWEST_EFFECTIVE:
        return False
    lead, twins = lead[is_finite], twins[is_finite]
    low, middle, high = np.quantile(lead, [0.25, 0.5, 0.75], axis=0)
    scatter, shift = high - low, np.abs(np.median(twins - lead, axis=0))
    return bool(np.any((shift > scatter) & (scatter > LAST_DIGITS * np.abs(middle))))


def _run(job: Job, grid: Grid, stride: int) -> Run:
    own = grid.refined(FINER // stride).endless()
    return Run(backend_for(replace(job, grid=own, source=noise_for(job, stride))))


def _log_weights(run: Run, weigher: Weigher, row: int, t: float) -> Reals:
    found = weigher(row, t)
    return np.where(np.isnan(found) | (run.carry["status"] == Status.FAILED), -np.inf, found)
