"""A barrier for means: a path that may have touched it goes on, with less weight.

That makes a mean smooth in the noise, which Sobol points and coupled runs both need. The weight
that is lost goes to a ghost, which is one of the path's possible stops, picked by its chance.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from kst.engine.control import only_where, where, with_branches
from kst.equation.code import ModelCode
from kst.noise.streams import Stream
from kst.step.carry import Carry, Saved, Slot, Status, state_slot
from kst.step.events.crossing import Crossing, Level, find_crossing, onto_the_wall
from kst.step.rules import bridge
from kst.step.rules.rule import Rule, Step

FADED, GHOST, GHOST_TIME = "faded", "ghost", "ghost_time"


@dataclass(frozen=True)
class Fading(Rule):
    role: str  # of the function that falls to zero

    @property
    def stops_paths(self) -> bool:
        return True

    @property
    def weak_order(self) -> float:
        return bridge.WEAK_ORDER

    def slots(self, code: ModelCode) -> list[Slot]:
        numbers = (Slot(name, Saved.AT_EACH_TIME) for name in (FADED, GHOST_TIME))
        return [*numbers, state_slot(code)._replace(name=GHOST), Slot("lot")]

    def start(self, step: Step, carry: Carry) -> Carry:
        """The lot is the uniform number that picks the ghost."""
        [exponential] = step.dice.for_firing(Stream.WAITS, 0, 0.0, 1)
        return carry.replace(lot=np.exp(-exponential))

    def apply(self, step: Step, carry: Carry) -> Carry:
        level = Level(step.sde, self.role, 0)
        # With an infinite draw, every touch that has a chance is found.
        crossing = with_branches(
            find_crossing, step, carry.y, level, lambda: math.inf, is_centred=True
        )
        if not step.sde.is_smooth:
            landed = partial(onto_the_wall, step, level, True)
            crossing = only_where(crossing.happens, landed, crossing)
        return where(crossing.happens, _fade(step, crossing, carry), carry)


def _fade(step: Step, crossing: Crossing, carry: Carry) -> Carry:
    is_certain = crossing.remoteness == 0
    lost = (1 - carry.faded) * np.exp(-crossing.remoteness)
    faded = where(is_certain, 1.0, carry.faded + lost)

    # Stretched to fill the part in which it fell, the lot is uniform again, and serves once more.
    place = carry.lot * faded
    is_picked = place >= carry.faded
    lot = where(is_picked, place - carry.faded, place) / where(is_picked, lost, carry.faded)
    haunted = carry.replace(ghost=crossing.y, ghost_time=step.t + crossing.fraction * step.dt)
    carry = where(is_picked, haunted, carry)
    carry = carry.replace(faded=faded, lot=where(lot < 1, lot, carry.lot))
    return where(is_certain, carry.replace(y=crossing.y, status=Status.STOPPED), carry)
