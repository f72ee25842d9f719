"""``scheme="auto"`` without a tolerance: the highest order that costs about ten of Euler's steps.

A scheme that uses the equation's structure comes first, and for a mean one of weak order 2.
"""

from dataclasses import replace

from kst import budgets, defaults
from kst.choosing import candidates
from kst.choosing.structure import for_given_steps, for_roots
from kst.engine.transform.smoothness import Flaw
from kst.integrals.cuts import Request
from kst.runtime.backend import Backend
from kst.runtime.compiled.backend import CompiledBackend
from kst.runtime.job import Job
from kst.runtime.select import backend_for

PLAIN_NOISES = 4  # past it, the calls for each noise make order 1.0 too dear in Python
PLAIN_RESOLUTION = 8.0
GRAPH_SLACK = 3  # a graph also holds addresses, rare branches and terms that go unused
LEAST_GRAPH = 4_000
CUTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)  # few, so that a slight edit seldom changes q
IN_REGISTERS = 1_000  # operations. Further ones count double, for their trips to memory.


def choose(job: Job, is_for_means: bool = False) -> Backend:
    """The job's own scheme or else the default, on its backend."""
    if not job.method.is_auto:
        candidates.check_suitable(job)
        return backend_for(job)
    if job.goes_by_jumps:  # No scheme is called.
        return backend_for(job.with_scheme(defaults.LOW_ORDER["ito"], "jumps alone, exactly"))
    if found := for_given_steps(job) or (is_for_means and _for_means(job)):
        return backend_for(job.with_scheme(*found))
    return by_order(job)


def by_order(job: Job) -> Backend:
    # The rules cost the same with any scheme, so it is judged without them.
    bare = replace(job, rules=())
    if compiled := _highest_with_derivatives(bare):
        quality = "not smooth" if job.model.structure.flaws else "smooth"
    else:
        objection = candidates.objection_to_derivatives(job)
        quality = objection or "too large or too costly for a high order"
        compiled = _highest_without_derivatives(bare)
    method = (compiled.job if compiled else _untraced(bare)).method
    reason = f"{quality}, with {candidates.kind_of_noise(job)} noise"
    job = replace(job, method=method, scheme_reason=reason)
    is_ready = not job.rules and job.backend != "python"
    return compiled.on(job) if compiled and is_ready else backend_for(job)


def _for_means(job: Job) -> tuple[str, str] | None:
    """A high strong order is wasted on a mean, unless additive noise or a single one is cheap."""
    model = job.model
    is_cheap = model.structure.is_additive or (model.m == 1 and not model.structure.noise_flaws)
    if model.obstacle or is_cheap or job.delay:
        return None
    _, of_order_2 = candidates.for_means(job)
    is_regular = Flaw.SINGULARITY not in model.structure.drift_flaws  # or a guard is worth its cost
    name = for_roots(job) or (of_order_2[0] if of_order_2 and is_regular else "")
    return (name, "weak order 2") if name else None


def _highest_with_derivatives(job: Job) -> CompiledBackend | None:
    """Climb from the lowest, so that only one step is traced in vain."""
    best, budget = None, budgets.AUTO_STEP_OPERATIONS
    for name in candidates.with_derivatives(job):
        if not (higher := _compile_cheaply(job.with_scheme(name), budget)):
            break
        best = higher
    return best and _spend_the_rest(best, job, budget)


def _highest_without_derivatives(job: Job) -> CompiledBackend | None:
    budget = budgets.STEP_OPERATIONS
    if job.model.obstacle or candidates.is_too_large(job, budget):
        return None
    for name in candidates.without_derivatives(job):
        if compiled := _compile_cheaply(job.with_scheme(name), budget):
            return _spend_the_rest(compiled, job, budget)
    return None


def _untraced(job: Job) -> Job:
    """The choice when no step was traced: the lowest order, unless it runs in Python anyway."""
    name, structure = defaults.LOW_ORDER[job.model.code.native_calculus], job.model.structure
    if job.model.obstacle:
        if structure.is_additive or structure.is_decoupled or job.model.m <= PLAIN_NOISES:
            name = [*candidates.without_derivatives(job), name][0]
        if _is_capped(job):
            resolution = min(job.method.resolution, PLAIN_RESOLUTION)
            job = replace(job, method=job.method._replace(resolution=resolution))
    return job.with_scheme(name)


def _is_capped(job: Job) -> bool:
    """A given path has no area tail to make up for a small `q`, and a given `q` has its price."""
    return job.source.has_area_tail and job.method.q == ()


def _allowed_operations(job: Job) -> int:
    euler, m = job.model.structure.euler_operations, job.model.m
    return min(steps * (euler + normal * m) for normal, steps in budgets.AUTO_EULER_STEPS.items())


def _compile_cheaply(job: Job, budget: int) -> CompiledBackend | None:
    """The job's scheme with the least truncation, if that is within the budgets."""
    if not _is_capped(job):
        return candidates.traced(job, budget)
    backend = candidates.traced(_with_cuts(job, ()), _graph_budget(job, budget))
    return backend if backend and _spare_modes(backend) >= 0 else None


def _spend_the_rest(backend: CompiledBackend, job: Job, budget: int) -> CompiledBackend:
    """Give the double integrals more modes, up to what the run's number of steps calls for."""
    if not _is_capped(job):
        return backend
    least = backend.expansions.used
    wanted = backend.expansions.cuts._replace(resolution=job.method.resolution)
    affordable = backend.expansions.modes - 1 + _spare_modes(backend)
    for most in (q for q in reversed(CUTS) if q <= affordable):
        raised = {w: max(min(wanted(w), most), least[w]) for w in least if len(w) == 2}
        if all(q == least[w] for w, q in raised.items()):
            break
        cuts = tuple(sorted((least | raised).items()))
        richer = candidates.traced(_with_cuts(backend.job, cuts), _graph_budget(job, budget))
        if richer and _spare_modes(richer) >= 0:
            return richer
    return backend


def _spare_modes(backend: CompiledBackend) -> float:
    """About how many more modes the budget would pay for. Negative if the step is over it."""
    structure, m = backend.job.model.structure, backend.job.model.m
    doubles = sum(len(weights) == 2 for weights in backend.expansions.used)
    is_decoupled = structure.is_diagonal or structure.is_additive
    per_mode = 4 * doubles * (m if is_decoupled else m * m)
    euler, operations = structure.euler_operations, backend.schedule.operations
    if not backend.schedule.has_arrays:
        euler, operations = _with_spills(euler), _with_spills(operations)
    spare = []
    for normal, steps in budgets.AUTO_EULER_STEPS.items():
        allowed = steps * (euler + normal * m)
        cost = operations + normal * backend.schedule.window.numbers_per_step
        spare.append((allowed - cost) / (normal * m + per_mode))
    return min(spare)


def _with_spills(operations: int) -> int:
    return operations + max(operations - IN_REGISTERS, 0)


def _with_cuts(job: Job, cuts: Request) -> Job:
    return replace(job, method=job.method._replace(q=cuts, resolution=1.0))


def _graph_budget(job: Job, budget: int) -> int:
    return min(budget, LEAST_GRAPH + GRAPH_SLACK * _allowed_operations(job))
