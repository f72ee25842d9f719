"""What `wrt` names, and the runs in which some of that has been moved."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import xarray as xr

from kst.engine.ir.operations import Shape
from kst.errors import warn
from kst.model.code import OUR_OWN
from kst.model.ensemble.parameters import OwnAxis
from kst.runtime.job import Job
from kst.tasks.means.question import Question
from kst.types import Parameters, Reals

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
    """Of one element of an input, at each point of a sweep."""

    input: Input
    element: int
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


def as_reals(params: Parameters, names: Iterable[str]) -> dict[str, object]:
    """Those of the parameters, so that they can be moved by any amount."""
    found: dict[str, object] = {}
    for name in (name for name in names if name in params):
        value = params[name]
        is_array = isinstance(value, np.ndarray | xr.DataArray | list | tuple)
        if isinstance(value, Real) and not isinstance(value, bool):
            found[name] = float(value)
        elif is_array and np.asarray(value).dtype.kind in "iuf" and np.size(np.asarray(value)):
            is_labelled = isinstance(value, xr.DataArray)
            found[name] = (value if is_labelled else np.array(value)).astype(float)  # type: ignore[attr-defined]
        else:
            raise TypeError(
                f"A derivative needs a parameter that is a real number or an array of them, but "
                f"{name!r} is {value!r:.100}."
            )
    return found


def input_of(question: Question, name: str) -> Input:
    ensemble = question.run.job.ensemble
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
    """The question's job, flattened. Raises `ValueError` for values that are not allowed."""
    points, moved = question.run.job.ensemble.shape[0], dict[str, Reals]()
    for given, element, amounts in shifts:
        every = np.broadcast_to(given.values, (points, *given.values.shape[1:]))
        values = moved.setdefault(given.name, every.copy())
        values.reshape(points, -1, given.size)[..., element] += amounts[:, None]
    y0 = moved.pop(START, None)
    job = question.prepare(_as_parameters(question, moved)) if moved else question.job
    ensemble = job.ensemble.flattened()
    if y0 is not None and ensemble.box:
        ensemble.box.check_start(y0, None)
    if y0 is not None and job.delay and (history := job.delay.history):  # which it then leaves
        job = replace(
            job, delay=replace(job.delay, jump_times=(*job.delay.jump_times, history.end))
        )
    return replace(job, ensemble=ensemble if y0 is None else replace(ensemble, y0=y0))


def _as_parameters(question: Question, moved: Mapping[str, Reals]) -> Parameters:
    ensemble, found = question.job.ensemble, dict[str, object]()
    for name, values in moved.items():
        if values.shape[:2] == (1, 1) and len(ensemble.dims) == 1:
            found[name] = values[0, 0] if values.ndim > 2 else float(values[0, 0])
            continue
        dims: list[Hashable] = [*ensemble.dims, *(OwnAxis(name, k) for k in range(values.ndim - 2))]
        array = xr.DataArray(values.reshape(*ensemble.shape[:-1], *values.shape[1:]), dims=dims)
        found[name] = array if values.shape[1] > 1 else array.isel(path=0)
    return found
