"""A barrier for means, by survival weighting (Glasserman and Staum, 2001).

A path that may have touched the barrier within a step goes on, and loses that chance of its weight.
So a mean is smooth in the noise, which Sobol points and coupled runs both need. The lost weight
goes to one of the path's possible stops, drawn by weighted reservoir sampling (Chao's algorithm).
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from kst.engine.control import only_where, where
from kst.model.code import ModelCode
from kst.noise.streams import Stream
from kst.step.carry import Carry, Saved, Slot, Status, state_slot
from kst.step.events.crossing import Crossing, Level, possible_crossing, to_where_noise_dies
from kst.step.events.timing import at_a_drawn_time
from kst.step.rules import bridge
from kst.step.rules.rule import Rule, Step

LOST_WEIGHT = Slot("lost_weight", Saved.AT_EACH_TIME)
SAMPLED_TIME, SAMPLED_Y = Slot("sampled_time", Saved.AT_EACH_TIME), Slot("sampled_y")  # of a stop


@dataclass(frozen=True)
class SurvivalWeighting(Rule):
    role: str  # of the function that falls to zero
    draws_times: bool = False  # of a stop within its step. Stored runs have a rougher rule.

    @property
    def stops_paths(self) -> bool:
        return True

    @property
    def weak_order(self) -> float:
        return bridge.WEAK_ORDER

    def slots(self, code: ModelCode) -> list[Slot]:
        sampled_y = state_slot(code)._replace(name=SAMPLED_Y.name)
        return [LOST_WEIGHT, SAMPLED_TIME, sampled_y, Slot("uniform")]

    def start(self, step: Step, carry: Carry) -> Carry:
        [exponential] = step.streams.for_firing(Stream.WAITS, 0, 0.0, 1)
        return carry.replace(uniform=np.exp(-exponential))

    def apply(self, step: Step, carry: Carry) -> Carry:
        level = Level(step.sde, self.role, 0)
        crossing = possible_crossing(step, carry.y, level)
        loss = _Loss.at(crossing, carry)
        if self.draws_times:
            timed = partial(at_a_drawn_time, step, carry.y, level)
            crossing = only_where(crossing.happens & loss.is_sampled, timed, crossing)
        if not step.sde.is_smooth:
            landed = partial(to_where_noise_dies, step, level)
            crossing = only_where(crossing.happens, landed, crossing)
        return where(crossing.happens, _after_a_possible_stop(step, crossing, loss, carry), carry)


class _Loss(NamedTuple):
    """Of weight, at a possible stop."""

    before: float
    now: float
    in_all: float
    draw: float  # uniform over all that was lost

    @classmethod
    def at(cls, crossing: Crossing, carry: Carry) -> Self:
        before = carry.lost_weight
        now = (1 - before) * np.exp(-crossing.remoteness)
        in_all = where(crossing.remoteness == 0, 1.0, before + now)
        return cls(before, now, in_all, carry.uniform * in_all)

    @property
    def is_sampled(self) -> bool:
        """This stop takes the sample's place, with the chance of its share in all lost weight."""
        return self.draw >= self.before


def _after_a_possible_stop(step: Step, crossing: Crossing, loss: _Loss, carry: Carry) -> Carry:
    is_certain, is_sampled = crossing.remoteness == 0, loss.is_sampled
    before, lost_now, lost_in_all, draw = loss
    t = step.t + crossing.fraction * step.dt
    carry = where(is_sampled, carry.replace(sampled_y=crossing.y, sampled_time=t), carry)

    # The draw's place within the share that it fell in is uniform too, and serves the next time.
    uniform = where(is_sampled, draw - before, draw) / where(is_sampled, lost_now, before)
    uniform = where(uniform < 1, uniform, carry.uniform)
    carry = carry.replace(lost_weight=lost_in_all, uniform=uniform)
    return where(is_certain, carry.replace(y=crossing.y, status=Status.STOPPED), carry)
