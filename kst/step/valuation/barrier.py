"""A level at which paths stop, by survival weighting (Glasserman and Staum, 2001).

A path that may have touched the barrier within a step goes on, and loses that chance of its weight.
So a mean is smooth in the noise, which Sobol points, coupled runs and derivatives all need.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from kst.engine.control import only_where, where, with_branches
from kst.model.code import ModelCode
from kst.model.structure import is_linear
from kst.noise.streams import Stream
from kst.step.carry import Carry, Slot, Status
from kst.step.events.crossing import Crossing, Level, find_crossing
from kst.step.events.event import BoundEvent
from kst.step.events.timing import Touch, landed, possible_ratios
from kst.step.rules import bridge
from kst.step.rules.rule import Reading, Rule, Step


class PossibleStop(NamedTuple):
    """A draw of its time has two outcomes, each a ratio as in `timing.py`."""

    early: float
    late: float | None  # if the time does not matter
    share_of_early: float
    at: Callable[[float], tuple[Carry, float]]  # from a ratio, the carry there and the time


@dataclass(frozen=True)
class Ledger(Rule):
    """What becomes of the weight that a path loses."""

    carried: tuple[Slot, ...] = ()  # the running values and counts that it needs at a stop
    is_cheap: ClassVar[bool] = False  # to `record`, so that a test whether to costs more

    def lose(self, carry: Carry, may_stop: bool, remoteness: float) -> tuple[Carry, bool]:
        """In every step. Also returns whether it must `record` a stop, which costs more."""
        return carry, may_stop

    def record(self, step: Step, carry: Carry, chance: float, stop: PossibleStop) -> Carry:
        raise NotImplementedError


@dataclass(frozen=True)
class Barrier(Rule):
    event: BoundEvent
    ledger: Ledger
    is_timed: bool  # whether the value may depend on the time of a stop

    @property
    def reads(self) -> dict[str, Reading]:
        return {self.event.trigger.units.role: Reading.BY_HEIGHT}

    @property
    def stops_paths(self) -> bool:
        return True

    @property
    def only_stops(self) -> bool:
        return True

    @property
    def obstacle_to_slopes(self) -> str:
        trigger = self.event.trigger
        return f"`{trigger.units.role}` may wait before it stops a path" if trigger.may_wait else ""

    @property
    def weak_order(self) -> float:
        return bridge.WEAK_ORDER

    def slots(self, code: ModelCode) -> list[Slot]:
        return [slot for slot in self.ledger.carried if slot == self.event.count]

    def apply(self, step: Step, carry: Carry) -> Carry:
        units = self.event.trigger.units
        for unit in range(0 if step.is_instant else units.count):
            level = Level(step.sde, units.role, unit)
            crossing = with_branches(find_crossing, step, carry.y, level, lambda: math.inf)
            may_stop = crossing.happens & (carry.status == Status.RUNNING)
            carry, is_due = self.ledger.lose(carry, may_stop, crossing.remoteness)
            record = partial(self._record, level, crossing.replace(happens=is_due), step)
            if self.ledger.is_cheap and not self.is_timed and is_linear(step.sde.code, units.role):
                carry = where(is_due, record(carry), carry)
            else:
                carry = only_where(is_due, record, carry)
        return carry

    def _record(self, level: Level, crossing: Crossing, step: Step, carry: Carry) -> Carry:
        chance = np.exp(-crossing.remoteness)
        if not self.is_timed:
            is_flat = is_linear(step.sde.code, level.role)
            place = crossing if is_flat else landed(step, level, crossing)
            stop = PossibleStop(0, None, 1, lambda _: self._there(step, level, carry, place))
            return self.ledger.record(step, carry, chance, stop)
        touch = Touch(step, carry.y, level, crossing)

        def at(ratio: float) -> tuple[Carry, float]:
            place = where(crossing.fraction > 0, touch.at(ratio), crossing)
            return self._there(step, level, carry, place)

        [normal] = step.streams.normals(Stream.CROSSING_TIMES, 0, step.stretch, 1)
        early, late, share = possible_ratios(touch.ratio, touch.variance, normal)
        stop = PossibleStop(early, late, where(crossing.fraction > 0, share, 1.0), at)
        return self.ledger.record(step, carry, chance, stop)

    def _there(
        self, step: Step, level: Level, carry: Carry, place: Crossing
    ) -> tuple[Carry, float]:
        there = carry.replace(y=place.y)
        for slot in self.ledger.carried:
            before = where(step.start[slot] == step.start[slot], step.start[slot], carry[slot])
            there = there.having(slot, before + place.fraction * (carry[slot] - before))
        if self.event.count in self.ledger.carried:
            only_this_unit = np.eye(self.event.trigger.units.count)[level.unit]
            there = there.having(self.event.count, only_this_unit)
        return there, step.t + place.fraction * step.dt
