"""`log_density`: how well each path explains one row of the data."""

import inspect
from typing import cast

import numpy as np

from kst.runtime.applied import Application, Applied, Scene
from kst.runtime.job import Job
from kst.runtime.run import Run
from kst.step.carry import Status
from kst.types import Array, Reals, UserFunction

ROLE = "log_density"


def name_of_the_row(log_density: UserFunction) -> str:
    """The function's third argument."""
    if not callable(log_density):
        raise TypeError(f"`{ROLE}` must be a function of (y, t, seen), not {log_density!r:.100}.")
    third = list(inspect.signature(log_density).parameters.values())[2:3]
    if not third or third[0].kind != third[0].POSITIONAL_OR_KEYWORD:
        raise TypeError(f"`{ROLE}` must take (y, t, seen), where `seen` is a row of the data.")
    return third[0].name


class Density(Applied):
    """The function, examined once for all filters."""

    def __init__(self, job: Job, log_density: UserFunction, data: Array):
        self.data, self.seen = data, name_of_the_row(log_density)
        self.is_present = ~np.isnan(data).reshape(len(data), -1)
        counts = {str(slot.label): slot for slot in job.slots if slot.is_count}
        examples = {name: np.ones(x.sizes or (), np.int64)[()] for name, x in counts.items()}
        fullest = data[self.is_present.sum(axis=1).argmax()]
        super().__init__(job, ROLE, log_density, {self.seen: fullest} | examples, (self.seen,))
        self.counts = {name: x for name, x in counts.items() if name in self.function.call.extras}
        if self.function.result.is_complex:
            raise TypeError(f"`{ROLE}` must return real numbers.")
        self._has_events = job.events is not None

    def start_a_row(self, run: Run) -> None:
        """Copies of a path get their own jumps, and the firings are counted anew."""
        if self._has_events:
            run.renew(slice(None))
            for slot in self.counts.values():  # by which a path's draws are numbered
                run.carry[slot.name][:] = 0


class Weigher:
    """For the paths of one run, as long as that keeps its arrays."""

    def __init__(self, density: Density, run: Run):
        self._density, self._run, self._job, self.carry = density, run, run.job, run.carry
        self._time, self._seen = np.empty(1), density.data[None, :1].copy()
        extras = {name: self.carry[slot.name][:, None] for name, slot in density.counts.items()}
        scene = Scene(self.carry["y"][:, None], self._time, extras | {density.seen: self._seen})
        self._application = Application(density, self._job, scene)

    def __call__(self, k: int, t: float) -> Reals:
        """The logarithms of the paths' likelihoods for that row."""
        density, kept = self._density, self._run.past
        self._time[0], self._seen[0, 0] = t, density.data[k]
        past = kept.as_seen_now(self._job) if kept and density.function.looks_back else None
        values = self._application((self.carry["status"] != Status.FAILED.value)[:, None], past)[0]
        if len(values) == 1:
            return cast(Reals, values[0])
        has_a_datum_each = len(values) == density.is_present.shape[1]
        return cast(Reals, (values[density.is_present[k]] if has_a_datum_each else values).sum(0))

    def check_trace(self) -> None:
        """Against plain calls, for the last row."""
        self._application.check_trace(self.carry["status"] != Status.FAILED, rows=1)
