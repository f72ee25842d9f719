"""Confirm steps that seem to hold, by a few paths whose steps are far shorter.

Two grids may agree because both pass over the same thing: a brief transient that touches a level,
a pulse that a state times, or a narrow barrier.
"""

from kst.choosing.pilot.grids import Looks
from kst.choosing.pilot.poles import share_past_a_pole
from kst.choosing.pilot.trial import AT_A_POLE, Pilot, Verdict
from kst.runtime.job import Job
from kst.runtime.select import backend_for

THOROUGH, BRIEF = 1.2e8, 1e7  # operations: where the user has given no `dt`, and where one
WARY = 5e8  # once there is reason to think that the gaps of the ladder say little
SAMPLES = (8, 1), (128, 4)  # pairs, and times that work. The later are for pairs that part.
IF_WARY = (8, 0.25), (128, 2), (1024, 4), (4096, 4)
PAIRS_AT_A_POLE, MOST_PAST_A_POLE = 512, 0.01
LEAST_FACTOR, MOST_STEPS = 8, 2**16


def objection(pilot: Pilot, jobs: tuple[Job, Job], looks: Looks) -> Verdict | None:
    points, steps = pilot.start.points, looks.grid.steps
    if pilot.has_met_a_pole:  # Both sides of a pair may leap it, and then agree.
        pairs = pilot.start.pairs(pilot.runner, jobs, looks.grid, points, PAIRS_AT_A_POLE, 2)
        if share_past_a_pole(pairs.coarse) > MOST_PAST_A_POLE:
            return AT_A_POLE
    of_a_step = len(points) * backend_for(jobs[1]).step_cost
    is_wary = pilot.audit_work == WARY
    for count, share in IF_WARY if is_wary else SAMPLES:
        factor = int(min(share * pilot.audit_work / (count * of_a_step), MOST_STEPS) / steps)
        if is_wary and LEAST_FACTOR * steps * count * of_a_step <= 4 * share * WARY:
            factor = max(factor, LEAST_FACTOR)
        if factor < LEAST_FACTOR:
            break
        pairs = pilot.start.pairs(pilot.runner, jobs, looks.grid, points, count, factor)
        gap = None if pairs.proves_nothing else pilot.judged(pairs, looks.is_judged, steps).gap
        if gap is None or gap.least.max() > 1:
            pilot.audit_work = WARY
            return Verdict(0, gap.least.max(), gap.name) if gap else Verdict(0)
        if gap.most.max() <= 1 or not (is_wary or gap.has_parted.any()):
            break
    return None
