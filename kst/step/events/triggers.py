"""What makes an event fire: a level, a date or a rate. Each has an array of units.

A trigger keeps its values in the journey, under its own names.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from kst.engine.control import only_where, where, with_branches
from kst.noise.streams import Stream
from kst.step.carry import Carry, Slot, Status
from kst.step.events.crossing import Crossing, Level, find_crossing, onto_the_wall
from kst.step.events.journey import Journey, Trouble
from kst.step.noise import normals
from kst.step.rules.rule import Step
from kst.step.rules.units import Units
from kst.types import Array, Flags

C = TypeVar("C", bound=Carry)


@dataclass(frozen=True)
class Trigger:
    """By itself it fires on its dates, if its function, should it have one, is at most zero."""

    owner: int
    units: Units

    def get(self, carry: Carry, name: str) -> Any:
        return vars(carry)[f"{name} {self.owner}"]

    def put(self, carry: C, **values: Any) -> C:
        return carry.replace(**{f"{name} {self.owner}": x for name, x in values.items()})

    def _slot(self, name: str, start: float = 0.0) -> Slot:
        return Slot(f"{name} {self.owner}", shape=(self.units.count,), start=start)

    def slots(self) -> list[Slot]:
        return []

    def start(self, step: Step, carry: Carry) -> Carry:
        return carry

    def notes(self) -> dict[str, Array]:
        """What it needs within a step. `done` marks the units that have fired at this time."""
        return {"done": np.zeros(self.units.count)}

    def crossings(self, step: Step, y1: Array, journey: Journey) -> list[Crossing]:
        """For each unit, if the stretch can be cut where it fires."""
        return []

    def after_stretch(self, step: Step, journey: Journey, cut: Flags | None) -> Journey:
        """`cut` marks the unit whose crossing ended the stretch."""
        return journey

    def candidates(self, step: Step, journey: Journey, is_on_date: bool) -> Flags:
        if not self.units.role:
            return np.ones(1, bool) & is_on_date
        return (step.sde.at_instant(self.units.role, journey.y, journey.t) <= 0) & is_on_date

    def lag(self, step: Step, journey: Journey, fired: Flags) -> Array | None:
        """How far the state has moved since the units fired, if the stretch was not cut then."""
        return None

    def times(self, journey: Journey) -> Array:
        return journey.t + np.zeros(self.units.count)

    def after_firing(self, step: Step, journey: Journey, fired: Flags, count: float) -> Journey:
        """`step.start` is the carry before `then`, and `count` the number of all firings so far."""
        return journey


@dataclass(frozen=True)
class OnLevel(Trigger):
    """A unit is armed once its function has been above zero."""

    stops: bool
    keeps_bridge: bool = False  # whether it takes the numbers that `stop` has always had

    def slots(self) -> list[Slot]:
        return [] if self.stops else [self._slot("armed")]

    def _armed(self, journey: Journey) -> Flags:
        return np.ones(self.units.count, bool) if self.stops else self.get(journey, "armed") > 0

    def _arm(self, carry: C, is_armed: Flags) -> C:
        return carry if self.stops else self.put(carry, armed=1.0 * is_armed)

    def _heights(self, step: Step, y: Array, t: float) -> Array:
        return step.sde.at_instant(self.units.role, y, t)

    def start(self, step: Step, carry: Carry) -> Carry:
        return self._arm(carry, self._heights(step, carry.y, step.t) > 0)

    def notes(self) -> dict[str, Array]:
        return super().notes() | {"crossed": np.zeros(self.units.count)}

    def crossings(self, step: Step, y1: Array, journey: Journey) -> list[Crossing]:
        found = []
        for unit in range(self.units.count):
            level = Level(step.sde, self.units.role, unit)
            crossing = with_branches(
                find_crossing, step, y1, level, partial(self._exponential, step, unit)
            )
            crossing = crossing.replace(happens=crossing.happens & self._armed(journey)[unit])
            if not (self.stops and step.sde.is_smooth):
                lands = crossing.happens & (journey.status == Status.RUNNING)
                crossing = only_where(
                    lands, partial(onto_the_wall, step, level, self.stops), crossing
                )
            found.append(crossing)
        return found

    def _exponential(self, step: Step, unit: int) -> float:
        if self.keeps_bridge and isinstance(step.stretch, float) and not step.stretch:
            pair = normals(step.noise, Stream.BRIDGE, 2)
            return pair @ pair / 2  # type: ignore[return-value]
        return step.dice.exponentials(Stream.CROSSINGS, self.owner, step.stretch, unit + 1)[unit]

    def after_stretch(self, step: Step, journey: Journey, cut: Flags | None) -> Journey:
        assert cut is not None
        if not self.stops:
            journey = self._arm(
                journey, self._armed(journey) | (self._heights(step, journey.y, journey.t) > 0)
            )
        return self._with_crossed(journey, cut)

    def _with_crossed(self, journey: Journey, crossed: Flags) -> Journey:
        is_due = where(np.any(crossed), 1.0, journey.is_due)
        return self.put(journey, crossed=1.0 * crossed).replace(is_due=is_due)

    def candidates(self, step: Step, journey: Journey, is_on_date: bool) -> Flags:
        is_below = self._armed(journey) & (self._heights(step, journey.y, journey.t) <= 0)
        return is_below | (self.get(journey, "crossed") > 0)

    def after_firing(self, step: Step, journey: Journey, fired: Flags, count: float) -> Journey:
        """A unit that `then` has left on its wall stays unarmed, whichever way that was rounded."""
        before, now = (self._heights(step, x.y, journey.t) for x in (step.start, journey))
        is_above = now > where(fired, np.maximum(before, 0), 0 * before)
        journey = self.put(journey, crossed=0 * self.get(journey, "crossed"))
        return self._arm(journey, is_above | (self._armed(journey) & ~fired))


@dataclass(frozen=True)
class OnLevelTogether(OnLevel):
    """Many units, which fire together at the end of the stretch in which they crossed.

    Each is put back on its wall for `then`, and afterwards keeps the move that it has made since.
    """

    def notes(self) -> dict[str, Array]:
        return super().notes() | {"ago": np.zeros(self.units.count)}

    def crossings(self, step: Step, y1: Array, journey: Journey) -> list[Crossing]:
        return []

    def after_stretch(self, step: Step, journey: Journey, cut: Flags | None) -> Journey:
        sde, units, y0 = step.sde, self.units, step.start.y
        before = sde.values(units.role, y0, step.t)
        after = sde.values(units.role, journey.y, journey.t)
        crossed = (before <= 0) | (after <= 0)
        if units.states:
            variances = units.variances(sde, y0, step.t, units.slopes(sde, y0, step.t))
            exponentials = step.dice.exponentials(
                Stream.CROSSINGS, self.owner, step.stretch, units.count
            )
            crossed = crossed | (2 * before * after < variances * step.dt * exponentials)
        crossed = crossed & self._armed(journey)
        share_left = where(before > 0, np.abs(after) / (before + np.abs(after)), 1 + 0 * before)
        journey = self.put(journey, ago=where(crossed, share_left * step.dt, 0 * before))
        return self._with_crossed(self._arm(journey, self._armed(journey) | (after > 0)), crossed)

    def lag(self, step: Step, journey: Journey, fired: Flags) -> Array | None:
        if not self.units.states:
            return None
        heights = self._heights(step, journey.y, journey.t)
        slopes = self.units.slopes(step.sde, journey.y, journey.t)
        return self.units.move_for(heights, slopes, self.get(journey, "crossed") > 0, step.sde.n)

    def times(self, journey: Journey) -> Array:
        return journey.t - self.get(journey, "ago") * self.get(journey, "crossed")


@dataclass(frozen=True)
class AtRate(Trigger):
    """A unit fires when its rate, summed over time, has used up an exponential wait."""

    def slots(self) -> list[Slot]:
        return [self._slot("wait")]

    def start(self, step: Step, carry: Carry) -> Carry:
        return self.put(
            carry, wait=step.dice.for_firing(Stream.WAITS, self.owner, 0.0, self.units.count)
        )

    def notes(self) -> dict[str, Array]:
        return super().notes() | {"aimed": np.zeros(self.units.count)}

    def _rates(self, step: Step, y1: Array) -> tuple[Array, Array]:
        role = self.units.role
        return step.sde.values(role, step.start.y, step.t), step.sde.values(
            role, y1, step.t + step.dt
        )

    def fires_within(self, step: Step, y1: Array, journey: Journey) -> Flags:
        first, last = self._rates(step, y1)
        total = (first + np.maximum(last, 0)) * (step.dt / 2)
        return (self.get(journey, "wait") < total) & (first >= 0) & (total < math.inf)

    def shares(self, step: Step, y1: Array, journey: Journey) -> Array:
        """Of the stretch, after which each unit fires. The rate is taken to change evenly."""
        first, last = self._rates(step, y1)
        last, wait = np.maximum(last, 0), self.get(journey, "wait") / step.dt
        root = np.sqrt(np.maximum(first * first + 2 * (last - first) * wait, 0))
        share = where(wait > 0, 2 * wait / (first + root), 0 * wait)
        return where(self.fires_within(step, y1, journey), share, 2 + 0 * wait)

    def after_stretch(self, step: Step, journey: Journey, cut: Flags | None) -> Journey:
        first, last = self._rates(step, journey.y)
        wait = np.maximum(self.get(journey, "wait") - (first + last) * (step.dt / 2), 0)
        is_sound = np.all((np.minimum(first, last) >= 0) & (first + last < math.inf))
        is_bad = ~is_sound & np.all(np.isfinite(journey.y))
        failed = journey.replace(status=Status.FAILED, trouble=Trouble.BAD_RATE)
        return self.put(where(is_bad, failed, journey), wait=wait)

    def candidates(self, step: Step, journey: Journey, is_on_date: bool) -> Flags:
        return self.get(journey, "aimed") > 0

    def after_firing(self, step: Step, journey: Journey, fired: Flags, count: float) -> Journey:
        [fresh] = step.dice.for_firing(Stream.WAITS, self.owner, count, 1)
        wait = where(fired, fresh, self.get(journey, "wait"))
        return self.put(journey, wait=wait, aimed=0 * wait)
