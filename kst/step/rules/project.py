"""`project=`: go on from the state that the user's function returns."""

from dataclasses import dataclass

from kst.engine.control import all_finite
from kst.model.roles import PROJECT
from kst.step.carry import Carry
from kst.step.rules.rule import Rule, Step
from kst.step.rules.walls import Walls


@dataclass(frozen=True)
class Project(Rule):
    walls: Walls | None

    @property
    def resets_the_state(self) -> bool:
        return True

    def apply(self, step: Step, carry: Carry) -> Carry:
        if not all_finite(carry.y):
            return carry
        y = step.sde.state_from(PROJECT, carry.y, step.end)
        return carry.replace(y=self.walls.box.clip(y) if self.walls else y)
