"""A population of paths with weights, which can be advanced, looked at and resampled.

`solve`, a block of a mean, a pilot, a Stepper and a particle filter are each a loop around one.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from kst.engine.transform.smoothness import Flaw
from kst.model.code import input_buffer
from kst.model.function import Inputs
from kst.noise.grid import BREAK, Grid, Leg
from kst.noise.normals import draw_at, exponential
from kst.noise.source import Seeded
from kst.noise.streams import MAX_COUNT, Stream
from kst.runtime.backend import Backend, Progress, no_progress
from kst.runtime.carried import Carried, Carries, first_carry, laid_out
from kst.runtime.compiled.shortcut import shortcut_for
from kst.runtime.job import Job
from kst.runtime.opening import fire_at_the_start
from kst.runtime.outputs import Outputs
from kst.runtime.parameters import traced_with, with_values
from kst.runtime.past.kept import KeptPast
from kst.runtime.retries import retry_strays
from kst.runtime.select import backend_for
from kst.step.carry import STEPS_TAKEN, Saved, Slot, Status
from kst.step.random_streams import word_of
from kst.types import Array, Integers, Parameters, Reals

FORGOTTEN = "memory", "overshoot"  # the slots that no longer hold, once a state has been set


class Run:
    """The paths of a backend's job, at its first time.

    If the job's grid is endless, they are held, and can be advanced to any later times. If not,
    they go `to_the_end` at once, a group at a time, so that only what is saved takes memory.

    Attributes
    ----------
    carry : mapping
        Of all rows. Its arrays are written to in place.
    log_weights : array
        Of all rows.
    least_margin : float
        By which a switch in time may miss the end of a leg, if that is more than rounding.
    shape : tuple
        Of the ensemble.
    y : array
        The carry's states, in that shape and their own.
    """

    def __init__(self, backend: Backend, workers: int = 1):
        self._backend, self._workers, job = backend, workers, backend.job
        self.t = self._start = float(job.grid.times[0])
        self.steps, self._first_length, self.least_margin = 0, math.nan, 0.0
        if job.grid.is_endless:
            self._hold(job)
            fire_at_the_start(self)

    def _hold(self, job: Job) -> None:
        self._slots = _carried_slots(job)
        y0, _, numbers = job.ensemble.rows(range(len(job.ensemble)))
        self._next_number, self.log_weights = int(numbers.max()) + 1, np.zeros(len(numbers))
        self.past = KeptPast.at_the_start(job)
        # The starts are in the carry from now on.
        example = y0[0].reshape(*(1 for _ in job.ensemble.dims), -1)
        ensemble = replace(job.ensemble, y0=example, random_start=None, numbers=numbers.copy())
        carry = first_carry(self._slots, y0, job.ensemble.ends_of(range(len(y0))))
        self._set_up(replace(job, ensemble=replace(ensemble, ends=None)), carry)

    def _set_up(self, job: Job, carry: Carries) -> None:
        self._backend = backend = backend_for(job)
        self._job, rows = backend.job, len(job.ensemble)
        self.shape = job.ensemble.shape
        self._numbers = cast(Integers, job.ensemble.numbers)
        (after, self.carry), (before, self._before) = (
            laid_out(self._slots, rows) for _ in range(2)
        )
        self._blocks, self._status = (before.data, after.data), self.carry["status"]
        self.y = self.carry["y"].reshape(self.shape + job.model.shape)
        self._out = Outputs.empty(job.slots, rows, 2)
        self._out.carried = Carried(self._before, self.carry)
        self._out.carried.keep(carry)
        # A root of the time that is left would be NaN, should a step pass its end by rounding.
        self._may_pass_the_end = Flaw.SINGULARITY not in job.model.structure.flaws

        self._shortcut = shortcut_for(backend, self._out, self._workers)
        if self._shortcut:
            buffers = self._shortcut.buffers
        else:
            buffers = job.model.buffers(job.model.start.params, job.ensemble.rows(range(rows))[1])
        self._inputs: dict[str, Array] = {}
        for name in job.model.start.inputs:
            axes = job.ensemble.shape if name in job.ensemble.swept else ()
            shape = axes + np.shape(cast(Array, job.model.start.params[name]))
            self._inputs[name] = cast(Array, buffers[input_buffer(name)]).reshape(shape)
        self._real_numbers = {
            x for x in self._inputs if isinstance(job.model.start.params[x], float)
        }

    @property
    def job(self) -> Job:
        """With the parameters as they are now."""
        return with_values(self._job, self._inputs) if self._inputs else self._job

    @property
    def backend(self) -> Backend:
        return self._backend

    def __getstate__(self) -> dict[str, object]:
        """All but what `_set_up` makes."""
        names = "_workers _start _first_length _slots _next_number t steps least_margin carry past"
        own = {"_job": self.job, "log_weights": self.log_weights.copy()}
        return {name: vars(self)[name] for name in names.split()} | own

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        paths = np.arange(self._job.ensemble.shape[-1])  # A copy must not share their numbers.
        self._set_up(replace(self._job, ensemble=self._job.ensemble.of_paths(paths)), self.carry)

    # Moving

    def to_the_end(self, progress: Progress = no_progress) -> Outputs:
        """Through all the job's steps. Returns what they save."""
        job = self._backend.job
        out = Outputs.empty(job.slots, len(job.ensemble), len(job.grid.times))
        self._backend.run(out, self._workers, progress)
        if job.retries_strays:
            retry_strays(job, out)
        self.t, self.steps = float(job.grid.times[-1]), job.grid.steps
        return out

    def advance(self, t: float, count: int, is_break: bool = False) -> int:
        """In so many steps. Returns how many paths have ended. An error leaves all as it was."""
        start, first, (before, after) = self.t, self.steps, self._blocks
        if first + count >= MAX_COUNT:
            raise ValueError(f"To t={t} are {first + count:.3g} steps; the limit is {MAX_COUNT:,}.")
        if not first:
            self._first_length = (t - start) / count
        before[:], margin = after, max(2 * self.rounding(t), self.least_margin)
        try:
            if self._shortcut and count <= self._shortcut.most_steps:
                last_time = math.inf if self._may_pass_the_end else t
                output = BREAK if is_break else 1
                self._shortcut(
                    start, t, first, count, self._first_length, last_time, margin, output
                )
                ended = int(np.count_nonzero(self._status))
                if ended and Status.RAISES in self._status:
                    after[:] = before
                    ended = self._go_the_long_way(t, count, is_break)
            else:
                ended = self._go_the_long_way(t, count, is_break)
        except BaseException:
            after[:] = before
            raise
        self.t, self.steps = t, first + count
        return ended

    def through(self, grid: Grid, progress: Progress = no_progress) -> Outputs:
        """Take the steps of a grid that begins now. Returns what `to_the_end` would."""
        rows, first = len(self.log_weights), self.steps
        out = Outputs.empty(self._job.slots, rows, len(grid.times))
        out.record(0, self.carry)
        legs = zip(grid.edges[1:].tolist(), grid.counts.tolist(), grid.outputs[1:], strict=False)
        for t, count, output in legs:
            self.advance(t, count, output == BREAK)
            progress(rows * count)
            if output != BREAK:
                out.record(output, self.carry)
        taken = self.carry[STEPS_TAKEN.name].astype(np.int64) - first
        out.finish(self.carry, taken.clip(0), grid)
        return out

    def count_from(self, steps: int) -> None:
        """Give the next step this number, which decides its noise. Only the first may have 0."""
        self.steps = steps
        self.carry[STEPS_TAKEN.name][:] = steps

    def rounding(self, t: float) -> float:
        """As `grid.rounding`, of the run up to then."""
        return 8 * math.ulp(t if t > -self._start else self._start)

    def _go_the_long_way(self, t: float, count: int, is_break: bool) -> int:
        edges, steps = np.array([self._start, self.t, t]), range(self.steps, self.steps + count)
        leg = Leg(
            edges, steps, self._first_length, self._may_pass_the_end, BREAK if is_break else 1
        )
        leg.margin = max(leg.margin, self.least_margin)
        leg.earlier = self.past.times if self.past else None
        backend = self._backend.on(replace(self.job, grid=leg))
        if self.past:
            self.past = self.past.after(backend, self._out, self._workers)
        else:
            backend.run(self._out, self._workers, no_progress)
        return int(np.count_nonzero(self._status))

    def check_traces(self) -> None:
        """Against plain calls, where a path is now."""
        job = self.job
        for row in np.flatnonzero(self._status == Status.RUNNING)[:1]:
            at = Inputs(self.carry["y"][row].copy(), self.t, job.ensemble.row(row)[1])
            with np.errstate(all="ignore"):
                for function in job.model.functions.values():
                    function.check_trace([at])

    # Changing

    def go_on_as(self, job: Job) -> None:
        """With another job for the same paths. A slot that is new has its first value."""
        self._slots = _carried_slots(job)
        self._set_up(job, first_carry(self._slots, self.carry["y"]) | self.carry)

    def set_params(self, params: Parameters) -> bool:
        """Returns whether that has taken a new trace."""
        if self._write_inputs(params):
            return False
        self.go_on_as(traced_with(self.job, params))
        return True

    def _write_inputs(self, params: Parameters) -> bool:
        """If all are inputs already, and keep their shapes. Returns whether they were."""
        inputs = self._inputs
        for name, value in params.items():
            is_usual = isinstance(value, float) and name in self._real_numbers
            if not (is_usual or (name in inputs and self._fits(name, value))):
                return False
        for name, value in params.items():
            inputs[name][...] = value  # type: ignore[assignment]
        return True

    def _fits(self, name: str, value: object) -> bool:
        if not isinstance(value, np.ndarray | np.number | int | float | complex):
            return False
        old, new = self._inputs[name], np.asarray(value)
        own = old.shape[len(self.shape) :] if name in self._job.ensemble.swept else old.shape
        is_whole = isinstance(self._job.model.start.params[name], int)  # and traced as such
        return new.shape in (old.shape, own) and np.can_cast(
            new.dtype, int if is_whole else old.dtype
        )

    def set_states(self, y: Array) -> None:
        is_changed = (y != self.carry["y"]).any(axis=1) & (self._status != Status.FAILED)
        if not np.isfinite(y[is_changed]).all():
            raise ValueError("y must be finite, except for the paths that have failed.")
        if box := self._job.ensemble.box:
            box.check_start(y[is_changed].real, self._job.ensemble.states)
        self.carry["y"][is_changed] = y[is_changed]
        if self.past:
            self.past = self.past.with_jump(is_changed, self.carry["y"])
        for slot in (slot for slot in self._slots if slot.name in FORGOTTEN):
            self.carry[slot.name][is_changed] = slot.start

    # Weights and copies

    def resample(self, weights: Reals, uniform: float) -> None:
        """Go on with as many paths of equal weight, for one point. `weights` are its own, scaled.

        The noise stays with the rows. Copies are to be renewed if events may fire.
        """
        paths = systematic(weights, uniform)
        if self._job.ensemble.varies_by_path:
            self.take(paths)
            self.renew(slice(None))
        else:
            self.copy_rows(paths)
        self.log_weights[:] = 0

    def copy_rows(self, rows: Integers) -> None:
        """All that these carry, but not their noise or parameters."""
        for values in self.carry.values():
            values[:] = values.take(rows, 0)
        self.past = self.past and self.past.of_rows(rows)

    def become(self, other: "Run") -> None:
        """Take over the paths of a run with the same slots, which is at the same time."""
        for name, values in self.carry.items():
            values[:] = other.carry[name]
        self.past = other.past

    def take(self, paths: Integers) -> None:
        """At each point of a sweep. Copies share their future, until they are renewed."""
        ensemble = self._job.ensemble
        rows = np.arange(len(ensemble)).reshape(ensemble.shape)[..., paths].ravel()
        self.log_weights = self.log_weights[rows]
        if len(paths) == len(ensemble) == ensemble.shape[-1] and not ensemble.varies_by_path:
            self.copy_rows(paths)
            self._numbers[:] = self._numbers[paths]
            return
        job, carry = self.job, {name: values[rows] for name, values in self.carry.items()}
        self.past = self.past and self.past.of_rows(rows)
        self._set_up(replace(job, ensemble=job.ensemble.of_paths(paths)), carry)

    def renew(self, paths: Integers | slice) -> None:
        """Give these paths random numbers that no other has had, and new waits for their jumps.

        A wait has no memory, so a fresh one has the law of what was left.
        """
        numbers = self._numbers.reshape(-1, self._job.ensemble.shape[-1])
        count = len(numbers[0, paths])
        if self._next_number + count > MAX_COUNT:
            numbers[:], self._next_number = np.arange(numbers.shape[1]), numbers.shape[1]
            self.go_on_as(replace(self.job, source=cast(Seeded, self._job.source).independent(-1)))
        numbers[:, paths] = fresh = np.arange(self._next_number, self._next_number + count)
        self._next_number += count
        events, key = self._job.events, self._job.source.lasting_key
        for trigger in events.at_rates if events else ():
            word, units = int(word_of(Stream.WAITS, trigger.owner, 0)), trigger.units.count
            waits = self.carry[trigger.wait.name].reshape(*numbers.shape, units)
            waits[:, paths] = draw_at(key, word, fresh, 0, units, exponential).T


def _carried_slots(job: Job) -> list[Slot]:
    return [*(x for x in job.slots if x.saved is not Saved.AS_A_LOG), STEPS_TAKEN]


def systematic(weights: Reals, uniform: float) -> Integers:
    """The paths that a comb of evenly spaced teeth picks from their summed weights."""
    totals = weights.cumsum()
    teeth_below = (totals * (len(totals) / totals[-1]) + uniform).astype(np.int64)
    return np.bincount(teeth_below[:-1], minlength=len(totals))[: len(totals)].cumsum()


def run_to_the_end(job: Job, workers: int = 1) -> Outputs:
    return Run(backend_for(job), workers).to_the_end()
