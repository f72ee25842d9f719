"""All the values of a run that must be right in law, in one array."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.step.carry import Saved, Status
from kst.step.events.event import STOP_TIME
from kst.types import Array, Flags, Reals

Payoff = Callable[[Job, Outputs], Array]  # with the shape (times, entries, rows)


class Readings(NamedTuple):
    values: Reals  # (times, entries, points, paths). NaN is no value.
    names: list[str]  # of the entries
    is_state: Flags  # for each entry
    is_counted: Flags  # a count or a chance, of which only the mean is judged


def readings_of(job: Job, out: Outputs, payoff: Payoff | None, has_failures: bool) -> Readings:
    """A path that stops or fails is read as the chance of that, and the time until then."""
    parts: list[tuple[str, Array, bool]] = [
        (slot.label or slot.name, np.moveaxis(out.arrays[slot.name], 0, -1), slot.is_count)
        for slot in out.slots
        if slot.saved is Saved.AT_EACH_TIME
    ]
    if payoff:
        parts.append(("of", np.where(out.status == Status.FAILED, np.nan, payoff(job, out)), False))
    ends = {}
    if STOP_TIME.name in out.arrays:
        ends["stop"] = np.where(out.status == Status.STOPPED, out.arrays[STOP_TIME.name], np.inf)
    if has_failures:
        last_ends = job.grid.start_of(out.steps_taken)
        ends["failure"] = np.where(out.status == Status.FAILED, last_ends, np.inf)
    times = job.grid.times[:, None]
    for name, end in ends.items():
        parts.append((f"the chance of a {name}", 1.0 * (end <= times + job.grid.margin), True))
        parts.append((f"the time of a {name}", np.minimum(end, times) - times[0], False))

    arrays = [_as_reals(x.reshape(len(times), -1, len(out))) for _, x, _ in parts]
    sizes = [x.shape[1] for x in arrays]
    values = np.concatenate(arrays, axis=1).reshape(
        len(times), sum(sizes), -1, job.ensemble.shape[-1]
    )
    names = [
        name for (name, _, _), size in zip(parts, sizes, strict=True) for name in [name] * size
    ]
    is_counted = np.repeat([is_counted for _, _, is_counted in parts], sizes)
    return Readings(values, names, np.arange(sum(sizes)) < sizes[0], is_counted)


def _as_reals(values: Array) -> Reals:
    if values.dtype.kind == "c":
        return np.concatenate([values.real, values.imag], axis=1)
    return values.astype(float, copy=False)
