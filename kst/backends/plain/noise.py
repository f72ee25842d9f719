"""The noise of one path as plain numbers. NumPy computes it for a batch of steps at a time."""

from collections.abc import Sequence
from enum import IntEnum
from functools import cache, cached_property, lru_cache
from typing import overload

import numpy as np

from kst.engine.normals import draw
from kst.integrals.halves import split
from kst.integrals.words import Weights, Word
from kst.noise.grid import Grid
from kst.noise.source import Source
from kst.noise.streams import Stream, stream_of_piece
from kst.step.expansions import Expansions
from kst.step.noise import ExpandedNoise, Noise, Pieces
from kst.types import Array, Integers, Reals

MAX_BATCH = 512  # steps


class Batch:
    """The integrals of one path on some unit steps, each computed when it is first asked for."""

    def __init__(
        self, expansions: Expansions, source: Source, path: int, steps: range, lengths: Reals
    ):
        self.expansions, self.source, self.lengths = expansions, source, lengths
        self.paths, self.steps = np.array([path]), steps
        self._numbers: dict[Stream, Reals] = {}
        self._modes: dict[int, Reals] = {}
        self._tensors: dict[Weights, Reals] = {}

    def draw(self, stream: Stream, slots: int) -> Reals:
        return self.source.numbers(stream, self.paths, self.steps, slots)[..., 0]

    def normals(self, stream: Stream, slots: int) -> Reals:
        """At least `slots` numbers for each step."""
        if stream not in self._numbers or self._numbers[stream].shape[1] < slots:
            self._numbers[stream] = self.draw(stream, 2 * slots)
        return self._numbers[stream]

    def tensor(self, weights: Weights) -> Reals:
        if weights not in self._tensors:
            size, m = self.expansions.size(weights), self.expansions.m
            if size not in self._modes:
                numbers = self.draw(Stream.MODES, size * m)
                self._modes[size] = numbers.reshape(-1, size, m).swapaxes(1, 2)
            zeta = self._modes[size]
            is_increment = weights == (0,)
            expand = self.expansions.basis.expand
            self._tensors[weights] = zeta[..., 0] if is_increment else expand(weights, zeta)
        return self._tensors[weights]

    @cached_property
    def increments(self) -> Reals:
        return self.tensor((0,)) * np.sqrt(self.lengths)[:, None]

    @cached_property
    def double_integrals(self) -> Reals:
        """I(00) with its tails, for all pairs of noises at once."""
        result, pairs = self.tensor((0, 0)).copy(), self.expansions.tailed_pairs
        if pairs.size:
            (i, j), m = pairs, self.expansions.m
            tails = self.draw(Stream.AREA_TAILS, m * (m - 1) // 2)
            result[:, i - 1, j - 1] += self.expansions.area_tail(i, j, lambda slot: tails[:, slot])
        return result


class PlainNoise(ExpandedNoise):
    """One step of a batch. It takes the commonest integrals whole, not entry by entry."""

    def __init__(self, batch: Batch, place: int):
        super().__init__(batch.expansions, batch.lengths.item(place))
        self._batch, self._place = batch, place

    @property
    def dW(self) -> Array:
        return self._batch.increments[self._place].copy()

    def _tensor(self, weights: Weights, is_ito: bool) -> Array:
        if len(weights) == 1:
            return self._batch.tensor(weights)[self._place]
        if weights == (0, 0):
            double = self._batch.double_integrals[self._place]
            return double - np.eye(len(double)) / 2 if is_ito else double
        return super()._tensor(weights, is_ito)

    def _truncated(self, word: Word, size: int) -> float:
        indices, weights = zip(*word, strict=True)
        return self._batch.tensor(weights)[(self._place, *(i - 1 for i in indices))]

    def _normal(self, stream: Stream, slot: int) -> float:
        return self._batch.normals(stream, slot + 1)[self._place, slot]

    def _pieces(self, halvings: int) -> Pieces:
        return PlainPieces(self._batch, self._place)


class PlainPieces(Pieces):
    def __init__(self, batch: Batch, place: int):
        self._batch, self._place, self._step = batch, place, batch.steps[place]

    def noise(self, piece: float, dt: float) -> Noise:
        if piece == 1:
            return PlainNoise(self._batch, self._place)
        source = _PieceSource(self, int(piece))
        return PlainNoise(Batch(self._batch.expansions, source, 0, range(1), np.array([dt])), 0)

    def numbers(self, stream: Stream, piece: int) -> Reals:
        """With shape (noises, modes). A tail splits as the only mode of a noise of its own."""
        batch, m = self._batch, self._batch.expansions.m
        modes, noises = (
            (batch.expansions.modes, m) if stream is Stream.MODES else (1, m * (m - 1) // 2)
        )
        source, slots, step = batch.source, modes * noises, self._step
        if piece == 1:
            found = source.numbers(stream, batch.paths, range(step, step + 1), slots)
            return found.reshape(modes, noises).T
        parent, side = divmod(piece, 2)
        if source.knows_halves and stream is Stream.MODES:
            known = source.halves(batch.paths, range(step, step + 1), modes, parent.bit_length())
            halves = known.reshape(-1, 2, slots)[parent - 1]
        else:
            steps = range(2 * step, 2 * step + 2)
            halves = draw(source.key, stream_of_piece(stream, parent), batch.paths, steps, slots)
        first, second = halves.reshape(2, modes, noises).swapaxes(1, 2)
        return split(self.numbers(stream, parent), first, second, modes)[side]


class _PieceSource(Source):
    """One piece, as if it were the only step of a run."""

    def __init__(self, pieces: PlainPieces, piece: int):
        self._numbers = cache(lambda stream: pieces.numbers(stream, piece).T.reshape(1, -1, 1))

    def numbers(self, stream: IntEnum, paths: Integers, steps: range, slots: int) -> Reals:
        return self._numbers(stream)[:, :slots]


class PathNoise(Sequence[PlainNoise]):
    """The noise of each step of one path."""

    def __init__(self, expansions: Expansions, source: Source, grid: Grid, path: int):
        self._steps = range(grid.steps)
        self._size = size = int(np.clip(2**16 // expansions.m**2, 8, MAX_BATCH))

        @lru_cache(2)
        def batch(number: int) -> Batch:
            steps = range(number * size, min((number + 1) * size, grid.steps))
            gaps, _ = grid.locate(np.array(steps))
            return Batch(expansions, source, path, steps, grid.lengths[gaps])

        self._batch = batch

    def __len__(self) -> int:
        return len(self._steps)

    @overload
    def __getitem__(self, index: int) -> PlainNoise: ...
    @overload
    def __getitem__(self, index: slice) -> list[PlainNoise]: ...
    def __getitem__(self, index: int | slice) -> PlainNoise | list[PlainNoise]:
        if isinstance(index, slice):
            return [self[k] for k in self._steps[index]]
        number, place = divmod(self._steps[index], self._size)
        return PlainNoise(self._batch(number), place)
