"""Settle the steps and the scheme, and run the paths. Start here."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kst.choosing.checks import advice
from kst.choosing.checks.review import review_start
from kst.choosing.default import choose
from kst.choosing.pilot.steps import with_steps
from kst.choosing.tolerance import Tolerance
from kst.errors import warn
from kst.runtime.backend import Backend
from kst.runtime.job import Job
from kst.tasks.paths.eager import Arrays, eagerly
from kst.tasks.paths.lazy import lazily
from kst.tasks.paths.search import meet
from kst.types import Chunks, Reals


class Paths(NamedTuple):
    backend: Backend
    arrays: Arrays
    error: Reals | None  # as measured, if there is a tolerance


def find_paths(
    job: Job, tolerance: Tolerance | None, chunks: Chunks | None, workers: int, progress: bool | str
) -> Paths:
    if tolerance and job.owns_its_steps and job.is_exact_at_any_step:
        found = find_paths(job, None, chunks, workers, progress)
        return found._replace(error=np.zeros((len(job.grid.times), job.model.n)))
    is_auto, verdict = job.method.is_auto, tolerance and meet(job, tolerance)
    if verdict:
        reason = f"the cheapest for {tolerance}" if is_auto else job.scheme_reason
        job = job.with_grid(verdict.grid)
        job = replace(job, method=verdict.method, scheme_reason=reason, is_measured=True)
    backend = choose(job) if verdict else with_steps(job, progress)
    if is_auto:
        advice.about_slowness(backend)
    if chunks is None:
        arrays = eagerly(backend, workers, progress)
    else:
        arrays = lazily(backend, chunks, workers)
        review_start(backend.job)
    if verdict or not is_auto:
        advice.about_integrals(backend)
    advice.about_projection(backend)
    for doubt in verdict.doubts if verdict else ():
        warn(doubt)
    return Paths(backend, arrays, verdict.error if verdict else None)
