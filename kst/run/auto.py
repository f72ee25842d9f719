"""What ``scheme="auto"`` picks. Only structure, size and the number of steps count."""

from collections.abc import Iterator
from typing import NamedTuple

from kst import budgets, defaults
from kst.backends.compiled.backend import CompiledBackend
from kst.engine.graph import TraceError
from kst.job.job import Job
from kst.run.advice import pieces_needed


class Pick(NamedTuple):
    job: Job
    reason: str
    compiled: CompiledBackend | None = None  # if it had to be traced to be judged


def pick_scheme(job: Job) -> Pick:
    model, structure = job.model, job.model.structure
    is_smooth = not (model.obstacle or structure.rough_drift or structure.rough_diffusion)
    if is_smooth and model.n + model.m <= budgets.AUTO_STATES_AND_NOISES:
        for name in _high_order_schemes(job):
            try:
                compiled = CompiledBackend(job.with_scheme(name), budgets.AUTO_STEP_OPERATIONS)
            except TraceError:
                continue
            return Pick(compiled.job, f"smooth, with {structure.kind} noise", compiled)
    rough = structure.rough_diffusion or structure.rough_drift
    cause = "not traceable" if model.obstacle else f"not smooth ({rough})" if rough else "too large"
    return Pick(job.with_scheme(_derivative_free(job)), f"{cause}, with {structure.kind} noise")


def _high_order_schemes(job: Job) -> Iterator[str]:
    """The best first. Where noises do not commute, the areas limit what an order can give."""
    structure = job.model.structure
    highest = 2.5 if structure.noises_commute else 2.0
    if structure.all_commute and job.model.m == 1:  # the step is then a short polynomial in dW
        highest = 3.0
    for order, name in defaults.TAYLOR.items():
        if order <= highest and job.source.pieces >= pieces_needed(job, order):
            yield name


def _derivative_free(job: Job) -> str:
    calculus, structure = job.model.code.calculus, job.model.structure
    if structure.is_additive:
        return defaults.FOR_ADDITIVE_NOISE
    # Near a root or a kink in the noise, even differences in place of derivatives are biased.
    if structure.rough_diffusion or (calculus == "stratonovich" and structure.noises_commute):
        return defaults.LOW_ORDER[calculus]
    return defaults.WITHOUT_DERIVATIVES
