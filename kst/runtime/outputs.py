"""The plain arrays that a run fills: one for each slot of the carry that is saved."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self, cast

import numpy as np
from numpy.typing import NDArray

from kst.errors import gigabytes
from kst.machine import memory
from kst.noise.grid import Grid
from kst.runtime.carried import Carried
from kst.step.carry import STEPS_TAKEN, Saved, Slot, Status
from kst.types import Array, Flags, Integers

KEPT_FOR_CHECKS = 8


def shape_for_one_path(slot: Slot, times: int) -> tuple[int, ...]:
    return (times, *slot.shape) if slot.saved is Saved.AT_EACH_TIME else slot.shape


def bytes_for_one_path(slots: Sequence[Slot], times: int) -> int:
    return sum(math.prod(shape_for_one_path(s, times)) * np.dtype(s.dtype).itemsize for s in slots)


@dataclass
class Outputs:
    """The first axis of each array runs over the paths of all points of a sweep."""

    slots: list[Slot]
    arrays: dict[str, NDArray[np.number]]
    steps_taken: Integers  # with the one in which a path stopped or failed
    last_states: Array | None = None  # of the first few paths, for the checks, if `y` is not saved
    carried: Carried | None = None  # if the run is one leg of many. That is then all its outcome.

    @classmethod
    def empty(cls, slots: Sequence[Slot], paths: int, times: int) -> Self:
        saved = [slot for slot in slots if slot.saved is not Saved.NEVER]
        size = paths * (bytes_for_one_path(saved, times) + 8)
        if size <= (limit := memory()):
            with suppress(MemoryError):
                arrays: dict[str, NDArray[np.number]] = {
                    slot.name: np.empty((paths, *shape_for_one_path(slot, times)), slot.dtype)
                    for slot in saved
                }
                state = slots[0]
                few: Array | None = (
                    None
                    if state in saved
                    else np.empty((min(paths, KEPT_FOR_CHECKS), *state.shape), state.dtype)
                )
                return cls(saved, arrays, np.empty(paths, np.int64), few)
        raise ValueError(
            f"The result takes {gigabytes(size)}, and cannot be held in the {gigabytes(limit)} "
            "of memory here. Pass `chunks=` to compute it piece by piece, or fewer `times`, with "
            "`dt=` for the steps between them."
        )

    def __len__(self) -> int:
        return len(self.steps_taken)

    @property
    def y(self) -> Array:
        return cast(Array, self.arrays["y"])

    @property
    def status(self) -> NDArray[np.number]:
        return (self.carried.after if self.carried else self.arrays)["status"]

    def part(self, rows: range) -> Self:
        span = slice(rows.start, rows.stop)
        arrays = {name: array[span] for name, array in self.arrays.items()}
        few = None if self.last_states is None else self.last_states[span]
        carried = self.carried and self.carried.part(span)
        return type(self)(self.slots, arrays, self.steps_taken[span], few, carried)

    def with_states(self, times: int) -> Self:
        """If `y` was not saved: the first few paths, as if they had been where they ended."""
        if self.last_states is None:
            return self
        few = self.part(range(len(self.last_states)))
        few.arrays["y"] = np.repeat(self.last_states[:, None], min(times, 2), axis=1)
        return few

    def log(self, slot: Slot, entries: Array, values: Array, is_kept: Flags) -> None:
        """For the first path."""
        for unit in np.flatnonzero(is_kept):
            value = values[unit] if len(slot.shape) == 2 else values
            self.arrays[slot.name][0, unit, int(entries[unit].real)] = value

    def shown(self) -> dict[str, NDArray[np.number]]:
        counts = {x.name: self.arrays[x.name].astype(np.int64) for x in self.slots if x.is_count}
        return self.arrays | counts

    def record(self, time: int, carry: Mapping[str, Array]) -> None:
        """Save the values at one output time."""
        for slot in self.slots:
            if slot.saved is Saved.AT_EACH_TIME:
                self.arrays[slot.name][:, time] = carry[slot.name]

    def finish(self, carry: Mapping[str, Array], steps_taken: Integers, grid: Grid) -> None:
        """Save each path's last values. A stopped path holds them, and a failed one turns NaN."""
        if self.carried:
            self.carried.keep({**carry, STEPS_TAKEN.name: steps_taken.astype(float)})
            return
        self.steps_taken[:] = np.maximum(steps_taken, 1)  # The start belongs to the first step.
        for slot in self.slots:
            if slot.saved is Saved.AS_A_LOG:
                is_unused = np.arange(slot.shape[1]) >= carry[slot.counted_by][..., None]
                self.arrays[slot.name][is_unused] = np.nan
            elif slot.saved is not Saved.AT_EACH_TIME:
                self.arrays[slot.name][:] = carry[slot.name]
        if self.last_states is not None:
            self.last_states[:] = carry["y"][: len(self.last_states)]
        if not self.status.any():
            return
        ended = np.flatnonzero(self.status)
        failed = ended[self.status[ended] == Status.FAILED]
        places, times = np.nonzero(steps_taken[ended, None] <= grid.firsts[~grid.is_break])
        rows = ended[places]  # with `times`, the outputs that come after their path's end
        for slot in self.slots:
            array = self.arrays[slot.name]
            if slot.saved is Saved.AT_EACH_TIME:
                held = carry[slot.name]
                if len(failed) and not slot.is_count:
                    held = held.copy()
                    held[failed] = np.nan
                array[rows, times] = held[rows]
            elif slot.saved is Saved.AT_THE_END and array.dtype.kind == "f":
                array[failed] = np.nan
