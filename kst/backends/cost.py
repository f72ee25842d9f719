"""What a step costs, counted in operations, so that a choice by cost is the same on any machine."""

from kst.backends.backend import Backend
from kst.backends.compiled.backend import CompiledBackend
from kst.job.job import Job

# The operations that take as long as these
NORMAL_NUMBER, PLAIN_CALL, VECTORIZED_CALL, PLAIN_ELEMENT = 40, 60_000, 600, 20
SPLITS_IF_ROUGH = 2  # pieces of a step, for a scheme that guards its steps


def step_cost(backend: Backend) -> float:
    job, scheme = backend.job, backend.job.method.scheme
    if not isinstance(backend, CompiledBackend):
        one_call = VECTORIZED_CALL if backend.name == "batched" else PLAIN_CALL
        return _calls(job) * (one_call + PLAIN_ELEMENT * job.model.n)
    operations = backend.loop.operations * scheme.passes
    if scheme.halvings and job.model.structure.flaws and not scheme.is_implicit:
        operations *= SPLITS_IF_ROUGH
    return operations + NORMAL_NUMBER * backend.loop.window.numbers_per_step


def _calls(job: Job) -> float:
    """Roughly, of the user's functions."""
    scheme, model = job.method.scheme, job.model
    calls = 4 * scheme.order + 2 * (scheme.calculus != model.code.calculus)
    if scheme.order == 1.0 and not (model.structure.is_decoupled or model.structure.is_additive):
        calls += 2 * model.m
    return calls * scheme.passes * (model.n + 1 if scheme.is_implicit else 1)  # for a Jacobian
