"""`expect`: check the arguments, find the mean and its derivatives, and label them."""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from kst.choosing.default import choose
from kst.choosing.means import search
from kst.choosing.survey.forcing import with_breaks
from kst.choosing.tolerance import Tolerance
from kst.engine.ir.graph import UntracedBranch
from kst.engine.transform.smoothness import Flaw
from kst.equation.sde import SDE, mentioned, with_params
from kst.errors import one_of, optional, warn, whole_number
from kst.job.job import Job
from kst.job.outputs import Outputs
from kst.job.start import InitialState
from kst.means import derivatives
from kst.means.question import Answer, Question
from kst.means.sample import Sample
from kst.means.workers import Workers
from kst.noise.breaks import Breaks, UserBreaks
from kst.noise.grid import Grid
from kst.noise.streams import MAX_COUNT, checked_seed
from kst.progress import checked as checked_progress
from kst.registry import SchemeChoice
from kst.run import advice
from kst.run.attrs import attrs_of
from kst.run.checks.review import review, review_limit
from kst.run.checks.runaway import runaway_value
from kst.run.dataset_of_means import check_names, to_dataset
from kst.run.execute import checked_workers
from kst.run.lazy import Chunks
from kst.run.prepare import prepare, untraced
from kst.run.rules import Observed
from kst.types import Parameters, Seed, UserFunction

FEWEST_FOR_SOBOL = 256  # paths
MOST_FOR_SOBOL = 2**14  # normal numbers in a path. Past it, the few that it decides help little.


def expect(
    sde: SDE,
    y0: InitialState,
    times: ArrayLike,
    of: UserFunction | None = None,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    paths: int | None = None,
    dt: float | None = None,
    scheme: SchemeChoice = "auto",
    sampling: str = "auto",
    observe: Observed | None = None,
    stop: UserFunction | None = None,
    wrt: Iterable[str] | str = (),
    params: Parameters | None = None,
    seed: Seed = None,
    workers: int | None = None,
    chunks: Chunks | None = None,
    progress: bool | str = "auto",
    breaks: UserBreaks = None,
) -> xr.Dataset:
    """Find the mean of a function of the solution at each output time, without storing paths.

    Parameters
    ----------
    sde, y0, times, scheme, observe, stop, params, seed, workers, progress, breaks
        As in `solve`. `params` may also give parameters that only `of` has.
    of : callable, optional
        ``of(y, t)`` returns a number or an array, by default the state. It may declare parameters,
        the names in `observe`, ``<event>_count``, ``stopped``, and ``stop_time``, which is `t`
        while a path runs.
    atol, rtol : float, optional
        Keep the whole error, bias and sampling together, within ``atol + rtol * abs(value)`` in 19
        runs of 20, for each entry after the start. kst picks the scheme, the breaks, the steps and
        the paths.
    paths : int, optional
        In place of a tolerance.
    dt : float, optional
        As in `solve`. With a tolerance it is the longest step.
    sampling : {"auto", "sobol", "random"}
        Scrambled Sobol points decide the outline of each path, and often cut the error tenfold.
    wrt : sequence of str
        The parameters, or "y0", by which to differentiate. The tolerance does not cover these.
    chunks : int or "auto", optional
        Run on Dask, with about so many paths in a task. The result is computed at once.

    Returns
    -------
    xarray.Dataset
        ``value(time)``, its ``standard_error`` and, with a tolerance, the estimated size of its
        ``bias``. Each name in `wrt` adds ``d_<name>`` and ``d_<name>_standard_error``. The same
        call and seed give the same bits on any number of workers.

    Raises
    ------
    ValueError
        If paths fail, or if the tolerance cannot be reached.

    Warns
    -----
    AccuracyWarning
        If the steps are far too long or pass over the forcing, if no path has hit, or if the tail
        of `of` is too heavy for the error to be known.
    SpeedWarning
        If the tolerance will take over an hour, or a function has to run in plain Python.
    """
    tolerance = Tolerance.of(rtol, atol)
    if tolerance and paths is not None:
        raise ValueError("Give a tolerance or `paths`, not both: a tolerance chooses the paths.")
    sampling = one_of("sampling", sampling, ["auto", "sobol", "random"])
    if not isinstance(sde, SDE):
        raise TypeError(f"The first argument must be kst.SDE(drift, diffusion), not {sde!r}.")
    if of is not None and not callable(of):
        raise TypeError(f"`of` must be a function of (y, t), not {type(of).__name__}.")
    equation = _without_logs(with_params(sde, params or {}, of))
    grid, seed = Grid(times, dt), checked_seed(seed)

    def prepared(changes: Parameters) -> Job:
        job = prepare(
            equation, y0, grid, scheme=scheme, paths=paths, seed=seed, stop=stop, params=changes,
            observe=observe, used_elsewhere=mentioned(of, equation.params) if of else [],
        )  # fmt: skip
        return _with_endless_paths(job) if tolerance else job

    question = Question(prepared, of, sampling != "random", _workers(workers, chunks, progress))
    if not tolerance and paths is None and not _varies_by_path(question.job):
        raise ValueError("Give a tolerance, `atol` or `rtol`, or else the number of `paths`.")
    if sampling == "auto" and not tolerance:
        question.is_sobol = _suits_sobol(question.job)
    names = derivatives.checked_names(question, wrt)
    check_names(question, names)
    values = {name: equation.params.get(name) for name in names}
    ask = partial(_ask, tolerance=tolerance, breaks=Breaks.of(breaks), wrt=values)
    try:
        return ask(question)
    except UntracedBranch as error:
        cause = error
        return ask(replace(question, prepare=lambda changes: untraced(prepared(changes), cause)))


def _ask(
    question: Question, tolerance: Tolerance | None, breaks: Breaks, wrt: Parameters
) -> xr.Dataset:
    model, is_auto = question.job.model, question.job.method.scheme_choice == "auto"
    if is_auto and model.obstacle and not model.is_vectorized:
        advice.about_slow_means(model.obstacle)
    if tolerance:
        answer = search.meet(question, tolerance, breaks.times)
    else:
        answer = _with_given_paths(question, breaks)
    job, out = answer.sample.first_paths()
    with np.errstate(all="ignore"):
        question.run.value.check(job, out)
        if tolerance:
            review_limit(job, out)
        else:
            review(job, out, _explosion_elsewhere(question, answer, job, out))
        _advise_on_hits(question, answer)
        found = {name: derivatives.derivative(question, answer, name, x) for name, x in wrt.items()}
    attrs = attrs_of(answer.sample.choices[-1]) | {
        "seed": question.job.source.seed,
        "paths": answer.tally.paths + answer.base_paths,
        "sampling": "sobol" if question.is_sobol else "random",
        "extrapolated": int(np.count_nonzero(answer.weights) > 1),
    }
    del attrs["scheme_reason"], attrs["order"]
    return to_dataset(question, answer, found, attrs | (tolerance._asdict() if tolerance else {}))


def _with_given_paths(question: Question, breaks: Breaks) -> Answer:
    job = with_breaks(question.run.job, breaks, question.run.value.functions)
    job = choose(job, is_for_means=True).backend.job
    sample = Sample([question.run._replace(job=job)], question.is_sobol)
    tally = question.workers.tally(sample, range(job.ensemble.shape[-1]))
    question.check(tally)
    advice.about_forcing(job, breaks)
    with np.errstate(all="ignore"):
        return Answer(sample, [1.0], tally, question.estimate(tally, [1.0]))


def _explosion_elsewhere(question: Question, answer: Answer, job: Job, out: Outputs) -> str | None:
    """Than among the first paths, which show the usual size of the value."""
    values = question.run.value(job, out).means
    sample = values.reshape(*values.shape[:-1], *job.ensemble.shape)
    largest = np.maximum(-answer.tally.low, answer.tally.high)[..., : job.ensemble.shape[0]]
    return runaway_value(job, "of" if question.of else "y", largest, sample)


def _advise_on_hits(question: Question, answer: Answer) -> None:
    tally = answer.tally
    is_suspect = (tally.high[-1] == 0) | (Flaw.JUMP in question.run.value.flaws)
    if (
        question.of
        and tally.paths > 1
        and (question.unseen(tally)[1:].all(axis=0) & is_suspect).any()
    ):
        warn(
            f"`of` has had the same value on all {tally.paths:,} paths, so a rare hit may have "
            "been missed. Its standard error assumes that one would be of size 1, or of the "
            "value's own. Take more paths to be sure."
        )


def _without_logs(sde: SDE) -> SDE:
    sde.events = tuple(map(copy, sde.events))
    for event in sde.events:
        event.keep = 0
    return sde


def _varies_by_path(job: Job) -> bool:
    axis = len(job.ensemble.dims) - 1
    return any(x.shape[axis] > 1 for x in (job.ensemble.y0, *job.ensemble.swept.values()))


def _suits_sobol(job: Job) -> bool:
    is_short = job.grid.steps * job.model.m <= MOST_FOR_SOBOL
    return is_short and job.ensemble.shape[-1] >= FEWEST_FOR_SOBOL and not _varies_by_path(job)


def _with_endless_paths(job: Job) -> Job:
    if _varies_by_path(job):
        raise ValueError(
            "A tolerance chooses the number of paths, so y0 and the parameters cannot have a value "
            "for each. Give `paths` in its place, or draw the start with a function of `rng`."
        )
    return replace(job, ensemble=replace(job.ensemble, shape=(*job.ensemble.shape[:-1], MAX_COUNT)))


def _workers(workers: int | None, chunks: Chunks | None, progress: bool | str) -> Workers:
    found = Workers(checked_workers(workers), checked_progress(progress), chunks is not None)
    if chunks is None:
        return found
    optional("dask", "dask", "`chunks=`")
    size = chunks.get("path", "auto") if isinstance(chunks, Mapping) else chunks
    return found if size in ("auto", -1) else found._replace(chunk=whole_number("A chunk", size, 1))
