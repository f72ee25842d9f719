"""Seeded runs with different steps, coupled to one Brownian path, so that errors can be measured.

A seeded run puts a normal number in the place of the dropped part of each Lévy area. Here that
number is made from the dropped part itself. It has the same law, and yet is close to the truth.
"""

import itertools
from copy import copy
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np

from kst.integrals.basis import Basis
from kst.noise.brownian import BrownianPath, cell_coordinates
from kst.noise.grid import Grid
from kst.noise.normals import draw
from kst.noise.projected import Projected
from kst.noise.streams import Stream
from kst.types import Integers, Reals

MOST_NOISES = 5
NUMBERS_AT_ONCE, NUMBERS_KEPT = 2**17, 2**23


def links(size: int) -> Reals:
    """Entry k joins the modes k - 1 and k in the area."""
    return np.append(0.0, 0.5 / np.sqrt(4.0 * np.arange(1, size) ** 2 - 1))


def dropped_variance(q: int) -> float:
    return 1 / (4 * (2 * q + 1))


def area_of(modes: Reals) -> Reals:
    """On unit steps. From (steps, modes, noises, paths) to (steps, noises, noises, paths)."""
    return _bracket(modes[:, :-1] * links(modes.shape[1])[1:, None, None], modes[:, 1:])


def _bracket(a: Reals, b: Reals) -> Reals:
    """For each pair of noises i and j, the sum over the modes of ``a_i b_j - a_j b_i``."""
    steps, _, m, paths = a.shape
    result = np.zeros((steps, m, m, paths))
    for i, j in itertools.permutations(range(m), 2):
        result[:, i, j] = np.einsum("skp,skp->sp", a[:, :, i], b[:, :, j])
    return result - result.swapaxes(1, 2)


def normal_tail(modes: Reals, q: int, rest: Reals) -> Reals:
    """Standard normal numbers, independent of the modes up to q, that follow the area past those.

    That area is linear in every second mode. Given the others it is normal, so it is divided by
    its deviation then, which is simplest along the axes of their covariance. The `rest`, from past
    the last mode, is a sum of very many small terms, and is taken to be normal already.
    """
    size = modes.shape[1]
    link = links(size)[:, None, None]
    free, factors = modes[:, q + 1 :: 2], link[q + 1 :: 2] * modes[:, q:-1:2]
    following = link[q + 2 :: 2] * modes[:, q + 2 :: 2]
    factors[:, : following.shape[1]] -= following
    area, of_the_rest = _bracket(factors, free) + rest, dropped_variance(size - 1)
    if modes.shape[2] == 2:
        variance = np.einsum("skip,skip->sp", factors, factors) + of_the_rest
        return area / np.sqrt(variance)[:, None, None]
    variances, axes = np.linalg.eigh(np.einsum("skip,skjp->spij", factors, factors))
    turned = axes.swapaxes(2, 3) @ np.moveaxis(area, -1, 1) @ axes
    turned /= np.sqrt(variances[..., :, None] + variances[..., None, :] + of_the_rest)
    return np.moveaxis(axes @ turned @ axes.swapaxes(2, 3), 1, -1)


class TruePaths:
    """Paths with `size` modes in each cell, and a normal number for the rest of its area."""

    def __init__(self, path: BrownianPath, size: int):
        self.path, self.size, self.numbers = path, size, np.arange(path.paths)

    @cached_property
    def sums(self) -> tuple[Reals, Reals]:
        """W and its area since the start, at each edge of a cell."""
        m, paths = self.path.noises, self.path.paths
        widths = np.diff(self.path.times)[:, None, None]
        stride, (j, i) = max(NUMBERS_AT_ONCE // (self.size * m * paths), 1), np.tril_indices(m, -1)
        increments, areas = [], []
        for first in range(0, len(widths), stride):
            cells = range(first, min(first + stride, len(widths)))
            numbers = cell_coordinates(self.path, self.numbers, cells, self.size)
            modes = numbers.reshape(len(cells), self.size, m, paths)
            normals = draw(self.path.seed % 2**63, Stream.AREA_TAILS, self.numbers, cells, len(i))
            rest = np.zeros((len(cells), m, m, paths))
            rest[:, i, j] = dropped_variance(self.size - 1) ** 0.5 * normals
            areas.append(area_of(modes) + rest - rest.swapaxes(1, 2))
            increments.append(modes[:, 0].copy())
        dW = np.concatenate(increments) * np.sqrt(widths)
        W = _from_zero(dW)
        return W, _from_zero(np.concatenate(areas) * widths[..., None] + _wedge(W[:-1], dW))

    def areas(self, edges: Integers, paths: Integers) -> Reals:
        """Between these edges, on unit steps. Chen's rule takes out the part of the chords."""
        W, total = (np.take(x[edges], paths, axis=-1) for x in self.sums)
        lengths = np.diff(self.path.times[edges])[:, None, None, None]
        return (np.diff(total, axis=0) - _wedge(W[:-1], W[1:])) / lengths


def _from_zero(changes: Reals) -> Reals:
    return np.concatenate([np.zeros_like(changes[:1]), changes.cumsum(axis=0)])


def _wedge(a: Reals, b: Reals) -> Reals:
    return (a[:, :, None] * b[:, None] - b[:, :, None] * a[:, None]) / 2


class Coupled(Projected):
    """The noise of one grid of steps. It has a tail only `with_tail`."""

    def __init__(self, truth: TruePaths, grid: Grid, basis: Basis):
        super().__init__(truth.path, grid, truth.path.noises, basis)
        widths, firsts = np.diff(truth.path.times), self.edges[:-1]
        spread = np.maximum.reduceat(widths, firsts) - np.minimum.reduceat(widths, firsts)
        self.truth, self.is_even = truth, spread <= grid.margin
        self._cut, self._is_exact = 0, False
        self._kept = [np.empty((0, 0))]  # the first modes of all steps, shared among its copies

    def with_tail(self, q: int, is_exact: bool = False) -> Self:
        """For a run that cuts I(00) at q. An exact tail is the dropped area itself."""
        source = copy(self)
        source.has_area_tail, source._cut, source._is_exact = True, q, is_exact
        return source

    def numbers(self, stream: IntEnum, paths: Integers, steps: range, slots: int) -> Reals:
        if stream is Stream.AREA_TAILS:
            j, i = np.tril_indices(self.noises, -1)
            return self._tails(paths, steps)[:, i[:slots], j[:slots]]
        if stream is Stream.MODES and self.basis.is_legendre:
            modes = self._first_modes(paths, steps, slots // self.noises)
            return modes.reshape(len(steps), slots, -1)
        return super().numbers(stream, paths, steps, slots)

    def _first_modes(self, paths: Integers, steps: range, size: int) -> Reals:
        """With shape (steps, modes, noises, paths)."""
        every, shape = range(len(self.edges) - 1), (len(steps), size, self.noises, len(paths))
        kept = max(size, self.truth.size) if self.has_area_tail and not self._is_exact else size
        if len(every) * kept * self.noises * self.path.paths > NUMBERS_KEPT:
            return self._modes(paths, steps, size).reshape(shape)
        if self._kept[0].shape[1] < size * self.noises:
            self._kept[0] = self._modes(self.truth.numbers, every, kept)
        wanted = self._kept[0][steps.start : steps.stop, : size * self.noises]
        return np.take(wanted, paths, axis=-1).reshape(shape)

    def _tails(self, paths: Integers, steps: range) -> Reals:
        q, areas = self._cut, self.truth.areas(self.edges[steps.start : steps.stop + 1], paths)
        if self._is_exact or q > self.truth.size - 3:  # so late a tail is normal already
            dropped = areas - area_of(self._first_modes(paths, steps, q + 1))
            return dropped / dropped_variance(q) ** 0.5
        modes = self._first_modes(paths, steps, self.truth.size)
        return normal_tail(modes, q, rest=areas - area_of(modes))
