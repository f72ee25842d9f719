"""What it would still cost to bring one reading of a ladder within the tolerance."""

from typing import NamedTuple

import numpy as np

from kst.means.ladder import Growing, Ladder, Reading
from kst.run.accuracy.tolerance import Tolerance
from kst.types import Reals

STANDARD_ERRORS = 2.1  # 19 in 20, with so few batches
SOBOL_POWER = 1.7  # the paths grow as this power of the accuracy, in place of the square
MOST_HALVINGS = 24
LEAST_GROWTH = 1.25
BASE_SHARES = 0.3, 0.6, 0.9  # of the variance that the tolerance allows


class Plan(NamedTuple):
    cost: float  # It is zero if the reading is within the tolerance.
    ladder: Ladder
    reading: Reading
    halvings: int
    paths: float  # in all
    base_paths: float = 0


def cheapest_plan(ladder: Ladder, reading: Reading, tolerance: Tolerance) -> Plan:
    rungs, base, is_based = ladder.rungs, ladder.base, reading.base_noise is not None
    is_asked = rungs.tally.invalid == 0
    is_asked[0] = False
    value, error = (x[is_asked] for x in reading.estimate)
    bias, likely_bias = reading.bias.size[is_asked], reading.bias.likely[is_asked]
    noise = STANDARD_ERRORS * reading.noise[is_asked]
    if reading.base_noise is None:
        base_noise = 0 * noise
        lasting = STANDARD_ERRORS * ladder.readings[0].estimate.error[is_asked]
    else:
        base_noise, lasting = STANDARD_ERRORS * reading.base_noise[is_asked], 0 * noise
    is_met = np.all(bias + np.hypot(noise, base_noise) <= tolerance.allowed(value))
    if is_met and (base.paths or not is_based):
        return Plan(0.0, ladder, reading, 0, rungs.paths)

    allowed = tolerance.allowed(np.abs(value) + error)
    power = SOBOL_POWER if ladder.question.is_sobol else 2.0

    def paths_for(noise: Reals, room: Reals, paths: int) -> float:
        """From a noise with so many paths."""
        excess = np.where(room > 0, noise / room, np.where(noise + likely_bias > 0, np.inf, 0))
        return paths * float(excess.max() ** power)

    def plan(halvings: int, base_share: float) -> Plan:
        room = allowed - likely_bias * 2 ** (-halvings * reading.bias.order)
        # The noise of the gaps falls with the step. That of the value lasts.
        later_noise = np.sqrt(lasting**2 + (noise**2 - lasting**2) / 2**halvings)
        paths = paths_for(later_noise, room * (1 - base_share) ** 0.5, rungs.paths)
        paths = max(paths, ladder.pilot_paths if halvings else rungs.paths)
        base_paths = 0.0
        if is_based:
            base_paths = paths_for(base_noise, room * base_share**0.5, base.paths or rungs.paths)
            base_paths = max(base_paths, paths, 0 if halvings else base.paths)
        cost = _cost(rungs, paths, halvings) + _cost(base, base_paths, halvings)
        if not cost:  # The bias is larger than is likely. More paths will tell.
            paths = LEAST_GROWTH * paths
            cost = _cost(rungs, paths, halvings)
        return Plan(cost, ladder, reading, halvings, paths, base_paths)

    plans: list[Plan] = []
    for halvings in range(0 if (noise + base_noise).any() else 1, MOST_HALVINGS):
        best = min((plan(halvings, x) for x in (BASE_SHARES if is_based else [0])), key=cost_of)
        if plans and best.cost > plans[-1].cost:
            break
        plans.append(best)
    return min(plans, key=cost_of)


def cost_of(plan: Plan) -> float:
    return plan.cost


def _cost(part: Growing, paths: float, halvings: int) -> float:
    if halvings:  # Shorter steps start afresh.
        return part.cost(paths, halvings)
    if paths <= part.paths:
        return 0.0
    return part.cost(max(paths, LEAST_GROWTH * part.paths) - part.paths)
