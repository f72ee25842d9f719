"""All the values of a run that must be right in law, in one array."""

import itertools
from collections.abc import Callable
from enum import IntEnum, auto
from typing import NamedTuple, cast

import numpy as np

from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.step.carry import Saved, Slot, Status
from kst.step.events.event import STOP_TIME
from kst.step.rules.extremes import Extreme
from kst.step.rules.rule import Reading
from kst.types import Array, Flags, Integers, Reals

Payoff = Callable[[Job, Outputs], Array]  # with the shape (times, entries, rows)


class Kind(IntEnum):
    STATE = auto()
    OBSERVED = auto()  # a function of the state at one time
    PAYOFF = auto()  # of which only the mean is shown
    RUNNING = auto()
    COUNTED = auto()  # a count or a chance, of which only the mean is judged
    TIME = auto()


class Readings(NamedTuple):
    values: Reals  # (times, entries, points, paths). NaN is no value.
    names: list[str]  # of the entries
    kinds: Integers  # likewise, with the shape (entries, 1, 1)

    @property
    def fewest_firings(self) -> float:
        """The paths of a point on which the rarest thing that is counted has happened."""
        counts = self.values[-1, self.kinds[:, 0, 0] == Kind.COUNTED]
        return float(np.count_nonzero(counts, axis=-1).min()) if counts.size else np.inf


class _Part(NamedTuple):
    name: str
    kind: Kind
    values: Array | Flags  # with the times first and the rows last


def readings_of(
    job: Job, out: Outputs, payoff: Payoff | None, has_failures: bool, is_whole: bool
) -> Readings:
    """Only a run that `is_whole` has kept the times of its firings."""
    parts = [
        _Part(
            f"`{slot.label or slot.name}`",
            _kind(job, slot),
            cast(Array, np.moveaxis(out.arrays[slot.name], 0, -1)),
        )
        for slot in out.slots
        if slot.saved is Saved.AT_EACH_TIME
    ]
    parts += _ranges(job, parts)
    has_failed = out.status == Status.FAILED
    if payoff:
        parts.append(_Part("`of`", Kind.PAYOFF, np.where(has_failed, np.nan, payoff(job, out))))
    if STOP_TIME.name in out.arrays:
        when = out.arrays[STOP_TIME.name].astype(float, copy=False)
        parts += _ending(job, "stop", out.status == Status.STOPPED, when)
    parts += _first_firings(job, out) if is_whole else []
    if has_failures:
        parts += _ending(job, "failure", has_failed, job.grid.start_of(out.steps_taken))

    times = len(job.grid.times)
    arrays = [_as_reals(part.values.reshape(times, -1, len(out))) for part in parts]
    entries = [part for part, x in zip(parts, arrays, strict=True) for _ in range(x.shape[1])]
    values = np.concatenate(arrays, axis=1).reshape(times, len(entries), -1, job.ensemble.shape[-1])
    kinds = np.array([part.kind.value for part in entries])
    return Readings(values, [part.name for part in entries], kinds[:, None, None])


def _kind(job: Job, slot: Slot) -> Kind:
    if slot.is_count:
        return Kind.COUNTED
    if not slot.label:
        return Kind.STATE
    return Kind.OBSERVED if job.reads.get(slot.name) is Reading.AT_OUTPUTS else Kind.RUNNING


def _ranges(job: Job, parts: list[_Part]) -> list[_Part]:
    """A step draws each extreme on its own, which gives each its law, but not two together."""
    ways = {f"`{x.slot.label}`": x.how for x in job.rules if isinstance(x, Extreme)}
    highs, lows = ([x for x in parts if ways.get(x.name) == how] for how in ("max", "min"))
    return [
        _Part(f"{high.name} - {low.name}", Kind.RUNNING, np.subtract(high.values, low.values))
        for high, low in itertools.product(highs, lows)
        if high.values.shape == low.values.shape
    ]


def _first_firings(job: Job, out: Outputs) -> list[_Part]:
    """The times that are kept: until the first, and from that to the second."""
    parts, times = [], job.grid.times[:, None, None]
    for log in (x for x in out.slots if x.counted_by and len(x.shape) == 2):
        when = np.nan_to_num(out.arrays[log.name][..., :2].T.real, nan=np.inf)
        ends = [times[0] + 0 * times, *(np.minimum(x, times) for x in when)]
        waits = (later - earlier for earlier, later in itertools.pairwise(ends))
        parts += [_Part(f"`{log.label}`", Kind.TIME, x) for x in waits]
    return parts


def _ending(job: Job, name: str, has_ended: Flags, when: Array) -> list[_Part]:
    """The chance of it by each time, and the time until then."""
    times, end = job.grid.times[:, None], np.where(has_ended, when, np.inf)
    return [
        _Part(f"the chance of a {name}", Kind.COUNTED, end <= times + job.grid.margin),
        _Part(f"the time of a {name}", Kind.TIME, np.minimum(end, times) - times[0]),
    ]


def _as_reals(values: Array | Flags) -> Reals:
    if values.dtype.kind == "c":
        return np.concatenate([values.real, values.imag], axis=1)
    return values.astype(float, copy=False)
