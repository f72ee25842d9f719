"""What a path carries from one step to the next, in named slots."""

from collections.abc import Iterable
from enum import Enum, IntEnum, auto
from typing import NamedTuple, Self

import numpy as np

from kst.engine.control import Record
from kst.engine.tracing.layout import Layout
from kst.types import Array


class Status(IntEnum):
    FINISHED = 0
    RUNNING = 0  # a path that runs to the last time has finished
    STOPPED = 1
    FAILED = 2
    RAISES = 3  # compiled code met a point where Python would raise; never in a result


class Saved(Enum):
    """When a slot's value goes into the result."""

    NEVER = auto()
    AT_EACH_TIME = auto()
    AT_THE_END = auto()
    FOR_WARNINGS = auto()  # at the end, but for kst's own eyes


class Slot(NamedTuple):
    """One value of the carry. If it is saved, it is a variable of the result too."""

    name: str
    saved: Saved = Saved.NEVER
    shape: tuple[int, ...] = ()
    dims: tuple[str, ...] = ()
    dtype: type = float
    start: float = 0.0

    @property
    def is_shown(self) -> bool:
        return self.saved in (Saved.AT_EACH_TIME, Saved.AT_THE_END)

    def layout(self, unrolled: float) -> Layout:
        return Layout(self.shape, self.dtype is complex).within(unrolled)


class Carry(Record):
    """The state `y`, the `status`, and whatever slots the rules add."""

    y: Array
    status: Status

    @classmethod
    def at_start(cls, slots: Iterable[Slot], y: Array) -> Self:
        values: dict[str, Array] = {
            slot.name: np.full(slot.shape, slot.start, slot.dtype)[()] for slot in slots
        }
        return cls(**values).replace(y=y, status=Status.RUNNING)
