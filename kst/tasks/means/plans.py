"""What it would still cost to bring one estimator within the tolerance."""

from dataclasses import dataclass

import numpy as np

from kst.choosing import policy
from kst.choosing.tolerance import Tolerance
from kst.tasks.means.levels import Estimator, Levels
from kst.types import Reals

MOST_HALVINGS = 24
LEAST_GROWTH = 1.25  # of a sample
BASE_SHARES = 0.3, 0.6, 0.9  # of the variance that the tolerance allows


@dataclass(eq=False)
class Plan:
    cost: float  # It is zero if the estimator is within the tolerance.
    levels: Levels
    estimator: Estimator
    halvings: int
    paths: float  # in all
    base_paths: float = 0
    least_paths: float = 0  # even without any bias


def cheapest_plan(levels: Levels, estimator: Estimator, tolerance: Tolerance) -> Plan:
    coupled, has_base = levels.coupled, estimator.base_noise is not None
    is_asked = coupled.tally.invalid == 0
    is_asked[0] = False
    value, error = (x[is_asked] for x in estimator.estimate)
    bias, likely_bias = estimator.bias.size[is_asked], estimator.bias.likely[is_asked]
    noise = policy.STANDARD_ERRORS * estimator.noise[is_asked]
    base_noise = lasting = 0 * noise
    of_the_value = policy.STANDARD_ERRORS * levels.estimators[0].estimate.error[is_asked]
    if estimator.base_noise is None:
        lasting = of_the_value
    else:
        base_noise = policy.STANDARD_ERRORS * estimator.base_noise[is_asked]
    is_met = np.all(bias + np.hypot(noise, base_noise) <= tolerance.allowed(value))
    if is_met and (levels.base_paths or not has_base):
        return Plan(0.0, levels, estimator, 0, coupled.paths)

    allowed = tolerance.allowed(np.abs(value) + error)
    power = policy.SOBOL_POWER if levels.question.is_sobol else 2.0

    def paths_for(noise: Reals, room: Reals, paths: int) -> float:
        """From a noise with so many paths."""
        excess = np.where(room > 0, noise / room, np.where(noise + likely_bias > 0, np.inf, 0))
        return paths * float(excess.max() ** power)

    least_paths = paths_for(of_the_value, allowed, coupled.paths)

    def further_cost(paths: float, halvings: int, of_base: bool = False) -> float:
        done = 0 if halvings else levels.base_paths if of_base else coupled.paths  # or start afresh
        more = max(paths, LEAST_GROWTH * done) - done if paths > done else 0
        return levels.cost(more, halvings, of_base)

    def plan(halvings: int, base_share: float) -> Plan:
        room = allowed - likely_bias * 2 ** (-halvings * estimator.bias.order)
        # The variance of the gaps falls with the step. That of the value lasts.
        left = 0.5**halvings
        later_noise = np.hypot(lasting * (1 - left) ** 0.5, noise * left**0.5)
        paths = paths_for(later_noise, room * (1 - base_share) ** 0.5, coupled.paths)
        paths = max(paths, levels.pilot_paths if halvings else coupled.paths)
        base_paths = 0.0
        if has_base:
            so_far = levels.base_paths or coupled.paths
            base_paths = paths_for(base_noise, room * base_share**0.5, so_far)
            base_paths = max(base_paths, paths, 0 if halvings else levels.base_paths)
        cost = further_cost(paths, halvings) + further_cost(base_paths, halvings, of_base=True)
        if not cost:  # The bias is larger than is likely. More paths will tell.
            paths = LEAST_GROWTH * paths
            cost = further_cost(paths, halvings)
        return Plan(cost, levels, estimator, halvings, paths, base_paths, least_paths)

    plans: list[Plan] = []
    for halvings in range(0 if (noise + base_noise).any() else 1, MOST_HALVINGS):
        best = min((plan(halvings, x) for x in (BASE_SHARES if has_base else [0])), key=cost_of)
        if plans and best.cost > plans[-1].cost:
            break
        plans.append(best)
    return min(plans, key=cost_of)


def cost_of(plan: Plan) -> float:
    return plan.cost
