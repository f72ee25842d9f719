"""Choose the scheme and the backend. Only structure, size and the number of steps count."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from kst import registry
from kst.engine.graph import TooLarge, TraceError
from kst.errors import one_of
from kst.noise.sources import Projected
from kst.run.advice import pieces_needed
from kst.run.compiled_backend import CompiledBackend
from kst.run.fused import MAX_NODES
from kst.run.job import Job
from kst.run.python_backend import PythonBackend
from kst.step.scheme import runs_whole_paths

AUTO_TAYLOR_NODES = 12_000  # a larger step takes too long to compile for a default
AUTO_TAYLOR_SIZE = 200  # states and noises, past which no step would fit

Backend = CompiledBackend | PythonBackend


class Choice(NamedTuple):
    backend: Backend
    scheme_reason: str
    backend_reason: str


def choose(job: Job, backend: str = "auto") -> Choice:
    backend = one_of("backend", backend, ["auto", "compiled", "python"])
    if job.method.scheme_choice != "auto":
        return _as_asked(job, backend, "asked for")
    model, structure = job.model, job.model.structure
    is_smooth = not (model.obstacle or structure.rough_drift or structure.rough_diffusion)
    if is_smooth and model.n + model.m <= AUTO_TAYLOR_SIZE:
        for name in _taylor_schemes(job):
            candidate = _with_scheme(job, name)
            try:
                compiled = CompiledBackend(candidate, AUTO_TAYLOR_NODES)
            except TraceError:
                continue
            reason = f"smooth, with {structure.kind} noise"
            if backend == "python":
                return _as_asked(candidate, backend, reason)
            return Choice(compiled, reason, "")
    name, reason = _derivative_free(job)
    return _as_asked(_with_scheme(job, name), backend, reason)


def _with_scheme(job: Job, name: str) -> Job:
    return replace(job, method=job.method._replace(scheme_choice=name))


def _taylor_schemes(job: Job) -> Iterator[str]:
    """The best first. Where noises do not commute, the areas limit what an order can give."""
    structure = job.model.structure
    highest = 2.5 if structure.noises_commute else 2.0
    if structure.all_commute and job.model.m == 1:  # the step is then a short polynomial in dW
        highest = 3.0
    for order in (x for x in (3.0, 2.5, 2.0, 1.5) if x <= highest):
        if not isinstance(job.source, Projected) or job.source.pieces >= pieces_needed(job, order):
            yield f"taylor-{order}"


def _derivative_free(job: Job) -> tuple[str, str]:
    model, structure = job.model, job.model.structure
    rough = structure.rough_diffusion or structure.rough_drift
    cause = "not traceable" if model.obstacle else f"not smooth ({rough})" if rough else "too large"
    reason = f"{cause}, with {structure.kind} noise"
    if structure.is_additive:
        return "sra-1.5", reason
    # Near a root or a kink in the noise, even the differences of srk-1.0 are biased.
    if structure.rough_diffusion:
        return "euler" if model.form.calculus == "ito" else "heun", reason
    is_natural = model.form.calculus == "stratonovich" and structure.noises_commute
    return "heun" if is_natural else "srk-1.0", reason


def _as_asked(job: Job, backend: str, reason: str) -> Choice:
    scheme, name = job.method.scheme, registry.label(job.method.scheme_choice)
    if scheme.needs_additive_noise and not job.model.acts_additive():
        raise ValueError(
            f"{name} is for additive noise, but `diffusion` depends on the state. "
            'Use "srk-1.0", or a Taylor scheme.'
        )
    form, obstacle = job.model.form, job.model.obstacle
    cure = 'a scheme without derivatives: "srk-1.0", "sra-1.5", "heun" or "euler"'
    if scheme.needs_derivatives and not (form.drift and form.diffusion):
        raise TraceError(
            f"{name} needs derivatives, but {obstacle}. Write the function in plain NumPy without "
            f"side effects, or use {cure}."
        )
    if not obstacle and runs_whole_paths(scheme):
        obstacle = f"{name} runs whole paths, in Python"
    if not obstacle and backend != "python":
        try:
            return Choice(CompiledBackend(job, MAX_NODES), reason, "")
        except TooLarge:
            obstacle = f"a step of {name} is over the budget of {MAX_NODES:,} operations"
            if scheme.needs_derivatives:
                advice = f"Use a lower order, or {cure}."
                raise TraceError(f"The equation is too large: {obstacle}. {advice}") from None
        except TraceError as error:
            obstacle = f"the step of {name} cannot be traced: {error}"
    if backend == "compiled":
        raise TraceError(f'backend="compiled" is not possible, because {obstacle}. Use "auto".')
    return Choice(PythonBackend(job), reason, obstacle or "asked for")
