"""From a correlation matrix to the mixture of independent noises that has it."""

from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from kst.types import Reals

ROUNDING = 1e-10


def checked_correlation(given: ArrayLike) -> Reals:
    try:
        matrix = np.array(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise TypeError(
            f"correlation must be a matrix of real numbers, not {given!r:.200}."
        ) from None
    if matrix.ndim != 2 or len({*matrix.shape}) > 1 or not matrix.size:
        raise ValueError(
            f"correlation must be a square matrix, like [[1, rho], [rho, 1]]; "
            f"got shape {matrix.shape}."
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


def mixing_for(correlation: Reals, noise: str) -> Reals:
    """Complex noises are correlated so in their real parts, and in their imaginary parts."""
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
