"""What `wrt` names, and the runs in which some of that has been moved."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kst.engine.ir.operations import Shape
from kst.errors import warn
from kst.model.code import OUR_OWN
from kst.runtime.job import Job
from kst.tasks.means.question import Question
from kst.types import Reals

START = "y0"

Wrt = Iterable[str | tuple[str, str]] | str
Entry = tuple[str, ...]  # one name, or two for a second derivative


class Input(NamedTuple):
    name: str
    values: Reals  # (points, paths, *shape), where the first two may be 1

    @property
    def shape(self) -> Shape:
        return self.values.shape[2:]

    @property
    def size(self) -> int:
        return self.values[0, 0].size


class Shift(NamedTuple):
    """Of an input, at each point of a sweep."""

    input: Input
    direction: Reals  # with a share for each element
    amounts: Reals


def entries_of(wrt: Wrt) -> list[Entry]:
    given = [wrt] if isinstance(wrt, str) else list(wrt)
    entries: list[Entry] = [(x,) if isinstance(x, str) else x for x in given]
    for entry in entries:
        is_names = isinstance(entry, tuple | list) and all(isinstance(x, str) for x in entry)
        if not (is_names and len(entry) in (1, 2)):
            raise TypeError(f"`wrt` takes names, and tuples of two names; got {entry!r}.")
    counts = Counter(map(tuple, entries))
    for entry in (entry for entry in counts if counts[entry] > 1):
        hint = f" For the second derivative, write wrt=[{entry * 2!r}]." if len(entry) == 1 else ""
        warn(f"`wrt` has {entry[0] if hint else entry!r} twice, which counts once.{hint}")
    return list(counts)


def input_of(question: Question, name: str) -> Input:
    ensemble = question.flat_job.ensemble
    known = [x for x in (*ensemble.params, *ensemble.swept) if x not in OUR_OWN]
    if name == START and name in known:
        raise ValueError('wrt="y0" is the start, but a parameter has that name too. Rename it.')
    if name == START and (ensemble.random_start or np.iscomplexobj(ensemble.y0)):
        raise ValueError('wrt="y0" needs a start that is real, and not drawn at random.')
    if name == START:
        return Input(name, ensemble.y0.real)
    if name not in known:
        raise ValueError(f'`wrt` takes "y0" and the parameters {known}, not {name!r}.')
    if name in ensemble.swept:
        return Input(name, ensemble.swept[name].real)
    return Input(name, np.array([[ensemble.params[name]]], float))


def shifted(question: Question, shifts: Sequence[Shift]) -> Job:
    """The question's flat job, moved. Raises `ValueError` for values that are not allowed."""
    job, moved = question.flat_job, dict[str, Reals]()
    points = job.ensemble.shape[0]
    for given, direction, amounts in shifts:
        every = np.broadcast_to(given.values, (points, *given.values.shape[1:]))
        values = moved.setdefault(given.name, every.copy())
        values.reshape(points, -1, given.size)[...] += amounts[:, None, None] * direction
    y0 = moved.pop(START, None)
    swept = {k: x for k, x in moved.items() if x.shape[:2] != (1, 1) or k in job.ensemble.swept}
    plain = {k: x[0, 0] if x.ndim > 2 else x.item() for k, x in moved.items() if k not in swept}
    job = job.with_params(plain, swept) if moved else job
    if y0 is None:
        return job
    if job.ensemble.box:
        job.ensemble.box.check_start(y0, None)
    return replace(job, ensemble=replace(job.ensemble, y0=y0), delay=job.delay.with_another_start())
