"""The bootstrap filter (Gordon, Salmond and Smith, 1993), with systematic resampling."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kst.noise.grid import BREAK, Grid
from kst.runtime.run import Course
from kst.step.carry import Status
from kst.tasks.filters.density import ROLE, Density, Weigher
from kst.types import Array, Flags, Integers, Reals


class Filtered(NamedTuple):
    """For each time. After a row that no path explains, all is NaN."""

    log_steps: Reals  # of the likelihood of a row, given the earlier ones
    mean: Array
    variance: Reals
    effective_paths: Reals
    has_failures: Flags
    has_nan: Flags  # from the density


def systematic(weights: Reals, uniform: float) -> Integers:
    """The paths that a comb of evenly spaced teeth picks from their summed weights."""
    totals = weights.cumsum()
    teeth_below = (totals * (len(totals) / totals[-1]) + uniform).astype(np.int64)
    return np.bincount(teeth_below[:-1], minlength=len(totals))[: len(totals)].cumsum()


class ParticleFilter:
    def __init__(self, course: Course, density: Density, grid: Grid, random: np.random.Generator):
        self._course, self._density, self._grid = course, density, grid
        self._weigher, y, times = Weigher(density, course), course.carry["y"], len(grid.times)
        self._uniforms = random.random(times)
        self._is_seen: list[bool] = np.any(density.is_present, axis=1).tolist()
        self._has_events = course.job.events is not None
        self.found = Filtered(
            np.full(times, np.nan), np.full((times, y.shape[1]), np.nan, y.dtype),
            np.full((times, y.shape[1]), np.nan), np.full(times, np.nan),
            np.zeros(times, bool), np.zeros(times, bool),
        )  # fmt: skip

    def run(self, advance: Callable[[int], None], is_checked: bool) -> Filtered:
        grid, course = self._grid, self._course
        last_seen = np.flatnonzero(self._is_seen)[-1]
        legs = zip(
            grid.edges.tolist(), [0, *grid.counts.tolist()], grid.outputs.tolist(), strict=False
        )
        ended = 0
        for t, count, k in legs:
            if count:
                ended = course.go(t, count, k == BREAK)
            if k == BREAK:
                continue
            log_weights = self._log_weights(k, t, ended)
            if is_checked and k == last_seen:
                self._weigher.check_trace()
                course.check_traces()
            if not self._update(k, log_weights):
                break
            advance(1)
        return self.found

    def _log_weights(self, k: int, t: float, ended: int) -> Reals:
        carry = self._course.carry
        if self._weigher.carry is not carry:
            self._weigher = Weigher(self._density, self._course)
        log_weights = self._weigher(k, t) if self._is_seen[k] else np.zeros(len(carry["y"]))
        if ended and (has_failed := carry["status"] == Status.FAILED).any():
            self.found.has_failures[k] = True
            log_weights[has_failed], carry["y"][has_failed] = -np.inf, 0
        return log_weights

    def _update(self, k: int, log_weights: Reals) -> bool:
        """Returns whether any path explains the row."""
        found, course, y = self.found, self._course, self._course.carry["y"]
        if not math.isfinite(top := log_weights.max()):
            top = self._largest_sound(k, log_weights)
        if top == -math.inf:
            found.log_steps[k], found.effective_paths[k] = -np.inf, 0
            return False
        weights = np.exp(log_weights - top)
        total = weights.sum()
        found.log_steps[k] = top + math.log(total / len(weights))
        found.effective_paths[k] = total**2 / weights.dot(weights)
        by_state = y.T.copy()
        found.mean[k] = mean = by_state.dot(weights) / total
        by_state -= mean[:, None]
        found.variance[k] = (by_state * by_state.conj()).real.dot(weights) / total

        if self._is_seen[k] or found.has_failures[k]:
            course.resample(systematic(weights, self._uniforms[k]))
        if self._has_events:
            course.renew(slice(None))
            for slot in self._density.counts.values():  # by which a path's draws are numbered
                course.carry[slot.name][:] = 0
        return True

    def _largest_sound(self, k: int, log_weights: Reals) -> float:
        """A path for which the density is NaN gets no weight."""
        t, is_nan = self._grid.times[k], np.isnan(log_weights)
        if is_nan.all() and not self._density.is_present[k].all():
            raise ValueError(
                f"`{ROLE}` is NaN at t={t:g}, where a part of the row is missing. Return one "
                "entry for each datum, in place of their sum, or use np.nansum."
            )
        self.found.has_nan[k], log_weights[is_nan] = is_nan.any(), -np.inf
        if log_weights.max() == math.inf:
            raise ValueError(f"`{ROLE}` is +inf at t={t:g}. Give the data an error of some width.")
        return float(log_weights.max())
