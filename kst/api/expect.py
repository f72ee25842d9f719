"""`expect`: check the arguments, find the mean and its derivatives, and label them."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from kst.api.arguments import job_of
from kst.api.means import after_the_run, check_paths
from kst.api.results.attrs import attrs_of_mean
from kst.api.results.means import check_derivatives, input_axes, to_dataset
from kst.choosing.tolerance import Tolerance
from kst.model.delays.history import UserHistory
from kst.model.ensemble.start import InitialState
from kst.model.roles import Observed
from kst.model.sde import SDE
from kst.noise.breaks import UserBreaks
from kst.noise.grid import Grid
from kst.registry import SchemeChoice
from kst.runtime.job import Job, traced_if_fit
from kst.tasks.derivatives.inputs import Wrt, entries_of, input_of
from kst.tasks.derivatives.task import derivatives_of
from kst.tasks.means.task import answer_to, question_of
from kst.tasks.means.workers import Workers
from kst.types import Chunks, Parameters, Seed, UserFunction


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
    wrt: Wrt = (),
    params: Parameters | None = None,
    seed: Seed = None,
    workers: int | None = None,
    chunks: Chunks | None = None,
    progress: bool | str = "auto",
    breaks: UserBreaks = "auto",
    backend: str = "auto",
    history: UserHistory = None,
) -> xr.Dataset:
    """Find the mean of a function of the solution at each output time, without storing paths.

    Parameters
    ----------
    sde, y0, times, scheme, observe, stop, params, seed, workers, progress, breaks, backend, history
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
        In place of a tolerance. Unless a scheme is named, `of` is then right in law, as in `solve`.
    dt : float, optional
        The longest step.
    sampling : {"auto", "sobol", "random"}
        Scrambled Sobol points decide the outline of each path, and often cut the error tenfold.
    wrt : sequence of str, or of tuples of two
        The parameters, or "y0", by which to differentiate. They may be arrays. A tuple asks for a
        second derivative. The tolerance does not cover these.
    chunks : int or "auto", optional
        Run on Dask, with about so many paths in a task. The result is computed at once.

    Returns
    -------
    xarray.Dataset
        ``value(time)``, its ``standard_error`` and, with a tolerance, the estimated size of its
        ``bias``. Each entry of `wrt` adds ``d_<name>`` or ``d_<first>_<second>``, with its own
        ``_standard_error`` and ``_bias``, and the attr `derivatives` says how each was found. The
        same call and seed give the same bits on any number of workers.

    Raises
    ------
    ValueError
        If paths fail, or if no affordable steps are right in law or reach the tolerance.

    Warns
    -----
    AccuracyWarning
        If a named scheme's steps are far too long or pass over the forcing, if no path has hit, or
        if the tail of `of` is too heavy for the error to be known.
    SpeedWarning
        If the tolerance will take over an hour, or a function has to run in plain Python.
    """
    entries = entries_of(wrt)
    names = list(dict.fromkeys(name for entry in entries for name in entry))
    tolerance, sharing = Tolerance.of(rtol, atol), Workers.of(workers, chunks, progress)
    applied, observe = after_the_run(of, observe, sde, stop, params)
    job = job_of(
        sde, y0, Grid(times, dt), paths=paths, params=params, stop=stop, observe=observe,
        history=history, breaks=breaks, scheme=scheme, seed=seed, backend=backend, outside=of,
        varied=names,
    )  # fmt: skip
    check_paths(job, paths, tolerance)

    def find(job: Job) -> xr.Dataset:
        question = question_of(job, applied, tolerance, sampling, sharing)
        inputs = {name: input_of(question, name) for name in names}
        axes = {name: input_axes(question, x) for name, x in inputs.items()}
        check_derivatives(question, entries, axes)
        answer = answer_to(question)
        with np.errstate(all="ignore"):
            found = derivatives_of(question, answer, entries, inputs)
        return to_dataset(question, answer, attrs_of_mean(question, answer), found, axes)

    return traced_if_fit(find, job)
