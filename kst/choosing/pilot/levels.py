"""Steps for the chance to reach a level, where no affordable sample shows their error.

Such an error falls at a known order. So it is measured with longer steps, and foretold from there.
"""

from kst.choosing.pilot import grids, refusals
from kst.choosing.pilot.pairs import FINER
from kst.choosing.pilot.trial import FEWEST_PAIRS, FULL_WORK, PAIRS_FOR_EVENTS, Pilot
from kst.choosing.survey.walls import order_at_a_level
from kst.noise.grid import Grid
from kst.runtime.job import Job

SLOW = 0.75  # an order
FEWEST_STEPS, LOOKS = 256, 8
CLEAR = 2.5  # standard errors
WORK = 3 * FULL_WORK  # of one sample


def at_a_root(job: Job, pilot: Pilot, most_steps: float) -> Grid:
    """The grid from which a ladder may start. At the zero of a root the order may be very low."""
    if order_at_a_level(job, job.grid.longest_step) >= SLOW:
        return job.grid
    steps = max(FEWEST_STEPS, FINER * refusals.fastest_rate(job) * job.grid.span)
    grid = job.grid
    while grid.steps < min(steps, most_steps):
        grid = grid.refined(2)
    if (order := order_at_a_level(job, grid.longest_step)) >= SLOW:
        return job.grid
    size, noise = _gap(job, pilot, grid, harmless=1 - FINER**-order)
    error, factor = size * (size > CLEAR * noise) / (1 - FINER**-order), 1
    while error > 1:
        error *= 2 ** -order_at_a_level(job, grid.longest_step / factor)
        if (factor := 2 * factor) * grid.steps > most_steps:
            raise refusals.NoStepsHold(refusals.LEVEL_AT_A_ROOT)
    return grid.refined(factor) if factor > 1 else job.grid


def over_a_long_span(job: Job, pilot: Pilot, most_steps: float) -> Grid:
    """The job's steps have held in windows. But an escape is rare in those, and adds up."""
    grid = job.grid.coarsened(FINER)
    while True:
        share = grid.steps / job.grid.steps / (1 - 1 / FINER)  # of a gap, that the error is
        size, noise = _gap(job, pilot, grid, harmless=1 / share)
        if size > CLEAR * noise or (size + 2 * noise) * share <= 1:
            break
        longer = grid.coarsened(2)
        is_held_by_breaks = longer.steps >= 0.75 * grid.steps
        if longer.steps <= FEWEST_STEPS or is_held_by_breaks:
            return job.grid
        grid = longer
    factor = 1
    while size * share > factor:
        factor *= 2
    if factor * job.grid.steps > most_steps:
        raise refusals.NoStepsHold(refusals.LONG_WAIT)
    return job.grid.refined(factor) if factor > 1 else job.grid


def _gap(job: Job, pilot: Pilot, grid: Grid, harmless: float) -> tuple[float, float]:
    """In what the events decide, and its standard error. Unstable steps show none."""
    looks, points, count = grids.looks_at(grid, LOOKS), pilot.start.points, FEWEST_PAIRS
    while True:
        pairs = pilot.start.pairs(pilot.runner, (job, job), looks.grid, points, count, FINER)
        if pairs.has_failures:
            return 0.0, 0.0
        sample = pilot.judged(pairs, looks.is_judged, grid.steps)
        gap = sample.gap.of_events
        most_pairs = min(sample.affordable(WORK, len(points)), PAIRS_FOR_EVENTS)
        if count >= most_pairs or (gap.most.max() <= harmless and not sample.has_rare_events):
            surest = (gap.size - CLEAR * gap.error).argmax()
            if gap.size.flat[surest] > CLEAR * gap.error.flat[surest]:
                return gap.size.flat[surest], gap.error.flat[surest]
            widest = gap.most.argmax()
            return gap.size.flat[widest], gap.error.flat[widest]
        count = min(32 * count, most_pairs)
