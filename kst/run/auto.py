"""What ``scheme="auto"`` picks. Only structure, size and the number of steps count."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from kst import budgets, defaults
from kst.backends.compiled.backend import CompiledBackend
from kst.engine.graph import TraceError
from kst.engine.smoothness import Flaw
from kst.job.job import Job
from kst.run import afford
from kst.run.advice import pieces_needed

PLAIN_NOISES = 4  # past it, the calls for each noise make order 1.0 too dear in Python
PLAIN_RESOLUTION = 8.0
NODES_PER_OPERATION = 3  # of Euler's step, that a scheme with stages takes at least


class Pick(NamedTuple):
    job: Job
    reason: str
    compiled: CompiledBackend | None = None  # if it had to be traced to be judged


def pick_scheme(job: Job) -> Pick:
    """The rules cost the same with any scheme, so it is judged without them."""
    if not job.rules:
        return _pick(job)
    bare, reason, _ = _pick(replace(job, rules=()))
    return Pick(replace(bare, rules=job.rules), reason)


def _pick(job: Job) -> Pick:
    objection = objection_to_derivatives(job)
    compiled = None if objection else _highest_order(job)
    if compiled:
        quality = "not smooth" if job.model.structure.flaws else "smooth"
    else:
        quality = objection or "too large or too costly for a high order"
        compiled = _best_without_derivatives(job)
    reason = f"{quality}, with {_kind_of_noise(job)} noise"
    return Pick(compiled.job, reason, compiled) if compiled else Pick(_unchecked(job), reason)


def objection_to_derivatives(job: Job) -> str:
    model, structure = job.model, job.model.structure
    if model.obstacle:
        return "not traceable"
    if structure.flaws and not job.method.basis.is_legendre:  # which splitting needs
        return "not smooth"
    if Flaw.JUMP in structure.drift_flaws | structure.noise_flaws:
        return "not smooth: it may jump"
    if Flaw.KINK in structure.noise_flaws and model.code.calculus != "ito":
        return "not smooth"  # the change of calculus jumps there
    return ""


def _highest_order(job: Job) -> CompiledBackend | None:
    """Climb from the lowest, so that only one step is traced in vain."""
    names = defaults.GUARDED if job.method.basis.is_legendre else defaults.TAYLOR
    best, budget = None, budgets.AUTO_STEP_OPERATIONS
    for order in useful_orders(job):
        candidate = afford.compile_cheaply(job.with_scheme(names[order]), budget)
        if candidate is None:
            break
        best = candidate
    return best and afford.spend_the_rest(best, job, budget)


def useful_orders(job: Job) -> Iterator[float]:
    """Where noises do not commute, the areas limit what an order can give."""
    model, structure = job.model, job.model.structure
    # Among very many states some always seem to the guard to need a split.
    if model.code.state.is_whole or model.m > budgets.UNROLLED_STATES or _has_many_brackets(job):
        return
    if _is_too_large(job, budgets.AUTO_STEP_OPERATIONS):
        return
    for order in sorted(defaults.GUARDED):
        if order > 2.0 and not structure.noises_commute:
            return
        if order > 2.5 and not (model.m == 1 and structure.all_commute):
            return  # only then is the step a short polynomial in dW
        if job.source.pieces >= pieces_needed(job, order):
            yield order


def fits_a_default(job: Job) -> bool:
    try:
        return bool(CompiledBackend(replace(job, rules=()), budgets.AUTO_STEP_OPERATIONS))
    except TraceError:
        return False


def _is_too_large(job: Job, budget: int) -> bool:
    is_unrolled = job.model.code.unrolled == math.inf
    return is_unrolled and NODES_PER_OPERATION * job.model.structure.euler_operations > budget


def _best_without_derivatives(job: Job) -> CompiledBackend | None:
    budget = budgets.STEP_OPERATIONS
    if job.model.obstacle or _is_too_large(job, budget):
        return None
    for name in without_derivatives(job):
        if compiled := afford.compile_cheaply(job.with_scheme(name), budget):
            return afford.spend_the_rest(compiled, job, budget)
    return None


def without_derivatives(job: Job) -> Iterator[str]:
    """The schemes above the lowest order that converge to the right limit, the best first."""
    structure = job.model.structure
    if structure.is_additive:
        yield defaults.FOR_ADDITIVE_NOISE
    elif not (structure.noise_flaws or _has_many_brackets(job)):  # A root biases differences.
        is_single = structure.is_decoupled or job.model.m == 1
        if is_single and job.source.pieces >= pieces_needed(job, 1.5):
            yield defaults.FOR_DIAGONAL_NOISE
        if job.model.code.calculus == "ito" or not structure.noises_commute:
            yield defaults.WITHOUT_DERIVATIVES
        if structure.noises_commute:
            yield defaults.FOR_COMMUTING_NOISES


def suits_weak_order_two(job: Job) -> bool:
    """Its differences are biased at a root, and with dense noises its step may be too large."""
    model, structure = job.model, job.model.structure
    if structure.is_additive:
        return True
    is_small = structure.is_decoupled or model.m <= budgets.UNROLLED_STATES
    return is_small and not structure.noise_flaws and not _has_many_brackets(job)


def suits_milstein(job: Job) -> bool:
    """For means. With several noises it varies less than Euler's scheme, at little more cost."""
    model = job.model
    if model.m == 1 or model.code.calculus != "ito" or model.structure.is_additive:
        return False
    return not objection_to_derivatives(job) and any(useful_orders(job))


def _unchecked(job: Job) -> Job:
    """The choice when no step was traced: the lowest order, unless it runs in Python anyway."""
    name = defaults.LOW_ORDER[job.model.code.calculus]
    if job.model.obstacle:
        structure = job.model.structure
        if structure.is_additive or structure.is_decoupled or job.model.m <= PLAIN_NOISES:
            name = next(without_derivatives(job), name)
        if afford.is_capped(job):
            resolution = min(job.method.resolution, PLAIN_RESOLUTION)
            job = replace(job, method=job.method._replace(resolution=resolution))
    return job.with_scheme(name)


def _has_many_brackets(job: Job) -> bool:
    model, structure = job.model, job.model.structure
    is_dense = not (structure.is_additive or structure.is_decoupled)
    return is_dense and model.n * model.m**2 > budgets.AUTO_BRACKETS


def _kind_of_noise(job: Job) -> str:
    structure = job.model.structure
    if structure.is_additive or structure.is_decoupled:
        return "additive" if structure.is_additive else "diagonal"
    return "general" if _has_many_brackets(job) or not structure.noises_commute else "commutative"
