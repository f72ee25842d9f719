"""How a path remembers its states, and reads them between the ends of its steps.

It keeps a *record* for the end of each step, in a ring. That is the state, and if there may be
jumps, the size and the time of each state's jump in that step. Between two records it interpolates.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from kst.engine.control import where
from kst.model.code import ModelCode
from kst.step.carry import Carry, Slot, state_slot
from kst.types import Array, Reals

C = TypeVar("C", bound=Carry)


class RingForm(NamedTuple):
    """All of a ring on which machine code depends."""

    has_jumps: bool
    has_short_lags: bool  # which may end within the step that is being taken
    halvings: int  # that find a time among uneven steps. Even ones need none.

    @property
    def states_in_a_record(self) -> int:
        return 3 if self.has_jumps else 1


class PastTime(NamedTuple):
    """Of a past time."""

    steps_back: Reals  # from the start of the step that is being taken
    share_of_now: Reals | None  # within that step: how far on the way to the time of the call


class Recollection(ABC):
    """Of one step. Its arrays are plain ones, or traced ones that pass for numbers."""

    form: RingForm
    size: int  # of the state, in real numbers
    margin: float  # by which a time may miss a jump

    def recall(
        self, lag: Reals, state: Reals, part: int, now: Reals, t: float, is_of_the_noise: bool
    ) -> Reals:
        """The noise never sees the step that is being taken, or it would correlate with that."""
        back, of_now = self._place(lag, t)
        steps = np.floor(back)
        later, earlier = self._read(steps, state, part), self._read(steps, state, part, older=1)
        if self.form.has_jumps:
            jump, jumped_at = (self._read(steps, state, k * self.size + part) for k in (1, 2))
            is_before = self._time(lag, t) < jumped_at
            to_come = where(is_before, jump, 0 * jump)
            value = later + (back - steps) * (earlier + jump - later) - to_come
        else:
            value = later + self._fixed(back - steps) * (earlier - later)
        if is_of_the_noise or of_now is None:
            return value
        return value + self._fixed(of_now) * (now - value)

    def _time(self, lag: Reals, t: float) -> Reals:
        """At the very time of a jump, it is the later side."""
        return t - lag + self.margin / 2 if self.form.has_jumps else t - lag

    def _fixed(self, values: Reals) -> Reals:
        """They may well be the same in every step."""
        return values

    @abstractmethod
    def _place(self, lag: Reals, t: float) -> PastTime: ...

    @abstractmethod
    def _read(self, steps: Reals, state: Reals, offset: int, older: int = 0) -> Reals:
        """From the record so many steps back: the number at this `offset` from a state's place."""

    @abstractmethod
    def keep(self, record: Sequence[Array]) -> None:
        """For the end of the step. Each array is of the state's type."""


def share_of_now(lag: Reals, ahead: Reals, elapsed: float) -> Reals:
    """Of a past time and the time of the call, which are so far `ahead` of the step's start."""
    share = where((ahead > 0) & (elapsed > 0), ahead / elapsed, 0 * ahead)
    return where(lag == 0, 1 + 0 * ahead, share)


def jump_slots(code: ModelCode) -> list[Slot]:
    """The sum of each state's jumps in a step, and the time of its last."""
    state = state_slot(code)
    return [Slot(name, shape=state.shape, dtype=state.dtype) for name in ("jumped", "jumped_at")]


def with_jump(carry: C, before: Array, t: float) -> C:
    if not hasattr(carry, "jumped"):
        return carry
    now = np.full(len(before), 1 + 1j if before.dtype == complex else 1.0) * t  # for each part
    when = where(carry.y != before, now, carry.jumped_at)
    return carry.replace(jumped=carry.jumped + (carry.y - before), jumped_at=when)


def remembered(past: Recollection, carry: Carry) -> Carry:
    nothing = np.zeros(carry.y.shape, carry.y.dtype)
    jump = getattr(carry, "jumped", nothing), getattr(carry, "jumped_at", nothing)
    past.keep([carry.y, *jump][: past.form.states_in_a_record])
    return carry.replace(jumped=nothing, jumped_at=nothing) if hasattr(carry, "jumped") else carry
