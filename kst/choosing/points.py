"""A few of the states that a run has saved, at which to examine the equation."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from kst.model.delays.past import PAST, held_at
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.types import Array, Parameters, Reals

SEARCHED = 2**18  # numbers of the result, beside those at the last time
MOST_EXTREMES = 3


@dataclass
class Point:
    """The functions may be called near it. Outside their domain they give NaN."""

    job: Job
    y: Array
    t: float
    params: Parameters
    start: Array  # of its path
    # Whether the past stays as the state is moved. By default it does if a lag outlasts a step.
    holds_past: bool | None = field(default=None, kw_only=True)

    def drift_at(self, y: Array) -> Array:
        return self._call("drift", y).ravel()

    def diffusion_at(self, y: Array) -> Array:
        """With a row for each state."""
        return self.job.model.by_state(self._call("diffusion", y))

    def kick_at(self, y: Array, noises: Array) -> Array:
        """The diffusion times these independent noises."""
        model, written = self.job.model, self._call("diffusion", y)
        mixing = model.mixing_at(self.params)
        noises = noises if mixing is None else mixing @ noises
        if model.pattern:
            return model.pattern.times(written, noises)
        return written * noises if written.ndim == 1 else written @ noises

    def _call(self, role: str, y: Array) -> Array:
        delay, holds_past = self.job.delay, self.holds_past
        if delay and holds_past is None:
            holds_past = delay.reach > self.job.grid.longest_step
        extras = {PAST: held_at(self.y)} if holds_past else None
        return self.job.model.functions[role].probe(y, self.t, self.params, extras) * 1.0

    @cached_property
    def drift(self) -> Array:
        return self.drift_at(self.y)

    @cached_property
    def diffusion(self) -> Array:
        return self.diffusion_at(self.y)

    @cached_property
    def noise(self) -> Reals:
        """The size of the noise in each state."""
        return np.hypot.reduce(np.abs(self.diffusion), axis=1)

    def noise_at(self, y: Array) -> Reals:
        return np.hypot.reduce(np.abs(self.diffusion_at(y)), axis=1)

    @cached_property
    def is_repeatable(self) -> bool:
        """False if a function is random, or keeps state."""
        if self.job.model.code.has_derivatives:
            return True
        again = self.drift_at(self.y), self.diffusion_at(self.y)
        return all(
            map(partial(np.array_equal, equal_nan=True), (self.drift, self.diffusion), again)
        )


def generic(size: int) -> Reals:
    """Weights between 1 and 3, under which no symmetry hides one value behind another."""
    return 2 + np.cos(np.arange(size) ** 2 % 10007)


def saved_point(job: Job, row: int, time: int, out: Outputs | None) -> Point:
    start, params, _ = job.ensemble.row(row)
    start = start.astype(job.model.start.y.dtype)
    y = start if out is None else out.y[row, time]
    return Point(job, y, job.grid.times[time], params, start)


def start_point(job: Job, row: int = 0) -> Point:
    return saved_point(job, row, 0, None)


def _telling_rows(job: Job) -> list[int]:
    """The first, and those at the ends of a sweep."""
    ensemble, rows = job.ensemble, {0}
    for values in map(ensemble.digest, ensemble.swept):
        for place in (np.abs(values).argmin(), np.abs(values).argmax()):
            rows.add(ensemble.row_at(values.shape, place))
    return sorted(rows)


def typical_points(job: Job, out: Outputs | None) -> Iterator[Point]:
    """The start and the middle of the first path. Likewise at the ends of a sweep."""
    middle = len(job.grid.times) // 2
    for row in _telling_rows(job):
        yield start_point(job, row)
        is_saved = out is not None and row < len(out) and len(job.grid.times) > 2
        if out and is_saved and np.isfinite(out.y[row, middle]).all():
            yield saved_point(job, row, middle, out)


def tours(job: Job, out: Outputs | None) -> Iterator[list[Point]]:
    """At the first point of a sweep, and at its ends: a few late states, and the start."""
    paths, last = job.ensemble.shape[-1], len(job.grid.times) - 1
    for row in _telling_rows(job):
        late = []
        if out is not None and row < len(out):
            rows = range(row, min(row - row % paths + paths, len(out)))
            places = {(rows[k % len(rows)], last - k * last // 6): None for k in range(4)}
            late = [saved_point(job, *place, out) for place in places]
        yield [*(x for x in late if np.isfinite(x.y).all()), start_point(job, row)]


def scattered_points(job: Job, out: Outputs, count: int) -> list[Point]:
    """Saved states of different paths, at times spread over the run, also between the outputs."""
    grid, points = job.grid, []
    for k in range(1, count + 1):
        step = min(k * grid.steps // count, grid.steps - 1)
        row, gap = (k * len(out) - 1) // count, int(grid.locate(step)[0])
        point = saved_point(job, row, int(np.searchsorted(grid.times, grid.edges[gap + 1])), out)
        point.t = float(grid.start_of(step)) if grid.steps >= len(grid.times) else point.t
        points.append(point)
    return [point for point in points if np.isfinite(point.y).all()]


def extreme_points(job: Job, out: Outputs) -> list[Point]:
    """Where some state was at its highest or lowest: those that stand out most."""
    stride = -(-out.y.size // SEARCHED)
    searched = out.y[:, :0:-stride]
    parts = [searched.real, searched.imag] if job.model.is_complex else [searched.real]
    values = np.concatenate([part.reshape(-1, job.model.n).T for part in parts])
    usual = values[:, :: -(-values.shape[1] // 32)]
    if out.status.any():
        usual = np.nan_to_num(usual)
        values = np.where(np.isfinite(values), values, usual.mean(axis=1, keepdims=True))
    places = np.array([values.argmin(axis=1), values.argmax(axis=1)])
    low, middle, high = np.sort(usual)[:, np.arange(1, 4) * usual.shape[1] // 4].T
    excess = np.abs(values[np.arange(len(values)), places] - middle) / (high - low + 1e-300)
    best = dict.fromkeys(places.ravel()[np.argsort(-excess.ravel())[:MOST_EXTREMES]].tolist())
    found = (divmod(place, searched.shape[1]) for place in best)
    last = len(job.grid.times) - 1
    points = (saved_point(job, row, last - back * stride, out) for row, back in found)
    return [point for point in points if np.isfinite(point.y).all()]
