"""`wrt`: derivatives of a mean, by differences between runs on the same paths.

Unlike a derivative along each path, a difference sees the paths that a change tips over a jump. It
must then be wide enough to tip some, and narrow enough to have no bias that matters.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import xarray as xr

from kst.equation.code import MIXING
from kst.means.question import Answer, Question
from kst.means.sample import Run, Sample, power_of_two
from kst.means.tally import Estimate
from kst.types import Array, Reals

START = "y0"
NARROW, WIDEST = 1e-5, 0.05  # as shares of the value that is varied
MOVED = 0.04  # of the variance of `of`: the most that its mean square change may be
BASE_PATHS_FOR_ONE = 4  # of the finest run, which costs as much
LEAST_WORK = 5e8  # operations
PILOT_PATHS, TINY = 2**13, 1e-6
# The weight at each multiple of the width. One side must do where the other is out of bounds.
STENCILS = {-1: -0.5, 1: 0.5}, {0: -1.5, 1: 2.0, 2: -0.5}, {0: 1.5, -1: -2.0, -2: 0.5}


class Knob(NamedTuple):
    turned: Callable[[float], Run]  # by so many times the scale
    scale: Reals | float  # for each point of a sweep


def checked_names(question: Question, wrt: Iterable[str] | str) -> list[str]:
    names = list(dict.fromkeys([wrt] if isinstance(wrt, str) else wrt))
    ensemble = question.job.ensemble
    known = {name: x for name, x in ensemble.row(0)[1].items() if name != MIXING}
    for name in names:
        if name == START and name in known:
            raise ValueError('wrt="y0" is the start, but a parameter has that name too. Rename it.')
        if name == START and (ensemble.random_start or np.iscomplexobj(ensemble.y0)):
            raise ValueError('wrt="y0" needs a start that is real, and not drawn at random.')
        if name != START and name not in known:
            raise ValueError(f'`wrt` takes "y0" and the parameters {list(known)}, not {name!r}.')
        value = known.get(name, 0.0)
        if not isinstance(value, Real) or isinstance(value, bool):
            raise TypeError(
                f"`wrt` needs a parameter that is one real number, but {name!r} is not."
            )
    return names


def derivative(question: Question, answer: Answer, name: str, value: object) -> Estimate:
    """That by the start has a last axis of states."""
    if name != START:
        return _along(question, answer, _parameter(question, name, value))
    found = [_along(question, answer, _state(question, k)) for k in range(question.job.model.n)]
    return Estimate(*(np.stack(each, axis=-1) for each in zip(*found, strict=True)))


def _parameter(question: Question, name: str, value: object) -> Knob:
    def size_of(x: Array) -> Reals:
        return np.where(x == 0, 1.0, np.abs(x))

    if name not in question.job.ensemble.swept:
        given = float(np.asarray(value))
        size = float(size_of(np.asarray(given)))
        return Knob(lambda x: question.run_of(question.prepare({name: given + x * size})), size)
    assert isinstance(value, xr.DataArray)
    swept = question.run.job.ensemble.swept[name]
    if "path" in value.dims:
        sizes = scale = size_of(np.abs(swept).max())
    else:
        sizes, scale = size_of(value.values), size_of(swept[:, 0])

    def turned(x: float) -> Run:
        changed = value.copy(data=value.values + x * sizes)
        return question.run_of(question.prepare({name: changed}))

    return Knob(turned, scale)


def _state(question: Question, k: int) -> Knob:
    job, value = question.run
    largest = np.abs(job.ensemble.y0[..., k].real).max(axis=1)
    sizes = np.where(largest > TINY * np.abs(job.ensemble.y0).max(), largest, 1.0)

    def turned(x: float) -> Run:
        y0 = job.ensemble.y0.copy()
        y0[..., k] += x * sizes[:, None]
        if job.ensemble.box:
            job.ensemble.box.check_start(y0.real, None)
        return Run(replace(job, ensemble=replace(job.ensemble, y0=y0)), value)

    return Knob(turned, sizes)


def _along(question: Question, answer: Answer, knob: Knob) -> Estimate:
    attempts = [partial(_difference, question, answer, knob, stencil) for stencil in STENCILS]
    for attempt in attempts[:-1]:
        try:
            return attempt()
        except ValueError:
            continue
    return attempts[-1]()


def _difference(
    question: Question, answer: Answer, knob: Knob, stencil: dict[int, float]
) -> Estimate:
    job = answer.sample.jobs[-1]
    is_rough = question.may_jump or job.method.scheme.halvings or job.model.structure.flaws
    width = _width(question, answer, knob, stencil) if is_rough else NARROW
    turned = [knob.turned(place * width) for place in stencil]
    runs, weights = zip(*_on_each_grid(answer, turned, stencil.values()), strict=True)
    sample, paths = Sample(runs, question.is_sobol), answer.tally.paths
    paths = max(paths, answer.base_paths // BASE_PATHS_FOR_ONE)
    if is_rough and answer.bias is not None:  # few paths may meet a tolerance, and tip too few
        paths = max(paths, power_of_two(LEAST_WORK / sample.cost))
    tally = question.workers.tally(sample, range(paths))
    question.check(tally)
    value, error = question.estimate(tally, weights, size=0.5 * question.may_jump)
    return Estimate(value / (width * knob.scale), error / (width * knob.scale))


def _on_each_grid(
    answer: Answer, turned: list[Run], weights: Iterable[float]
) -> Iterator[tuple[Run, float]]:
    pairs = list(zip(turned, weights, strict=True))
    for job, share in zip(answer.sample.jobs, answer.weights, strict=True):
        for run, weight in pairs if share else []:
            like = replace(run.job, grid=job.grid, method=job.method)
            yield Run(like, run.value), share * weight


def _width(question: Question, answer: Answer, knob: Knob, stencil: dict[int, float]) -> float:
    finest, paths, width = answer.sample.jobs[-1], min(answer.tally.paths, PILOT_PATHS), WIDEST
    while width > NARROW:
        ends = (knob.turned(place * width) for place in (min(stencil), max(stencil)))
        runs = [Run(replace(x.job, grid=finest.grid, method=finest.method), x.value) for x in ends]
        tally = question.workers.tally(Sample(runs, is_sobol=False), range(paths))
        question.check(tally)
        change, spread = tally.estimate([-1, 1]), tally.estimate([0.5, 0.5]).error
        moved = (change.error**2 + np.abs(change.value) ** 2 / paths)[1:]
        is_random = ~tally.is_constant[1:] & (tally.invalid[1:] == 0)
        shares = (
            (moved / spread[1:] ** 2)[is_random] if is_random.any() else np.inf * moved[moved > 0]
        )
        if (share := shares.max(initial=0.0)) <= MOVED:
            break
        width /= np.clip(np.sqrt(share / MOVED), 1.5, 16)
    return float(width)
