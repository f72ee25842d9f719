"""Means over pairs of paths, with bounds on them. Arrays are (times, entries, points, pairs)."""

import math
from typing import NamedTuple, Self

import numpy as np

from kst.types import Reals

MANY_ENTRIES, POOLS = 64, 16


def mean_of(values: Reals) -> Reals:
    return np.einsum("...p->...", values)[..., None] / values.shape[-1]


class Estimate(NamedTuple):
    """Of the size of each mean."""

    size: Reals
    error: Reals
    pairs: int
    cells: int  # that are not mere copies

    @classmethod
    def of(cls, gaps: Reals) -> Self:
        pairs, mean = gaps.shape[-1], mean_of(gaps)
        scatter = gaps - mean
        variance = np.einsum("...p,...p->...", scatter, scatter) / (pairs - 1)
        return cls(np.abs(mean[..., 0]), np.sqrt(variance / pairs), pairs, variance.size)

    @classmethod
    def pooled(cls, gaps: Reals, have_one_sign: bool) -> Self:
        """Among many entries, a few pairs show little of any one, but much of their average."""
        if gaps.shape[1] <= MANY_ENTRIES:
            return cls.of(gaps)
        pools = cls.of(_averaged(gaps if have_one_sign else _aligned(gaps)))
        own = np.arange(gaps.shape[1]) * POOLS // gaps.shape[1]
        return pools._replace(size=pools.size[:, own], error=pools.error[:, own])

    @property
    def most(self) -> Reals:
        """A few pairs may lack the large gaps, so theirs must be small one by one."""
        errors = min(1 + 96 / self.pairs, 2 * self.pairs**0.5)
        return np.maximum(self.size + errors * self.error, 2 * self.error)

    @property
    def most_if_normal(self) -> Reals:
        """By Student's law, at about 97.5%."""
        return self.size + (2 + 5 / self.pairs) * self.error

    @property
    def least(self) -> Reals:
        """Beyond what chance gives in any of so many cells, by Wallace's form of Student's law.

        A moment that has overflowed shows nothing.
        """
        normal = 1.5 + math.sqrt(2 * math.log(self.cells))
        student = math.sqrt(self.pairs * math.expm1(normal**2 / (self.pairs - 1)))
        return np.fmax(self.size - student * self.error, 0)


def typical(values: Reals) -> Reals:
    """Of each entry, or among many of each pool."""
    return _averaged(values) if values.shape[1] > MANY_ENTRIES else values


def _averaged(values: Reals) -> Reals:
    firsts = -(-np.arange(POOLS) * values.shape[1] // POOLS)
    counts = np.diff(firsts, append=values.shape[1])
    return np.add.reduceat(values, firsts, axis=1) / counts[:, None, None]


def _aligned(gaps: Reals) -> Reals:
    """With the sign that the other half of the pairs gives each entry, so that none cancel."""
    first, second = np.split(gaps, 2, axis=-1)
    return np.concatenate([first * np.sign(mean_of(second)), second * np.sign(mean_of(first))], -1)
