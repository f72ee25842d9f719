"""From a correlation to the mixture of independent noises that has it.

That is a lower triangular matrix. On a large periodic grid it is a convolution, whose kernel
travels as a matrix of one row.
"""

import math
from contextlib import suppress
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from kst import budgets
from kst.engine.ir.operations import Shape
from kst.engine.stacked import Stacked
from kst.types import Array, Reals

ROUNDING = 1e-10
NEGLIGIBLE = 1e-6  # of the variance, in Fourier modes that come out negative


class Circulant:
    """The symmetric matrix that convolves a periodic `grid` of noises with a flat `kernel`."""

    def __init__(self, kernel: Array, grid: Shape, m: int):
        self.kernel, self.grid, self._m = kernel, grid, m

    def __len__(self) -> int:
        return self._m

    def __matmul__(self, noises: Array) -> Array:
        if isinstance(noises, Stacked):
            return cast(Array, Stacked(self @ noises.data))
        if noises.dtype.kind == "c":
            return self @ noises.real + 1j * (self @ noises.imag)
        axes = tuple(range(len(self.grid)))
        gains = np.fft.rfftn(self.kernel.reshape(self.grid)).real
        modes = np.fft.rfftn(noises.reshape(*self.grid, -1), axes=axes)
        return np.fft.irfftn(gains[..., None] * modes, self.grid, axes).reshape(noises.shape)

    def diagonal(self) -> Array:
        return self.kernel[0] * np.ones(self._m)


Mixing = Array | Circulant


def as_matrix(mixing: Mixing) -> Array:
    return mixing @ np.eye(len(mixing)) if isinstance(mixing, Circulant) else mixing


def row_times(rows: Array, mixing: Mixing | None) -> Array:
    """``rows @ mixing``."""
    if mixing is None:
        return rows
    return (mixing @ rows.T).T if isinstance(mixing, Circulant) else rows @ mixing


def checked_correlation(given: ArrayLike, noise: str, shape: Shape | None) -> Reals:
    """`shape` is that of the state, unless it is flat."""
    try:
        matrix = np.array(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise TypeError(
            f"correlation must be a matrix of real numbers, not {given!r:.200}."
        ) from None
    if _is_periodic(matrix, noise, shape):
        _check_periodic(matrix)
        return matrix
    if matrix.ndim != 2 or len({*matrix.shape}) > 1 or not matrix.size:
        raise ValueError(
            f"correlation must be a square matrix, like [[1, rho], [rho, 1]], or for diagonal "
            f"noise on a periodic grid have the state's shape; got shape {matrix.shape}."
        )
    if not np.abs(matrix - matrix.T).max() <= ROUNDING:
        raise ValueError("correlation must be finite and symmetric.")
    if np.abs(matrix.diagonal() - 1).max() > ROUNDING:
        raise ValueError(
            "correlation must have ones on its diagonal. For a covariance, divide by the standard "
            "deviations, and put those in `diffusion`."
        )
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -ROUNDING * len(matrix):
        raise ValueError(
            f"No noises have this correlation: it has the negative eigenvalue {lowest:.2g}. "
            "Use the nearest matrix that is positive semidefinite."
        )
    return matrix


def _is_periodic(correlation: Reals, noise: str, shape: Shape | None) -> bool:
    has_its_shape = correlation.shape == (shape or (correlation.size,))
    return noise != "general" and has_its_shape and correlation.size > 0


def _check_periodic(correlation: Reals) -> None:
    mirrored = correlation[np.ix_(*(-np.arange(size) for size in correlation.shape))]
    if not np.abs(correlation - mirrored).max() <= ROUNDING:
        raise ValueError(
            "A periodic correlation must be finite, and the same in opposite directions from the "
            "first point. Measure distances round the grid, as in np.minimum(x, length - x)."
        )
    if abs(correlation.flat[0] - 1) > ROUNDING:
        raise ValueError(
            "A periodic correlation must start with 1, that of the first point with itself. For a "
            "covariance, divide by the variance, and put its root in `diffusion`."
        )
    if (lacking := -np.fft.fftn(correlation).real.clip(max=0).mean()) > NEGLIGIBLE:
        raise ValueError(
            f"No noises have this correlation: {lacking:.2g} of its spectrum is negative. If it "
            "has not faded at half the grid's length, add up its periodic images."
        )


def mixing_for(correlation: Reals, noise: str, shape: Shape | None) -> Reals:
    """Complex noises are correlated so in their real parts, and in their imaginary parts."""
    if _is_periodic(correlation, noise, shape):
        gains = np.sqrt(np.fft.fftn(correlation).real.clip(0))
        kernel = np.fft.ifftn(gains).real.reshape(1, -1).copy()
        if (size := math.prod(gains.shape)) > budgets.UNROLLED_STATES:
            return kernel
        root = as_matrix(Circulant(kernel, gains.shape, size))
        correlation = (root @ root).astype(float)
    lower = _cholesky(correlation)
    return np.kron(lower, np.eye(2)).astype(float) if noise == "complex" else lower


def _cholesky(correlation: Reals) -> Reals:
    """The lower triangular L with ``L @ L.T == correlation``: Cholesky's, unless it is singular."""
    with suppress(np.linalg.LinAlgError):
        return np.ascontiguousarray(np.linalg.cholesky(correlation))
    values, vectors = np.linalg.eigh(correlation)
    values[values < 1e-14 * len(values)] = 0
    lower = np.linalg.qr((vectors * np.sqrt(values)).T).R.T
    return np.ascontiguousarray(lower * np.where(lower.diagonal() < 0, -1, 1))
