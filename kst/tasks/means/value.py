"""`of`: the function whose mean is wanted, at every output time of a block of paths.

It is applied to what a run has saved. So a new payoff needs no new step, a stopped path is seen at
later times too, and a function that cannot be traced does not slow the steps.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from kst.engine.transform.smoothness import Flaw
from kst.errors import SpeedWarning, warn
from kst.model.structure import Structure
from kst.runtime.applied import Application, Applied, Scene
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.step.carry import Saved, Slot, Status
from kst.step.valuation.payoff import ROLE, STOP_TIME, STOPPED
from kst.step.valuation.reservoir import LOST_WEIGHT, SAMPLED_TIME, SAMPLED_Y
from kst.types import Array, Flags, Reals, UserFunction


class Offer(NamedTuple):
    """Something that `of` may declare."""

    example: object
    read: Callable[[Job, Outputs], Array]  # with shape (rows, times, ...)
    is_stepwise: bool = False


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
        offers = _offers(job) if of else {}
        examples = {name: offer.example for name, offer in offers.items()}
        self._applied = applied = Applied(job, ROLE, of, examples) if of else None
        self.functions = [applied.function] if applied else []
        self.obstacle = applied.obstacle if applied else ""
        self.layout = applied.function.result if applied else job.model.code.state
        self._offers = {name: offers[name] for x in self.functions for name in x.call.extras}
        self.declares = set(self._offers)

    @cached_property
    def flaws(self) -> frozenset[Flaw]:
        if not self._applied:
            return frozenset()
        if not self._applied.code or any(offer.is_stepwise for offer in self._offers.values()):
            return frozenset(Flaw)
        return Structure(self._applied.code).flaws_of(ROLE)

    def __call__(self, job: Job, out: Outputs) -> Values:
        running, is_sound = self.scene(job, out), (out.status != Status.FAILED)[:, None]
        if LOST_WEIGHT.name not in out.arrays:
            values = self._in(running, job, is_sound)
            return Values(values, values)
        slots = LOST_WEIGHT, SAMPLED_Y, SAMPLED_TIME
        lost, y, stop_time = (cast(Reals, out.arrays[slot.name]) for slot in slots)
        extras = {STOPPED: np.ones(lost.shape), STOP_TIME: stop_time}
        stopped = Scene(y, running.times, {name: extras[name] for name in self.declares})
        alive, weight = self._in(running, job, is_sound & (lost < 1)), lost.T[:, None]
        dead = self._in(stopped, job, is_sound & (lost > 0))
        alive, dead = np.where(weight < 1, alive, dead), np.where(weight > 0, dead, alive)
        return Values(alive + weight * (dead - alive), np.concatenate([alive, dead], axis=-1))

    def scene(self, job: Job, out: Outputs) -> Scene:
        extras = {name: offer.read(job, out) for name, offer in self._offers.items()}
        return Scene(out.y, job.grid.times, extras)

    def _in(self, scene: Scene, job: Job, matters: Flags) -> Array:
        if not self._applied:
            return np.ascontiguousarray(np.moveaxis(scene.y, 0, -1))
        return Application(self._applied, job, scene)(matters)

    def check(self, job: Job, out: Outputs) -> None:
        """Compare the trace with plain calls on a few paths."""
        if self.obstacle and not job.model.obstacle and job.backend != "python":
            warn(f"Calling `of` for each path, which is slow: {self.obstacle}.", SpeedWarning)
        # What a weighted path has stopped at is in other slots.
        last = Status.FINISHED if LOST_WEIGHT.name in out.arrays else Status.STOPPED
        if self._applied:
            Application(self._applied, job, self.scene(job, out)).check_trace(
                out.status <= last, rows=4
            )
