"""The noise of one step for a block of paths."""

from collections.abc import Callable
from typing import cast

import numpy as np

from kst.engine.stacked import Stacked
from kst.integrals.words import Weights, Word
from kst.noise.normals import TOGETHER
from kst.noise.source import Source
from kst.noise.streams import Stream
from kst.runtime.plain.noise import Batch, PlainPieces
from kst.step.expansions import Expansions
from kst.step.noise import ExpandedNoise, Noise, Pieces
from kst.types import Array, Integers, Reals

DRAWN_AT_ONCE = 2**16  # numbers


class BlockNoise:
    """Draws the numbers of several steps at a time."""

    def __init__(self, expansions: Expansions, source: Source, paths: Integers, steps: int):
        self.expansions, self.source, self.paths, self._steps = expansions, source, paths, steps
        self._drawn: dict[tuple[Stream, int], tuple[range, Reals]] = {}

    def of_step(self, step: int, dt: float) -> "BatchedNoise":
        batch = Batch(self.expansions, lambda stream, slots: self._draw(step, stream, slots).T)
        return BatchedNoise(
            batch, dt, lambda: BatchedPieces(self.expansions, self.source, self.paths, step)
        )

    def _draw(self, step: int, stream: Stream, slots: int) -> Reals:
        steps, numbers = self._drawn.get((stream, slots), (range(0), np.empty(0)))
        if step not in steps:
            count = TOGETHER * max(DRAWN_AT_ONCE // (TOGETHER * slots * len(self.paths)), 1)
            first = step - step % TOGETHER
            steps = range(first, min(first + count, self._steps))
            numbers = self.source.numbers(stream, self.paths, steps, slots)
            self._drawn[stream, slots] = steps, numbers
        return numbers[step - steps.start]


class BatchedNoise(ExpandedNoise):
    """The rows of its batch are paths."""

    def __init__(self, batch: Batch, dt: float, pieces: Callable[[], Pieces]):
        super().__init__(batch.expansions, dt)
        self._batch, self._make_pieces = batch, pieces

    def _tensor(self, weights: Weights, is_ito: bool) -> Array:
        rows = self._batch.whole(weights, is_ito)
        return super()._tensor(weights, is_ito) if rows is None else _stacked(rows)

    def _truncated(self, word: Word, size: int) -> float:
        return cast(float, _stacked(self._batch.entry(word)))

    def _normal(self, stream: Stream, slot: int) -> float:
        return cast(float, _stacked(self._batch.normals(stream, slot + 1)[:, slot]))

    def _pieces(self, halvings: int) -> Pieces:
        return self._make_pieces()


class BatchedPieces(PlainPieces):
    def noise(self, piece: float, dt: float) -> Noise:
        return BatchedNoise(self.batch_of(int(piece)), dt, lambda: self)


def _stacked(rows: Reals) -> Array:
    return cast(Array, Stacked(np.moveaxis(rows, 0, -1)))
