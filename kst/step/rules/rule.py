"""The interface of a rule: something that follows the scheme in every step."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, NamedTuple

from kst.model.code import ModelCode
from kst.step.carry import Carry, Slot
from kst.step.equation import BoundEquation
from kst.step.noise import Noise
from kst.step.random_streams import RandomStreams
from kst.types import Array, Flags

# Writes values to a log, at an entry for each unit, for the units that are flagged
Log = Callable[[Slot, Array, Array, Flags], None]


class Step(NamedTuple):
    """A step, or a stretch of one, from `start` at time `t`. After an event it has no length."""

    sde: BoundEquation
    start: Carry
    t: float
    dt: float
    noise: Noise
    streams: RandomStreams
    log: Log
    end: float  # the time, free of the rounding of ``t + dt``
    is_output: bool = False  # whether that is an output time
    is_break: bool = False  # or a break
    is_wanted: Callable[[], bool] = lambda: True  # still, for a step that may take any time
    stretch: float = 0.0  # its number within the step
    is_instant: bool = False
    travelled: Array | None = None  # the increments of the noise, if the path may have stopped


class Reading(Enum):
    """How a rule reads one of the user's functions."""

    AT_OUTPUTS = auto()
    ON_DATES = auto()
    BY_INTEGRAL = auto()  # at all times, as for a rate or a running sum
    BY_HEIGHT = auto()  # at all times, as for a level or a running extreme


@dataclass(frozen=True)
class Rule:
    """Write the methods in plain array arithmetic and `if` statements. They are traced.

    A rule is part of the key of compiled code, so it holds no user's function. It calls them by
    role, through ``step.sde``. The rest of kst goes by what it declares, never by its class.
    """

    closes_step: ClassVar[bool] = False  # it acts once in a step, however events divide that
    wraps_step: ClassVar[bool] = False  # as `Events` does, which takes the step in parts
    only_watches: ClassVar[bool] = False  # the path is the same without it
    only_saves: ClassVar[bool] = False  # it says whether the result has the states or the noise
    reflects: ClassVar[bool] = False  # at walls, and loses order only if those have noise

    @property
    def reads(self) -> Mapping[str, Reading]:
        """By role."""
        return {}

    @property
    def only_stops(self) -> bool:
        """Whether it may end a path, but never moves one or divides a step."""
        return False

    @property
    def resets_the_state(self) -> bool:
        """Whether it may put the state where a user's function says."""
        return False

    @property
    def stops_paths(self) -> bool:
        """Whether it can end a path whose values are still wanted."""
        return False

    @property
    def obstacle_to_slopes(self) -> str:
        """Why no derivative can be taken along the paths, if it knows a reason."""
        return ""

    @property
    def weak_order(self) -> float:
        """The most that a scheme keeps beside it."""
        return math.inf

    def slots(self, code: ModelCode) -> list[Slot]:
        """What the rule adds to the carry, and through that to the result."""
        return []

    def start(self, step: Step, carry: Carry) -> Carry:
        """The carry at the first time."""
        return carry

    def before(self, carry: Carry) -> Carry:
        """What the scheme starts from."""
        return carry

    def apply(self, step: Step, carry: Carry) -> Carry:
        """The carry at the end of the step, from what the scheme and the earlier rules left."""
        return carry


class Sampler(Rule):
    """A rule that acts on dates. `Events` hands it each of them, after the events of that date."""

    def on_date(self, step: Step, carry: Carry) -> Carry:
        raise NotImplementedError
