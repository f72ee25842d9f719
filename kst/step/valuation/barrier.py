"""A level at which paths stop, by survival weighting (Glasserman and Staum, 2001).

A path that may have touched the barrier within a step goes on, and loses that chance of its weight.
So a mean is smooth in the noise, which Sobol points, coupled runs and derivatives all need.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from kst.engine.control import where, with_branches
from kst.model.code import ModelCode
from kst.noise.streams import Stream
from kst.step.carry import Carry, Slot, Status
from kst.step.events.crossing import Crossing, Level, find_crossing
from kst.step.events.event import BoundEvent
from kst.step.events.timing import Touch, possible_ratios
from kst.step.rules import bridge
from kst.step.rules.rule import Reading, Rule, Step, drawing_only_where


@dataclass(frozen=True)
class Ledger(Rule):
    """What becomes of the weight that a path loses."""

    carried: tuple[Slot, ...] = ()  # the running values and counts that it needs at a stop

    def stop(self, step: Step, carry: Carry, chance: float, there: Carry, t: float) -> Carry:
        """With this chance the path stops at the time `t`, as it is `there`."""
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
            found = carry.replace(**{f"its {name}": x for name, x in vars(crossing).items()})
            found = drawing_only_where(may_stop, partial(self._touch, level), step, found)
            carry = type(carry)(**{name: vars(found)[name] for name in vars(carry)})
        return carry

    def _touch(self, level: Level, step: Step, carry: Carry) -> Carry:
        """A draw of the time has two outcomes. Each takes its share, so that nothing jumps."""
        own = {k.removeprefix("its "): x for k, x in vars(carry).items() if k.startswith("its ")}
        crossing = Crossing(**own)
        touch, chance = Touch(step, carry.y, level, crossing), np.exp(-crossing.remoteness)

        def stop(carry: Carry, chance: float, ratio: float) -> Carry:
            place = where(crossing.fraction > 0, touch.at(ratio), crossing)
            there = self._there(step, level, carry, place)
            return self.ledger.stop(step, carry, chance, there, step.t + place.fraction * step.dt)

        if not self.is_timed:
            return stop(carry, chance, touch.ratio)
        [normal] = step.streams.normals(Stream.CROSSING_TIMES, 0, step.stretch, 1)
        early, late, share = possible_ratios(touch.ratio, touch.variance, normal)
        first = where(crossing.fraction > 0, chance * share, chance)
        carry = stop(carry, first, early)
        return where(first < 1, stop(carry, (chance - first) / (1 - first), late), carry)

    def _there(self, step: Step, level: Level, carry: Carry, place: Crossing) -> Carry:
        there = carry.replace(y=place.y)
        for slot in self.ledger.carried:
            before = where(step.start[slot] == step.start[slot], step.start[slot], carry[slot])
            there = there.having(slot, before + place.fraction * (carry[slot] - before))
        if self.event.count in self.ledger.carried:
            there = there.having(
                self.event.count, np.eye(self.event.trigger.units.count)[level.unit]
            )
        return there
