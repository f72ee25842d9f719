"""The random numbers of the rules, for one path."""

from enum import IntEnum

import numpy as np

from kst.noise.normals import Law, draw_at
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
        self, word: float, counter: float, count: int, law: Law, is_lasting: bool = False
    ) -> Array:
        return self.columns(self.paths, word, counter, count, law, is_lasting)[:, 0]

    def columns(
        self, paths: Integers, word: float, counter: float, count: int, law: Law, is_lasting: bool
    ) -> Reals:
        """With a column for each path."""
        source = self.source
        key = source.lasting_key if is_lasting else source.key
        found = draw_at(key, int(word), paths, int(counter), count, law)
        for table, (preset, slots) in zip(source.preset_table, source.presets, strict=True):
            if preset == word and counter < PRESET_FIRINGS:
                of_this_firing = table[int(counter), : min(slots, count)]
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
        word = OF_A_STRETCH[Stream(stream)] + self.shift
        found = draw_at(self.key, word, paths, steps.start, slots)[None]
        if stream is Stream.MODES:
            found[0, : len(self._first_modes)] = self._first_modes
        return found
