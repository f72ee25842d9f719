"""The interface of a rule: something that follows the scheme in every step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from kst.equation.code import ModelCode
from kst.equation.model import Model
from kst.step.carry import Carry, Slot
from kst.step.equation import BoundEquation
from kst.step.noise import Noise


@dataclass(slots=True)
class Step:
    """The step that was just taken, from `start` at time `t`."""

    sde: BoundEquation
    start: Carry
    t: float
    dt: float
    noise: Noise


@dataclass(frozen=True)
class Rule(ABC):
    """Write `apply` in plain array arithmetic and `if` statements. It is traced, like a scheme.

    A rule is part of the key of compiled code, so it holds no user's function. It calls them by
    role, through ``step.sde``.
    """

    stops_paths: ClassVar[bool] = False  # whether it can end a path whose values are still wanted

    def check(self, model: Model) -> None:  # noqa: B027 (most rules have nothing to check)
        """Refuse bad input before the run."""

    def slots(self, code: ModelCode) -> list[Slot]:
        """What the rule adds to the carry, and through that to the result."""
        return []

    @abstractmethod
    def apply(self, step: Step, carry: Carry) -> Carry:
        """The carry at the end of the step, from what the scheme and the earlier rules left."""
