"""`of`: the function whose mean is wanted, at every output time of a block of paths.

It is applied to what a run has saved. So a new payoff needs no new step, a stopped path is seen at
later times too, and a function that cannot be traced does not slow the steps.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from kst.engine.tracing.layout import Layout
from kst.engine.transform.smoothness import Flaw
from kst.errors import SpeedWarning, warn
from kst.model.function import Function, Inputs, Role
from kst.model.structure import Structure
from kst.runtime.compiled.applied import code_of, extra_buffer, kernel_of
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.step.carry import Saved, Slot, Status
from kst.step.events.survival import LOST_WEIGHT, SAMPLED_TIME, SAMPLED_Y
from kst.step.valuation.payoff import ROLE, STOP_TIME, STOPPED
from kst.types import Array, Flags, Reals, UserFunction


class Offer(NamedTuple):
    """Something that `of` may declare."""

    example: object
    read: Callable[[Job, Outputs], Array]  # with shape (rows, times, ...)
    is_stepwise: bool = False


class Scene(NamedTuple):
    """The arguments of `of`, each with shape (rows, times, ...)."""

    y: Array
    extras: Mapping[str, Array]
    matters: Flags


class Values(NamedTuple):
    """With shape (times, entries, rows). A weighted path has two outcomes, whose mean counts."""

    means: Array
    outcomes: Array


def _has_stopped(job: Job, out: Outputs) -> Array:
    if STOP_TIME not in out.arrays:
        return np.zeros((len(out), len(job.grid.times)))
    is_later = out.arrays[STOP_TIME][:, None] <= job.grid.times + job.grid.margin
    return 1.0 * (is_later & (out.status == Status.STOPPED)[:, None])


def _stop_time(job: Job, out: Outputs) -> Array:
    stopped_at = out.arrays.get(STOP_TIME, np.full(len(out), np.nan))
    return np.fmin(stopped_at[:, None], job.grid.times)


def _saved(name: str, job: Job, out: Outputs) -> Array:
    return cast(Array, out.arrays[name])


def _offers(job: Job) -> dict[str, Offer]:
    def example(slot: Slot) -> object:
        if slot.is_count:
            return np.ones(slot.sizes or (), np.int64)[()]
        return job.model.probe(slot.name, job.model.start.y).astype(slot.dtype)[()]

    saved = [slot for slot in job.slots if slot.label and slot.saved is Saved.AT_EACH_TIME]
    return {
        **{str(x.label): Offer(example(x), partial(_saved, x.name), x.is_count) for x in saved},
        STOPPED: Offer(np.False_, _has_stopped, is_stepwise=True),
        STOP_TIME: Offer(np.float64(job.grid.times[-1]), _stop_time),
    }


class Value:
    """Without a function, it is the state."""

    def __init__(self, job: Job, of: UserFunction | None):
        self.function, self.layout = None, Layout((job.model.n,), job.model.is_complex)
        self._offers: dict[str, Offer] = {}
        if of is None:
            return
        offers = _offers(job)
        examples = {name: offer.example for name, offer in offers.items()}
        self.function = job.model.examined(ROLE, Role(of), examples)
        self.layout, call = self.function.result, self.function.call
        self._offers = {name: offers[name] for name in call.extras}
        if not self.layout.size:
            raise ValueError(f"`of` must return at least one number; got {self.layout.shape}.")
        self._code = code_of(self.function, job.model)

    @property
    def functions(self) -> list[Function]:
        return [self.function] if self.function else []

    @property
    def obstacle(self) -> str:
        return self.function.obstacle if self.function else ""

    @cached_property
    def flaws(self) -> frozenset[Flaw]:
        if not self.function:
            return frozenset()
        if not self._code or any(offer.is_stepwise for offer in self._offers.values()):
            return frozenset(Flaw)
        return Structure(self._code).flaws_of(ROLE)

    @property
    def declares(self) -> set[str]:
        return set(self._offers)

    def __call__(self, job: Job, out: Outputs) -> Values:
        running = self.scene(job, out)
        if LOST_WEIGHT.name not in out.arrays:
            values = self._in(running, job)
            return Values(values, values)
        slots = LOST_WEIGHT, SAMPLED_Y, SAMPLED_TIME
        lost, y, stop_time = (cast(Reals, out.arrays[slot.name]) for slot in slots)
        extras = {STOPPED: np.ones(lost.shape), STOP_TIME: stop_time}
        stopped = Scene(y, extras, running.matters & (lost > 0))
        running = running._replace(matters=running.matters & (lost < 1))
        alive, dead, weight = self._in(running, job), self._in(stopped, job), lost.T[:, None]
        alive, dead = np.where(weight < 1, alive, dead), np.where(weight > 0, dead, alive)
        return Values(alive + weight * (dead - alive), np.concatenate([alive, dead], axis=-1))

    def scene(self, job: Job, out: Outputs) -> Scene:
        extras = {name: offer.read(job, out) for name, offer in self._offers.items()}
        matters = np.broadcast_to((out.status != Status.FAILED)[:, None], out.y.shape[:2])
        return Scene(out.y, extras, matters)

    def _in(self, scene: Scene, job: Job) -> Array:
        if not self.function:
            return np.ascontiguousarray(np.moveaxis(scene.y, 0, -1))
        rows, times = len(scene.y), job.grid.times
        dtype = complex if self.layout.is_complex else float
        values = np.empty((len(times), math.prod(self.layout.shape), rows), dtype)
        left_to_python = np.ones((len(times), rows))
        if self._code:
            swept = job.ensemble.rows(range(rows))[1] if self._code.swept else {}
            extras = {extra_buffer(name, self._code): scene.extras[name] for name in self._offers}
            kernel = kernel_of(self._code)
            kernel(
                **self.function.buffers(job.model.start.params, swept),
                **{name: np.ascontiguousarray(extra) for name, extra in extras.items()},
                y=scene.y, times=times, values=values, raises=left_to_python,
                rows=rows, outputs=len(times), blocks=-(-rows // kernel.lanes),
            )  # fmt: skip
        if left_to_python.any():
            for time, row in np.argwhere(left_to_python * scene.matters.T):
                values[time, :, row] = self._plain(self._inputs(scene, job, row, time))
        return values

    def _inputs(self, scene: Scene, job: Job, row: int, time: int) -> Inputs:
        given = {}
        for name, offer in self._offers.items():
            like = np.asarray(offer.example)
            given[name] = scene.extras[name][row, time].astype(like.dtype).reshape(like.shape)[()]
        params = job.ensemble.row(row)[1] if job.ensemble.swept else job.ensemble.params
        return Inputs(scene.y[row, time].copy(), job.grid.times[time], params, given)

    def _plain(self, inputs: Inputs) -> Array:
        assert self.function
        result = self.function.call(*inputs)
        if result.shape != self.layout.shape or np.iscomplexobj(result) > self.layout.is_complex:
            raise ValueError(
                f"`of` must always return numbers of one kind, in the shape {self.layout.shape}; "
                f"got {result.dtype}, {result.shape}."
            )
        return result.ravel()

    def check(self, job: Job, out: Outputs) -> None:
        """Compare the trace with plain calls on a few paths."""
        if self.obstacle and not job.model.obstacle:
            warn(f"Calling `of` for each path, which is slow: {self.obstacle}.", SpeedWarning)
        scene = self.scene(job, out)
        rows = np.flatnonzero(out.status != Status.FAILED)
        if LOST_WEIGHT.name in out.arrays:  # What such a path has stopped at is in other slots.
            rows = np.flatnonzero(out.status == Status.FINISHED)
        for function in self.functions:
            function.check_trace([self._inputs(scene, job, row, -1) for row in rows[:4]])
