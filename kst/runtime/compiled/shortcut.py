"""A short leg of a run in one call of its kernel, with all that can stay in place left there."""

import struct

import numpy as np

from kst.noise.grid import ALIKE
from kst.runtime.backend import Backend
from kst.runtime.compiled.backend import CompiledBackend
from kst.runtime.compiled.driver import Driver
from kst.runtime.compiled.tuning import CALL_NANOSECONDS, THREAD_NANOSECONDS
from kst.runtime.outputs import Outputs

# The clock's buffers for one gap, as they lie in memory. A last step ticks into a second gap.
CLOCK = {
    "edges": 2,
    "lengths": 2,
    "dts": 1,
    "last time": 1,
    "margin": 1,
    "counts": 1,
    "output numbers": 2,
}
ENDLESS_STEPS = 2**22  # that a run is tuned for, whose end is not known
write_clock = struct.Struct("7d3q").pack_into


class Shortcut:
    """It takes up to `most_steps`. A change to the model's `buffers` acts at once."""

    def __init__(self, backend: CompiledBackend, out: Outputs, workers: int):
        assert out.carried
        job, schedule = backend.job, backend.schedule
        tuning = backend.tuning(len(out), ENDLESS_STEPS, workers=1)
        tuning = tuning._replace(variant=tuning.variant._replace(tabulates=False))  # for short legs
        work = (
            2 * THREAD_NANOSECONDS if workers > 1 and len(out) > tuning.lanes else CALL_NANOSECONDS
        )
        self.most_steps = int(work / (tuning.nanoseconds * len(out)))

        _, swept, paths = job.ensemble.rows(range(len(out)))
        self.buffers = job.model.buffers(job.model.start.params, swept)
        self._clock = bytearray(8 * sum(CLOCK.values()))
        parts = np.split(np.frombuffer(self._clock), np.cumsum([*CLOCK.values()]))
        driver = Driver(schedule, tuning, job.grid.with_ends_alone(), job.source)
        buffers = self.buffers | driver.own_buffers(out, out.carried.after, paths)
        call = driver.call(
            buffers | dict(zip(CLOCK, parts, strict=False)), np.arange(len(out)), range(0)
        )

        self._call = call
        self._first, self._last, self._batches = map(call.place, ["first", "last", "batches"])
        self._batch = schedule.window.steps_drawn_at_once(tuning.lanes)
        self._alike = ALIKE if job.method.scheme.splits else 0.0

    def __call__(
        self,
        start: float,
        end: float,
        first: int,
        count: int,
        first_length: float,
        last_time: float,
        margin: float,
        output: int,
    ) -> None:
        length, words = (end - start) / count, self._call.words
        dt = first_length if abs(length - first_length) <= self._alike * first_length else length
        write_clock(
            self._clock, 0, start, end, length, 1.0, dt, last_time, margin, count, 0, output
        )
        words[self._first], words[self._last] = first, first + count
        words[self._batches] = -(-count // self._batch)
        self._call.run()


def shortcut_for(backend: Backend, out: Outputs, workers: int) -> Shortcut | None:
    """If the kernel needs nothing from Python between two legs: neither noise nor a past."""
    if not isinstance(backend, CompiledBackend) or backend.job.timeline:
        return None
    draws = backend.schedule.window.is_drawn_in_kernel and backend.job.source.is_drawn_in_kernel
    return Shortcut(backend, out, workers) if draws else None
