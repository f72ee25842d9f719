"""`of` as a part of the step.

No path stops by chance. It goes on with the share of its weight that has survived, and what the
lost share will be worth at the run's last time is added up on the way. It is the last rule.
"""

from dataclasses import dataclass

from kst.engine.control import where
from kst.model.code import ModelCode
from kst.step.carry import Carry, Slot, Status
from kst.step.rules.rule import Step
from kst.step.valuation.barrier import Ledger, PossibleStop
from kst.types import Array

ROLE = "of"
STOPPED, STOP_TIME = "stopped", "stop_time"  # that `of` may declare
SURVIVED = Slot("survived", start=1.0)


@dataclass(frozen=True, kw_only=True)
class Payoff(Ledger):
    value: Slot  # that has been earned by stopping, or after `finish` the whole
    has_function: bool  # or else it is the state
    observed: tuple[Slot, ...]  # the plain functions that it declares, by their labels

    def slots(self, code: ModelCode) -> list[Slot]:
        return [self.value, SURVIVED]

    def _of(self, step: Step, carry: Carry, t: float, has_stopped: bool) -> Array:
        if not self.has_function:
            return carry.y
        extras = {STOPPED: float(has_stopped), STOP_TIME: t}
        extras |= {str(slot.label): carry[slot] for slot in self.carried}
        seen = {str(x.label): step.sde.at_instant(x.name, carry.y, t) for x in self.observed}
        return step.sde.at_instant(ROLE, carry.y, step.sde.last_time, extras | seen)

    def record(self, step: Step, carry: Carry, chance: float, stop: PossibleStop) -> Carry:
        """Each outcome takes its share, so that nothing jumps."""
        first = chance * stop.share_of_early
        carry = self.stop(step, carry, first, *stop.at(stop.early))
        if stop.late is None:
            return carry
        second = self.stop(step, carry, (chance - first) / (1 - first), *stop.at(stop.late))
        return where(first < 1, second, carry)

    def stop(self, step: Step, carry: Carry, chance: float, there: Carry, t: float) -> Carry:
        """With this chance the path stops at the time `t`, as it is `there`."""
        earned = carry[SURVIVED] * chance * self._of(step, there, t, has_stopped=True)
        carry = carry.having(self.value, carry[self.value] + earned)
        carry = carry.having(SURVIVED, carry[SURVIVED] * (1 - chance))
        return where(chance >= 1, carry.replace(y=there.y, status=Status.STOPPED), carry)

    def finish(self, step: Step) -> Carry:
        carry = step.start
        if carry.status == Status.STOPPED:
            return carry
        alive = carry[SURVIVED] * self._of(step, carry, step.sde.last_time, has_stopped=False)
        return carry.having(self.value, carry[self.value] + alive)
