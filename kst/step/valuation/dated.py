"""An event that is tested on dates, and fires in part where the test is close."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from kst.engine.control import where
from kst.model.code import ModelCode
from kst.model.roles import STOP
from kst.step.carry import Carry, Slot, Status
from kst.step.events.event import BoundEvent
from kst.step.rules.rule import Sampler, Step
from kst.step.valuation.payoff import Payoff


@dataclass(frozen=True)
class Dated(Sampler):
    """The role of its `when` gives the chance that each unit fires."""

    event: BoundEvent
    payoff: Payoff

    @property
    def stops_paths(self) -> bool:
        return self.event.then == STOP

    def slots(self, code: ModelCode) -> list[Slot]:
        return [self.event.count]

    def on_date(self, step: Step, carry: Carry) -> Carry:
        event, role, t = self.event, self.event.trigger.units.role, step.end
        chances = step.sde.at_instant(role, carry.y, t) if role else np.ones(1)
        if event.then == STOP:
            chance = cast(float, 1 - np.prod(1 - chances))
            there = carry.having(event.count, np.ones(len(chances)))
            fired = where(chance > 0, self.payoff.stop(step, carry, chance, there, t), carry)
        else:
            fired = carry.having(event.count, carry[event.count] + chances)
        if event.resets:
            moved = step.sde.state_from(event.then, carry.y, t, {"fired": np.True_})
            mixed = carry.y + chances[0] * (moved - carry.y)
            fired = fired.replace(y=where(chances[0] > 0, mixed, carry.y))
        return where(carry.status == Status.RUNNING, fired, carry)
