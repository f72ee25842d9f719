"""Wiener paths that every scheme, step size and generator can share."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from kst.errors import whole_number
from kst.noise.grid import checked_times
from kst.noise.normals import draw
from kst.noise.streams import MAX_COUNT, Stream, checked_seed, key_of
from kst.types import Integers, Reals, Seed


class BrownianPath:
    """Wiener paths on a fine grid, with a Legendre series in each cell, made on demand.

    Pass one to `solve` as ``brownian=``. Any scheme, `q` and grid of steps drawn from `times` sees
    the same paths. Nothing but `times` is stored.

    Parameters
    ----------
    times : array, shape (K + 1,)
        The edges of the cells.
    noises : int
        The number of independent Wiener processes.
    paths : int
    seed : int or numpy.random.Generator, optional
        Drawn if not given, and kept as the attribute `seed`.
    """

    def __init__(self, times: ArrayLike, noises: int, *, paths: int = 1, seed: Seed = None):
        self.times = checked_times(times)
        self.times.flags.writeable = False
        self.noises = whole_number("noises", noises, least=1)
        self.paths = whole_number("paths", paths, 1, MAX_COUNT)
        self.seed = checked_seed(seed)
        self._increments: Reals | None = None

    @classmethod
    def from_increments(cls, times: ArrayLike, dW: ArrayLike) -> Self:
        """Return the piecewise-linear paths with these increments.

        Parameters
        ----------
        times : array, shape (K + 1,)
        dW : array, shape (paths, K, m)
            A high order needs many pieces in each step; `solve` warns if there are too few.
        """
        pieces, given = len(checked_times(times)) - 1, np.asarray(dW)
        if given.ndim != 3 or given.shape[1] != pieces:
            raise ValueError(f"dW must have shape (paths, {pieces}, noises); got {given.shape}.")
        if given.dtype.kind not in "iuf" or not np.isfinite(given).all():
            raise ValueError("dW must be real and finite.")
        path = cls(times, given.shape[2], paths=given.shape[0], seed=0)
        path._increments = np.array(given, dtype=float)
        return path

    def __repr__(self) -> str:
        source = f"seed {self.seed}" if self._increments is None else "given increments"
        span = f"{len(self.times) - 1} cells on [{self.times[0]}, {self.times[-1]}]"
        return f"<BrownianPath: {self.paths} paths, {self.noises} noises, {span}, {source}>"


def is_piecewise_linear(path: BrownianPath) -> bool:
    return path._increments is not None


def cell_coordinates(path: BrownianPath, paths: Integers, cells: range, degrees: int) -> Reals:
    """Standard normal coordinates, with shape (cells, degrees * noises, paths)."""
    if path._increments is None:
        key = key_of(path.seed, path.times[0])
        return draw(key, Stream.CELLS, paths, cells, degrees * path.noises)
    widths = np.diff(path.times[cells.start : cells.stop + 1])[:, None, None]
    return path._increments[paths, cells.start : cells.stop].transpose(1, 2, 0) / np.sqrt(widths)
