"""The bootstrap filter (Gordon, Salmond and Smith, 1993), with systematic resampling."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kst.noise.grid import BREAK, Grid
from kst.runtime.run import Run
from kst.step.carry import Status
from kst.tasks.filters.density import ROLE, Density, Weigher
from kst.types import Array, Flags, Reals

CHECKS = 2  # rows at least, at which the traces are compared with plain calls


class Filtered(NamedTuple):
    """For each time. After a row that no path explains, all is NaN."""

    log_steps: Reals  # of the likelihood of a row, given the earlier ones
    mean: Array
    variance: Reals
    effective_paths: Reals
    has_failures: Flags
    has_nan: Flags  # from the density


class ParticleFilter:
    def __init__(self, run: Run, density: Density, grid: Grid, random: np.random.Generator):
        self._run, self._density, self._grid = run, density, grid
        self._weigher, y, times = Weigher(density, run), run.carry["y"], len(grid.times)
        self._uniforms = random.random(times)
        self._is_seen: list[bool] = np.any(density.is_present, axis=1).tolist()
        self.found = Filtered(
            np.full(times, np.nan), np.full((times, y.shape[1]), np.nan, y.dtype),
            np.full((times, y.shape[1]), np.nan), np.full(times, np.nan),
            np.zeros(times, bool), np.zeros(times, bool),
        )  # fmt: skip

    def filtered(self, advance: Callable[[int], None], is_checked: bool) -> Filtered:
        grid, run = self._grid, self._run
        seen = np.flatnonzero(self._is_seen)
        checked = set(seen[:: -max(len(seen) // CHECKS, 1)].tolist() if is_checked else [])
        legs = zip(
            grid.edges.tolist(), [0, *grid.counts.tolist()], grid.outputs.tolist(), strict=False
        )
        ended = 0
        for t, count, k in legs:
            if count:
                ended = run.advance(t, count, k == BREAK)
            if k == BREAK:
                continue
            self._weigh(k, t, ended)
            if k in checked:
                self._weigher.check_trace()
                run.check_traces()
            if not self._update(k):
                break
            advance(1)
        return self.found

    def _weigh(self, k: int, t: float, ended: int) -> None:
        run, carry = self._run, self._run.carry
        if self._weigher.carry is not carry:
            self._weigher = Weigher(self._density, run)
        if self._is_seen[k]:
            run.log_weights += self._weigher(k, t)
        if ended and (has_failed := carry["status"] == Status.FAILED).any():
            self.found.has_failures[k] = True
            run.log_weights[has_failed], carry["y"][has_failed] = -np.inf, 0

    def _update(self, k: int) -> bool:
        """Returns whether any path explains the row."""
        found, run, y = self.found, self._run, self._run.carry["y"]
        if not math.isfinite(top := run.log_weights.max()):
            top = self._largest_sound(k, run.log_weights)
        if top == -math.inf:
            found.log_steps[k], found.effective_paths[k] = -np.inf, 0
            return False
        weights = np.exp(run.log_weights - top)
        total = weights.sum()
        found.log_steps[k] = top + math.log(total / len(weights))
        found.effective_paths[k] = total**2 / weights.dot(weights)
        by_state = y.T.copy()
        found.mean[k] = mean = by_state.dot(weights) / total
        by_state -= mean[:, None]
        found.variance[k] = (by_state * by_state.conj()).real.dot(weights) / total

        if self._is_seen[k] or found.has_failures[k]:
            run.resample(weights, self._uniforms[k])
        self._density.start_a_row(run)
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
