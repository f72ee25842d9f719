"""Give a job its backend: compiled if possible, and else NumPy or plain Python, with the reason."""

from dataclasses import replace

from kst import budgets, defaults
from kst.engine.ir.graph import TooLarge, TraceError
from kst.model.code import HISTORY, Split
from kst.model.model import UNROLLED
from kst.model.splits.find import split
from kst.runtime.backend import Backend
from kst.runtime.batched.backend import BatchedBackend
from kst.runtime.compiled.backend import CompiledBackend
from kst.runtime.job import Job
from kst.runtime.plain.backend import PlainBackend
from kst.step.scheme import TooManyUnknowns, splitting_of
from kst.step.whole_path import runs_whole_paths

WITHOUT_DERIVATIVES = "a scheme without derivatives: " + ", ".join(
    f'"{name}"' for name in defaults.WITHOUT_DERIVATIVES
)


def backend_for(job: Job) -> Backend:
    """The job's scheme is settled."""
    job = _fitted(job)
    obstacle = job.model.obstacle
    if not obstacle and runs_whole_paths(job.method.scheme):
        obstacle = f"{job.method.label} runs whole paths, in Python"
    if not obstacle and job.backend != "python":
        try:
            return _compile(job)
        except TraceError as error:
            obstacle = _explained(error, job)
    if job.backend == "compiled":
        raise TraceError(f'backend="compiled" is not possible, because {obstacle}. Use "auto".')
    backend = (job.backend == "auto" and _batched(job)) or PlainBackend(job)
    if job.model.obstacle and not job.model.is_vectorized:
        obstacle += ". If the functions can take a last axis of paths, pass SDE(vectorized=True)"
    backend.reason = obstacle or "asked for"
    return backend


def _fitted(job: Job) -> Job:
    """Derivatives along many noises are sparse, which only an unrolled equation shows."""
    if job.method.scheme.splits:
        return replace(job, model=split(job.model, splitting_of(job.method.scheme)))
    if job.model.code.split != Split():  # for the scheme that a run had before
        job = replace(job, model=job.model.with_split(Split()))
    has_many_words = (
        job.method.scheme.needs_derivatives and job.model.m > budgets.PROOF_NOISES_ON_LOOPS
    )
    return (has_many_words and _unrolled(job)) or job


def _unrolled(job: Job) -> Job | None:
    model = job.model
    if model.obstacle or model.code.form == UNROLLED.form or model.n > budgets.MOST_UNROLLED_STATES:
        return None
    if model.n * model.m > budgets.ARRAY_ELEMENTS and not model.declares_diagonal:
        return None
    other = model.traced_otherwise(UNROLLED)
    return None if other.obstacle else replace(job, model=other)


def _compile(job: Job) -> CompiledBackend:
    try:
        return CompiledBackend(job)
    except TooManyUnknowns:
        raise
    except TraceError:
        if not job.method.scheme.splits and (unrolled := _unrolled(job)):
            return CompiledBackend(unrolled)
        raise


def _batched(job: Job) -> BatchedBackend | None:
    scheme, ensemble = job.method.scheme, job.ensemble
    passed = [x for name, x in ensemble.swept.items() if name != HISTORY]  # to the functions
    varies_by_path = any(x.shape[len(ensemble.dims) - 1] > 1 for x in passed)
    if not job.model.is_vectorized or varies_by_path or ensemble.shape[-1] == 1:
        return None
    if scheme.needs_derivatives or runs_whole_paths(scheme):
        return None
    try:
        backend = BatchedBackend(job)
        backend.rehearse()
    except TraceError:
        return None
    return backend


def _explained(error: TraceError, job: Job) -> str:
    name = job.method.label
    if isinstance(error, TooManyUnknowns):
        raise error from None
    if not isinstance(error, TooLarge):
        return f"the step of {name} cannot be traced: {error}"
    obstacle = f"a step of {name} is over the budget of {budgets.STEP_OPERATIONS:,} operations"
    if job.method.scheme.needs_derivatives:  # Python would build the same derivatives
        lower = f"Use a lower order, or {WITHOUT_DERIVATIVES}."
        cure = 'Use scheme="auto".' if job.method.scheme.splits else lower
        raise TooLarge(f"The equation is too large: {obstacle}. {cure}") from None
    return obstacle
