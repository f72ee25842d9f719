"""Sums over paths, kept apart in batches, from which any mean and its standard error follow."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Self, TypeVar

import numpy as np

from kst.types import Array, Flags, Reals

CLEAR = 3  # standard errors, past which a slope is no accident
FEW_HITS = 10
LAST_BITS = 1e-15  # of a value, by which weights that add up to 1 may change it
TYPICAL = 256  # paths of a block, which show the usual deviation


class Estimate(NamedTuple):
    value: Array
    error: Reals  # the standard error


class Scattered(NamedTuple):
    """A mean, and independent shares in its error along a further axis, such as the batches'."""

    value: Array
    shares: Array

    @property
    def error(self) -> Reals:
        return np.hypot.reduce(np.abs(self.shares), axis=-1)

    def plus(self, independent: "Scattered") -> "Scattered":
        shares = np.concatenate([self.shares, independent.shares], axis=-1)
        return Scattered(self.value + independent.value, shares)


@dataclass
class Sums:
    """Path k is in batch k modulo the batches. A cell is one time, entry and point of a sweep."""

    paths: int
    sums: Array  # (runs, *cells, batches)

    @classmethod
    def side_by_side(cls, parts: Sequence[Self]) -> Self:
        """Of the same paths at different points."""
        return cls(parts[0].paths, np.concatenate([part.sums for part in parts], axis=-2))

    def __add__(self, later: Self) -> Self:
        return type(self)(self.paths + later.paths, self.sums + later.sums)

    def scatter(self, weights: Sequence[float]) -> Scattered:
        """Of a weighted sum of the runs. The batches are independent, with Sobol points too."""
        sums = sum(weight * run for weight, run in zip(weights, self.sums, strict=True) if weight)
        batches = min(self.sums.shape[-1], self.paths)
        sums = np.asarray(sums)[..., :batches]
        counts = (self.paths + batches - 1 - np.arange(batches)) // batches
        mean = sums.sum(axis=-1) / self.paths
        correction = batches / (batches - 1) if batches > 1 else math.nan
        deviations = sums - mean[..., None] * counts
        return Scattered(mean, deviations * (math.sqrt(correction) / self.paths))

    def estimate(self, weights: Sequence[float]) -> Estimate:
        found = self.scatter(weights)
        return Estimate(found.value, found.error)


S = TypeVar("S", bound=Sums)


@dataclass
class Tally(Sums):
    """With what shows whether the sums can be trusted."""

    # These four are of the last run, for each cell.
    low: Reals
    high: Reals
    hits: Reals  # values other than the one that most paths have, if there is one
    deviations: Reals  # the paths times their usual distance from the mean, given several runs
    invalid: Reals  # values that are not finite, over all runs
    failed: int = 0  # paths, in the run that lost most
    failed_by: float = math.inf  # the first time at which one did

    @classmethod
    def of(cls, values: Sequence[Array], outcomes: Array, batches: int) -> Self:
        """From each run's values, with shape (*cells, paths).

        The last run's `outcomes` have a further axis before that of the points.
        """
        last, paths = values[-1], values[-1].shape[-1]
        sums, invalid = np.array([_by_batch(x, batches) for x in values]), np.zeros(last.shape[:-1])
        if not np.isfinite(sums).all():
            invalid += np.max([np.count_nonzero(~np.isfinite(x), axis=-1) for x in values], axis=0)
        sizes = outcomes.real + outcomes.imag if np.iscomplexobj(outcomes) else outcomes
        low, high = sizes.min(axis=(-3, -1)), sizes.max(axis=(-3, -1))
        deviations = np.zeros(low.shape)
        if len(values) > 1:
            few = last[..., :TYPICAL]
            deviations = paths * np.abs(few - few.mean(axis=-1, keepdims=True)).mean(axis=-1)
        usual = np.sort(last[..., :FEW_HITS])[..., min(paths, FEW_HITS) // 2, None]
        hits = 1.0 * (last != usual).sum(axis=-1, dtype=np.int32)  # quicker than `count_nonzero`
        return cls(paths, sums, low, high, hits, deviations, invalid)

    @classmethod
    def side_by_side(cls, parts: Sequence[Self]) -> Self:
        sums = np.concatenate([part.sums for part in parts], axis=-2)
        low, high, hits, deviations, invalid = (
            np.concatenate([vars(part)[name] for part in parts], axis=-1)
            for name in ("low", "high", "hits", "deviations", "invalid")
        )
        failures = sum(x.failed for x in parts), min(x.failed_by for x in parts)
        return cls(parts[0].paths, sums, low, high, hits, deviations, invalid, *failures)

    def __add__(self, later: Self) -> Self:
        return type(self)(
            self.paths + later.paths,
            self.sums + later.sums,
            np.minimum(self.low, later.low),
            np.maximum(self.high, later.high),
            self.hits + later.hits,
            self.deviations + later.deviations,
            self.invalid + later.invalid,
            self.failed + later.failed,
            min(self.failed_by, later.failed_by),
        )

    @property
    def is_constant(self) -> Flags:
        return (self.low == self.high) | (self.high - self.low <= LAST_BITS * np.abs(self.high))

    def one_more_hit(self, may_jump: bool) -> Reals:
        """By how much one more unusual path would move the mean, as far as the batches may miss it.

        They can agree by chance if hits are few, or if the values are steps. With no hit at all,
        its size is taken to be the value's own, or else 1.
        """
        unseen = np.where(self.high == 0, 1.0, np.abs(self.high))
        size = np.where(self.is_constant, unseen, self.high - self.low)
        weight = 1.0 if may_jump else FEW_HITS / np.maximum(self.hits, FEW_HITS)
        return np.where(self.is_constant, 1.0, weight) * size / self.paths


def _by_batch(values: Array, batches: int) -> Array:
    cells, paths = values.shape[:-1], values.shape[-1]
    if paths % batches:
        values = np.concatenate([values, np.zeros((*cells, -paths % batches))], axis=-1)
    return np.einsum("...pb->...b", values.reshape(*cells, -1, batches))  # quicker than `sum`


def pairwise(tallies: Iterable[S]) -> S:
    """Add them up along a binary tree, which is stable.

    Any aligned group of 2**k may be added up beforehand, on another worker, with the same bits.
    """
    subtotals: list[S] = []
    for count, tally in enumerate(tallies, start=1):
        while count % 2 == 0:
            tally, count = subtotals.pop() + tally, count // 2
        subtotals.append(tally)
    return reduce(lambda later, earlier: earlier + later, reversed(subtotals))
