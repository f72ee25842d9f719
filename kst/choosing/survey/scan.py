"""Cut the span into cells, on each of which one function of the time is close to a polynomial.

A step that is no longer than its cell cannot pass over anything. The cells are halved, or cut at a
switch, until the polynomials fit all samples. Those lie densely, and on every landmark.
"""

import numpy as np
from numpy.polynomial import polynomial

from kst.choosing import policy
from kst.choosing.survey.signals import MOST_NUMBERS, Signal
from kst.noise.grid import Grid, nearest
from kst.types import Integers, Reals

# In a cell that runs from -1 to 1: Chebyshev's points, and the least squares fit of degree 6
NODES = -np.cos(np.pi * (np.arange(9) + 0.5) / 9)
FIT = np.linalg.pinv(polynomial.polyvander(NODES, 6))
PARABOLA = np.linalg.inv(polynomial.polyvander([-1, 0, 1], 2))  # through the ends and the middle
NARROWEST = 1024  # of a cell that is still cut, in roundings of the time
NOISE = 0.1  # of a function's size, which counts as variation, since it may be single precision


class Scan:
    """`points` are the first samples.

    Attributes
    ----------
    switches : array
        The jumps and kinks that are at the same time for every state.
    corners : array
        Those, and the ones that the frozen states meet.
    edges : array
        Of the cells, with both ends of the span.
    is_complete : bool
        False if there were too many switches or cells.
    """

    def __init__(self, signal: Signal, points: int):
        self.signal, self.grid, self.is_complete = signal, signal.start.job.grid, True
        self.t, self.f = np.empty(0), np.empty((0, 0, 0))  # the samples, in order
        self.switches = self.corners = np.empty(0)
        if signal.anatomy:
            self._sample_landmarks(points)
        else:
            self._sample(self._evenly(points))
        if not (signal.anatomy and signal.anatomy.is_seen_whole):
            self._find_kinks()
            self._find_jumps()
        kept = self.switches if len(self.switches) <= policy.FEW_SWITCHES else np.empty(0)
        self.edges = np.union1d(self.grid.times[[0, -1]], kept)
        if np.any(np.fmax.reduce(self.f, axis=-1) > np.fmin.reduce(self.f, axis=-1)):
            self._cut_into_cells()

    def _evenly(self, points: float) -> Reals:
        first, last = self.grid.times[[0, -1]] + [self.grid.margin, -self.grid.margin]
        return np.linspace(first, last, int(points))

    def _sample(self, times: Reals) -> Reals:
        values = self.signal(times.ravel())
        every = np.concatenate([self.f, values], axis=-1) if len(self.t) else values
        self.t, order = np.unique(np.append(self.t, times), return_index=True)
        self.f = every[..., order]
        return values.reshape(*values.shape[:2], *times.shape)

    # Landmarks

    def _sample_landmarks(self, points: int) -> None:
        signal, anatomy, margin = self.signal, self.signal.anatomy, self.grid.margin
        assert anatomy
        # Two samples to a radian find each peak of a periodic function.
        times = self._evenly(min(points + 2 * signal.radians(self._evenly(65)), policy.MOST_CELLS))
        turns = self._distinct(signal.changes(anatomy.marks.turns, times, policy.MOST_CELLS // 16))
        times = np.union1d(times, turns)  # A peak may pass a threshold between two even samples.
        exact = signal.changes(anatomy.exact, times, policy.MOST_CELLS)
        self.is_complete = exact is not None
        self.switches = self._distinct(exact)
        mixed = [node for node in anatomy.marks.switches if node not in anatomy.exact]
        others = self._distinct(signal.changes(mixed, times, policy.MOST_CELLS // 16))
        self.corners = self._distinct(np.union1d(self.switches, others))

        between = (self.corners[1:] + self.corners[:-1]) / 2
        sides = [self.corners - 2 * margin, self.corners + 2 * margin]
        self._sample(np.concatenate([times, between, *sides]))

    def _distinct(self, times: Reals | None) -> Reals:
        """Those inside the span that differ by more than rounding."""
        first, last, margin = *self.grid.times[[0, -1]], self.grid.margin
        times = np.empty(0) if times is None else times
        times = times[(times > first + 2 * margin) & (times < last - 2 * margin)]
        return times[np.diff(times, prepend=-np.inf) > margin / 2]

    def _find_kinks(self) -> None:
        """Without landmarks: where the slope turns at once, the lines from both sides meet."""
        widths = np.diff(self.t)
        slopes = np.diff(self.f) / widths
        far_left, left, own, right, far_right = (slopes[..., k : k - 4 or None] for k in range(5))
        turn, share = np.abs(right - left), (right - own) / (right - left)
        calm = np.abs(left - far_left) + np.abs(far_right - right)
        rounding = 1e-6 * np.abs(self.f[..., 2:-3]) / widths[2:-2]
        is_kink = ((turn > 8 * calm + rounding) & (share >= 0) & (share <= 1)).all(axis=1)
        places = np.flatnonzero(is_kink.any(axis=0))
        shares, width = share[is_kink[:, places].argmax(axis=0), 0, places], widths[places + 2]
        kinks = self.t[places + 2] + shares * width
        self._add_switches(kinks[np.diff(kinks, prepend=-np.inf) > width])

    def _add_switches(self, times: Reals) -> None:
        self.switches = self._distinct(np.union1d(self.switches, times))
        self.corners = self._distinct(np.union1d(self.corners, times))

    def _find_jumps(self) -> None:
        """Without landmarks: bisect where a change stands out, for as long as it does not fade."""
        unit = np.fmax.reduce(np.abs(np.diff(self.f)), axis=-1, keepdims=True)

        def size(change: Reals) -> Reals:
            return np.nan_to_num(np.abs(change) / unit)

        sizes = np.pad(size(np.diff(self.f)), [(0, 0), (0, 0), (1, 1)], "reflect")
        calmer_side = np.minimum(sizes[..., :-2], sizes[..., 2:])
        stands_out = sizes[..., 1:-1] > 2 * calmer_side + policy.RESOLVED
        places = np.flatnonzero(stands_out.any(axis=(0, 1)))
        low, high = self.t[places], self.t[places + 1]
        f_low, f_high = self.f[..., places], self.f[..., places + 1]
        first = size(f_high - f_low).max(axis=(0, 1))
        while len(low) and (high - low).max() > self.grid.margin / 8:
            middle = (low + high) / 2
            f_middle = self.signal(middle)
            left, right = (size(f_middle - f).max(axis=(0, 1)) for f in (f_low, f_high))
            is_left, lasts = left > right, np.maximum(left, right) > first / 4
            low, high = np.where(is_left, [low, middle], [middle, high])[:, lasts]
            f_low, f_high = np.where(is_left, [f_low, f_middle], [f_middle, f_high])[..., lasts]
            first = first[lasts]
        self._add_switches(jumps := self._distinct(high))
        if len(jumps):
            self._sample(np.add.outer(jumps, [-2 * self.grid.margin, 2 * self.grid.margin]))

    # Cells

    def _cut_into_cells(self) -> None:
        most = min(policy.MOST_CELLS, MOST_NUMBERS // self.f[..., 0].size)
        misfits = self._misfits(self.edges[:-1], self.edges[1:])
        while True:
            widths = np.diff(self.edges)
            scale = self.deviations @ self.weights + NOISE * self.sizes
            allowed = policy.RESOLVED * scale[..., None] / len(widths)  # an equal share for each
            is_rough = (misfits * widths > allowed).any(axis=(0, 1))
            is_rough &= widths > NARROWEST * self.grid.margin
            if not is_rough.any() or len(widths) > most:
                self.is_complete &= not is_rough.any()
                return
            cuts = self._cuts(self.edges[:-1][is_rough], self.edges[1:][is_rough])
            self.edges, parts = np.union1d(self.edges, cuts), 1 + is_rough
            misfits, is_new = np.repeat(misfits, parts, axis=-1), np.repeat(is_rough, parts)
            misfits[..., is_new] = self._misfits(self.edges[:-1][is_new], self.edges[1:][is_new])

    def _cuts(self, low: Reals, high: Reals) -> Reals:
        """At the corner nearest to the middle of each cell, or else in the middle."""
        middle, corners = (low + high) / 2, np.r_[-np.inf, self.corners, np.inf]
        corner = corners[nearest(corners, middle)]
        return np.where((corner > low) & (corner < high), corner, middle)

    def _misfits(self, low: Reals, high: Reals) -> Reals:
        """For each row and cell, the most by which its polynomial misses a sample."""
        values = self._sample(_within(low, high, NODES))
        _, cells, residuals = self._residuals(low, high, values @ FIT.T)
        misfits, (found, firsts) = np.zeros(values.shape[:-1]), np.unique(cells, return_index=True)
        misfits[..., found] = np.fmax.reduceat(residuals, firsts, axis=-1)
        from_rounded_times = np.ptp(values, axis=-1) * self.grid.margin / (high - low)
        return misfits - from_rounded_times

    def _residuals(
        self, low: Reals, high: Reals, coefficients: Reals
    ) -> tuple[Integers, Integers, Reals]:
        """The samples that lie in some cells, the cell of each, and its distance from the fit."""
        cells, margin = np.searchsorted(low, self.t, side="right") - 1, self.grid.margin
        is_inside = (cells >= 0) & (self.t > low[cells] + margin) & (self.t < high[cells] - margin)
        samples, cells = np.flatnonzero(is_inside), cells[is_inside]
        x = 2 * (self.t[samples] - low[cells]) / (high - low)[cells] - 1
        fit = np.zeros(())
        for coefficient in np.moveaxis(coefficients, -1, 0)[::-1]:  # Horner's rule
            fit = fit * x + coefficient[..., cells]
        return samples, cells, np.abs(self.f[..., samples] - fit)

    # What the samples show

    @property
    def weights(self) -> Reals:
        """Of the samples, in an integral."""
        return np.diff(np.r_[self.t[0], (self.t[1:] + self.t[:-1]) / 2, self.t[-1]])

    @property
    def sizes(self) -> Reals:
        return np.nan_to_num(np.abs(self.f)) @ self.weights

    @property
    def deviations(self) -> Reals:
        """Of each sample from the median over the span."""
        even = np.searchsorted(self.t[:-1], self._evenly(33))
        return np.nan_to_num(np.abs(self.f - np.sort(self.f[..., even])[..., 16:17]))

    def activity(self, edges: Reals) -> Reals:
        """For each gap between some edges, the largest share of any row's variation."""
        sums = np.cumsum(self.deviations * self.weights, axis=-1).reshape(-1, len(self.t))
        shares = [np.diff(np.interp(edges, self.t, row / row[-1])) for row in sums if row[-1] > 0]
        return np.max([np.zeros(len(edges) - 1), *shares], axis=0)

    def rate_of_passage(self) -> float:
        """One over the duration of a peak whose time depends on the state, or else zero.

        A path may meet such a peak at any time, as it does a travelling wave.
        """
        rates = [0.0]
        for row in self.deviations[: self.signal.values]:
            peaks, at_the_other_peak = row.max(axis=1), row[[1, 0], row.argmax(axis=1)]
            if peaks.min() > peaks.max() / 4 and at_the_other_peak.max() < peaks.min() / 10:
                rates.append(np.min(peaks / (row @ self.weights)))
        return max(rates)

    def passed_over(self, grid: Grid, scale: Reals) -> float | None:
        """The start of the step that misses most, if all together miss too much of the `scale`.

        A step is taken to see the parabola through its ends and its middle.
        """
        of_the_state = grid.step_at(np.setdiff1d(self.corners, self.switches))
        steps = np.setdiff1d(grid.step_at(self.edges[1:-1]), of_the_state)
        if not len(steps):
            return None
        low, high = grid.start_of(steps), grid.start_of(steps + 1)
        self._sample(_within(low, high, NODES))
        seen = self._sample(_within(low + grid.margin, high - grid.margin, np.array([-1, 0, 1])))
        samples, cells, residuals = self._residuals(low, high, seen @ PARABOLA.T)
        missed = np.nan_to_num(residuals * self.weights[samples])[: self.signal.values]
        shares = np.nan_to_num(missed / scale[:, None, None])
        if shares.sum(axis=-1).max() <= policy.PASSED_OVER:
            return None
        return float(low[np.bincount(cells, shares.max(axis=(0, 1))).argmax()])


def _within(low: Reals, high: Reals, nodes: Reals) -> Reals:
    return low[:, None] + (high - low)[:, None] * (nodes + 1) / 2
