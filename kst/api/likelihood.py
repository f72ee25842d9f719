"""`likelihood`: check the arguments, run the filters, and label the result."""

import xarray as xr
from numpy.typing import ArrayLike

from kst import defaults, machine
from kst.api.arguments import job_of
from kst.api.results.attrs import attrs_of
from kst.api.results.filters import VARIABLES, to_dataset
from kst.errors import whole_number
from kst.integrals import cuts
from kst.model.delays.history import UserHistory
from kst.model.ensemble.start import InitialState
from kst.model.sde import SDE
from kst.noise.breaks import UserBreaks
from kst.noise.grid import Grid
from kst.noise.streams import MAX_COUNT
from kst.progress import checked as checked_progress
from kst.registry import GeneratorChoice, SchemeChoice
from kst.runtime.job import traced_if_fit
from kst.tasks.filters.data import Data, rows_of
from kst.tasks.filters.density import name_of_the_row
from kst.tasks.filters.task import run_filters
from kst.types import Parameters, Seed, UserFunction

USUAL_PATHS = 1000


def likelihood(
    sde: SDE,
    y0: InitialState,
    times: ArrayLike,
    data: Data,
    log_density: UserFunction,
    *,
    dt: float | None = None,
    paths: int | None = None,
    repeats: int = 1,
    scheme: SchemeChoice = "auto",
    integrals: GeneratorChoice = defaults.GENERATOR,
    q: cuts.UserCuts = "auto",
    params: Parameters | None = None,
    stop: UserFunction | None = None,
    breaks: UserBreaks = "auto",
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
        As in `solve`. A sweep gives a profile. Unless a scheme is named, the steps move
        ``log_likelihood`` by less than 0.2.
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
    name_of_the_row(log_density)
    repeats, grid = whole_number("repeats", repeats, 1), Grid(times, dt)
    threads, progress = machine.threads(workers), checked_progress(progress)
    rows = rows_of(data, grid.times)
    job = job_of(
        sde, y0, grid, paths=paths, params=params, stop=stop, history=history, breaks=breaks,
        scheme=scheme, integrals=integrals, q=q, seed=seed, backend=backend, save_state=False,
        outside=log_density,
    )  # fmt: skip
    if paths is None and not job.ensemble.varies_by_path:
        job = job.with_paths(USUAL_PATHS)
    whole_number("paths times repeats", job.ensemble.shape[-1] * repeats, most=MAX_COUNT)
    if clashes := {*VARIABLES} & {*job.ensemble.dims, *job.ensemble.coords}:
        raise ValueError(f"The result has its own {clashes.pop()!r}. Rename that dimension.")
    used, filters = traced_if_fit(
        lambda x: run_filters(x, log_density, rows, repeats, threads, progress), job
    )
    attrs = attrs_of(used) | {"paths": job.ensemble.shape[-1], "repeats": repeats}
    return to_dataset(job, filters, rows, attrs)
