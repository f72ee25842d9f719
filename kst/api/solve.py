"""`solve`: check the arguments, choose a method, run it, and label the result."""

from dataclasses import replace

import xarray as xr
from numpy.typing import ArrayLike

from kst import defaults
from kst.api.prepare import prepare, untraced
from kst.api.results.attrs import attrs_of
from kst.api.results.dataset import check_names, to_dataset
from kst.choosing.checks import advice
from kst.choosing.checks.review import review_start
from kst.choosing.default import choose
from kst.choosing.survey.forcing import with_breaks
from kst.choosing.tolerance import Tolerance
from kst.engine.ir.graph import UnfitTrace, WrongTrace
from kst.errors import fold, optional, warn
from kst.integrals import cuts
from kst.model.delays.history import UserHistory
from kst.model.ensemble.start import InitialState
from kst.model.sde import SDE
from kst.noise.breaks import Breaks, UserBreaks
from kst.noise.brownian import BrownianPath
from kst.noise.grid import Grid
from kst.progress import checked as checked_progress
from kst.registry import GeneratorChoice, SchemeChoice
from kst.runtime.job import Job
from kst.runtime.rules import Observed
from kst.tasks.paths.execute import checked_workers, eagerly
from kst.tasks.paths.lazy import Chunks, lazily
from kst.tasks.paths.search import meet
from kst.types import Parameters, Seed, UserFunction


def solve(
    sde: SDE,
    y0: InitialState,
    times: ArrayLike,
    *,
    dt: float | None = None,
    scheme: SchemeChoice = "auto",
    integrals: GeneratorChoice = defaults.GENERATOR,
    q: cuts.UserCuts = "auto",
    paths: int | None = None,
    seed: Seed = None,
    brownian: BrownianPath | None = None,
    save_noise: bool = False,
    stop: UserFunction | None = None,
    backend: str = "auto",
    workers: int | None = None,
    chunks: Chunks | None = None,
    progress: bool | str = "auto",
    params: Parameters | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    observe: Observed | None = None,
    save_state: bool = True,
    breaks: UserBreaks = None,
    history: UserHistory = None,
) -> xr.Dataset:
    """Solve a stochastic differential equation for one path or many.

    Parameters
    ----------
    sde : SDE
    y0 : number, array of shape (n,) or (paths, n), xarray.DataArray, or callable
        The start. A DataArray is aligned by its "state" labels, and its other dimensions are swept.
        ``y0(rng)`` draws the start of each path, and may declare parameters after `rng`, which is
        that of `Event`.
    times : array
        The output times, increasing; the first is the start. Without `dt` they are the steps.
    dt : float, optional
        Cut each gap between `times` and `breaks` into the fewest equal steps no longer than this.
    scheme : str or Scheme
        See `list_schemes`. "auto" reads the equation's structure, size and smoothness.
    integrals : str or IteratedIntegralGenerator
        See `list_generators`.
    q : "auto", int, or mapping from weights to int
        Cut the expansions at the modes ``0..q``. A mapping leaves the others on "auto".
    paths : int, optional
        By default 1, or what `y0` or `brownian` holds.
    seed : int or numpy.random.Generator, optional
        With the start time and the steps, it fixes `W` for every scheme and `q`.
    brownian : BrownianPath, optional
        In place of `seed`: paths that runs with different steps share.
    save_noise : bool
        Also return the Wiener processes `W`.
    stop : callable, optional
        ``stop(y, t)`` ends a path when its value reaches zero from above, between steps too.
    backend : {"auto", "compiled", "python"}
    workers : int, optional
        Threads. By default all usable cores, or with `chunks` one for each task.
    chunks : int, "auto", or mapping from dimension to int, optional
        Return a lazy Dataset of Dask arrays. An integer is the number of paths in a chunk.
    progress : "auto" or bool
        "auto" shows a bar for a long run, on a terminal or in a notebook.
    params : mapping, optional
        Values that replace some of the equation's parameters, for this call alone.
    rtol, atol : float, optional
        For each state, observed value, output time and point of a sweep, keep the root-mean-square
        error of the paths within ``atol + rtol * rms(y)``. What jumps with the path, such as
        ``stop_time``, gets its mean and deviation right to ``max(rtol, 1%)``. A search picks the
        breaks, and the cheapest `scheme`, `dt` and `q` that you did not name; a given `dt` is the
        longest step. The result gains the measured ``error``.
    observe : mapping from names to functions of (y, t) or to Running, optional
        Each becomes a variable over ``path`` and ``time``.
    save_state : bool
        False leaves ``y`` out of the result.
    breaks : "auto" or array, optional
        Times at which a step ends, with no output. "auto" finds the switches, knots and dates in
        all functions, and the stretches that are too quick for `dt`. A tolerance always does.
    history : callable, array or earlier result, optional
        The states before the start, for functions that declare `past`. By default `y0` is held.
        ``history(t)`` may declare parameters.

    Returns
    -------
    xarray.Dataset
        ``y(path, time, state)`` and ``status(path)``: 0 finished, 1 stopped, 2 failed. Also
        ``W(path, time, noise)`` with `save_noise`, and ``stop_time(path)`` with `stop`. The attrs
        `scheme`, `integrals`, `q`, `dt` and `seed` repeat the run when passed back.

    Raises
    ------
    ValueError
        If no affordable step brings the state within the tolerance.
    TraceError
        If the scheme needs derivatives of a function that cannot be traced, or if a trace turns
        out to differ from its function at a state that the run visited.

    Warns
    -----
    AccuracyWarning
        If paths fail or explode, the steps are far too long or pass over the forcing, the scheme
        cannot reach its order or its limit, or a variable other than the state misses a tolerance.
    SpeedWarning
        If "auto" has to run in plain Python.
    """
    if chunks is not None:
        optional("dask.array", "dask", "`chunks=`")
    workers, progress = checked_workers(workers, chunks is not None), checked_progress(progress)
    tolerance, asked_breaks = Tolerance.of(rtol, atol), Breaks.of(breaks, q)
    job = prepare(
        sde, y0, Grid(times, dt), scheme=scheme, integrals=integrals, q=q, paths=paths, seed=seed,
        brownian=brownian, save_noise=save_noise, stop=stop, params=params, observe=observe,
        save_state=save_state, awaits_breaks=not asked_breaks.are_left_out, history=history,
    )  # fmt: skip
    if paths is None and brownian is None and not isinstance(y0, xr.DataArray):
        advice.about_rows_of_start(job)
    if tolerance:
        check_names(job, "error")
    if chunks is None:
        job.empty_outputs()  # to refuse a result that is too large, before any compiling
    try:
        return _run(job, tolerance, asked_breaks, backend, chunks, workers, progress)
    except UnfitTrace as error:
        if fold(backend) != "python" and isinstance(error, WrongTrace):
            raise
        return _run(
            untraced(job, error), tolerance, asked_breaks, backend, chunks, workers, progress
        )


def _run(
    job: Job,
    tolerance: Tolerance | None,
    breaks: Breaks,
    backend: str,
    chunks: Chunks | None,
    workers: int,
    progress: bool | str,
) -> xr.Dataset:
    is_auto = job.method.scheme_choice == "auto"
    if verdict := tolerance and meet(job, tolerance, breaks.times):
        job = replace(job.with_grid(verdict.grid), method=verdict.method, is_measured=True)
    else:
        job = with_breaks(job, breaks)
    choice = choose(job, backend)
    runner = choice.backend
    if is_auto and not runner.takes_many_paths and fold(backend) == "auto":
        advice.about_slowness(runner.job, choice.backend_reason)
    if chunks is None:
        arrays = eagerly(runner, runner.job.empty_outputs(), workers, progress)
    else:
        arrays = lazily(runner, chunks, workers)
        review_start(runner.job)
    if verdict or not is_auto:
        advice.about_integrals(runner.job, runner.expansions)
    advice.about_history(job)
    advice.about_projection(job, runner.expansions)
    if not (tolerance and verdict):
        advice.about_forcing(job, breaks)
        return to_dataset(runner.job, arrays, attrs_of(choice))
    for doubt in verdict.doubts:
        warn(doubt)
    reason = {"scheme_reason": f"the cheapest for {tolerance}"} if is_auto else {}
    attrs = attrs_of(choice) | tolerance._asdict() | reason
    return to_dataset(runner.job, arrays, attrs, verdict.error)
