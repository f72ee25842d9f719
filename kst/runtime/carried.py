"""What many paths carry: an array for each slot, whose first axis runs over the paths."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from kst.model.delays.past import PAST
from kst.step.carry import STATUS, Slot, Status
from kst.step.events.event import STOP_TIME
from kst.types import Array, Reals

Carries = dict[str, Array]


def laid_out(slots: Sequence[Slot], paths: int) -> tuple[Reals, Carries]:
    """One block of memory, and the arrays that lie in it."""
    sizes = (paths * slot.layout.size for slot in slots)
    ends = list(itertools.accumulate(sizes, initial=0))
    block = np.empty(ends[-1])
    return block, {
        slot.name: block[start:stop]
        .view(np.result_type(slot.dtype, float))
        .reshape(paths, *slot.shape)
        for slot, (start, stop) in zip(slots, itertools.pairwise(ends), strict=True)
    }


def first_carry(slots: Sequence[Slot], y0: Array, ends: Reals | None = None) -> Carries:
    _, carry = laid_out(slots, len(y0))
    given = first_values(y0, ends)
    for slot in slots:
        carry[slot.name][:] = given.get(slot.name, slot.start)
    return carry


def first_values(y0: Array, ends: Reals | None) -> Carries:
    """Of the slots that the ensemble decides. `ends` are as it has them."""
    if ends is None:
        return {"y": y0}
    has_stopped, has_failed = np.isfinite(ends), np.isnan(ends)
    return {
        "y": np.where(has_failed[:, None], np.nan, y0),
        STATUS.name: np.select([has_stopped, has_failed], [Status.STOPPED, Status.FAILED], 0.0),
        STOP_TIME.name: np.where(has_stopped, ends, np.nan),
    }


class Carried(NamedTuple):
    """Into one leg of a longer run, and out of it. At first the two are equal."""

    before: Carries
    after: Carries

    def part(self, rows: slice) -> Self:
        return type(self)(*({name: x[rows] for name, x in each.items()} for each in self))

    def keep(self, carry: Mapping[str, Array]) -> None:
        for name, values in self.after.items():
            if name != PAST:  # which a ring hands on
                values[:] = carry[name]
