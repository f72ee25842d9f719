"""The random numbers of the rules, for a block of paths."""

from typing import cast

import numpy as np

from kst.engine.stacked import Stacked, current_cases, plain
from kst.noise.normals import Law
from kst.runtime.batched.noise import BatchedPieces
from kst.runtime.plain.random_streams import PlainStreams, StretchSource
from kst.step.noise import Noise
from kst.types import Array


class BatchedStreams(PlainStreams):
    def draw(
        self, word: float, counter: float, count: int, law: Law, is_lasting: bool = False
    ) -> Array:
        counters, active = np.broadcast_to(plain(counter), len(self.paths)), current_cases().active
        found = np.zeros((count, len(self.paths)))
        for each in np.unique(counters[active]):
            chosen = active & (counters == each)
            found[:, chosen] = self.columns(self.paths[chosen], word, each, count, law, is_lasting)
        return cast(Array, Stacked(found))

    def noise_of(self, stretch: float, dW: Array, dt: float) -> Noise:
        source = StretchSource(self.source.key, stretch, plain(dW / dt**0.5))
        return BatchedPieces(self.expansions, source, self.paths, int(self.step)).noise(1, dt)
