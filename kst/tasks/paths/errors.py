"""The error of a run against its reference, path by path."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from kst.choosing.points import saved_point
from kst.engine.transform.smoothness import Flaw
from kst.noise.grid import Grid
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.step.carry import Saved, Slot, Status
from kst.step.events.event import STOP_TIME
from kst.step.rules.rule import Reading
from kst.types import Array, Flags, Reals

BLUR = 3  # deviations of the noise in one step


def jumps(job: Job, slot: Slot) -> bool:
    """Whether a saved variable can change by much when the path changes by little."""
    if slot.is_count or slot.saved is not Saved.AT_EACH_TIME:
        return True
    if slot.name not in job.model.functions or job.reads[slot.name] is Reading.BY_INTEGRAL:
        return False
    if job.model.code.is_traced(slot.name):
        return Flaw.JUMP in job.model.structure.flaws_of(slot.name)
    return bool(np.isin(job.model.probe(slot.name, job.model.start.y), [0, 1]).all())


def followed(job: Job) -> list[Slot]:
    """The observed and running values that are judged as states are."""
    return [x for x in job.slots if x.name in job.model.functions and not jumps(job, x)]


class Errors(NamedTuple):
    """Each has the shape (points, times, values). The states are the first values."""

    size: Reals  # the root mean square of the true values
    unit: Reals  # in which the squares are taken, so that they neither overflow nor vanish
    mean_square: Reals
    standard_error: Reals  # of that

    @classmethod
    def of(cls, job: Job, grid: Grid, out: Outputs, truth: Outputs) -> Self:
        found, true = (_values(job, x) for x in (out, truth))
        is_not_yet = np.isnan(found) & np.isnan(true) & (truth.status == 0)[:, None, None]
        errors, sizes = (np.where(is_not_yet, 0, np.abs(x)) for x in (found - true, true))
        by_point = (*job.ensemble.shape, *true.shape[1:])
        counted: Flags | bool = True
        if STOP_TIME.name in out.arrays and job.source.has_area_tail:
            errors[..., : job.model.n] -= _blur_of_a_stop(job, grid, truth)
            are_alike = _stop_alike(grid, out, truth).reshape(*by_point[:3], 1)
            counted = are_alike | (are_alike.mean(axis=1, keepdims=True) < 0.25)
        errors, sizes = np.maximum(errors, 0).reshape(by_point), sizes.reshape(by_point)
        unit = np.where((largest := sizes.max(axis=1)) > 0, largest, 1.0)
        squares = (errors / unit[:, None]) ** 2
        paths = np.broadcast_to(counted, by_point).sum(axis=1)
        mean_square = squares.sum(axis=1, where=counted) / paths
        scatter = ((squares - mean_square[:, None]) ** 2).sum(axis=1, where=counted)
        size = unit * np.sqrt(((sizes / unit[:, None]) ** 2).mean(axis=1))
        return cls(size, unit, mean_square, np.sqrt(scatter) / paths)

    def rms(self, standard_errors: float = 0) -> Reals:
        """With so many standard errors added to the mean square."""
        return self.unit * np.sqrt(
            (self.mean_square + standard_errors * self.standard_error).clip(0)
        )


def _values(job: Job, out: Outputs) -> Array:
    return np.concatenate([out.y, *(out.arrays[slot.name] for slot in followed(job))], axis=-1)


# Whether and where a seeded path stops within a step is a draw of its own, which no finer run
# shares. It is as true as the reference's if its law is right, and `laws.py` sees to that.


def _blur_of_a_stop(job: Job, grid: Grid, truth: Outputs) -> Reals:
    """For each path, output and state, how far apart two such draws may end."""
    blur, stop_times = np.zeros(truth.y.shape), truth.arrays[STOP_TIME.name]
    for row in np.flatnonzero(truth.status == Status.STOPPED):
        end = replace(saved_point(job, int(row), -1, truth), t=stop_times[row])
        deviation = end.noise * np.sqrt(grid.step_length_at(end.t))
        blur[row, grid.times >= end.t] = BLUR * np.nan_to_num(deviation, posinf=0)
    return blur


def _stop_alike(grid: Grid, out: Outputs, truth: Outputs) -> Flags:
    """For each path and output, whether both runs stop in the same step, or not before it."""
    times = [np.nan_to_num(x.arrays[STOP_TIME.name], nan=np.inf) for x in (out, truth)]
    one, other = (grid.step_at(t.clip(max=grid.times[-1])) + np.isinf(t) for t in times)
    has_failed = ~np.isfinite(out.y[:, -1] + truth.y[:, -1]).all(axis=1)
    return (has_failed | (one == other))[:, None] | (np.minimum(*times)[:, None] > grid.times)
