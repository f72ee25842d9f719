"""Fit a default scheme into its budget, which is about ten of Euler's steps on the same equation.

Cost is counted in operations and normal numbers, so the outcome is the same on any machine.
"""

from dataclasses import replace

from kst import budgets
from kst.backends.compiled.backend import CompiledBackend
from kst.engine.graph import TraceError
from kst.integrals.cuts import Request
from kst.job.job import Job

GRAPH_SLACK = 3  # a graph also holds addresses, rare branches and terms that go unused
LEAST_GRAPH = 4_000
CUTS = (64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2, 1)  # few, so that a slight edit seldom changes q
IN_REGISTERS = 1_000  # operations. Further ones count double, for their trips to memory.


def is_capped(job: Job) -> bool:
    """A given path has no area tail to make up for a small `q`, and a given `q` has its price."""
    return job.source.has_area_tail and job.method.q == ()


def allowed_operations(job: Job) -> int:
    euler, m = job.model.structure.euler_operations, job.model.m
    return min(steps * (euler + normal * m) for normal, steps in budgets.AUTO_EULER_STEPS.items())


def compile_cheaply(job: Job, budget: int) -> CompiledBackend | None:
    """The job's scheme with the least truncation, if that is within the budgets."""
    if not is_capped(job):
        return _traced(job, budget)
    backend = _traced(_with_cuts(job, ()), _graph_budget(job, budget))
    return backend if backend and _spare_modes(backend) >= 0 else None


def spend_the_rest(backend: CompiledBackend, job: Job, budget: int) -> CompiledBackend:
    """Give the double integrals more modes, up to what the run's number of steps calls for."""
    if not is_capped(job):
        return backend
    least = backend.expansions.used
    wanted = backend.expansions.cuts._replace(resolution=job.method.resolution)
    affordable = backend.expansions.modes - 1 + _spare_modes(backend)
    for most in (q for q in CUTS if q <= affordable):
        raised = {w: max(min(wanted(w), most), least[w]) for w in least if len(w) == 2}
        if all(q == least[w] for w, q in raised.items()):
            break
        cuts = tuple(sorted((least | raised).items()))
        richer = _traced(_with_cuts(backend.job, cuts), _graph_budget(job, budget))
        if richer and _spare_modes(richer) >= 0:
            return richer
    return backend


def _spare_modes(backend: CompiledBackend) -> float:
    """About how many more modes the budget would pay for. Negative if the step is over it."""
    structure, m = backend.job.model.structure, backend.job.model.m
    doubles = sum(len(weights) == 2 for weights in backend.expansions.used)
    is_decoupled = structure.is_diagonal or structure.is_additive
    per_mode = 4 * doubles * (m if is_decoupled else m * m)
    euler, operations = structure.euler_operations, backend.loop.operations
    if not backend.loop.has_arrays:
        euler, operations = _with_spills(euler), _with_spills(operations)
    spare = []
    for normal, steps in budgets.AUTO_EULER_STEPS.items():
        allowed = steps * (euler + normal * m)
        cost = operations + normal * backend.loop.window.numbers_per_step
        spare.append((allowed - cost) / (normal * m + per_mode))
    return min(spare)


def _with_spills(operations: int) -> int:
    return operations + max(operations - IN_REGISTERS, 0)


def _with_cuts(job: Job, cuts: Request) -> Job:
    return replace(job, method=job.method._replace(q=cuts, resolution=1.0))


def _graph_budget(job: Job, budget: int) -> int:
    return min(budget, LEAST_GRAPH + GRAPH_SLACK * allowed_operations(job))


def _traced(job: Job, budget: int) -> CompiledBackend | None:
    try:
        return CompiledBackend(job, budget)
    except TraceError:
        return None
