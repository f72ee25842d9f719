"""Steps for a level that lies at the zero of a root in the noise.

There the error in the chance of a touch falls at a low order, which is known. So a gap is a small
part of the error, and the ladder would have to climb until its samples show nothing.
"""

from kst.choosing.pilot import grids, refusals
from kst.choosing.pilot.pairs import FINER
from kst.choosing.pilot.trial import FULL_WORK, PAIRS_FOR_EVENTS, Pilot
from kst.choosing.survey.walls import order_at_a_level
from kst.noise.grid import Grid
from kst.runtime.job import Job

SLOW = 0.75  # an order
FEWEST_STEPS, LOOKS, FIRST_PAIRS = 256, 8, 64


def grid_for_a_level(job: Job, pilot: Pilot, most_steps: float) -> Grid:
    """The fewest steps from which a ladder may start."""
    if order_at_a_level(job, job.grid.longest_step) >= SLOW:
        return job.grid
    steps = max(FEWEST_STEPS, FINER * refusals.fastest_rate(job) * job.grid.span)
    grid = job.grid
    while grid.steps < min(steps, most_steps):
        grid = grid.refined(2)
    if (order := order_at_a_level(job, grid.longest_step)) >= SLOW:
        return job.grid
    error, factor = _gap(job, pilot, grid) / (1 - FINER**-order), 1
    while error > 1:
        error *= 2 ** -order_at_a_level(job, grid.longest_step / factor)
        if (factor := 2 * factor) * grid.steps > most_steps:
            raise refusals.NoStepsHold(refusals.LEVEL_AT_A_ROOT)
    return grid.refined(factor) if factor > 1 else job.grid


def _gap(job: Job, pilot: Pilot, grid: Grid) -> float:
    """Its likeliest size, unless it may be none."""
    looks, points, count = grids.looks_at(grid, LOOKS), pilot.start.points, FIRST_PAIRS
    for _ in range(2):
        pairs = pilot.start.pairs(pilot.runner, (job, job), looks.grid, points, count, FINER)
        sample = pilot.judged(pairs, looks.is_judged, grid.steps)
        count = max(min(sample.affordable(FULL_WORK, len(points)), PAIRS_FOR_EVENTS), count)
    least, most = sample.gap.least.max(), sample.gap.most.max()
    return float(least + most) / 2 if least > 0 else 0.0
