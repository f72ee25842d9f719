"""Which schemes suit a problem, judged by the attributes that they declare."""

import math
from collections.abc import Iterator
from functools import cache

from kst import budgets, defaults, registry
from kst.choosing import policy
from kst.engine.ir.graph import TooLarge, TraceError
from kst.engine.tracing.layout import BY_ELEMENT
from kst.engine.transform.smoothness import Flaw
from kst.integrals.cuts import AUTO_CAP, area_cut
from kst.model.code import Splitting
from kst.model.splits.find import split
from kst.model.splits.momenta import NotLangevin
from kst.runtime.compiled.backend import CompiledBackend
from kst.runtime.job import Job
from kst.runtime.select import WITHOUT_DERIVATIVES
from kst.step.scheme import Scheme, check_unknowns, splitting_of
from kst.step.whole_path import runs_whole_paths

NODES_PER_OPERATION = 3  # of Euler's step, that a scheme with stages takes at least


@cache
def _listed() -> dict[str, Scheme]:
    return {name: registry.get_scheme(name) for name in defaults.CANDIDATES}


def is_for_stiffness(scheme: Scheme) -> bool:
    return (scheme.stability or 0) > policy.STIFF_STEPS


def splitting_by(way: Splitting) -> str:
    return next(name for name, scheme in _listed().items() if splitting_of(scheme) == way)


# What a scheme cannot do at all


def check_suitable(job: Job) -> None:
    """Refuse a named scheme before any work, and name one that can solve the equation."""
    scheme, name, model = job.method.scheme, job.method.label, job.model
    if reason := objection_of_delays(job, scheme):
        raise ValueError(f'{name} cannot take this delay: {reason}. Use "auto".')
    if scheme.is_implicit:
        check_unknowns(model.code.state.size)
    if scheme.needs_additive_noise and not model.acts_additive():
        raise ValueError(
            f"{name} is for additive noise, but `diffusion` depends on the state. "
            f'Use "{defaults.WITHOUT_DERIVATIVES[0]}", or a Taylor scheme.'
        )
    if scheme.needs_diagonal_noise and not (model.m == 1 or model.structure.is_decoupled):
        raise ValueError(
            f"{name} is for a single noise, or for diagonal noise whose size depends on no other "
            f'state. Use "{defaults.WITHOUT_DERIVATIVES[0]}", or a Taylor scheme.'
        )
    if scheme.halvings and not job.method.basis.is_legendre:
        raise ValueError(
            f"{name} splits its steps, which takes the Legendre basis. Leave `integrals` out, or "
            f'use a scheme that does not split, such as "{defaults.WITHOUT_SPLITTING}".'
        )
    if scheme.halvings and runs_whole_paths(scheme):
        raise ValueError(f"{name} runs whole paths, so it cannot have `halvings`.")
    if runs_whole_paths(scheme) and not all(x.only_watches or x.only_stops for x in job.rules):
        raise ValueError(
            f"{name} runs whole paths, so it cannot take bounds, a projection, dates or any event "
            "but a stop. Use a one-step scheme."
        )
    if scheme.needs_derivatives and not model.code.has_derivatives:
        raise TraceError(
            f"{name} needs derivatives, but {model.obstacle}. Write the function in plain NumPy "
            f"without side effects, or use {WITHOUT_DERIVATIVES}."
        )
    try:
        if scheme.splits:
            split(model, splitting_of(scheme))
    except NotLangevin as reason:
        raise ValueError(
            f"{name} is for Langevin dynamics, dx = v(p) dt and dp = (force(x) - friction(x) * p) "
            f'dt + g(x) dW, but {reason}. Use "auto".'
        ) from None


def objection_of_delays(job: Job, scheme: Scheme) -> str:
    if not job.delay:
        return ""
    if runs_whole_paths(scheme) or scheme.splits:
        return "it takes the equation to depend on the present state alone"
    if scheme.needs_derivatives and scheme.order > 1:
        return "its terms above order 1 need the slope of the past, which a noisy path lacks"
    is_eulers = scheme.calculus == "ito" and scheme.order <= 0.5 and (scheme.weak_order or 1) <= 1
    noise = job.delay.of_the_noise
    if noise and noise.follow_the_state and not (is_eulers and not scheme.is_implicit):
        return "the noise's lag depends on the state, so only the start of a step may call it"
    return ""


# What it is chosen for


def _suits(scheme: Scheme, job: Job) -> bool:
    """Whether it certainly applies, and keeps its limit and its order."""
    model, structure = job.model, job.model.structure
    is_unfit = (
        scheme.splits  # `structure.py` decides on those
        or objection_of_delays(job, scheme)
        or (scheme.needs_additive_noise and not structure.is_additive)
        or (scheme.needs_diagonal_noise and not (model.m == 1 or structure.is_decoupled))
        or (scheme.halvings and not job.method.basis.is_legendre)
        or (scheme.is_implicit and model.code.state.size > budgets.UNKNOWNS)
        or (scheme.needs_derivatives and objection_to_derivatives(job))
    )
    if is_unfit or is_for_stiffness(scheme):  # Stiffness leaves no choice.
        return not is_unfit
    if scheme.needs_derivatives:
        is_unguarded = scheme.order > 1 and structure.flaws and not scheme.halvings
        if is_unguarded or _has_too_many_derivatives(job):
            return False
    elif not structure.is_additive and (structure.noise_flaws or _has_many_brackets(job)):
        return False  # A root biases differences.
    is_shown = job.source.pieces == math.inf or scheme.order <= 1 or scheme.needs_additive_noise
    return is_shown or job.source.pieces >= pieces_needed(job, scheme.order)


def order_on(job: Job, scheme: Scheme) -> float:
    """The strong order on this equation."""
    structure = job.model.structure
    order = max(scheme.order, 1.0) if structure.is_additive else scheme.order
    if scheme.commuting_order and structure.noises_commute:
        order = scheme.commuting_order
    return min(order, job.delay.highest_order)


def with_derivatives(job: Job, is_measured: bool = False) -> Iterator[str]:
    """One explicit scheme of each order above 1, from the lowest, while the areas let it pay."""
    structure, orders = job.model.structure, set[float]()
    for name, scheme in sorted(_listed().items(), key=lambda item: item[1].order):
        is_new = scheme.order > 1 and scheme.order not in orders and not is_for_stiffness(scheme)
        if not (is_new and scheme.needs_derivatives and _suits(scheme, job)):
            continue
        if scheme.order > 2 and not structure.noises_commute:
            return
        if scheme.order > 2.5:
            # If all commute, the step is a short polynomial in dW. If not, it is only worth a try.
            is_worth_a_try = is_measured and not structure.flaws
            if job.model.m > 1 or not (is_worth_a_try or structure.all_commute):
                return
        orders.add(scheme.order)
        yield name


def without_derivatives(job: Job) -> list[str]:
    """The explicit schemes whose order is above the lowest, the highest first."""
    found = {
        name: order_on(job, scheme)
        for name, scheme in _listed().items()
        if not (scheme.needs_derivatives or is_for_stiffness(scheme)) and _suits(scheme, job)
    }
    if job.delay:  # The order is soon reached, but a second stage still pays in the drift.
        rivals = (name for name in found if name != defaults.LOW_ORDER["ito"])
        return sorted(rivals, key=lambda name: -found[name])
    lowest = found.get(defaults.LOW_ORDER[job.model.code.native_calculus], math.inf)

    def rank(name: str) -> tuple[float, bool]:
        return -found[name], _listed()[name].calculus != job.model.code.native_calculus

    return sorted((name for name in found if found[name] > lowest), key=rank)


def for_paths(job: Job) -> list[str]:
    """The explicit schemes that a search tries first: the lowest order, and the best cheap one."""
    lowest = defaults.LOW_ORDER[job.model.code.native_calculus]
    return list(dict.fromkeys([lowest, *without_derivatives(job)[:1]]))


def for_means(job: Job) -> list[list[str]]:
    """The explicit schemes of weak order 1, and of 2. Each stands in for those before it.

    A strong order above 1 would be wasted. With several noises, derivatives are worth their cost,
    since the levels then stay closer together.
    """
    model, structure = job.model, job.model.structure
    cheap = {k: x for k, x in _listed().items() if x.order <= 1 and not is_for_stiffness(x)}
    first = [defaults.LOW_ORDER[model.code.native_calculus]]
    if model.m > 1 and model.code.native_calculus == "ito" and not structure.is_additive:
        first[:0] = [k for k, x in cheap.items() if x.needs_derivatives and _suits(x, job)]
    is_small = structure.is_additive or structure.is_decoupled or model.m <= budgets.UNROLLED_STATES
    second = [k for k, x in cheap.items() if is_small and x.weak_order == 2 and _suits(x, job)]
    return [first, second]


def for_stiffness(job: Job) -> list[str]:
    """First one that keeps the noise of fast states, then up to two that do not, by order."""
    found = {k: x for k, x in _listed().items() if is_for_stiffness(x) and _suits(x, job)}
    damping = sorted((k for k in found if found[k].damps_fast_noise), key=lambda k: found[k].order)
    return [*[name for name in found if name not in damping][:1], *damping[-2:]]


# What the equation allows


def objection_to_derivatives(job: Job) -> str:
    model, structure = job.model, job.model.structure
    if model.obstacle:
        return "not traceable"
    if job.delay:
        return "delayed"
    if structure.flaws and not job.method.basis.is_legendre:  # which splitting needs
        return "not smooth"
    if Flaw.JUMP in structure.drift_flaws | structure.noise_flaws:
        return "not smooth: it may jump"
    if Flaw.KINK in structure.noise_flaws and model.code.native_calculus != "ito":
        return "not smooth"  # the change of calculus jumps there
    return ""


def _has_too_many_derivatives(job: Job) -> bool:
    """Among very many states, too, some always seem to a guard to need a split."""
    is_large = job.model.code.state.is_whole or job.model.m > budgets.UNROLLED_STATES
    return is_large or _has_many_brackets(job) or is_too_large(job, budgets.AUTO_STEP_OPERATIONS)


def is_too_large(job: Job, budget: int) -> bool:
    is_unrolled = job.model.code.form == BY_ELEMENT
    return is_unrolled and NODES_PER_OPERATION * job.model.structure.euler_operations > budget


def _has_many_brackets(job: Job) -> bool:
    model, structure = job.model, job.model.structure
    is_dense = not (structure.is_additive or structure.is_decoupled)
    return is_dense and model.n * model.m**2 > budgets.AUTO_BRACKETS


def kind_of_noise(job: Job) -> str:
    structure = job.model.structure
    if structure.is_additive or structure.is_decoupled:
        return "additive" if structure.is_additive else "diagonal"
    return "general" if _has_many_brackets(job) or not structure.noises_commute else "commutative"


def pieces_needed(job: Job, order: float) -> int:
    """The linear pieces in a step at which a given path still shows this order."""
    if order <= 0.5 or job.model.structure.all_commute:
        return 1
    resolution, commute = job.method.resolution, job.model.structure.noises_commute
    needed = max(math.ceil(resolution ** (order - 1)), 2 if order > 1 else 1)
    return needed if commute else max(needed, min(area_cut(order, resolution), AUTO_CAP[2]) + 1)


def traced(job: Job, budget: int) -> CompiledBackend | None:
    """None if its step is over the budget."""
    try:
        return CompiledBackend(job, budget)
    except TooLarge:
        return None
