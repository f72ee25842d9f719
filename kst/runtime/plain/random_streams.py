"""The random numbers of the rules, for one path."""

from enum import IntEnum

import numpy as np

from kst.noise.normals import draw
from kst.noise.source import PRESET_FIRINGS, Source
from kst.noise.streams import OF_A_STRETCH, STRETCH, Stream
from kst.runtime.plain.noise import PlainPieces
from kst.step.expansions import Expansions
from kst.step.noise import Noise
from kst.step.random_streams import RandomStreams
from kst.types import Array, Integers, Reals


class PlainStreams(RandomStreams):
    def __init__(self, expansions: Expansions, source: Source, paths: Integers, step: int):
        self.expansions, self.source, self.paths, self.step = expansions, source, paths, step

    def draw(
        self, word: float, pair: float, count: int, is_exponential: bool, is_lasting: bool = False
    ) -> Array:
        return self.columns(self.paths, word, pair, count, is_exponential, is_lasting)[:, 0]

    def columns(
        self,
        paths: Integers,
        word: float,
        pair: float,
        count: int,
        is_exponential: bool,
        is_lasting: bool,
    ) -> Reals:
        """With a column for each path."""
        source = self.source
        key = source.lasting_key if is_lasting else source.key
        a, b = draw(key, int(word), paths, range(2 * int(pair), 2 * int(pair) + 2), count)
        found = (a * a + b * b) / 2 if is_exponential else a
        for table, (preset, slots) in zip(source.preset_table, source.presets, strict=True):
            if preset == word and pair < PRESET_FIRINGS:
                of_this_firing = table[int(pair), : min(slots, count)]
                found[:slots] = of_this_firing[:, paths - source.first_preset]
        return found

    def noise_of(self, stretch: float, dW: Array, dt: float) -> Noise:
        source = StretchSource(self.source.key, stretch, np.real(dW)[:, None] / dt**0.5)
        return PlainPieces(self.expansions, source, self.paths, int(self.step)).noise(1, dt)


class StretchSource(Source):
    """Fresh numbers, but for the first mode of each noise."""

    def __init__(self, key: int, stretch: float, first_modes: Reals):
        self.key, self.shift, self._first_modes = key, int(stretch) * STRETCH, first_modes

    def numbers(self, stream: IntEnum, paths: Integers, steps: range, slots: int) -> Reals:
        word, pair = OF_A_STRETCH[Stream(stream)] + self.shift, 2 * steps.start
        found = draw(self.key, word, paths, range(pair, pair + 1), slots)
        if stream is Stream.MODES:
            found[0, : len(self._first_modes)] = self._first_modes
        return found
