"""A path fails when its state turns NaN or infinite."""

from kst.engine.control import all_finite
from kst.step.carry import Carry, Status
from kst.step.rules.rule import Rule, Step


class Failure(Rule):
    closes_step = True

    def apply(self, step: Step, carry: Carry) -> Carry:
        return carry if all_finite(carry.y) else carry.replace(status=Status.FAILED)
