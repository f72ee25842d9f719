"""Whether a search for a mean can still reach its tolerance. If not, it says why."""

import numpy as np

from kst.choosing import policy
from kst.choosing.tolerance import Tolerance
from kst.errors import SpeedWarning, warn
from kst.noise.streams import MAX_COUNT
from kst.tasks.means import tails
from kst.tasks.means.blocks import power_of_two
from kst.tasks.means.levels import Growing
from kst.tasks.means.plans import Plan
from kst.tasks.means.question import Question

MOST_STEPS, ROUNDING = 2**26, 1e-14
OPERATIONS_IN_AN_HOUR = 5e13


class Reach:
    """It counts the shorter steps that have not helped: `stalls`, and `refutations` by an audit."""

    def __init__(self, question: Question, tolerance: Tolerance):
        self.question, self.tolerance, self.has_warned = question, tolerance, False
        self.stalls = self.refutations = 0
        self._last_excess = 0.0

    def note_a_refutation(self, excess: float) -> None:
        """One by half as much as the last is progress."""
        is_progress = 1 < excess < self._last_excess / 2
        if not is_progress:
            self.refutations += 1
        self._last_excess = excess

    def paths_for_the_tail(self, plan: Plan) -> int:
        coupled = plan.levels.coupled
        if not tails.is_heavy(coupled, plan.estimator, self.tolerance):
            return 0
        self.check_the_tail(plan)
        return power_of_two(2 * coupled.paths) if 2 * coupled.paths <= _most_paths(plan) else 0

    def check_the_tail(self, plan: Plan) -> None:
        coupled, most = plan.levels.coupled, _most_paths(plan)
        is_seasoned = plan.levels.cost(coupled.paths) > policy.FIRST_HIT_WORK
        is_due = (is_seasoned or 2 * coupled.paths > most) and coupled.paths >= tails.FEWEST_PATHS
        if is_due and tails.is_hopeless(coupled, plan.estimator, self.tolerance, most):
            raise ValueError(
                f"The tolerance {self.tolerance} cannot be reached: `of` has a heavy tail, and a "
                f"few of {coupled.paths:,} paths make much of its mean. Check that the mean "
                "exists, or cap the value or take its logarithm."
            )

    def check(self, plan: Plan) -> None:
        levels, coupled, value = plan.levels, plan.levels.coupled, plan.estimator.estimate.value[1:]
        allowed, paths, why = self.tolerance.allowed(value), max(plan.paths, plan.base_paths), ""
        # A small sample does not show how fast the error of Sobol points falls.
        is_seasoned = levels.work > policy.FIRST_HIT_WORK
        # A far forecast may be too gloomy, unless the bias is known to fall slowly.
        halvings = plan.halvings if levels.order < 1 and is_seasoned else min(plan.halvings, 2)
        if np.any(self.question.unseen(coupled.tally)[1:] & (allowed == 0)):
            why = f"`of` has been zero on all {coupled.paths:,} paths. Give an `atol`."
        elif is_seasoned and not self.tolerance.atol and _may_be_zero(coupled, plan):
            why = f"after {coupled.paths:,} paths, a value may still be zero. Give an `atol`."
        elif np.any(allowed < ROUNDING * np.abs(value)):
            why = "that is as small as rounding. Loosen it."
        elif paths > MAX_COUNT and is_seasoned:
            why = (
                f"it would take about {paths:.0e} paths, and the limit is {MAX_COUNT:,}. "
                "Loosen it, or give an `atol` if a value may be near zero."
            )
        elif self.refutations > (policy.DEAR_TRIES if is_seasoned else policy.TRIES):
            why = f"with {levels.steps:,} steps, far shorter ones give another mean. Loosen it."
        elif self.stalls > policy.TRIES or levels.steps * 2**halvings > MOST_STEPS:
            why = (
                f"with {levels.steps:,} steps the bias is still about "
                f"{np.nanmax(plan.estimator.bias.size):.2g} or more, and hardly falls. Loosen it, "
                "and check that the mean exists."
            )
        if why:
            raise ValueError(f"The tolerance {self.tolerance} cannot be reached: {why}")
        hours = plan.cost / OPERATIONS_IN_AN_HOUR
        if hours > self.question.workers.threads and is_seasoned and not self.has_warned:
            self.has_warned = True
            warn(
                f"The tolerance {self.tolerance} will take about {hours:,.1f} hours of one core, "
                f"for {paths:.0e} paths. Ten times the tolerance takes about a hundredth of that.",
                SpeedWarning,
            )


def _most_paths(plan: Plan) -> float:
    """That a heavy tail gets."""
    affordable = policy.WORK_ON_A_DOUBT / plan.levels.coupled.sample.cost
    planned = min(plan.paths, policy.GROWTH * plan.levels.coupled.paths)
    return min(max(affordable, planned, 2 * tails.FEWEST_PATHS), MAX_COUNT)


def _may_be_zero(coupled: Growing, plan: Plan) -> bool:
    """As values of both signs cancel."""
    (value, error), tally = plan.estimator.estimate, coupled.tally
    return bool(np.any(((np.abs(value) < 3 * error) & (tally.low * tally.high < 0))[1:]))
