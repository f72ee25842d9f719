"""`solve`: check the arguments, choose a method, run it, and label the result."""

import xarray as xr
from numpy.typing import ArrayLike

from kst import defaults, machine
from kst.api.arguments import job_of
from kst.api.results.attrs import attrs_of
from kst.api.results.dataset import check_names, to_dataset
from kst.choosing.checks import advice
from kst.choosing.tolerance import Tolerance
from kst.errors import optional
from kst.integrals import cuts
from kst.model.delays.history import UserHistory
from kst.model.ensemble.start import InitialState
from kst.model.roles import Observed
from kst.model.sde import SDE
from kst.noise.breaks import UserBreaks
from kst.noise.brownian import BrownianPath
from kst.noise.grid import Grid
from kst.progress import checked as checked_progress
from kst.registry import GeneratorChoice, SchemeChoice
from kst.runtime.job import traced_if_fit
from kst.runtime.outputs import Outputs
from kst.tasks.paths.task import find_paths
from kst.types import Chunks, Parameters, Seed, UserFunction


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
    breaks: UserBreaks = "auto",
    history: UserHistory = None,
) -> xr.Dataset:
    """Solve a stochastic differential equation for one path or many.

    Parameters
    ----------
    sde : SDE
    y0 : number, array of shape (n,) or (paths, n), xarray.DataArray, callable, or earlier result
        The start. A DataArray is aligned by its "state" labels, and its other dimensions are swept.
        ``y0(rng)`` draws the start of each path, and may declare parameters after `rng`, which is
        that of `Event`. A result, or a slice of its times, must end where `times` begin. The run
        goes on from there, and paths that have stopped or failed stay so.
    times : array
        The output times, increasing; the first is the start.
    dt : float, optional
        The longest step. Each gap between `times` and `breaks` is cut into equal steps.
    scheme : str or Scheme
        "auto" reads the equation's structure, size and smoothness, and shortens the steps until
        the result is right in law: each mean to 1% of its range, and each deviation to 2%. One of
        `list_schemes` takes the fewest steps that `dt` and `times` allow.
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
    breaks : "auto", array or None
        Times at which a step ends, with no output. "auto" finds the switches, knots and dates in
        all functions. Unless a scheme is named, it also shortens the steps where the forcing is too
        quick for them, and it is added to any times that you give. A tolerance always finds them.
    history : callable, array or earlier result, optional
        The states before the start, for functions that declare `past`. By default `y0` is held,
        or is the history if it is a result. ``history(t)`` may declare parameters. A result must
        have every step of the longest lag.

    Returns
    -------
    xarray.Dataset
        ``y(path, time, state)`` and ``status(path)``: 0 finished, 1 stopped, 2 failed. Also
        ``W(path, time, noise)`` with `save_noise`, and ``stop_time(path)`` with `stop`. The attrs
        `scheme`, `integrals`, `q`, `dt`, `breaks` and `seed` repeat the run when passed back.

    Raises
    ------
    ValueError
        If no affordable steps are right in law, or bring the state within the tolerance.
    TraceError
        If the scheme needs derivatives of a function that cannot be traced, or if a trace turns
        out to differ from its function at a state that the run visited.

    Warns
    -----
    AccuracyWarning
        If paths fail, or with a `dt` if a variable other than the state misses a tolerance. With a
        named scheme also if the steps are far too long, or it cannot reach its order or its limit.
    SpeedWarning
        If "auto" has to run in plain Python.
    """
    if chunks is not None:
        optional("dask.array", "dask", "`chunks=`")
        workers = 1 if workers is None else workers  # Dask runs a task on each core already.
    threads, progress = machine.threads(workers), checked_progress(progress)
    tolerance = Tolerance.of(rtol, atol)
    job = job_of(
        sde, y0, Grid(times, dt), paths=paths, params=params, stop=stop, observe=observe,
        history=history, breaks=breaks, scheme=scheme, integrals=integrals, q=q, seed=seed,
        brownian=brownian, backend=backend, save_noise=save_noise, save_state=save_state,
        save_firings=True,
    )  # fmt: skip
    if paths is None and brownian is None and not isinstance(y0, xr.DataArray | xr.Dataset):
        advice.about_rows_of_start(job)
    if tolerance:
        check_names(job, "error")
    if chunks is None:  # To refuse a result that is too large, before any compiling
        Outputs.empty(job.slots, len(job.ensemble), len(job.grid.times))
    found = traced_if_fit(lambda x: find_paths(x, tolerance, chunks, threads, progress), job)
    attrs = attrs_of(found.backend) | (tolerance._asdict() if tolerance else {})
    return to_dataset(found.backend.job, found.arrays, attrs, found.error)
