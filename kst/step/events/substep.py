"""A path on its way through one step that events may divide."""

from enum import IntEnum

from kst.step.carry import Carry, Saved, Slot
from kst.types import Array

MOST_STRETCHES = 10_000  # of one step


class Trouble(IntEnum):
    """Why an event made a path fail."""

    NONE = 0
    BAD_RATE = 1
    ENDLESS = 2
    EXPLOSION = 3


TROUBLE = Slot("trouble", Saved.FOR_WARNINGS)


class Opening(IntEnum):
    """How far a path is with the events at the first time."""

    DONE = 0
    DUE = 1
    DUE_THEN_PAUSE = 2


OPENING = Slot("opening", start=Opening.DUE)


class SubStep(Carry):
    """A path between two sub-steps: the carry, what is left of the step, and the triggers' notes.

    A sub-step, or stretch, is a part of the step between two events. Flags are 0 or 1.
    """

    shared = frozenset({"stretch"})

    stretch: float  # its number
    t: float
    aim: float  # where the next stretch must end
    travelled: Array  # the increments of the noise so far
    left: Array  # and those still to come
    is_due: float  # whether something may fire now
    is_on_date: float
    is_aimed: float  # whether a Poisson firing waits at `aim`
