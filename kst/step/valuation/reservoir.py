"""A path's lost weight goes to one of its possible stops, by weighted reservoir sampling (Chao).

So the function whose mean is wanted can be applied afterwards, and needs no step of its own.
"""

import numpy as np

from kst.engine.control import where
from kst.model.code import ModelCode
from kst.noise.streams import Stream
from kst.step.carry import Carry, Saved, Slot, Status, state_slot
from kst.step.rules.rule import Step
from kst.step.valuation.barrier import Ledger, PossibleStop

LOST_WEIGHT = Slot("lost_weight", Saved.AT_EACH_TIME)
SAMPLED_TIME, SAMPLED_Y = Slot("sampled_time", Saved.AT_EACH_TIME), Slot("sampled_y")  # of a stop


class Reservoir(Ledger):
    only_watches = is_cheap = True

    def slots(self, code: ModelCode) -> list[Slot]:
        sampled_y = state_slot(code)._replace(name=SAMPLED_Y.name)
        return [LOST_WEIGHT, SAMPLED_TIME, sampled_y, Slot("uniform")]

    def start(self, step: Step, carry: Carry) -> Carry:
        [exponential] = step.streams.for_firing(Stream.WAITS, 0, 0.0, 1)
        return carry.replace(uniform=np.exp(-exponential))

    def lose(self, carry: Carry, may_stop: bool, remoteness: float) -> tuple[Carry, bool]:
        """This stop takes the sample's place, with the chance of its share in all lost weight."""
        before, is_certain = carry.lost_weight, remoteness == 0
        in_all = where(is_certain, 1.0, before + (1 - before) * np.exp(-remoteness))
        is_kept, uniform = _split(carry.uniform, before, in_all)
        lost = carry.replace(lost_weight=in_all, uniform=uniform)
        lost = where(is_certain, lost.replace(status=Status.STOPPED), lost)
        return where(may_stop, lost, carry), where(is_kept, False, may_stop)

    def record(self, step: Step, carry: Carry, chance: float, stop: PossibleStop) -> Carry:
        ratio, uniform = stop.early, carry.uniform
        if stop.late is not None:
            is_early, uniform = _split(uniform, stop.share_of_early, 1.0)
            ratio = where(is_early, stop.early, stop.late)
        there, t = stop.at(ratio)
        return carry.replace(sampled_y=there.y, sampled_time=t, uniform=uniform)


def _split(uniform: float, part: float, whole: float) -> tuple[bool, float]:
    """Whether it falls in the part. Its place on that side is uniform too, and serves again."""
    draw = uniform * whole
    is_within = draw < part
    place = where(is_within, draw, draw - part) / where(is_within, part, whole - part)
    return is_within, where(place < 1, place, uniform)
