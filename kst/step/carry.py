"""What a path carries from one step to the next, in named slots."""

from collections.abc import Iterable
from enum import Enum, IntEnum, auto
from typing import Any, NamedTuple, Self

import numpy as np

from kst.engine.control import Record
from kst.engine.tracing.layout import Layout
from kst.model.code import ModelCode
from kst.types import Array


class Status(IntEnum):
    FINISHED = 0
    RUNNING = 0  # a path that runs to the last time has finished
    STOPPED = 1
    FAILED = 2
    RAISES = 3  # compiled code met a point where Python would raise; never in a result
    PAUSED = 4  # between the events at the start and the first step; never in a result


class Saved(Enum):
    """When a slot's value goes into the result."""

    NEVER = auto()
    AT_EACH_TIME = auto()
    AT_THE_END = auto()
    FOR_WARNINGS = auto()  # at the end, but for kst's own eyes
    AS_A_LOG = auto()  # never carried: a rule writes its entries straight into the result


class Slot(NamedTuple):
    """One value of the carry. If it is saved, it is a variable of the result too."""

    name: str
    saved: Saved = Saved.NEVER
    shape: tuple[int, ...] = ()
    dims: tuple[str, ...] = ()
    dtype: type = float
    start: float = 0.0
    label: str | None = None  # its name in the result, if that is another
    sizes: tuple[int, ...] | None = None  # along `dims`, if they are not its shape
    is_count: bool = False  # an integer in the result, which stays when a path fails
    counted_by: str = ""  # for a log of shape (units, entries, ...), the slot that counts entries

    @property
    def is_shown(self) -> bool:
        return self.saved in (Saved.AT_EACH_TIME, Saved.AT_THE_END, Saved.AS_A_LOG)

    @property
    def layout(self) -> Layout:
        return Layout(self.shape, self.dtype is complex)


STATUS = Slot("status", Saved.AT_THE_END, dtype=np.int8)
STEPS_TAKEN = Slot("steps taken")  # a backend carries it beside the transition's own slots


def state_slot(code: ModelCode) -> Slot:
    return Slot(
        "y", Saved.AT_EACH_TIME, (code.n,), ("state",), complex if code.is_complex else float
    )


class Carry(Record):
    """The state `y`, the `status`, and whatever slots the rules add."""

    y: Array
    status: Status

    def __getitem__(self, slot: Slot) -> Any:
        return vars(self)[slot.name]

    def having(self, slot: Slot, value: Array | float) -> Self:
        return self.replace(**{slot.name: value})

    @classmethod
    def at_start(cls, slots: Iterable[Slot], y: Array) -> Self:
        values: dict[str, Array] = {
            slot.name: np.full(slot.shape, slot.start, slot.dtype)[()]
            for slot in slots
            if slot.saved is not Saved.AS_A_LOG
        }
        return cls(**values).replace(y=y, status=Status.RUNNING)
