"""How far two runs on the same noise differ in law.

Each statistic is a mean over the pairs of paths, and so has a standard error. That is far less than
either run's own, as long as the paths of a pair stay close. Gaps are in units of what is allowed:
1% of a value's range for its mean, and 2% for its deviation and its deciles.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from kst.choosing.pilot.estimates import MANY_ENTRIES, Estimate, mean_of, typical
from kst.choosing.pilot.readings import Kind, Readings
from kst.types import Flags, Integers, Reals

MEAN, DEVIATION, DECILE = 0.01, 0.02, 0.02
LEAST_RANGE, LEAST_RANGE_OF_A_COUNT, LEAST_DEVIATION = 0.01, 0.02, 0.05
ROUNDED_ZERO, UNLIKE = 1e-12, 0.3  # of the states' size, and of its own between the two runs
VANISHING = 0.55  # of a value's size with the longer steps: what an error of order 1/2 falls to
HEAVY = 30  # a kurtosis, past which a few paths carry the moments
EXPLODED = 4  # times the deviation of the finer run
OUTGROWN = 1e3  # times the size of the coarser run
BANDS, BAND = (0.1, 0.3, 0.5, 0.7, 0.9), 0.16  # of the paths, over which a decile is averaged
PAIRS_FOR_DECILES = 64  # With fewer, the bound on the mean is one on the whole path.
PAIRS_FOR_NARROW_BANDS = 4096  # in which a lumpy law cannot hide
# If so many paths lie within this share of a deviation, that is an edge.
OUTERMOST, PILED = 16, 0.1
PAIRS_FOR_A_PAYOFF, UNSHOWN = 2048, 0.25  # and the weight of the other values from then on
MANY_TIMES = 8
PARTED = 0.15  # of the range: the root-mean-square distance in pairs that have lost each other
TINY = 1e-100


class Gap(NamedTuple):
    """With a value for each time and point, in the worst entry."""

    least: Reals
    most: Reals
    noise: Reals  # the standard error
    has_parted: Flags
    overall: float  # the most on average over the times, if those are many
    name: str  # of the entry that is surely worst
    of_events: Estimate  # in the means of counts, chances, their times, and a payoff


class Comparison:
    """At the times that are judged. The others show only how large a value gets."""

    def __init__(self, coarse: Readings, fine: Readings, is_judged: Flags, may_vanish: bool):
        until = np.flatnonzero(is_judged)[-1] + 1
        is_judged = is_judged[:until]
        a, b = _where_both_are_finite(coarse.values[:until], fine.values[:until])
        size = _sizes(a, b, fine.kinds, may_vanish)
        self.a, self.b, self.start = a[is_judged] / size, b[is_judged] / size, b[:1] / size
        self.names, self.is_counted = fine.names, fine.kinds == Kind.COUNTED
        self.is_state, self.is_payoff = fine.kinds == Kind.STATE, fine.kinds == Kind.PAYOFF
        self.is_time = fine.kinds == Kind.TIME
        self.has_spread = ~(self.is_counted | self.is_payoff)
        self.pairs, self.origin = b.shape[-1], mean_of(self.start)

        mean_a, mean = mean_of(self.a), mean_of(self.b)
        self.off = self.b - mean
        squares_a, squares_b = (self.a - mean_a) ** 2, self.off**2
        variance = mean_of(squares_b)
        self.deviation_a, self.deviation = np.sqrt(mean_of(squares_a)), np.sqrt(variance)
        is_light = mean_of(squares_b**2) <= min(HEAVY, 0.75 * self.pairs) * variance**2
        self.is_heavy = ~(is_light | self.is_counted)
        self.least_range = np.where(self.is_counted, LEAST_RANGE_OF_A_COUNT / size, LEAST_RANGE)
        self.range = np.maximum(self.deviation + np.abs(mean - self.origin), self.least_range)
        self.spread = np.maximum(self.deviation, LEAST_DEVIATION * self.range)

        # What each pair adds to the two gaps. Units from one run alone would bias a small sample.
        range_a = np.maximum(self.deviation_a + np.abs(mean_a - self.origin), self.least_range)
        spread_a = np.maximum(self.deviation_a, LEAST_DEVIATION * range_a)
        self.in_mean = (self.a - self.b) / (MEAN * np.minimum(self.range, range_a))
        spread = np.minimum(self.spread, spread_a)
        unit = DEVIATION * spread * (self.deviation_a + self.deviation + TINY)
        self.in_deviation = (squares_a - squares_b) * (self.has_spread / unit)

    def gap(self, strictness: float, repeats: float, may_have_many_pairs: bool) -> Gap:
        """The paths are a window, which comes so many `repeats` over in the whole run.

        Beside a payoff the other values are not shown. They stand in for it until pairs are many.
        """
        is_heavy = self.is_heavy[..., 0]
        moments = Estimate.pooled(self.in_mean, False), Estimate.pooled(self.in_deviation, True)
        least = [*(x.least for x in moments), self._explosion()]
        most = [np.where(is_heavy, 0, x.most) for x in moments]
        noise = np.where(is_heavy, 0, np.maximum(*(x.error for x in moments)))
        if len(self.names) > MANY_ENTRIES:
            least += [Estimate.of(x).least for x in (self.in_mean, self.in_deviation)]
        elif self.pairs >= PAIRS_FOR_DECILES or is_heavy.any():
            deciles = self._deciles(BAND)
            least += [x.least for x in deciles]
            most += [np.where(is_heavy, x.most, 0) for x in deciles]
            if self.pairs >= PAIRS_FOR_NARROW_BANDS:
                least += [x.least for x in self._deciles(BAND / 4)]
            least += [self._overshoot()] if self.pairs >= PAIRS_FOR_DECILES else []
        overall = np.inf
        if repeats > 1:
            least += self._added_up(repeats)
        elif len(self.b) >= MANY_TIMES:
            averages = self._over_the_times()
            least += [np.broadcast_to(x.least, is_heavy.shape) for x in averages]
            overall = (
                strictness * _inf_for_nan(np.array([x.most_if_normal for x in averages])).max()
            )

        # A window is only a part of the range of a time.
        weight = strictness * np.where(self.is_time, 1 / repeats, 1.0)[..., 0]
        surely, perhaps = (weight * _inf_for_nan(np.max(x, axis=0)) for x in (least, most))
        noise = weight * _inf_for_nan(noise)
        if may_have_many_pairs and self.is_payoff.any():
            weight = np.where(self.is_payoff, 1, UNSHOWN)[..., 0]
            surely = surely * weight
            if self.pairs >= PAIRS_FOR_A_PAYOFF:
                perhaps, noise = perhaps * weight, noise * weight
        distance = MEAN * np.sqrt(mean_of(self.in_mean**2)) * ~self.is_heavy
        return Gap(
            least=surely.max(axis=1),
            most=np.maximum(surely, perhaps).max(axis=1),
            noise=noise.max(axis=1),
            has_parted=np.any(typical(distance)[..., 0] > PARTED, axis=1),
            overall=overall,
            name=self.names[int(surely.max(axis=(0, 2)).argmax())],
            of_events=self._of_events(moments[0], strictness),
        )

    def _of_events(self, means: Estimate, strictness: float) -> Estimate:
        weight = strictness * (self.is_counted | self.is_time | self.is_payoff)[..., 0]
        return means._replace(size=weight * means.size, error=weight * means.error)

    def _over_the_times(self) -> list[Estimate]:
        """A gap that lasts shows in its average, where each time alone is too noisy."""
        return [
            Estimate.pooled(gaps.mean(axis=0, keepdims=True), have_one_sign)
            for gaps, have_one_sign in ((self.in_mean, False), (self.in_deviation, True))
        ]

    def _explosion(self) -> Reals:
        """One path alone can show it, which no standard error would allow.

        If both runs are unstable, the one with more steps gets much the further.
        """
        ratio = self.deviation_a / self.spread
        by_chance = EXPLODED ** max(PAIRS_FOR_DECILES / 2 / self.pairs, 1)
        is_usual = (ratio <= by_chance) | self.is_heavy | ~self.is_state
        of_a, of_b = (np.abs(x).max(axis=(0, 3), keepdims=True) for x in (self.a, self.b))
        has_outgrown = (of_b > OUTGROWN * np.maximum(of_a, TINY)) & (of_b > LEAST_RANGE)
        has_outgrown &= self.is_state & ~self.is_heavy.any(axis=0)
        return np.where(is_usual & ~has_outgrown, 0, np.inf)[..., 0]

    @cached_property
    def _in_order(self) -> Reals:
        return np.sort(self.b)

    def _quantile(self, share: float) -> Reals:
        return self._in_order[..., min(int(share * self.pairs), self.pairs - 1), None]

    def _deciles(self, band: float) -> list[Estimate]:
        """The mean shift of the quantiles in a band is the gap in the values clipped to that band.

        Where a few paths carry the moments, the range too is taken from the quantiles.
        """
        width = (self._quantile(0.95) - self._quantile(0.05)) / 2
        robust = np.maximum(width + np.abs(self._quantile(0.5) - self.origin), self.least_range)
        weight = self.has_spread / (band * DECILE * np.where(self.is_heavy, robust, self.range))
        bands = ([self._quantile(x + side * band / 2) for side in (-1, 1)] for x in BANDS)
        return [Estimate.of((self.a.clip(*x) - self.b.clip(*x)) * weight) for x in bands]

    def _overshoot(self) -> Reals:
        """Beyond an edge at which the paths pile up, as those of a qubit do at its poles."""
        found = []
        for way in 1, -1:
            outwards = way * self._in_order[..., ::way]
            last = outwards[..., -1:]
            pile = last - outwards[..., -OUTERMOST, None]
            beyond = (way * self.a).max(axis=-1, keepdims=True) - last - pile
            is_an_edge = (pile > 0) & (pile < PILED * self.deviation) & ~self.is_heavy
            found.append(np.where(is_an_edge & self.has_spread, beyond, 0) / (DECILE * self.range))
        return np.maximum(*found)[..., 0]

    def _added_up(self, repeats: float) -> list[Reals]:
        """A gap that still grows, from one time to twice that, adds up while its value remembers.

        That is for the sum of the geometric series of the value's correlation with its start.
        """
        start = self.start - self.origin
        sizes = np.sqrt(mean_of(start**2)) * self.deviation + TINY
        correlation = np.maximum(mean_of(start * self.off) / sizes, 0)
        windows = 1 / np.maximum(1 - correlation[-1:], 1 / repeats)
        found = []
        for gaps, have_one_sign in (self.in_mean, False), (self.in_deviation, True):
            growth = 2 * windows * (gaps[-1:] - gaps[-2:][:1])
            found.append(
                np.broadcast_to(Estimate.pooled(growth, have_one_sign).least, gaps.shape[:-1])
            )
        return found


def _inf_for_nan(values: Reals) -> Reals:
    return np.where(np.isnan(values), np.inf, values)


def _where_both_are_finite(a: Reals, b: Reals) -> tuple[Reals, Reals]:
    """Other pairs get a middling value on both sides."""
    is_kept = np.isfinite(a) & np.isfinite(b)
    if is_kept.all():
        return a, b
    kept = is_kept.sum(axis=-1, keepdims=True)
    in_order = np.sort(np.where(is_kept, b, np.inf))
    middle = np.where(kept > 0, np.take_along_axis(in_order, kept // 2, -1), 0.0)
    return np.where(is_kept, a, middle), np.where(is_kept, b, middle)


def _sizes(a: Reals, b: Reals, kinds: Integers, may_vanish: bool) -> Reals:
    """Of each value at its largest, or the states' if it stays at zero.

    So it does if it is mere rounding, or if it shrinks with the steps, as an energy's error does.
    """
    size = _largest(b)
    of_states = size[kinds[:, 0, 0] == Kind.STATE].max(axis=0)
    is_zero = (size <= ROUNDED_ZERO * of_states) & (kinds < Kind.COUNTED)
    if is_zero.any():
        is_zero &= _largest(a - b) >= UNLIKE * size
    is_derived = (kinds == Kind.OBSERVED) | (kinds == Kind.PAYOFF)
    if may_vanish and is_derived.any():
        is_small = size < np.minimum(VANISHING * _largest(a), LEAST_RANGE * of_states)
        is_zero |= is_small & is_derived
    size = np.where(is_zero, of_states, size)
    return np.where(size > 0, size, 1.0)


def _largest(values: Reals) -> Reals:
    """Over the times, on most paths. A path that is about to explode must not set the scale."""
    peaks = np.sort(np.abs(values).max(axis=0))
    usual, top = peaks[..., 3 * peaks.shape[-1] // 4, None], peaks[..., -1:]
    return np.where(usual > 0, usual, top)
