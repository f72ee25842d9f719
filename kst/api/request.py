"""A mean, from the arguments that ask for it to its answer. `expect` and `calibrate` share this."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kst.api.prepare import check_is_equation, prepare, untraced
from kst.api.results.attrs import attrs_of, params_attr
from kst.choosing.checks import advice
from kst.choosing.checks.review import review, review_limit
from kst.choosing.checks.runaway import runaway_value
from kst.choosing.default import choose
from kst.choosing.survey.forcing import Forcing, with_breaks
from kst.choosing.tolerance import Tolerance
from kst.engine.ir.graph import UntracedBranch
from kst.engine.transform.smoothness import Flaw
from kst.errors import one_of, optional, warn, whole_number
from kst.model.delays.history import UserHistory
from kst.model.delays.past import PAST, looks_back
from kst.model.ensemble.start import InitialState
from kst.model.sde import SDE, mentioned, with_params, without_logs
from kst.noise.breaks import Breaks, UserBreaks
from kst.noise.grid import Grid
from kst.noise.streams import MAX_COUNT, checked_seed
from kst.progress import checked as checked_progress
from kst.registry import SchemeChoice
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.runtime.rules import Observed
from kst.step.events.event import STOP
from kst.tasks.derivatives.inputs import as_reals
from kst.tasks.means import search
from kst.tasks.means.question import Answer, Question
from kst.tasks.means.workers import Workers
from kst.tasks.paths.execute import checked_workers
from kst.tasks.paths.lazy import Chunks
from kst.types import Array, Parameters, Reals, Seed, UserFunction

FEWEST_FOR_SOBOL = 256  # paths
MOST_FOR_SOBOL = 2**14  # normal numbers in a path. Past it, the few that it decides help little.

T = TypeVar("T")


@dataclass
class Request:
    """The arguments of `expect`, but for `wrt`."""

    sde: SDE
    y0: InitialState
    times: ArrayLike
    of: UserFunction | None
    tolerance: Tolerance | None
    paths: int | None
    dt: float | None
    scheme: SchemeChoice
    sampling: str
    observe: Observed | None
    stop: UserFunction | None
    params: Parameters | None
    seed: Seed
    workers: int | None
    chunks: Chunks | None
    progress: bool | str
    breaks: UserBreaks
    backend: str
    history: UserHistory

    def __post_init__(self) -> None:
        if self.tolerance and self.paths is not None:
            raise ValueError(
                "Give a tolerance or `paths`, not both: a tolerance chooses the paths."
            )
        self.sampling = one_of("sampling", self.sampling, ["auto", "sobol", "random"])
        self.backend = one_of("backend", self.backend, ["auto", "compiled", "python"])
        check_is_equation(self.sde)
        if self.of is not None and not callable(self.of):
            raise TypeError(f"`of` must be a function of (y, t), not {type(self.of).__name__}.")
        self.seed = checked_seed(self.seed)

    def equation(self, varied: Iterable[str] = ()) -> SDE:
        """With the parameters of the call. Those that are `varied` become real numbers."""
        equation = without_logs(with_params(self.sde, self.params or {}, self.of))
        equation.params |= as_reals(equation.params, varied)
        return equation

    def question(self, equation: SDE) -> Question:
        grid, used = (
            Grid(self.times, self.dt),
            mentioned(self.of, equation.params) if self.of else [],
        )

        of, observe = self.of, self.observe
        if of and looks_back(of, equation.params):
            of, observe = _as_observed, _with_observed(of, self, equation)

        def prepared(changes: Parameters) -> Job:
            job = prepare(
                equation, self.y0, grid, scheme=self.scheme, paths=self.paths, seed=self.seed,
                stop=self.stop, params=changes, observe=observe, used_elsewhere=used,
                history=self.history,
            )  # fmt: skip
            return _with_endless_paths(job) if self.tolerance else job

        workers = _workers(self.workers, self.chunks, self.progress)
        is_sobol = self.sampling != "random"
        question = Question(
            prepared, of, is_sobol, workers, self.backend, _switches_of, bool(self.tolerance)
        )
        if not self.tolerance and self.paths is None and not question.job.ensemble.varies_by_path:
            raise ValueError("Give a tolerance, `atol` or `rtol`, or else the number of `paths`.")
        if self.sampling == "auto" and not self.tolerance:
            question.is_sobol = _suits_sobol(question.job)
        return question

    def answer(self, question: Question) -> Answer:
        """With the warnings that are due."""
        model, is_auto = question.job.model, question.job.method.scheme_choice == "auto"
        if is_auto and model.obstacle and not model.is_vectorized and self.backend == "auto":
            advice.about_slow_means(model.obstacle)
        if self.tolerance:
            answer = search.meet(question, self.tolerance, Breaks.of(self.breaks).times)
        else:
            answer = _with_given_paths(question, Breaks.of(self.breaks))
        job, out = answer.sample.first_paths()
        with np.errstate(all="ignore"):
            question.run.value.check(job, out)
            if self.tolerance:
                review_limit(job, out)
            else:
                review(job, out, _explosion_elsewhere(question, answer, job, out))
            _advise_on_hits(question, answer)
        advice.about_history(job)
        return answer

    def attrs(self, question: Question, answer: Answer) -> dict[str, object]:
        attrs = attrs_of(answer.sample.choices[-1]) | {
            "seed": question.job.source.seed,
            "paths": answer.all_paths,
            "sampling": "sobol" if question.is_sobol else "random",
            "extrapolated": int(np.count_nonzero(answer.weights) > 1),
        }
        del attrs["scheme_reason"], attrs["order"]
        attrs |= params_attr(question.job)
        return attrs | (self.tolerance._asdict() if self.tolerance else {})


def traced_if_fit(work: Callable[[Question], T], question: Question) -> T:
    """The work is done again in plain Python, if a run comes to where a trace does not hold."""
    try:
        return work(question)
    except UntracedBranch as error:
        cause = error
        return work(replace(question, prepare=lambda x: untraced(question.prepare(x), cause)))


def _as_observed(y: Array, t: float, of: Array) -> Array:
    return of


def _with_observed(of: UserFunction, request: Request, equation: SDE) -> Observed:
    """The past is known only within the run, so `of` is called there."""
    others = list(inspect.signature(of).parameters.values())[2:]
    needs_more = any(
        x.default is x.empty and x.name not in (PAST, *equation.params) for x in others
    )
    if needs_more or request.stop or any(event.then == STOP for event in equation.events):
        raise ValueError(
            "If paths may stop, or `of` takes other values of the run, it cannot take `past` too. "
            "Put what looks back into `observe`, and let `of` declare that."
        )
    return {**(request.observe or {}), "of": of}


def _switches_of(job: Job) -> Reals:
    with np.errstate(all="ignore"):
        return Forcing(job).switches


def _with_given_paths(question: Question, breaks: Breaks) -> Answer:
    job = with_breaks(question.run.job, breaks, question.run.value.functions)
    job = choose(job, question.backend, is_for_means=True).backend.job
    answer = question.on_paths(job, job.ensemble.shape[-1])
    advice.about_forcing(job, breaks)
    return answer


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


def _suits_sobol(job: Job) -> bool:
    is_short = job.grid.steps * job.model.m <= MOST_FOR_SOBOL
    return (
        is_short and job.ensemble.shape[-1] >= FEWEST_FOR_SOBOL and not job.ensemble.varies_by_path
    )


def _with_endless_paths(job: Job) -> Job:
    if job.ensemble.varies_by_path:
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
