"""A path's lost weight goes to one of its possible stops, by weighted reservoir sampling (Chao).

So the function whose mean is wanted can be applied afterwards, and needs no step of its own.
"""

import numpy as np

from kst.engine.control import where
from kst.model.code import ModelCode
from kst.noise.streams import Stream
from kst.step.carry import Carry, Saved, Slot, Status, state_slot
from kst.step.rules.rule import Step
from kst.step.valuation.barrier import Ledger

LOST_WEIGHT = Slot("lost_weight", Saved.AT_EACH_TIME)
SAMPLED_TIME, SAMPLED_Y = Slot("sampled_time", Saved.AT_EACH_TIME), Slot("sampled_y")  # of a stop


class Reservoir(Ledger):
    only_watches = True

    def slots(self, code: ModelCode) -> list[Slot]:
        sampled_y = state_slot(code)._replace(name=SAMPLED_Y.name)
        return [LOST_WEIGHT, SAMPLED_TIME, sampled_y, Slot("uniform")]

    def start(self, step: Step, carry: Carry) -> Carry:
        [exponential] = step.streams.for_firing(Stream.WAITS, 0, 0.0, 1)
        return carry.replace(uniform=np.exp(-exponential))

    def stop(self, step: Step, carry: Carry, chance: float, there: Carry, t: float) -> Carry:
        before = carry.lost_weight
        now = (1 - before) * chance
        in_all = where(chance >= 1, 1.0, before + now)
        # This stop takes the sample's place, with the chance of its share in all lost weight.
        draw = carry.uniform * in_all
        is_sampled = draw >= before
        carry = where(is_sampled, carry.replace(sampled_y=there.y, sampled_time=t), carry)
        # The draw's place within the share that it fell in is uniform too, and serves again.
        uniform = where(is_sampled, draw - before, draw) / where(is_sampled, now, before)
        carry = carry.replace(
            lost_weight=in_all, uniform=where(uniform < 1, uniform, carry.uniform)
        )
        return where(chance >= 1, carry.replace(y=there.y, status=Status.STOPPED), carry)
