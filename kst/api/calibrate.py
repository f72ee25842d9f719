"""`calibrate`: check the arguments, fit the parameters, and label the result."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from kst.api.arguments import job_of
from kst.api.means import after_the_run, check_paths
from kst.api.results.attrs import attrs_of_mean
from kst.api.results.means import check_names, input_axes, to_dataset
from kst.choosing.tolerance import Tolerance
from kst.errors import warn
from kst.model.delays.history import UserHistory
from kst.model.ensemble.start import InitialState
from kst.model.roles import Observed
from kst.model.sde import SDE
from kst.noise.breaks import UserBreaks
from kst.noise.grid import Grid
from kst.progress import progress_bar
from kst.registry import SchemeChoice
from kst.runtime.job import Job, traced_if_fit
from kst.tasks.calibration.search import FitSearch
from kst.tasks.calibration.target import Target
from kst.tasks.calibration.unknowns import Fit, Unknowns, limits_of
from kst.tasks.calibration.verdict import judged
from kst.tasks.means.question import Question
from kst.tasks.means.task import question_of
from kst.tasks.means.workers import Workers
from kst.types import Chunks, Parameters, Seed, UserFunction


def calibrate(
    sde: SDE,
    y0: InitialState,
    times: ArrayLike,
    of: UserFunction | None,
    target: ArrayLike,
    *,
    fit: Fit,
    weights: ArrayLike | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    paths: int | None = None,
    dt: float | None = None,
    scheme: SchemeChoice = "auto",
    sampling: str = "auto",
    observe: Observed | None = None,
    stop: UserFunction | None = None,
    params: Parameters | None = None,
    seed: Seed = None,
    workers: int | None = None,
    chunks: Chunks | None = None,
    progress: bool | str = "auto",
    breaks: UserBreaks = "auto",
    backend: str = "auto",
    history: UserHistory = None,
) -> xr.Dataset:
    """Fit parameters so that the mean of `of` meets a target, by weighted least squares.

    Parameters
    ----------
    sde, y0, times, of, paths, dt, scheme, sampling, observe, stop, seed, workers, chunks
        As in `expect`, and so are `progress`, `breaks`, `backend` and `history`.
    target : array or xarray.DataArray
        A row for each time after the start, or with a ``time`` that holds some of `times`. NaN
        marks a missing entry. In a sweep, all points are fitted together.
    fit : sequence of str, or mapping from str to (low, high)
        The parameters to fit, which may be arrays. A bound may be None.
    weights : array or xarray.DataArray, optional
        It minimises ``sum((weights * (value - target))**2)``.
    atol, rtol : float, optional
        They bound the error of ``value`` at the solution.
    params : mapping, optional
        With the equation's own, the first guesses.

    Returns
    -------
    xarray.Dataset
        Each fitted parameter and its ``<name>_standard_error`` from the sampling, what `expect`
        gives there, and ``residual``. The attr `converged` is 1 or 0.

    Warns
    -----
    AccuracyWarning
        If the optimiser did not converge, or the data do not pin a parameter down. Also whatever
        `expect` would warn of at the solution.
    """
    limits = limits_of(fit)
    tolerance, sharing = Tolerance.of(rtol, atol), Workers.of(workers, chunks, progress)
    applied, observe = after_the_run(of, observe, sde, stop, params)
    job = job_of(
        sde, y0, Grid(times, dt), paths=paths, params=params, stop=stop, observe=observe,
        history=history, breaks=breaks, scheme=scheme, seed=seed, backend=backend, outside=of,
        varied=limits,
    )  # fmt: skip
    check_paths(job, paths, tolerance)

    def find(job: Job) -> xr.Dataset:
        question = question_of(job, applied, tolerance, sampling, sharing)
        return _fitted(question, Unknowns(question, limits), Target.of(question, target, weights))

    return traced_if_fit(find, job)


def _fitted(question: Question, unknowns: Unknowns, goal: Target) -> xr.Dataset:
    axes = {x.name: input_axes(question, x) for x in unknowns.inputs}
    names = ["residual", *axes, *(f"{name}_standard_error" for name in axes)]
    check_names(question, names, [dim for own in axes.values() for dim in own])
    with progress_bar(0, question.workers.progress, " runs") as advance:
        solution, slopes = FitSearch(question, unknowns, goal, advance).run()
    for warning in solution.warnings:
        warn(str(warning), type(warning))
    with np.errstate(all="ignore"):
        errors, has_converged = judged(solution, slopes, unknowns, goal)
    answer, solved = solution.answer, replace(solution.question, tolerance=question.tolerance)
    attrs = attrs_of_mean(solved, answer) | {"converged": int(has_converged)}
    result = to_dataset(question, answer, attrs, residual=answer.estimate.value - goal.values)
    for suffix, vector in ("", solution.vector), ("_standard_error", errors):
        for name, values in unknowns.by_name(vector).items():
            result[name + suffix] = xr.DataArray(values, axes[name], list(axes[name]))
    return result
