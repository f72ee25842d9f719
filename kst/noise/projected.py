"""The noise of a run on a `BrownianPath`: the path's coordinates on each step of the run."""

import itertools
from copy import copy
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kst.engine.target.kernel import register_lanes
from kst.integrals.basis import Basis
from kst.noise import projection
from kst.noise.brownian import BrownianPath, cell_coordinates, is_piecewise_linear
from kst.noise.grid import Grid, nearest, rounding
from kst.noise.normals import draw, draw_halves, filled_up
from kst.noise.source import Source
from kst.noise.streams import Stream, key_of, stream_of_piece
from kst.types import Flags, Integers, Reals

CELLS_AT_ONCE = 256
NUMBERS_AT_ONCE = 2**20


class _Target(NamedTuple):
    """The functions onto which the path is projected: a step's own, or those of its pieces."""

    basis: Basis
    modes: int
    depth: int = 0

    @property
    def functions(self) -> int:
        return self.modes * max(2 ** (self.depth + 1) - 2, 1)


class Projected(Source):
    knows_halves = True

    def __init__(self, path: BrownianPath, grid: Grid, noises: int, basis: Basis):
        if path.noises != noises:
            raise ValueError(f"The equation has {noises} noises, but `brownian` has {path.noises}.")
        self.path, self.noises, self.basis = copy(path), noises, basis
        self.lasting_key = key_of(path.seed, grid.times[0])
        self.key = self.lasting_key ^ grid.steps  # for bridges alone
        self._shares_basis = basis.is_legendre and not is_piecewise_linear(path)
        self.edges = _edges(path.times, grid)
        self.is_even = np.full(grid.steps, has_equal_cells(path))  # each step's cells are equal
        if is_piecewise_linear(path):
            self.pieces = int(np.diff(self.edges).min())

    @property
    def identity(self) -> object:
        return vars(self.path)

    def numbers(self, stream: IntEnum, paths: Integers, steps: range, slots: int) -> Reals:
        if stream is Stream.MODES:
            return self._modes(paths, steps, slots // self.noises)
        return draw(self.key, stream, paths, steps, slots)

    def steps_at_once(self, paths: int) -> float:
        cells_per_step = (self.edges[-1] - self.edges[0]) / len(self.edges)
        return NUMBERS_AT_ONCE / (paths * self.noises * cells_per_step)

    def halves(self, paths: Integers, steps: range, modes: int, depth: int) -> Reals:
        pieces, slots = 2 ** (depth + 1) - 2, modes * self.noises
        cells = np.diff(self.edges[steps.start : steps.stop + 1])
        if cells.max() > 1 or is_piecewise_linear(self.path):
            found = self._project(paths, steps, _Target(self.basis, modes, depth))
        else:
            found = np.empty((len(steps), pieces * slots, len(paths)))
        if is_piecewise_linear(self.path):
            return found
        # Within one cell the path has no edges to offer, so there the halves are a bridge.
        found = found.reshape(len(steps), pieces // 2, 2, slots, len(paths))
        for parent in range(1, 2**depth):
            if (is_narrow := cells < 2 ** parent.bit_length()).any():
                stream = stream_of_piece(Stream.MODES, parent)
                fresh = draw_halves(self.key, stream, paths, steps, slots)
                found[is_narrow, parent - 1] = fresh[is_narrow]
        return found.reshape(len(steps), -1, len(paths))

    def _modes(self, paths: Integers, steps: range, size: int) -> Reals:
        edges = self.edges[steps.start : steps.stop + 1]
        if np.ptp(edges) == len(steps) and self._shares_basis:
            return cell_coordinates(self.path, paths, range(edges[0], edges[-1]), size)
        return self._project(paths, steps, _Target(self.basis, size))

    def _project(self, paths: Integers, steps: range, target: _Target) -> Reals:
        edges = self.edges[steps.start : steps.stop + 1]
        lanes, size = 2 * register_lanes(), target.functions
        # An odd number of blocks keeps the rows out of each other's place in the cache.
        wide = filled_up(paths, lanes * (-(-len(paths) // lanes) | 1))
        rows, width = size + -size % projection.ROWS, self.noises * len(wide)
        out = np.zeros((len(steps), rows, width))
        start = 0
        kinds = zip(np.diff(edges).tolist(), self.is_even[steps].tolist(), strict=True)
        for (cells, is_even), alike in itertools.groupby(kinds):
            stop = start + len(list(alike))
            together = is_even and cells <= CELLS_AT_ONCE
            stride = max(NUMBERS_AT_ONCE // (cells * size * width), 1) if together else 1
            for k in range(start, stop, stride):
                self._add(out[k : min(k + stride, stop)], wide, int(edges[k]), cells, target)
            start = stop
        return out[:, :size].reshape(len(steps), -1, len(wide))[..., : len(paths)]

    def _add(self, out: Reals, paths: Integers, first: int, cells: int, target: _Target) -> None:
        """Project steps of `cells` cells each. Several at once only if they fit one matrix."""
        for offset in range(0, cells, CELLS_AT_ONCE):
            matrix = self._overlaps(first, cells, offset, target)
            span = range(first + offset, first + offset + len(out) * matrix.shape[1])
            source = cell_coordinates(self.path, paths, span, matrix.shape[2])
            projection.accumulate(out, matrix, source)

    def _overlaps(self, first: int, cells: int, offset: int, target: _Target) -> Reals:
        places = np.arange(offset, min(offset + CELLS_AT_ONCE, cells) + 1)
        times = self.path.times[first : first + cells + 1]
        is_even = self.is_even[np.searchsorted(self.edges, first)]
        edges = places / cells if is_even else (times[places] - times[0]) / np.ptp(times)
        most = 1 if is_piecewise_linear(self.path) else 2**30
        return _overlaps(target, edges.tobytes(), most)

    def lost_variance(self, modes: int) -> float:
        if is_piecewise_linear(self.path) or self.basis.is_legendre:
            return 0.0
        step, target = int(np.diff(self.edges).argmin()), _Target(self.basis, modes)
        first, cells = int(self.edges[step]), int(self.edges[step + 1] - self.edges[step])
        parts = (self._overlaps(first, cells, k, target) for k in range(0, cells, CELLS_AT_ONCE))
        variances = sum((part**2).sum(axis=(1, 2)).ravel()[:modes] for part in parts)
        return float(np.abs(1 - variances).max())


@lru_cache(48)
def _overlaps(target: _Target, edges: bytes, most: int) -> Reals:
    cells = np.frombuffer(edges)
    if target.depth:
        return projection.packed(projection.piece_overlaps(target.modes, target.depth, cells, most))
    return projection.packed(projection.overlaps(target.basis.generator, target.modes, cells, most))


def _edges(cells: Reals, grid: Grid) -> Integers:
    """The index in `cells` of each end of a step."""
    cure = "Choose `times` and `dt` so that every step starts and ends on the path's grid."
    if grid.steps >= len(cells):
        raise ValueError(
            f"There are {grid.steps} steps, but `brownian` has {len(cells) - 1} cells. {cure}"
        )
    ends = grid.start_of(np.arange(grid.steps + 1))
    places = nearest(cells, ends)
    off = is_off_the_grid(cells, ends)
    off[1:] |= np.diff(places) == 0
    if off.any():
        time, near = ends[off][0], cells[places[off][0]]
        raise ValueError(
            f"t = {time} is not on the grid of `brownian`: the nearest is {near}. {cure}"
        )
    return places


def is_off_the_grid(cells: Reals, times: Reals) -> Flags:
    distance = np.abs(cells[nearest(cells, times)] - times)
    return distance > rounding(cells) + 1e-9 * np.diff(cells).min()


def has_equal_cells(path: BrownianPath) -> bool:
    even = np.linspace(path.times[0], path.times[-1], len(path.times))
    return bool(np.abs(path.times - even).max() <= rounding(path.times))


def fitted_to(path: BrownianPath, grid: Grid) -> Grid:
    """With the fewest further steps that put each on a path of equal cells, or one to a cell."""
    cells = np.diff(_edges(path.times, grid.with_counts(np.ones(len(grid.edges) - 1))))
    counts = np.minimum(grid.counts[:-1], cells)
    while (is_uneven := cells % counts != 0).any():
        counts += is_uneven
    return grid.with_counts(counts)
