"""One event: its trigger, what it does, and what the result keeps of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from kst.engine.control import only_where, where
from kst.equation.code import ModelCode
from kst.noise.streams import Stream
from kst.step.carry import Saved, Slot, Status, state_slot
from kst.step.events.journey import Journey
from kst.step.events.triggers import Trigger
from kst.step.past import with_jump
from kst.step.rules.rule import Step
from kst.types import Array, Flags

STOP = "stop"  # in the place of a role for `then`
STOP_TIME = Slot("stop_time", Saved.AT_THE_END, start=math.nan)

Settle = Callable[[Step, Journey], Journey]  # applies the rules that follow a move of the state


@dataclass(frozen=True)
class BoundEvent:
    name: str  # none for `stop=`, which has no variables of its own
    trigger: Trigger
    then: str  # a role, or STOP, or nothing
    keep: int
    unit_shape: tuple[int, ...]  # as the user's function returns it

    def slots(self, code: ModelCode) -> list[Slot]:
        own = [self.count, *self._logs(code)] if self.name else []
        return [*own, *self.trigger.slots(), *([STOP_TIME] if self.then == STOP else [])]

    @property
    def _unit_axis(self) -> dict[str, int]:
        return {f"{self.name}_unit": self.trigger.units.count} if self.unit_shape else {}

    def _slot(self, kind: str, saved: Saved, shape: tuple[int, ...], axes: dict[str, int]) -> Slot:
        name, label = f"{kind} {self.trigger.owner}", f"{self.name}_{kind}"
        return Slot(name, saved, shape, tuple(axes), label=label, sizes=tuple(axes.values()))

    @cached_property
    def count(self) -> Slot:
        slot = self._slot("count", Saved.AT_EACH_TIME, (self.trigger.units.count,), self._unit_axis)
        return slot._replace(is_count=True)

    def _logs(self, code: ModelCode) -> list[Slot]:
        units, firings = self.trigger.units.count, {f"{self.name}_firing": self.keep}
        logs = [self._slot("time", Saved.AS_A_LOG, (units, self.keep), self._unit_axis | firings)]
        if not self.unit_shape:
            y = self._slot("y", Saved.AS_A_LOG, (1, self.keep, code.n), firings | {"state": code.n})
            logs.append(y._replace(dtype=state_slot(code).dtype))
        return [x._replace(counted_by=self.count.name) for x in logs] if self.keep else []

    def firing(self, step: Step, journey: Journey, is_on_date: bool) -> Flags:
        """The units that would fire now."""
        is_new = (journey[self.trigger.done] == 0) & (journey.status == Status.RUNNING)
        return self.trigger.candidates(step, journey, is_on_date) & is_new

    def fire_if_due(
        self, step: Step, settle: Settle, journey: Journey, is_on_date: bool
    ) -> Journey:
        fired = self.firing(step, journey, is_on_date)
        fire = partial(self._fire, step, settle, fired)
        return only_where(np.any(fired), fire, journey)

    def _fire(self, step: Step, settle: Settle, fired: Flags, journey: Journey) -> Journey:
        trigger, t = self.trigger, journey.t
        lag = trigger.lag(step, journey, fired) if self.then else None
        start = journey if lag is None else journey.replace(y=journey.y - lag)
        instant = step._replace(start=start, t=t, dt=0.0, end=t, is_instant=True)
        journey, count = self._record(step, journey, fired)
        if self.then == STOP:
            return journey.replace(status=Status.STOPPED, stop_time=t)
        if hasattr(journey, "memory"):  # a scheme starts afresh
            journey = journey.replace(memory=journey.memory + np.nan)
        if self.then:
            before, y = journey.y, self._then(step, start.y, t, fired, count)
            journey = settle(instant, journey.replace(y=y if lag is None else y + lag))
            journey = with_jump(journey, before, t)
        journey = journey.having(trigger.done, journey[trigger.done] + fired)
        return trigger.after_firing(instant, journey, fired, count)

    def _then(self, step: Step, y: Array, t: float, fired: Flags, count: float) -> Array:
        normals = partial(step.dice.for_firing, Stream.DRAWS, self.trigger.owner, count)
        extras = {"fired": fired.reshape(self.unit_shape)[()], "rng": normals}
        return step.sde.state_from(self.then, y, t, extras)

    def _record(self, step: Step, journey: Journey, fired: Flags) -> tuple[Journey, float]:
        """Also returns the number of all firings so far."""
        if not self.name:
            return journey, 0.0
        counts = journey[self.count]
        is_kept = fired & (counts < self.keep)
        entries = where(is_kept, counts, 0 * counts)
        times_and_state = self.trigger.times(journey), journey.y
        for slot, values in zip(self._logs(step.sde.code), times_and_state, strict=False):
            step.log(slot, entries, values, is_kept)
        return journey.having(self.count, counts + fired), np.sum(counts + fired)
