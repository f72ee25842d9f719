"""`likelihood`: check the arguments, and run a particle filter for each point and repeat."""

import itertools
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import replace
from typing import cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from kst import defaults
from kst.api.prepare import check_is_equation, prepare
from kst.api.results.attrs import attrs_of
from kst.api.results.filters import VARIABLES, to_dataset
from kst.api.settle import endless, settled
from kst.choosing.checks import advice
from kst.choosing.survey.forcing import with_breaks
from kst.errors import SpeedWarning, one_of, warn, whole_number
from kst.integrals import cuts
from kst.model.delays.delay import Delay
from kst.model.delays.history import UserHistory
from kst.model.delays.past import looks_back
from kst.model.ensemble.start import InitialState
from kst.model.sde import SDE, mentioned, with_params, without_logs
from kst.noise.breaks import Breaks, UserBreaks
from kst.noise.grid import Grid
from kst.noise.source import Seeded
from kst.noise.streams import MAX_COUNT
from kst.progress import checked as checked_progress
from kst.progress import progress_bar
from kst.registry import GeneratorChoice, SchemeChoice
from kst.runtime.job import Job
from kst.runtime.run import Course
from kst.tasks.filters.data import Data, rows_of
from kst.tasks.filters.density import ROLE, Density, name_of_the_row
from kst.tasks.filters.particle_filter import Filtered, ParticleFilter
from kst.tasks.paths.execute import checked_workers
from kst.types import Parameters, Seed, UserFunction

USUAL_PATHS = 1000


def likelihood(
    sde: SDE,
    y0: InitialState,
    times: ArrayLike,
    data: Data,
    log_density: UserFunction,
    *,
    dt: float | None,
    paths: int | None = None,
    repeats: int = 1,
    scheme: SchemeChoice = "auto",
    integrals: GeneratorChoice = defaults.GENERATOR,
    q: cuts.UserCuts = "auto",
    params: Parameters | None = None,
    stop: UserFunction | None = None,
    breaks: UserBreaks = None,
    seed: Seed = None,
    workers: int | None = None,
    progress: bool | str = "auto",
    backend: str = "auto",
    history: UserHistory = None,
) -> xr.Dataset:
    """Find the likelihood of a time series, and the state behind it, by a particle filter.

    Parameters
    ----------
    sde, y0, times, dt, scheme, integrals, q, params, stop, breaks, seed, history
        As in `solve`. A sweep gives a profile.
    workers, progress, backend
        Likewise.
    data : array, Series, DataFrame or DataArray
        A row for each of `times`, the start included. NaN is missing.
    log_density : callable
        ``log_density(y, t, seen)`` is that of the row `seen`. If it returns an array, the entries
        are added, less those whose datum is NaN. It may declare parameters, and ``<event>_count``
        for the firings since the last row.
    paths : int, optional
        The particles of one filter: 1,000, or what `y0` holds.
    repeats : int
        Independent filters, whose likelihoods are averaged.

    Returns
    -------
    xarray.Dataset
        ``log_likelihood``, whose exponential is unbiased, and with `repeats` its
        ``standard_error``. Over ``time``: the ``mean`` and the ``deviation`` of the state, given
        the data so far, ``log_likelihood_step``, ``effective_paths`` and the ``data``.

    Warns
    -----
    AccuracyWarning
        If the weight falls on a few paths, or on none, which gives ``-inf``.
    """
    check_is_equation(sde)
    seen, repeats = name_of_the_row(log_density), whole_number("repeats", repeats, 1)
    workers, progress = checked_workers(workers), checked_progress(progress)
    backend = one_of("backend", backend, ["auto", "compiled", "python"])
    grid, asked_breaks = Grid(times, dt), Breaks.of(breaks, q)
    rows = rows_of(data, grid.times)
    equation = without_logs(with_params(sde, params or {}, log_density))
    used = {*mentioned(log_density, equation.params)} - {seen}
    job = prepare(
        equation, y0, grid, scheme=scheme, integrals=integrals, q=q, paths=paths, seed=seed,
        stop=stop, save_state=False, used_elsewhere=used, history=history,
        keeps_past=looks_back(log_density, equation.params),
    )  # fmt: skip
    if paths is None and not job.ensemble.varies_by_path:
        shape = *job.ensemble.shape[:-1], USUAL_PATHS
        job = replace(job, ensemble=replace(job.ensemble, shape=shape))
    whole_number("paths times repeats", job.ensemble.shape[-1] * repeats, most=MAX_COUNT)
    if clashes := {*VARIABLES} & {*job.ensemble.dims, *job.ensemble.coords}:
        raise ValueError(f"The result has its own {clashes.pop()!r}. Rename that dimension.")
    density = Density(job, log_density, rows)
    if job.delay and density.function.looks_back:
        before, others = job.delay.history, [density.function]
        job = replace(
            job, delay=Delay.of(job.model, job.ensemble, before, sde.max_lag, False, others)
        )
    if density.obstacle and not job.model.obstacle and backend != "python":
        warn(
            f"Calling `{ROLE}` for each path, which is slow: {density.obstacle}.",
            SpeedWarning,
        )

    job, choice = settled(with_breaks(job, asked_breaks), backend, is_for_means=True)
    threads = 1 if choice.backend.calls_functions or not density.code else workers
    filters = _filters(job, density, repeats, backend, threads, progress)
    advice.about_forcing(job, asked_breaks)
    attrs = attrs_of(choice) | {"paths": job.ensemble.shape[-1], "repeats": repeats}
    return to_dataset(job, filters, rows, attrs)


def _filters(
    job: Job, density: Density, repeats: int, backend: str, workers: int, progress: bool | str
) -> list[Filtered]:
    """The points of a sweep share their random numbers, which makes a profile smoother."""
    *points, paths = job.ensemble.shape
    source, tasks = (
        cast(Seeded, job.source),
        [*itertools.product(np.ndindex(*points), range(repeats))],
    )
    threads, cancelled = min(workers, len(tasks)), threading.Event()

    def run(task: tuple[tuple[int, ...], int]) -> Filtered:
        point, repeat = task
        ensemble = job.ensemble.block([*((k, k + 1) for k in point), (0, paths)])
        ensemble = replace(ensemble, first_path=repeat * paths)  # for starts of their own
        own = replace(
            job, ensemble=ensemble, grid=endless(job.grid), source=source.independent(repeat)
        )
        course = Course(own, backend, workers // threads)
        random = np.random.default_rng([source.key % 2**64, repeat])
        return ParticleFilter(course, density, job.grid, random).run(tell, task == tasks[0])

    def tell(rows: int) -> None:
        if cancelled.is_set():
            raise CancelledError
        advance(rows)

    total = len(tasks) * len(job.grid.times)
    with progress_bar(total, progress, " rows") as advance, ThreadPoolExecutor(threads) as pool:
        try:
            return list((pool.map if threads > 1 else map)(run, tasks))
        finally:
            cancelled.set()
