"""What a step costs, counted in operations, so that a choice by cost is the same on any machine."""

from kst import defaults
from kst.backends.compiled.backend import CompiledBackend
from kst.job.job import Job
from kst.run.choice import choose
from kst.run.suitability import IMPLICIT

# The operations that take as long as these
NORMAL_NUMBER, PLAIN_CALL, VECTORIZED_CALL, PLAIN_ELEMENT = 40, 60_000, 600, 20
# What a count of the usual way through a step leaves out
NEWTON_PASSES, SPLITS_IF_ROUGH, CHEBYSHEV_STAGES = 2.5, 2, 8


def step_cost(job: Job) -> float:
    backend, structure = choose(job).backend, job.model.structure
    if not isinstance(backend, CompiledBackend):
        one_call = VECTORIZED_CALL if backend.name == "batched" else PLAIN_CALL
        return _calls(job) * (one_call + PLAIN_ELEMENT * job.model.n)
    operations: float = backend.loop.operations
    if job.method.scheme_choice in IMPLICIT:
        operations *= NEWTON_PASSES
    elif job.method.scheme_choice == defaults.FOR_LARGE_STIFF:
        operations += CHEBYSHEV_STAGES * structure.euler_operations
    elif job.method.scheme.halvings and structure.flaws:
        operations *= SPLITS_IF_ROUGH
    return operations + NORMAL_NUMBER * backend.loop.window.numbers_per_step


def _calls(job: Job) -> float:
    """Roughly, of the user's functions."""
    scheme, model = job.method.scheme, job.model
    calls = 4 * scheme.order + 2 * (scheme.calculus != model.code.calculus)
    if scheme.order == 1.0 and not (model.structure.is_decoupled or model.structure.is_additive):
        calls += 2 * model.m
    if job.method.scheme_choice in IMPLICIT:
        return calls * NEWTON_PASSES * (model.n + 1)
    return calls + CHEBYSHEV_STAGES * (job.method.scheme_choice == defaults.FOR_LARGE_STIFF)
