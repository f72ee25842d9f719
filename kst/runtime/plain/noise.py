"""The noise of one path as plain numbers. NumPy computes it for a batch of steps at a time."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import overload

import numpy as np

from kst.integrals.halves import split
from kst.integrals.words import Weights, Word
from kst.noise.grid import Grid
from kst.noise.normals import draw_halves
from kst.noise.source import Source
from kst.noise.streams import SPLITTING, Stream, stream_of_piece
from kst.step.expansions import Expansions
from kst.step.noise import ExpandedNoise, Noise, Pieces
from kst.types import Array, Integers, Reals

MAX_BATCH = 512  # steps


class Batch:
    """Integrals on unit steps, each computed when it is first asked for.

    A row is one step of one path. `draw(stream, slots)` gives the numbers of all rows.
    """

    def __init__(self, expansions: Expansions, draw: Callable[[Stream, int], Reals]):
        self.expansions, self.draw = expansions, draw
        self._numbers: dict[Stream, Reals] = {}
        self._modes: dict[int, Reals] = {}
        self._tensors: dict[Weights, Reals] = {}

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

    def entry(self, word: Word) -> Reals:
        indices, weights = zip(*word, strict=True)
        return self.tensor(weights)[(..., *(i - 1 for i in indices))]

    def whole(self, weights: Weights, is_ito: bool) -> Reals | None:
        """The commonest integrals, which need not be put together entry by entry."""
        if weights == (0, 0):
            return self._ito_doubles if is_ito else self.double_integrals
        return self.tensor(weights) if len(weights) == 1 else None

    @cached_property
    def _ito_doubles(self) -> Reals:
        return self.double_integrals - np.eye(self.expansions.m) / 2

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
    """One row of a batch."""

    def __init__(self, batch: Batch, row: int, dt: float, pieces: Callable[[], Pieces]):
        super().__init__(batch.expansions, dt)
        self._batch, self._row, self._make_pieces = batch, row, pieces

    @property
    def dW(self) -> Array:
        return self._batch.tensor((0,))[self._row] * math.sqrt(self._dt)

    def _tensor(self, weights: Weights, is_ito: bool) -> Array:
        rows = self._batch.whole(weights, is_ito)
        return super()._tensor(weights, is_ito) if rows is None else rows[self._row]

    def _truncated(self, word: Word, size: int) -> float:
        return self._batch.entry(word)[self._row]

    def _normal(self, stream: Stream, slot: int) -> float:
        return self._batch.normals(stream, slot + 1)[self._row, slot]

    def _pieces(self, halvings: int) -> Pieces:
        return self._make_pieces()


class PlainPieces(Pieces):
    """Of one step of some paths."""

    def __init__(self, expansions: Expansions, source: Source, paths: Integers, step: int):
        self._expansions, self._source, self._paths, self._step = expansions, source, paths, step

    def noise(self, piece: float, dt: float) -> Noise:
        return PlainNoise(self.batch_of(int(piece)), 0, dt, lambda: self)

    def batch_of(self, piece: int) -> Batch:
        def numbers(stream: Stream, slots: int) -> Reals:
            if piece == 1 or stream not in SPLITTING:
                step = range(self._step, self._step + 1)
                return self._source.numbers(stream, self._paths, step, slots)[0].T
            return (
                self._split(stream, piece).swapaxes(1, 2).reshape(len(self._paths), -1)[:, :slots]
            )

        return Batch(self._expansions, numbers)

    def _split(self, stream: Stream, piece: int) -> Reals:
        """With shape (paths, noises, modes). A tail splits as the only mode of its own noise."""
        source, paths, step, m = self._source, self._paths, self._step, self._expansions.m
        modes, noises = (
            (self._expansions.modes, m) if stream is Stream.MODES else (1, m * (m - 1) // 2)
        )
        slots = modes * noises
        if piece == 1:
            found = source.numbers(stream, paths, range(step, step + 1), slots)
            return found.reshape(modes, noises, -1).T
        parent, side = divmod(piece, 2)
        if source.knows_halves and stream is Stream.MODES:
            known = source.halves(paths, range(step, step + 1), modes, parent.bit_length())
            halves = known.reshape(-1, 2, slots, len(paths))[parent - 1]
        else:
            word = stream_of_piece(stream, parent) + source.shift
            [halves] = draw_halves(source.key, word, paths, range(step, step + 1), slots)
        first, second = (half.T for half in halves.reshape(2, modes, noises, -1))
        return split(self._split(stream, parent), first, second, modes)[side]


class PathNoise(Sequence[PlainNoise]):
    """The noise of each step of one path."""

    def __init__(self, expansions: Expansions, source: Source, grid: Grid, path: int):
        self._steps, self._first = range(grid.steps), grid.first_step
        self._size = size = int(np.clip(2**16 // expansions.m**2, 8, MAX_BATCH))

        paths = np.array([path])

        @lru_cache(2)
        def batch(number: int) -> tuple[Batch, list[float]]:
            steps = range(grid.first_step, grid.steps)[number * size : (number + 1) * size]
            gaps, _ = grid.locate(np.array(steps))

            def numbers(stream: Stream, slots: int) -> Reals:
                return source.numbers(stream, paths, steps, slots)[..., 0]

            return Batch(expansions, numbers), grid.lengths[gaps].tolist()

        self._batch, self._pieces = batch, partial(PlainPieces, expansions, source, paths)

    def __len__(self) -> int:
        return len(self._steps)

    @overload
    def __getitem__(self, index: int) -> PlainNoise: ...
    @overload
    def __getitem__(self, index: slice) -> list[PlainNoise]: ...
    def __getitem__(self, index: int | slice) -> PlainNoise | list[PlainNoise]:
        if isinstance(index, slice):
            return [self[k] for k in self._steps[index]]
        number, place = divmod(self._steps[index] - self._first, self._size)
        batch, lengths = self._batch(number)
        return PlainNoise(batch, place, lengths[place], partial(self._pieces, self._steps[index]))
