"""The records of some paths in memory, and those that they begin with."""

import numpy as np

from kst.engine.target.kernel import aligned
from kst.model.delays.history import History
from kst.model.delays.past import PAST
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.runtime.past.timeline import Timeline
from kst.types import Array, Parameters, Reals


class Ring:
    """For the rows of `out`, which are these `rows` of the job.

    Its `memory` has the axes (blocks, copies, entries, numbers, lanes). Each record stands in both
    copies, so that all of the latest ones lie in a row.
    """

    def __init__(self, job: Job, rows: range, out: Outputs, lanes: int):
        assert job.timeline
        self.timeline, self._out = job.timeline, out
        records = out.carried.before[PAST] if out.carried else first_records(job, rows)
        blocks, entries = -(-len(rows) // lanes), self.timeline.entries
        count, size = min(records.shape[1], entries), records.shape[2]
        self.memory = aligned(blocks * 2 * entries * size * lanes).reshape(
            blocks, 2, entries, size, lanes
        )
        in_lanes = np.minimum(np.arange(blocks * lanes), len(rows) - 1).reshape(blocks, lanes)
        ages = (self.timeline.newest - np.arange(entries)) % entries
        newest_first = records[:, ::-1][:, :entries][in_lanes].transpose(0, 2, 3, 1)
        self.memory[:] = newest_first[:, None, np.minimum(ages, count - 1)]

    def hand_on(self) -> None:
        """To the next leg, if there is one."""
        if carried := self._out.carried:
            last = self.memory[:, 0, self.timeline.last_records() % self.timeline.entries]
            by_path = last.transpose(0, 3, 1, 2).reshape(-1, *last.shape[1:3])
            carried.after[PAST][:] = by_path[: len(self._out)]


def first_records(job: Job, rows: range) -> Reals:
    """Of shape (rows, records, numbers), up to the start. The oldest stands for all before it."""
    assert job.timeline
    history, timeline, dtype = job.delay.history, job.timeline, job.model.start.y.dtype
    y0, swept, _ = job.ensemble.rows(rows)
    if history is None:
        records = np.zeros((len(rows), 1, 3, job.model.n), dtype)
        records[:, 0, 0] = y0
    else:
        own = rows if swept.keys() & {*history.names} else rows[:1]
        each = [_records(history, timeline, job.ensemble.row(row)[1]) for row in own]
        records = np.broadcast_to(np.array(each, dtype), (len(rows), *each[0].shape)).copy()
        jump_to(records, y0, history.end)
    if not np.isfinite(records).all():
        raise ValueError("`history` must be finite. Leave out the paths that have failed.")
    kept = np.ascontiguousarray(records[:, :, : timeline.form.states_in_a_record])
    return kept.reshape(*records.shape[:2], -1).view(float)


def jump_to(records: Array, y: Array, t: float) -> None:
    """At the time of the last. They have the shape (paths, records, 3, states)."""
    state, jumped, jumped_at = np.moveaxis(records[:, -1], 1, 0)
    jumped += y - state
    jumped_at[y != state] = _for_each_part(t, records)
    state[:] = y


def _for_each_part(t: float, like: Array) -> complex:
    return t * (1 + 1j) if np.iscomplexobj(like) else t


def _records(history: History, timeline: Timeline, params: Parameters) -> Array:
    """The history is never asked for more than the reach, so its oldest record is extrapolated."""
    times = timeline.time_of(np.arange(timeline.firsts[0], 1))
    asked = times.clip(history.start, history.end)
    states = history.at(asked, params)
    jumped, jumped_at = np.zeros_like(states), np.zeros_like(states)
    for time, size in history.jumps(params):
        k = max(int(np.searchsorted(asked, time)), 1)
        jumped[k] += size
        jumped_at[k, size != 0] = _for_each_part(time, states)
    if asked[1] > asked[0]:
        slope = (states[1] - jumped[1] - states[0]) / (asked[1] - asked[0])
        states[0] -= slope * (asked[0] - times[0])
    return np.stack([states, jumped, jumped_at], axis=1)
