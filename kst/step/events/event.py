"""One event: its trigger, what it does, and what the result keeps of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np

from kst.engine.control import only_where, where
from kst.model.code import ModelCode
from kst.model.roles import STOP
from kst.noise.streams import Stream
from kst.step.carry import Saved, Slot, Status, state_slot
from kst.step.events.substep import SubStep
from kst.step.events.triggers import DONE, OnLevel, Trigger
from kst.step.past import with_jump
from kst.step.rules.rule import Step
from kst.types import Array, Flags

STOP_TIME = Slot("stop_time", Saved.AT_THE_END, start=math.nan)

Settle = Callable[[Step, SubStep], SubStep]  # applies the rules that follow a move of the state


@dataclass(frozen=True)
class BoundEvent:
    name: str  # none for `stop=`, which has no variables of its own
    trigger: Trigger
    then: str  # a role, or STOP, or nothing
    keep: int
    unit_shape: tuple[int, ...]  # as the user's function returns it

    @property
    def resets(self) -> bool:
        return self.then not in ("", STOP)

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

    def firing(self, step: Step, substep: SubStep, is_on_date: bool) -> Flags:
        """The units that would fire now, if the path runs."""
        is_new = substep[self.trigger.mark] != DONE
        return self.trigger.candidates(step, substep, is_on_date) & is_new

    @property
    def may_fire_at_start(self) -> bool:
        """By a level that is at or below zero."""
        return self.trigger.is_level and cast(OnLevel, self.trigger).may_fire_at_start

    def armed_at_start(self, step: Step, substep: SubStep) -> SubStep:
        """With the units that are to fire at once."""
        level = cast(OnLevel, self.trigger)
        if level.at_start:
            return level.arm_too(substep, np.ones(level.units.count, bool))
        is_below = step.sde.at_instant(level.units.role, substep.y, step.t) <= 0

        def arm_those_lifted(substep: SubStep) -> SubStep:
            y = self._then(step, substep.y, step.t, is_below, np.sum(1.0 * is_below))
            return level.arm_too(substep, step.sde.at_instant(level.units.role, y, step.t) > 0)

        return only_where(np.any(is_below), arm_those_lifted, substep)

    def fire_if_due(
        self, step: Step, settle: Settle, substep: SubStep, is_on_date: bool
    ) -> SubStep:
        fired = self.firing(step, substep, is_on_date) & (substep.status == Status.RUNNING)
        return only_where(np.any(fired), partial(self.fire, step, settle, fired), substep)

    def fire(self, step: Step, settle: Settle, fired: Flags, substep: SubStep) -> SubStep:
        trigger = self.trigger
        lag = trigger.lag(step, substep, fired) if self.resets else None
        instant = _instant(step, substep, lag)
        substep, count = self.record(step, substep, fired)
        substep = self.act(step, settle, fired, count, substep, lag)
        if self.then == STOP:
            return substep
        substep = substep.having(trigger.mark, where(fired, DONE, substep[trigger.mark]))
        return trigger.after_firing(instant, substep, fired, count)

    def act(
        self,
        step: Step,
        settle: Settle,
        fired: Flags,
        count: float,
        substep: SubStep,
        lag: Array | None = None,
    ) -> SubStep:
        """Apply `then`. `count` is the number of all firings so far, and `lag` the trigger's."""
        instant, t = _instant(step, substep, lag), substep.t
        if self.then == STOP:
            return substep.replace(status=Status.STOPPED, stop_time=t)
        if hasattr(substep, "memory"):  # a scheme starts afresh
            substep = substep.replace(memory=substep.memory + np.nan)
        if not self.then:
            return substep
        before, y = substep.y, self._then(step, instant.start.y, t, fired, count)
        substep = settle(instant, substep.replace(y=y if lag is None else y + lag))
        return with_jump(substep, before, t)

    def _then(self, step: Step, y: Array, t: float, fired: Flags, count: float) -> Array:
        normals = partial(step.streams.for_firing, Stream.DRAWS, self.trigger.owner, count)
        extras = {"fired": fired.reshape(self.unit_shape)[()], "rng": normals}
        return step.sde.state_from(self.then, y, t, extras)

    def record(self, step: Step, substep: SubStep, fired: Flags) -> tuple[SubStep, float]:
        """Also returns the number of all firings so far."""
        if not self.name:
            return substep, 0.0
        counts = substep[self.count]
        is_kept = fired & (counts < self.keep)
        entries = where(is_kept, counts, 0 * counts)
        times_and_state = self.trigger.times(substep), substep.y
        for slot, values in zip(self._logs(step.sde.code), times_and_state, strict=False):
            step.log(slot, entries, values, is_kept)
        return substep.having(self.count, counts + fired), np.sum(counts + fired)


def _instant(step: Step, substep: SubStep, lag: Array | None) -> Step:
    start, t = substep if lag is None else substep.replace(y=substep.y - lag), substep.t
    return step._replace(start=start, t=t, dt=0.0, end=t, is_instant=True)
