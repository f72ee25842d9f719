"""Confirm steps that seem to hold, by a few paths whose steps are far shorter.

Two grids may agree because both pass over the same thing: a brief transient that touches a level,
a pulse that a state times, or a narrow barrier.
"""

from kst.choosing.pilot.grids import Looks
from kst.choosing.pilot.trial import Pilot, Verdict
from kst.runtime.job import Job
from kst.runtime.select import backend_for

THOROUGH, BRIEF = 1.2e8, 1e7  # operations: where the user has given no `dt`, and where one
SAMPLES = (8, 1), (128, 4)  # pairs, and times that work. The second is for pairs that part.
LEAST_FACTOR, MOST_STEPS = 8, 2**16


def objection(pilot: Pilot, jobs: tuple[Job, Job], looks: Looks) -> Verdict | None:
    points, steps = pilot.start.points, looks.grid.steps
    of_a_step = len(points) * backend_for(jobs[1]).step_cost
    for count, share in SAMPLES:
        factor = int(min(share * pilot.audit_work / (count * of_a_step), MOST_STEPS) / steps)
        if factor < LEAST_FACTOR:
            break
        pairs = pilot.start.pairs(pilot.runner, jobs, looks.grid, points, count, factor)
        if pairs.proves_nothing:
            return Verdict(0)
        gap = pilot.judged(pairs, looks.is_judged, steps).gap
        if gap.least.max() > 1:
            return Verdict(0, gap.least.max(), gap.name)
        if not gap.has_parted.any():
            break
    return None
