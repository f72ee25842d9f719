"""Run a particle filter for each point of a sweep and each repeat. Start here."""

import itertools
import math
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import replace
from typing import cast

import numpy as np

from kst.choosing.pilot.steps import with_steps
from kst.choosing.settle import check_it_can_pause, settled
from kst.errors import SpeedWarning, warn
from kst.model.delays.delay import Delay
from kst.noise.source import Seeded
from kst.progress import progress_bar
from kst.runtime.backend import Backend
from kst.runtime.job import Job
from kst.runtime.run import Run
from kst.tasks.filters.density import ROLE, Density
from kst.tasks.filters.particle_filter import Filtered, ParticleFilter
from kst.types import Array, UserFunction

ROWS_IN_LAW = 16


def run_filters(
    job: Job,
    log_density: UserFunction,
    data: Array,
    repeats: int,
    workers: int,
    progress: bool | str,
) -> tuple[Backend, list[Filtered]]:
    """The points of a sweep share their random numbers, which makes a profile smoother."""
    density = Density(job, log_density, data)
    if density.function.looks_back:
        delay = Delay.of(job.model, job.ensemble, job.delay.history, others=[density.function])
        job = replace(job, delay=delay)
    if density.obstacle and not job.model.obstacle and job.backend != "python":
        warn(f"Calling `{ROLE}` for each path, which is slow: {density.obstacle}.", SpeedWarning)
    check_it_can_pause(job)
    strictness = max(math.sqrt(len(data) / ROWS_IN_LAW), 1)
    backend = settled(job, with_steps(job, progress, is_for_means=True, strictness=strictness))
    job, source, (*points, paths) = backend.job, cast(Seeded, job.source), job.ensemble.shape
    tasks = [*itertools.product(np.ndindex(*points), range(repeats))]
    workers = workers if density.is_compiled and not backend.calls_functions else 1
    threads, cancelled = min(workers, len(tasks)), threading.Event()

    def one_filter(task: tuple[tuple[int, ...], int]) -> Filtered:
        point, repeat = task
        ensemble = job.ensemble.block([*((k, k + 1) for k in point), (0, paths)])
        ensemble = replace(ensemble, first_path=repeat * paths)  # for starts of their own
        own = replace(
            job, ensemble=ensemble, grid=job.grid.endless(), source=source.independent(repeat)
        )
        run = Run(backend.on(own), workers // threads)
        random = np.random.default_rng([source.key % 2**64, repeat])
        return ParticleFilter(run, density, job.grid, random).filtered(tell, task == tasks[0])

    def tell(rows: int) -> None:
        if cancelled.is_set():
            raise CancelledError
        advance(rows)

    total = len(tasks) * len(job.grid.times)
    with progress_bar(total, progress, " rows") as advance, ThreadPoolExecutor(threads) as pool:
        try:
            return backend, list((pool.map if threads > 1 else map)(one_filter, tasks))
        finally:
            cancelled.set()
