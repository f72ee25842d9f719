"""Give a job its backend: compiled if that is possible, and else plain Python, with the reason."""

from typing import NamedTuple

from kst import budgets, registry
from kst.backends.backend import Backend
from kst.backends.compiled.backend import CompiledBackend
from kst.backends.plain.backend import PlainBackend
from kst.engine.graph import TooLarge, TraceError
from kst.errors import one_of
from kst.job.job import Job
from kst.run.auto import Pick, pick_scheme
from kst.run.suitability import WITHOUT_DERIVATIVES, check_suitable
from kst.step.whole_path import runs_whole_paths


class Choice(NamedTuple):
    backend: Backend
    scheme_reason: str
    backend_reason: str = ""


def choose(job: Job, backend: str = "auto") -> Choice:
    backend = one_of("backend", backend, ["auto", "compiled", "python"])
    is_auto = job.method.scheme_choice == "auto"
    job, reason, compiled = pick_scheme(job) if is_auto else Pick(job, "asked for")
    check_suitable(job)
    name, obstacle = registry.label(job.method.scheme_choice), job.model.obstacle
    if not obstacle and runs_whole_paths(job.method.scheme):
        obstacle = f"{name} runs whole paths, in Python"
    if not obstacle and backend != "python":
        try:
            return Choice(compiled or CompiledBackend(job), reason)
        except TraceError as error:
            obstacle = _explained(error, job)
    if backend == "compiled":
        raise TraceError(f'backend="compiled" is not possible, because {obstacle}. Use "auto".')
    return Choice(PlainBackend(job), reason, obstacle or "asked for")


def _explained(error: TraceError, job: Job) -> str:
    name = registry.label(job.method.scheme_choice)
    if not isinstance(error, TooLarge):
        return f"the step of {name} cannot be traced: {error}"
    obstacle = f"a step of {name} is over the budget of {budgets.STEP_OPERATIONS:,} operations"
    if job.method.scheme.needs_derivatives:  # Python would build the same derivatives
        cure = f"Use a lower order, or {WITHOUT_DERIVATIVES}."
        raise TraceError(f"The equation is too large: {obstacle}. {cure}") from None
    return obstacle
