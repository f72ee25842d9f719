"""`log_density`: how well each path explains one row of the data."""

import inspect
import math
from functools import partial
from typing import cast

import numpy as np
from numpy.typing import NDArray

from kst.engine.target.kernel import Call
from kst.model.delays.past import PAST
from kst.model.function import Inputs, Role
from kst.runtime.compiled.applied import code_of, extra_buffer, kernel_of
from kst.runtime.job import Job
from kst.runtime.plain.past import PlainPast
from kst.runtime.run import Course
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


class Density:
    """The function, examined once for all filters."""

    def __init__(self, job: Job, log_density: UserFunction, data: Array):
        self.data, self.seen = data, name_of_the_row(log_density)
        self.is_present = ~np.isnan(data).reshape(len(data), -1)
        counts = {str(slot.label): slot for slot in job.slots if slot.is_count}
        examples = {name: np.ones(x.sizes or (), np.int64)[()] for name, x in counts.items()}
        fullest = data[self.is_present.sum(axis=1).argmax()]
        self.function = job.model.examined(ROLE, Role(log_density), {self.seen: fullest} | examples)
        self.counts = {name: x for name, x in counts.items() if name in self.function.call.extras}
        self.code, result = code_of(self.function, job.model), self.function.result
        self.obstacle = self.function.obstacle
        if self.function.looks_back:
            self.code, self.obstacle = None, "it looks back"
        self.entries = math.prod(result.shape)
        if result.is_complex or not self.entries:
            raise TypeError(f"`{ROLE}` must return real numbers.")


class Weigher:
    """For the paths of one course, as long as that keeps its arrays."""

    def __init__(self, density: Density, course: Course):
        self._density, self._job, self.carry = density, course.job, course.carry
        self._course = course
        rows, self._time, self._seen = len(self.carry["y"]), np.empty(1), density.data[:1].copy()
        self._values, self._left_to_python = np.empty((density.entries, rows)), np.ones(rows)
        self._call = None
        if code := density.code:
            kernel, swept = (
                kernel_of(code, (density.seen,)),
                self._job.ensemble.rows(range(rows))[1],
            )
            extras = {name: self.carry[slot.name] for name, slot in density.counts.items()}
            buffers = {
                extra_buffer(k, code): x for k, x in (extras | {density.seen: self._seen}).items()
            }
            inputs: dict[str, int | NDArray[np.generic]] = dict(
                **density.function.buffers(self._job.model.start.params, swept), **buffers,
                y=self.carry["y"], times=self._time, values=self._values,
                raises=self._left_to_python, rows=rows, outputs=1, blocks=-(-rows // kernel.lanes),
            )  # fmt: skip
            self._call = Call(kernel, inputs)

    def __call__(self, k: int, t: float) -> Reals:
        """The logarithms of the paths' weights for that row."""
        density, values = self._density, self._values
        self._time[0], self._seen[0] = t, density.data[k]
        if self._call:
            self._call.run()
        if np.count_nonzero(self._left_to_python):
            is_sound = self.carry["status"] != Status.FAILED
            kept = self._course.past if density.function.looks_back else None
            past = kept.as_seen_now(self._job) if kept else None
            with np.errstate(all="ignore"):
                for row in np.flatnonzero(self._left_to_python * is_sound).tolist():
                    values[:, row] = density.function.call(*self._inputs(row, past)).ravel()
        if len(values) == 1:
            return cast(Reals, values[0])
        has_a_datum_each = len(values) == density.is_present.shape[1]
        return cast(
            Reals, (values[density.is_present[k]] if has_a_datum_each else values).sum(axis=0)
        )

    def _inputs(self, row: int, past: PlainPast | None = None) -> Inputs:
        extras: dict[str, object] = {
            name: self.carry[slot.name][row].astype(np.int64).reshape(slot.sizes or ())[()]
            for name, slot in self._density.counts.items()
        }
        extras[self._density.seen] = self._seen.copy()[0]
        if past:
            extras[PAST] = partial(past.of_columns(np.array([row])).look_up, ROLE, self._time[0])
        return Inputs(
            self.carry["y"][row].copy(), self._time[0], self._job.ensemble.row(row)[1], extras
        )

    def check_trace(self) -> None:
        """Against plain calls, for the last row."""
        rows = np.flatnonzero(self.carry["status"] != Status.FAILED)[:2]
        with np.errstate(all="ignore"):
            self._density.function.check_trace(list(map(self._inputs, rows)))
