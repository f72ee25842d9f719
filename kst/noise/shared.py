"""Brownian paths that several runs share, a block at a time, with their outline from Sobol points.

The span is cut into a few segments. The increments over those are built coarsest first, from the
first coordinates of a point. Within a segment, pseudo-random steps are bent to end where it does.
"""

from copy import copy
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from kst.noise import projection, sobol
from kst.noise.bridge import BrownianBridge
from kst.noise.grid import Grid
from kst.noise.normals import draw
from kst.noise.source import PRESET_FIRINGS, PRESET_SLOTS, Presets, Source
from kst.noise.streams import OWNER, Stream
from kst.types import Array, Integers, Reals

COORDINATES, MOST_SEGMENTS, MOST_NOISES = 128, 32, 1024  # that Sobol points decide
TURNED_NOISES = 5  # from so many on, correlated noises go by their principal axes
NUMBERS_HELD = 2**22


class SegmentSteps(NamedTuple):
    segment: int
    span: slice  # where it lies among some steps
    weights: Reals  # of those steps in its increment
    is_even: bool


@dataclass
class Outline:
    """What all blocks have in common. Without `is_sobol`, the paths are only shared."""

    key: int
    grid: Grid  # the finest
    noises: int
    is_sobol: bool
    mixing: Array | None = None
    presets: Presets = ()
    _parts: dict[range, list[SegmentSteps]] = field(default_factory=dict)

    @property
    def outlined(self) -> int:
        """The first so many noises."""
        return min(self.noises, MOST_NOISES) if self.is_sobol else 0

    @cached_property
    def edges(self) -> Integers:
        """The steps at which segments meet."""
        steps, most = self.grid.steps, COORDINATES // self.noises
        segments = steps if steps <= most else min(max(most, 1), MOST_SEGMENTS, steps)
        return np.arange(segments + 1) * steps // segments

    @cached_property
    def lengths(self) -> Reals:
        return np.diff(self.grid.start_of(self.edges))

    @cached_property
    def bridge(self) -> BrownianBridge:
        return BrownianBridge(self.lengths)

    @cached_property
    def axes(self) -> Reals | None:
        if self.mixing is None or not TURNED_NOISES <= self.noises <= COORDINATES:
            return None
        return np.linalg.svd(self.mixing)[2]

    def parts(self, steps: range) -> list[SegmentSteps]:
        """Each segment among some steps."""
        if steps not in self._parts:
            gaps, _ = self.grid.locate(np.arange(steps.start, steps.stop))
            places = np.clip(self.edges - steps.start, 0, len(steps))
            found = []
            for segment in np.flatnonzero(np.diff(places)).tolist():
                span = slice(places[segment], places[segment + 1])
                weights = np.sqrt(self.grid.lengths[gaps[span]] / self.lengths[segment])
                found.append(SegmentSteps(segment, span, weights, weights.min() == weights.max()))
            if len(steps) < self.grid.steps:
                return found
            self._parts[steps] = found
        return self._parts[steps]


class Block:
    """Some paths, whose numbers start and stop at multiples of 16."""

    def __init__(self, outline: Outline, paths: range):
        self.outline, self.paths = outline, paths
        self.numbers, steps = np.arange(paths.start, paths.stop), range(outline.grid.steps)
        self._preset_places = _preset_places(outline.presets)
        self.preset_table = self._preset_table()
        self._held = self._misses = None
        at_once = max(NUMBERS_HELD // (outline.noises * len(paths)), 1)
        if len(steps) <= at_once:
            self._held = self._all_increments(steps)
        elif outline.is_sobol:  # A long run is drawn twice, so that it need not be held.
            batches = (steps[first : first + at_once] for first in steps[::at_once])
            self._misses = self._targets() - sum(self._reached(self._free(x), x) for x in batches)

    def increments(self, steps: range) -> Reals:
        """On unit steps, with shape (steps, noises, paths)."""
        if self._held is not None:
            return self._held[steps.start : steps.stop]
        free = self._free(steps)
        return free if self._misses is None else self._bent(free, steps, self._misses)

    def _all_increments(self, steps: range) -> Reals:
        outline = self.outline
        if not outline.is_sobol:
            return self._free(steps)
        if len(outline.lengths) == len(steps) and outline.outlined == outline.noises:
            return self._targets()
        free = self._free(steps)
        return self._bent(free, steps, self._targets() - self._reached(free, steps))

    def _free(self, steps: range) -> Reals:
        return draw(self.outline.key, Stream.MODES, self.numbers, steps, self.outline.noises)

    def _reached(self, free: Reals, steps: range) -> Reals:
        outline = self.outline
        sums = np.zeros((len(outline.lengths), outline.outlined, len(self.paths)))
        for segment, span, weights, _ in outline.parts(steps):
            np.einsum("s,snp->np", weights, free[span, : outline.outlined], out=sums[segment])
        return sums

    def _bent(self, free: Reals, steps: range, misses: Reals) -> Reals:
        for segment, span, weights, is_even in self.outline.parts(steps):
            shares = weights[0] if is_even else weights[:, None, None]
            free[span, : self.outline.outlined] += shares * misses[segment]
        return free

    def _targets(self) -> Reals:
        """The segments' increments. The firings' coordinates come right after the whole span's."""
        outline, noises = self.outline, self.outline.outlined
        ranks = outline.bridge.ranks[:, None]
        dimensions = ranks * noises + (ranks > 0) * len(self._preset_places) + np.arange(noises)
        normals = sobol.draw(outline.key, sobol.normal, dimensions.ravel(), self.paths)
        normals = normals.reshape(*dimensions.shape, -1)
        outline.bridge.build(normals)
        return normals if outline.axes is None else projection.product(outline.axes, normals)

    def _preset_table(self) -> Reals:
        outline, first = self.outline, self.outline.outlined
        table = np.zeros((len(outline.presets), PRESET_FIRINGS, PRESET_SLOTS, len(self.paths)))
        dimensions = np.arange(first, first + len(self._preset_places))
        laws = [sobol.normal, sobol.exponential] if outline.presets else []
        drawn = [sobol.draw(outline.key, law, dimensions, self.paths) for law in laws]
        for k, place in enumerate(self._preset_places):
            table[place] = drawn[outline.presets[place[0]][0] % OWNER == Stream.WAITS][k]
        return table


def _preset_places(presets: Presets) -> list[tuple[int, int, int]]:
    return [
        (row, firing, slot)
        for firing in range(PRESET_FIRINGS)
        for row, (word, slots) in enumerate(presets)
        for slot in range(slots)
        if firing or word % OWNER == Stream.WAITS  # a wait comes before its firing
    ]


class Shared(Source):
    """The noise of a run whose steps each span `stride` of the finest. It works `on` a block.

    Only the increments and the firings are shared. That is enough to compare means.
    """

    is_held = True
    _block: Block | None = None  # and then its numbers are good only for a rehearsal

    def __init__(self, outline: Outline, stride: int, has_area_tail: bool):
        self.has_area_tail = has_area_tail
        self.noises, self.stride, self.presets = outline.noises, stride, outline.presets
        self.key, self.lasting_key = outline.key ^ (stride - 1), outline.key

    def on(self, block: Block) -> Self:
        source = copy(self)
        source._block = block
        if self.presets:
            source.preset_table, source.first_preset = block.preset_table, block.paths.start
        return source

    def numbers(self, stream: IntEnum, paths: Integers, steps: range, slots: int) -> Reals:
        if stream is not Stream.MODES or not self._block:
            return draw(self.key, stream, paths, steps, slots)
        block, stride = self._block, self.stride
        found = block.increments(range(steps.start * stride, steps.stop * stride))
        if not np.array_equal(paths, block.numbers):
            found = np.take(found, paths - block.paths.start, axis=-1)
        if stride > 1:
            found = found.reshape(len(steps), stride, *found.shape[1:]).sum(axis=1)
            found *= stride**-0.5
        if slots <= self.noises:
            return found[:, :slots]
        higher = draw(self.key, Stream.HIGHER_MODES, paths, steps, slots - self.noises)
        return np.concatenate([found, higher], axis=1)
