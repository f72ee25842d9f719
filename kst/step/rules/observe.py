"""`observe=` with plain functions, and `save_state=False`."""

import math
from dataclasses import dataclass

from kst.engine.control import Record, only_where
from kst.engine.ir.operations import Shape
from kst.model.code import ModelCode
from kst.step.carry import Carry, Saved, Slot, Status, state_slot
from kst.step.rules.rule import Reading, Rule, Step


def observed_slot(role: str, name: str, shape: Shape, is_complex: bool = False) -> Slot:
    dims = tuple(f"{name}_dim_{axis}" for axis in range(len(shape)))
    dtype = complex if is_complex else float
    return Slot(role, Saved.AT_EACH_TIME, (math.prod(shape),), dims, dtype, label=name, sizes=shape)


@dataclass(frozen=True)
class Observe(Rule):
    """The function's role is the name of its slot. It is called only when its value is saved."""

    slot: Slot
    closes_step = only_watches = True

    @property
    def reads(self) -> dict[str, Reading]:
        return {self.slot.name: Reading.AT_OUTPUTS}

    def slots(self, code: ModelCode) -> list[Slot]:
        return [self.slot]

    def start(self, step: Step, carry: Carry) -> Carry:
        return carry.having(self.slot, step.sde.at_instant(self.slot.name, carry.y, step.t))

    def apply(self, step: Step, carry: Carry) -> Carry:
        def look(seen: Record) -> Record:
            return seen.replace(value=step.sde.at_instant(self.slot.name, seen.y, step.end))

        is_running, has_stopped = carry.status == Status.RUNNING, carry.status == Status.STOPPED
        is_saved = (step.is_output & is_running) | has_stopped
        seen = only_where(is_saved, look, Record(y=carry.y, value=carry[self.slot]))
        return carry.having(self.slot, seen.value)


class HideState(Rule):
    only_watches = only_saves = True

    def slots(self, code: ModelCode) -> list[Slot]:
        return [state_slot(code)._replace(saved=Saved.NEVER)]
