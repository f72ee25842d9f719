"""The records that a run keeps between its legs, if its functions look back."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kst.model.delays.past import PAST
from kst.noise.grid import Leg
from kst.runtime.backend import Backend, no_progress
from kst.runtime.carried import Carried
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.runtime.past.ring import Ring, first_records, jump_to
from kst.runtime.plain.past import PlainPast
from kst.types import Array, Flags, Integers, Reals


@dataclass(frozen=True)
class KeptPast:
    times: Reals
    records: Reals  # with the shape (rows, times, numbers)

    @classmethod
    def at_the_start(cls, job: Job) -> Self | None:
        if not job.timeline:
            return None
        job.timeline.check_memory(len(job.ensemble))
        records, oldest = first_records(job, range(len(job.ensemble))), job.timeline.firsts[0]
        if records.shape[1] == 1:  # the start is held
            return cls(job.timeline.time_of(np.array([oldest, 0])), records.repeat(2, axis=1))
        return cls(job.timeline.time_of(np.arange(oldest, 1)), records)

    def after(self, backend: Backend, out: Outputs, workers: int) -> Self:
        """Run the backend's leg."""
        timeline = backend.job.timeline
        assert timeline and out.carried
        timeline.check_memory(len(out))
        times = timeline.time_of(timeline.last_records())
        records = np.zeros((len(out), len(times), timeline.record_size))
        before, after = out.carried
        carried = Carried(before | {PAST: self.records}, after | {PAST: records})
        backend.run(replace(out, carried=carried), workers, no_progress)
        return type(self)(times, records)

    def of_rows(self, rows: Integers) -> Self:
        return replace(self, records=self.records[rows])

    def with_jump(self, is_changed: Flags, y: Array) -> Self:
        records = self.records.copy()
        by_kind = records.view(y.dtype).reshape(*records.shape[:2], 3, -1)
        jump_to(by_kind, np.where(is_changed[:, None], y, by_kind[:, -1, 0]), self.times[-1])
        return replace(self, records=records)

    def as_seen_now(self, job: Job) -> PlainPast:
        """For a function that is called between the legs."""
        edges = np.append(self.times[[0, -1]], 2 * self.times[-1] - self.times[-2])
        leg, rows = Leg(edges, range(1), 1.0, False, 1), range(len(self.records))
        leg.earlier, out = self.times, Outputs.empty(job.slots, len(rows), 2)
        out.carried, state = Carried({PAST: self.records}, {}), job.model.code.state
        ring = Ring(replace(job, grid=leg), rows, out, len(rows))
        return PlainPast(ring, state.size, state.is_complex)
