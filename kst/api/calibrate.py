"""`calibrate`: check the arguments, fit the parameters, and label the result."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from kst.api.request import Request
from kst.api.results.means import check_names, input_axes, to_dataset
from kst.choosing.tolerance import Tolerance
from kst.errors import warn
from kst.model.delays.history import UserHistory
from kst.model.ensemble.start import InitialState
from kst.model.sde import SDE
from kst.noise.breaks import UserBreaks
from kst.progress import progress_bar
from kst.registry import SchemeChoice
from kst.runtime.rules import Observed
from kst.tasks.calibration.search import Search
from kst.tasks.calibration.target import Target
from kst.tasks.calibration.unknowns import Fit, Unknowns, limits_of
from kst.tasks.calibration.verdict import judged
from kst.tasks.paths.lazy import Chunks
from kst.types import Parameters, Seed, UserFunction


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
    breaks: UserBreaks = None,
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
    request = Request(
        sde, y0, times, of, Tolerance.of(rtol, atol), paths, dt, scheme, sampling, observe, stop,
        params, seed, workers, chunks, progress, breaks, backend, history,
    )  # fmt: skip
    limits = limits_of(fit)
    equation = request.equation(varied=limits)
    question = request.question(equation)
    unknowns, goal = (
        Unknowns(question, equation.params, limits),
        Target.of(question, target, weights),
    )
    axes = {x.name: input_axes(question, x, equation.params) for x in unknowns.inputs}
    names = ["residual", *limits, *(f"{name}_standard_error" for name in limits)]
    check_names(question, names, [dim for own in axes.values() for dim in own])

    with progress_bar(0, progress, " runs") as advance:
        varies_by_path = question.job.ensemble.varies_by_path
        solution, slopes = Search(request, equation, unknowns, goal, varies_by_path, advance).run()
    for warning in solution.warnings:
        warn(str(warning), type(warning))
    with np.errstate(all="ignore"):
        errors, has_converged = judged(solution, slopes, unknowns, goal)

    answer = solution.answer
    attrs = request.attrs(solution.question, answer) | {"converged": int(has_converged)}
    result = to_dataset(question, answer, attrs, residual=answer.estimate.value - goal.values)
    for suffix, vector in ("", solution.vector), ("_standard_error", errors):
        for name, values in unknowns.by_name(vector).items():
            result[name + suffix] = xr.DataArray(values, axes[name], list(axes[name]))
    return result
