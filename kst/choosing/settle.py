"""Fix the method of a run that goes on leg by leg, as `solve` would read it from the attrs."""

from dataclasses import replace

from kst.choosing.checks import advice
from kst.choosing.checks.review import review_start
from kst.choosing.default import choose
from kst.integrals import cuts
from kst.runtime.backend import Backend
from kst.runtime.job import Job
from kst.step.whole_path import runs_whole_paths


def settled(job: Job, is_for_means: bool = False) -> Backend:
    """With the warnings that are due before the first step."""
    if not job.method.is_auto and runs_whole_paths(job.method.scheme):
        raise ValueError(
            f"{job.method.label} runs whole paths, so it cannot stop between steps. Name a scheme "
            "that has a `step`."
        )
    backend = choose(job, is_for_means)
    backend.rehearse()
    (advice.about_slowness if job.method.is_auto else advice.about_integrals)(backend)
    review_start(backend.job)
    method = backend.job.method
    if not isinstance(method.q, int):
        method = method._replace(q=cuts.parse(cuts.as_text(backend.expansions.used)))
    return backend.on(replace(job, method=method, scheme_reason=backend.job.scheme_reason))
