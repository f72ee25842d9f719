"""Levels and walls that lie the same way are met in order.

Each level draws for itself whether the bridge touches it. But a path has only one bridge, which
cannot touch a level behind another, or behind a wall, without meeting that first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from kst.engine.control import only_where, where
from kst.model.bounds import Box
from kst.step.events.crossing import ON_THE_WALL, Crossing
from kst.step.events.triggers import OnLevel
from kst.step.rules.rule import Step
from kst.types import Array, Flags


@dataclass
class Precedence:
    step: Step
    y1: Array  # where the scheme has put the path
    levels: Sequence[OnLevel]  # those at which a stretch is cut, in the order of their events
    box: Box | None

    @property
    def has_rivals(self) -> bool:
        return sum(level.units.count for level in self.levels) > 1

    def possible(self, level: OnLevel, unit: int, crossing: Crossing) -> Crossing:
        """The crossing, unless it is a touch that the path could not have come to."""
        if not (self.has_rivals or self.box):
            return crossing
        if self.box and self.step.sde.is_steady(level.units.role):
            is_certain = crossing.happens & (crossing.remoteness == 0)
            is_outside = is_certain & np.any(self.box.clip(self.y1) != self.y1)
            crossing = only_where(is_outside, partial(self._before_the_wall, level, unit), crossing)
        is_touch = crossing.happens & (crossing.remoteness > 0)
        return only_where(is_touch, partial(self._unless_hidden, level, unit), crossing)

    def met_with(self, level: OnLevel, first: Crossing) -> Flags:
        """The units whose level is the very one that was crossed."""
        is_there = np.abs(self._heights(level, first)) <= ON_THE_WALL
        return is_there & level.is_armed(self.step.start) & first.happens

    def _before_the_wall(self, level: OnLevel, unit: int, crossing: Crossing) -> Crossing:
        """A step that ends beyond a wall has shown the level too small a fall."""
        assert self.box
        y0, height = self.step.start.y, self._heights(level, crossing)[unit]
        on_the_level = y0 + (self.box.clip(crossing.y) - y0) / (1 - height)
        return crossing.replace(
            y=where((height < -ON_THE_WALL) & (crossing.fraction > 0), on_the_level, crossing.y)
        )

    def _unless_hidden(self, own: OnLevel, unit: int, touch: Crossing) -> Crossing:
        is_hidden: np.bool_ = np.False_
        if self.box:  # The functions see the wall in place of a state beyond it.
            is_outside = np.any(self.box.clip(touch.y) != touch.y)
            is_hidden = is_outside & (self._heights(own, touch)[unit] > ON_THE_WALL)
        for level in self.levels if self.has_rivals else []:
            # Of two that are the same level, the earlier one's draw counts.
            order = np.sign((level.owner - own.owner) or np.arange(level.units.count) - unit)
            is_nearer = (self._heights(level, touch) < -order * ON_THE_WALL) & (order != 0)
            is_hidden = is_hidden | np.any(is_nearer & level.is_armed(self.step.start))
        return touch.replace(happens=where(is_hidden, False, touch.happens))

    def _heights(self, level: OnLevel, crossing: Crossing) -> Array:
        """As shares of those at the start of the stretch."""
        step, heights = self.step, partial(self.step.sde.values, level.units.role)
        at_start = heights(step.start.y, step.t)
        return heights(crossing.y, step.t + crossing.fraction * step.dt) / np.abs(at_start)
