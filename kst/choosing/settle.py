"""Fix the method of a run that goes on leg by leg, as `solve` would read it from the attrs."""

from dataclasses import replace

from kst.choosing.checks import advice
from kst.choosing.checks.review import review_start
from kst.integrals import cuts
from kst.runtime.backend import Backend
from kst.runtime.job import Job
from kst.step.whole_path import runs_whole_paths


def check_it_can_pause(job: Job) -> None:
    if not job.method.is_auto and runs_whole_paths(job.method.scheme):
        raise ValueError(
            f"{job.method.label} runs whole paths, so it cannot stop between steps. Name a scheme "
            "that has a `step`."
        )


def settled(job: Job, backend: Backend) -> Backend:
    """The backend that was chosen for a job, with the warnings that are due before a first step."""
    backend.rehearse()
    if job.method.is_auto:
        advice.about_slowness(backend)
    else:
        advice.about_integrals(backend)
        review_start(backend.job)
    return backend.on(with_cuts_named(replace(backend.job, model=job.model), backend))


def with_cuts_named(job: Job, backend: Backend) -> Job:
    method = backend.job.method
    if not isinstance(method.q, int):
        method = method._replace(q=cuts.parse(cuts.as_text(backend.expansions.used)))
    return replace(job, method=method)
