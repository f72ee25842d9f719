"""Noise for longer or shorter steps on the same Brownian path."""

from enum import IntEnum
from functools import lru_cache

import numpy as np

from kst.integrals.basis import Basis
from kst.integrals.quadrature import Quadrature, legendre_basis
from kst.noise.normals import draw
from kst.noise.source import Source
from kst.noise.streams import Stream
from kst.types import Integers, Reals

SHARED_MODES = 3  # Later ones move a path too little to be worth their sums.
NUMBERS_AT_ONCE = 2**19


class Merged(Source):
    """Each step has the noise of `stride` equal steps of the source with a stride of 1."""

    has_area_tail = is_held = True

    def __init__(self, key: int, stride: int, noises: int, basis: Basis):
        self.key = self.lasting_key = key
        self.stride, self.noises = stride, noises
        self.shared_modes = SHARED_MODES if basis.is_legendre else 1

    @property
    def identity(self) -> object:
        return vars(self)

    def steps_at_once(self, paths: int) -> float:
        return NUMBERS_AT_ONCE / (self.stride * self.noises * paths)

    def numbers(self, stream: IntEnum, paths: Integers, steps: range, slots: int) -> Reals:
        if stream is not Stream.MODES or self.stride == 1:
            return draw(self.key, stream, paths, steps, slots)
        modes = min(-(-slots // self.noises), self.shared_modes)
        pieces = range(steps.start * self.stride, steps.stop * self.stride)
        short = draw(self.key, stream, paths, pieces, modes * self.noises)
        short = short.reshape(len(steps), self.stride * modes, -1)
        shared = (_overlaps(self.stride, modes) @ short).reshape(len(steps), -1, len(paths))
        if slots <= shared.shape[1]:
            return shared[:, :slots]
        own = draw(self.key, Stream.HIGHER_MODES, paths, steps, slots - shared.shape[1])
        return np.concatenate([shared, own], axis=1)


class Divided(Source):
    """Each step of the `whole` is cut into `stride` equal ones, by Brownian bridges."""

    def __init__(self, whole: Source, stride: int, noises: int, basis: Basis):
        self.whole, self.stride, self.noises = whole, stride, noises
        self.shared_modes = SHARED_MODES if basis.is_legendre else 1
        self.key, self.lasting_key = whole.key ^ stride, whole.lasting_key
        self.has_area_tail, self.presets = whole.has_area_tail, whole.presets
        self.preset_table, self.first_preset = whole.preset_table, whole.first_preset

    def numbers(self, stream: IntEnum, paths: Integers, steps: range, slots: int) -> Reals:
        if stream is not Stream.MODES:
            return draw(self.key, stream, paths, steps, slots)
        modes = min(-(-slots // self.noises), self.shared_modes)
        long = range(steps.start // self.stride, -(-steps.stop // self.stride))
        pieces, shared = (
            range(long.start * self.stride, long.stop * self.stride),
            modes * self.noises,
        )
        free = draw(self.key, stream, paths, pieces, max(slots, shared)).copy()
        given = self.whole.numbers(stream, paths, long, shared).reshape(len(long), modes, -1)
        overlaps = _overlaps(self.stride, modes)
        miss = given - overlaps @ free[:, :shared].reshape(len(long), self.stride * modes, -1)
        free[:, :shared] += (overlaps.T @ miss).reshape(len(pieces), shared, -1)
        return free[steps.start - pieces.start : steps.stop - pieces.start, :slots]


@lru_cache(32)
def _overlaps(stride: int, modes: int) -> Reals:
    """Of Legendre's polynomials on a step, with those on each of its pieces in turn."""
    rule = Quadrature(modes)
    tests = (legendre_basis(modes - 1, rule.nodes) * rule.weights).T
    on_pieces = [legendre_basis(modes - 1, (k + rule.nodes) / stride) for k in range(stride)]
    return np.hstack([values @ tests for values in on_pieces]) / stride**0.5
