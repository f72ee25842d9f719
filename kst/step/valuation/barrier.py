"""A level at which paths stop, by the chance that a step's bridge touches it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from kst.engine.control import only_where, where
from kst.model.code import ModelCode
from kst.step.carry import Carry, Slot, Status
from kst.step.events.crossing import Level, possible_crossing
from kst.step.events.event import BoundEvent
from kst.step.rules.rule import Rule, Step
from kst.step.valuation.payoff import Payoff


@dataclass(frozen=True)
class Barrier(Rule):
    event: BoundEvent
    payoff: Payoff

    @property
    def stops_paths(self) -> bool:
        return True

    def slots(self, code: ModelCode) -> list[Slot]:
        return [self.event.count] if self.event.name else []

    def apply(self, step: Step, carry: Carry) -> Carry:
        units = self.event.trigger.units
        for unit in range(0 if step.is_instant else units.count):
            crossing = possible_crossing(step, carry.y, Level(step.sde, units.role, unit))
            found = carry.replace(
                place=crossing.y, fraction=crossing.fraction, remoteness=crossing.remoteness
            )
            may_stop = crossing.happens & (carry.status == Status.RUNNING)
            found = only_where(may_stop, partial(self._touch, step, unit), found)
            carry = type(carry)(**{name: vars(found)[name] for name in vars(carry)})
        return carry

    def _touch(self, step: Step, unit: int, carry: Carry) -> Carry:
        there = carry.replace(y=carry.place)
        for slot in self.payoff.carried:
            before = where(step.start[slot] == step.start[slot], step.start[slot], carry[slot])
            there = there.having(slot, before + carry.fraction * (carry[slot] - before))
        if self.event.name:
            there = there.having(self.event.count, np.eye(self.event.trigger.units.count)[unit])
        t = step.t + carry.fraction * step.dt
        return self.payoff.stop(step, carry, np.exp(-carry.remoteness), there, t)
