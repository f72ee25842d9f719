"""The Legendre modes of the two halves of a step, given those of the whole."""

from functools import lru_cache
from typing import TypeVar

import numpy as np
from numpy.polynomial.legendre import leggauss

from kst.integrals.double import cleaned
from kst.integrals.generator import check_fits
from kst.integrals.modes import Modes
from kst.integrals.quadrature import legendre_basis
from kst.types import Reals

Half = TypeVar("Half", Reals, Modes)  # along the last axis


@lru_cache(16)
def _joining(size: int) -> tuple[Reals, Reals]:
    """The whole's modes are ``early @ first_half + late @ second_half``."""
    check_fits(4 * size**2)
    x, weights = leggauss(size)
    s = (x + 1) / 2
    own = legendre_basis(size - 1, s) * weights / np.sqrt(8)
    early, late = (legendre_basis(size - 1, (s + k) / 2) @ own.T for k in range(2))
    return cleaned(np.tril(early)), cleaned(np.tril(late))


def split(whole: Half, first: Half, second: Half, size: int) -> tuple[Half, Half]:
    """Correct two halves as little as possible, so that they join up to `whole`.

    If they were independent normal numbers, the result is a Brownian bridge. If they were the true
    halves, it is they.
    """
    early, late = _joining(size)
    missing = whole - first @ early.T - second @ late.T
    return first + missing @ early, second + missing @ late
