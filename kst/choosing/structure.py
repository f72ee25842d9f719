"""Where a scheme that splits the equation wins: by roots, by momenta, or by a linear part."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kst import budgets
from kst.choosing import policy
from kst.choosing.candidates import splitting_by, traced
from kst.choosing.points import Point, typical_points
from kst.choosing.survey.rates import drift_rate
from kst.choosing.survey.rest import all_allow, rests_at
from kst.choosing.survey.survey import Survey
from kst.choosing.survey.walls import comes_to_a_root
from kst.engine.ir.graph import TooLarge
from kst.engine.transform.smoothness import Flaw
from kst.model.code import LINEAR_PART, MOMENTA, ROOTS, Splitting
from kst.model.splits.find import split
from kst.model.splits.momenta import NotLangevin
from kst.model.totals import has_totals
from kst.runtime.job import Job
from kst.step.scheme import splitting_of

LANGEVIN = "a long run of Langevin dynamics"
FAST = "the drift's linear part is too fast for these steps"


def for_given_steps(job: Job, points: Sequence[Point] = ()) -> tuple[str, str] | None:
    """A scheme's name and the reason, by the equation at these points, or else at the start."""
    if not job.shows_its_structure:
        return None
    with np.errstate(all="ignore"):
        points, dt = points or list(typical_points(job, None)), job.grid.longest_step
        may_be_langevin = job.model.n > 1 and job.grid.steps > policy.LONG_RUN
        slow = policy.RESOLVED_STEP if may_be_langevin else policy.STIFF_STEP
        rate = max(drift_rate(point, dt, slow / dt) for point in points)
        is_long = rate * job.grid.span > policy.LONG_RUN
        is_long &= may_be_langevin and policy.RESOLVED_STEP < rate * dt < policy.LANGEVIN_STEP
        if is_long and (name := _usable(job, MOMENTA)):
            return name, LANGEVIN
        is_stiff = rate * dt > policy.STIFF_STEP
        if is_stiff and (name := _for_a_linear_part(job, points, dt)):
            return name, FAST
    if comes_to_a_root(job) and (name := for_roots(job)):
        return name, "paths come to the zero of a root"
    return None


def for_shorter_steps(job: Job) -> Iterator[tuple[str, str]]:
    """Those that may win at some step, each with the reason."""
    if not job.shows_its_structure:
        return
    if job.model.n > 1 and (name := _usable(job, MOMENTA)):
        yield name, LANGEVIN
    with np.errstate(all="ignore"):
        points, span = list(typical_points(job, None)), job.grid.span
        rate = max(drift_rate(point, span / policy.STIFF_STEPS, 1 / span) for point in points)
        if rate * span <= policy.STIFF_STEPS:
            return
        name = _for_a_linear_part(job, points, policy.WORTHWHILE_STEP / rate)
    if name:
        yield name, FAST


def _for_a_linear_part(job: Job, points: Sequence[Point], dt: float) -> str:
    rests = rests_at(points)
    if not all_allow(rests, dt):
        return ""
    if not rests[0].sde.periodic_axes:
        # A state's own rate takes from it exactly, but gives to the others only roughly.
        leaks = has_totals(job.model, points[0].y, points[0].params)
        if leaks or not all(rest.is_the_same_around(dt) for rest in rests):
            return ""
    return _usable(job, LINEAR_PART)


def for_langevin(job: Job, survey: Survey) -> str:
    """If the run is long."""
    return _usable(job, MOMENTA) if survey.stable_steps > policy.LONG_RUN else ""


def for_roots(job: Job) -> str:
    """If the noise may have roots, and no jump, at which a splitting is no better than Euler."""
    code, flaws = job.model.code, job.model.structure.noise_flaws
    is_quick = code.m <= budgets.NOISES_IN_TURN or code.stores_diagonal
    is_worth_it = is_quick and Flaw.SINGULARITY in flaws and Flaw.JUMP not in flaws
    return _usable(job, ROOTS) if is_worth_it else ""


def for_linear_part(job: Job, survey: Survey) -> str:
    """If that is what limits the step."""
    return _usable(job, LINEAR_PART) if survey.share_of_the_rest < 1 else ""


def survey_for(job: Job, survey: Survey) -> Survey:
    """With the rates that the job's scheme must follow."""
    scheme = job.method.scheme
    if splitting_of(scheme).solves_linear_part:
        return survey.relieved(survey.share_of_the_rest)
    if splitting_of(scheme).solves_roots:
        return survey.relieved(2 / (scheme.stability or 2), policy.NOISE_AT_A_ROOT)
    return survey


def _usable(job: Job, by: Splitting) -> str:
    """The name of the scheme that splits so, if it can."""
    may_change = by == MOMENTA and job.grid.is_endless and job.ensemble.params
    if not job.shows_its_structure or may_change:  # A new value may end Langevin dynamics.
        return ""
    with suppress(NotLangevin, TooLarge):
        name, model = splitting_by(by), split(job.model, by)
        own = replace(job.with_scheme(name), model=model)
        return name if traced(own, budgets.STEP_OPERATIONS) else ""
    return ""
