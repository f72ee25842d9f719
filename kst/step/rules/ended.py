"""Paths that had ended in the earlier run from which this one goes on."""

from kst.model.code import ModelCode
from kst.step.carry import Slot
from kst.step.events.event import STOP_TIME
from kst.step.rules.rule import Rule


class Ended(Rule):
    """Their status is in the first carry. This keeps them still, and their times in the result."""

    only_watches = True

    @property
    def stops_paths(self) -> bool:
        return True

    @property
    def obstacle_to_slopes(self) -> str:
        return "some paths have ended before the start"

    def slots(self, code: ModelCode) -> list[Slot]:
        return [STOP_TIME]
