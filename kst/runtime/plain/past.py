"""The past of one path or of a block, as plain numbers."""

from collections.abc import Sequence
from copy import copy
from typing import Self, cast

import numpy as np

from kst.engine.stacked import current_cases, plain
from kst.model.delays.lags import check_within
from kst.noise.grid import ALIKE
from kst.runtime.past.ring import Ring
from kst.step.past import PastTime, Recollection, share_of_now
from kst.types import Array, Integers, Reals


class PlainPast(Recollection):
    """Its arrays have a last axis, for the paths in `columns`."""

    def __init__(self, ring: Ring, size: int, is_complex: bool):
        self._timeline, self._records = ring.timeline, ring.memory[0, 0]
        self.form, self.margin, self.size = ring.timeline.form, ring.timeline.margin, size
        self._parts, self.columns = 1 + is_complex, np.arange(self._records.shape[-1])
        self.longest = ring.timeline.reach * (1 + ALIKE)
        self.move_to(ring.timeline.newest, float(ring.timeline.time_of(ring.timeline.newest)))

    def move_to(self, step: int, t: float) -> None:
        self._step, self._start = step, t

    def of_columns(self, columns: Integers) -> Self:
        other = copy(self)
        other.columns = columns
        return other

    def look_up(self, role: str, t: float, lags: Reals, states: Integers, now: Array) -> Array:
        check_within(f"At t={t:g}, `{role}`", lags, self.longest)
        real, *imaginary = (
            self.recall(lags, cast(Reals, states), k, part, t, role == "diffusion")
            for k, part in enumerate([now.real, now.imag][: self._parts])
        )
        value = real + 1j * imaginary[0] if imaginary else real
        return np.where(lags == 0, now, value)

    def _place(self, lag: Reals, t: float) -> PastTime:
        timeline, time = self._timeline, self._time(lag, t)
        gap = np.searchsorted(timeline.edges[1:], time, side="right")
        steps_on = (time - timeline.edges[gap]) / timeline.lengths[gap]
        back = np.clip(self._step - timeline.firsts[gap] - steps_on, 0, timeline.entries - 2)
        return PastTime(back, share_of_now(lag, t - lag - self._start, np.float64(t - self._start)))

    def _read(self, steps: Reals, state: Reals, offset: int, older: int = 0) -> Reals:
        entry = (self._step - older - np.int64(steps)) % len(self._records)
        return cast(
            Reals, self._records[entry, np.int64(state) * self._parts + offset, self.columns]
        )

    def keep(self, record: Sequence[Array]) -> None:
        paths, entry = len(self.columns), (self._step + 1) % len(self._records)
        is_active = current_cases().active if paths > 1 else [True]
        for k, values in enumerate(record):
            by_path = np.broadcast_to(
                np.reshape(plain(values), (len(values), -1)).T, (paths, len(values))
            )
            numbers = np.array(by_path, complex if self._parts > 1 else float, order="C").view(
                float
            )
            own = self._records[entry, k * self.size : (k + 1) * self.size]
            np.copyto(own, numbers.T, where=is_active)
