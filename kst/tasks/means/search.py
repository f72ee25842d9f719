"""`expect` with a tolerance: the scheme, the steps and the paths that meet it most cheaply.

Each candidate runs on three levels. Again and again, the one that promises to finish most cheaply
gets more paths or shorter steps, until it is within the tolerance and has passed the audit.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kst.choosing import candidates, policy, structure
from kst.choosing.audit import graded
from kst.choosing.checks.limit import wrong_limit
from kst.choosing.points import extreme_points
from kst.choosing.survey.layers import order_at_roots
from kst.choosing.survey.rates import rarest_firing
from kst.choosing.survey.survey import Survey
from kst.choosing.survey.walls import comes_to_a_root, has_silent_walls
from kst.choosing.tolerance import Tolerance
from kst.engine.ir.graph import TooLarge
from kst.errors import warn
from kst.noise.source import Seeded
from kst.noise.streams import MAX_COUNT
from kst.runtime.job import Job
from kst.tasks.means.audit import Audit
from kst.tasks.means.blocks import power_of_two
from kst.tasks.means.levels import Growing, Levels
from kst.tasks.means.plans import LEAST_GROWTH, Plan, cheapest_plan, cost_of
from kst.tasks.means.question import Answer, PathsFailed, Question
from kst.tasks.means.reach import MOST_STEPS, Reach
from kst.tasks.means.tally import Estimate


class Candidate(NamedTuple):
    """A scheme on its first levels, and the one that takes its place if it proves unfit."""

    levels: Levels
    stand_ins: list[Job]
    cost_of_a_try: float


def meet(question: Question, tolerance: Tolerance) -> Answer:
    with np.errstate(all="ignore"):
        survey = Survey(question.job, question.value.functions)
        survey.check()
        for doubt in survey.doubts:
            warn(doubt)
        return MeanSearch(question, survey, tolerance).run()


class MeanSearch:
    def __init__(self, question: Question, survey: Survey, tolerance: Tolerance):
        self.question, self.survey, self.tolerance = question, survey, tolerance
        self.reach, job = Reach(question, tolerance), question.sampled_job
        self.started: list[Candidate] = []
        self.rarest_firing = min(map(rarest_firing, survey.points))
        self.has_silent_walls = bool(job.ensemble.box) and has_silent_walls(job)
        self.most_order = min(
            order_at_roots(job, question.value.functions), 0.5 if survey.has_a_layer else math.inf
        )
        if not job.method.is_auto:
            candidates.check_suitable(job)
            self.waiting = [self._candidate([job])]
            return
        self.waiting = [
            self._candidate([job.with_scheme(x) for x in each]) for each in self._names(job)
        ]

    def _names(self, job: Job) -> list[list[str]]:
        """Of the candidates, each with its stand-ins."""
        survey = self.survey
        of_order_1, of_order_2 = candidates.for_means(job)
        if survey.has_a_layer:  # No higher order holds there.
            of_order_2 = []
        if roots := structure.for_roots(job):
            of_order_2 = [roots]
            if comes_to_a_root(job):  # Euler's bias falls too slowly there, so it only stands in.
                of_order_1, of_order_2 = [], [roots, of_order_1[-1]]
        if langevin := structure.for_langevin(job, survey):
            of_order_2 = [langevin]
        stiff = candidates.for_stiffness(job)[:1] if survey.is_stiff else []
        linear = structure.for_linear_part(job, survey)
        if linear and not structure.survey_for(job.with_scheme(linear), survey).is_stiff:
            stiff = []
        return list(filter(None, [stiff, of_order_1, of_order_2, [linear] if linear else []]))

    def _candidate(self, jobs: list[Job]) -> Candidate:
        job, *stand_ins = jobs
        scheme, survey = job.method.scheme, structure.survey_for(job, self.survey)
        source = Seeded(job.source.seed, start=0.0)  # The start time must not change the luck.
        is_first_order = (scheme.weak_order or 1) <= 1
        steps = max(survey.stable_steps, policy.FIRST_LEVEL * (2 if is_first_order else 1))
        is_stable = candidates.is_for_stiffness(scheme) and not scheme.splits
        is_unresolved = is_stable and steps > policy.FIRST_STEPS
        if is_unresolved and survey.rings:
            steps, is_unresolved = steps / 4, False  # The finest level still follows it.
        if is_unresolved:
            grid = graded(survey.grid(policy.FIRST_STEPS), 1 / survey.drift_rate, ratio=2)
        else:
            grid = survey.grid(min(steps, MOST_STEPS))
        source.has_area_tail = not is_first_order  # At that order, areas add only noise to a mean.
        job = replace(job, grid=grid, source=source, method=job.method._replace(resolution=1.0))
        try:
            levels = Levels(self.question, job, self._weak_order(job))
        except TooLarge:
            if not stand_ins:
                raise
            return self._candidate(stand_ins)
        cost = levels.cost(levels.pilot_paths) + is_unresolved * policy.STIFF_AUDIT_WORK
        return Candidate(levels, stand_ins, cost)

    def _weak_order(self, job: Job) -> float:
        rules = [x for x in job.rules if not (x.reflects and self.has_silent_walls)]
        return min(replace(job, rules=tuple(rules)).weak_order, self.most_order)

    def run(self) -> Answer:
        while True:
            plans = {
                cheapest_plan(each.levels, estimator, self.tolerance): each
                for each in self.started
                for estimator in each.levels.estimators
            }
            plan = min(plans, key=cost_of, default=None)
            if newcomer := self._newcomer(plan):
                self.waiting.remove(newcomer)
                self._start(newcomer)
                continue
            assert plan
            if rival := _underrated(plan, plans):
                self._extend(
                    rival, rival.levels.coupled, policy.GROWTH * rival.levels.coupled.paths
                )
                continue
            candidate, levels = plans[plan], plan.levels
            if paths := self._paths_for_a_first_hit(levels.coupled):
                self._extend(candidate, levels.coupled, paths)
            elif plan.cost:
                self.reach.check_the_tail(plan)
                self.reach.check(plan)
                self._follow(plan, candidate)
            elif paths := self.reach.paths_for_the_tail(plan):
                self._extend(candidate, levels.coupled, paths)
            elif candidate.stand_ins and _meets_a_root(levels):
                self.started.remove(candidate)
                self.waiting.append(self._candidate(candidate.stand_ins))
            else:
                audit = Audit(levels, plan.estimator, self.tolerance)
                if found := audit.correction(self.survey):
                    return _corrected(plan, found)
                self.reach.note_a_refutation(audit.excess)
                self.reach.check(plan)
                self._refine(candidate, 3)
                self.reach.stalls = 0  # A bias grows as steps begin to see what they had missed.

    # Going on

    def _newcomer(self, best: Plan | None) -> Candidate | None:
        """At first the likeliest to win, and later one that may do better than the best plan."""
        if not best:
            return min(self.waiting, key=_cost_for_its_order)
        newcomer = min(self.waiting, key=partial(_least_cost, best), default=None)
        # A plan that has been too hopeful so far is likely to stay so.
        cost = best.cost and max(best.cost, best.levels.work)
        return newcomer if newcomer and _least_cost(best, newcomer) < cost else None

    def _start(self, candidate: Candidate, paths: int = 0) -> None:
        """With its first paths. If some fail, a stand-in takes over, or else shorter steps."""
        levels, stand_ins = candidate.levels, candidate.stand_ins
        for tries_left in reversed(range(1 if stand_ins else policy.TRIES + 1)):
            try:
                levels.extend(levels.coupled, max(levels.pilot_paths, paths))
            except PathsFailed:
                if not (tries_left or stand_ins or self.started or self.waiting):
                    raise
                levels = levels.refined(4 if levels.steps < 1024 else 2)
                if self.started and not stand_ins and not paths:  # It may no longer be worth it.
                    cost = (
                        levels.cost(levels.pilot_paths) + policy.FAILURE * candidate.cost_of_a_try
                    )
                    self.waiting.append(candidate._replace(levels=levels, cost_of_a_try=cost))
                    return
                continue
            if paths or not (stand_ins and _meets_a_root(levels)):
                self.started.append(candidate._replace(levels=levels))
                return
        if stand_ins:
            self.waiting.append(self._candidate(stand_ins))

    def _follow(self, plan: Plan, candidate: Candidate) -> None:
        levels, coupled = plan.levels, plan.levels.coupled
        if plan.cost > 2 * levels.work and _is_sobol_in_vain(levels, self.tolerance):
            self.question = replace(self.question, sampling="random")
            self.started.remove(candidate)
            anew = Levels(self.question, levels.job, levels.order)
            self._start(candidate._replace(levels=anew), coupled.paths)
            return
        if plan.halvings:
            halvings = 2 if plan.halvings > 2 else 1  # a look on the way may show a nearer goal
            self._refine(candidate, halvings, min(coupled.paths, plan.paths / policy.GROWTH))
            return
        # The base waits, since the three levels may yet call for other steps.
        is_base_due = plan.paths <= coupled.paths
        part, goal = (plan.levels.base, plan.base_paths) if is_base_due else (coupled, plan.paths)
        fewest = max(LEAST_GROWTH * part.paths, part.paths + policy.LEAST_WORK / part.sample.cost)
        wanted = min(max(goal, fewest), policy.GROWTH * (part.paths or plan.paths))
        unit = max(power_of_two(wanted) // 4, part.sample.batches)  # Sobol points like these
        self._extend(candidate, part, min(math.ceil(wanted / unit) * unit, MAX_COUNT))

    def _extend(self, candidate: Candidate, part: Growing, paths: int) -> None:
        try:
            candidate.levels.extend(part, paths)
        except PathsFailed:
            self.reach.stalls += 1
            if self.reach.stalls > policy.TRIES:
                raise
            self._refine(candidate, 1)

    def _refine(self, candidate: Candidate, halvings: int, paths: float = 0) -> None:
        self.started.remove(candidate)
        others = len(self.started)
        finer = candidate.levels.refined(2**halvings)
        self._start(candidate._replace(levels=finer), power_of_two(paths))
        for each in self.started[others:]:
            before, now = (x.levels.estimators[0].bias for x in (candidate, each))
            is_clear = np.any(now.size > policy.CLEAR * now.error)
            self.reach.stalls += bool(
                is_clear and np.nanmax(now.size) > 0.9 * np.nanmax(before.size)
            )

    def _paths_for_a_first_hit(self, coupled: Growing) -> int:
        most = power_of_two(policy.FIRST_HIT_WORK / coupled.sample.cost, 1, policy.FIRST_HIT_PATHS)
        if not self.question.unseen(coupled.tally).any():  # A rare event may yet have to fire.
            most = power_of_two(policy.FIRINGS / self.rarest_firing, 1, most)
        return min(power_of_two(policy.GROWTH * coupled.paths), most) if coupled.paths < most else 0


def _cost_for_its_order(candidate: Candidate) -> float:
    """The scheme's own order lessens the bias even where a wall or a barrier limits the run's."""
    return candidate.cost_of_a_try / (candidate.levels.job.method.scheme.weak_order or 1) ** 2


def _least_cost(best: Plan, newcomer: Candidate) -> float:
    """No scheme can do with fewer paths than the variance of the value calls for.

    If the best plan has no use for a base, paths part, and the newcomer's are likely to as well.
    """
    leans_on_a_base = best.base_paths > 2 * best.paths
    cost_of_paths = newcomer.levels.cost(best.least_paths, of_base=leans_on_a_base)
    return policy.SET_UP + newcomer.cost_of_a_try + cost_of_paths


def _underrated(best: Plan, plans: dict[Plan, Candidate]) -> Candidate | None:
    """A close rival whose forecast rests on so few paths that more would cost next to nothing."""
    for plan, candidate in plans.items():
        look = plan.levels.cost(policy.GROWTH * plan.levels.coupled.paths)
        is_close = plan.levels is not best.levels and plan.cost < policy.CLOSE * best.cost
        if is_close and look < policy.LOOK_SHARE * best.cost and plan.halvings <= best.halvings + 1:
            return candidate
    return None


def _is_sobol_in_vain(levels: Levels, tolerance: Tolerance) -> bool:
    """In a long run that forgets, the few numbers that the points decide do not matter."""
    is_long = levels.steps * levels.job.model.m > policy.MOST_FOR_SOBOL
    if levels.question.sampling != "auto" or not is_long:
        return False
    tally, (value, error) = levels.coupled.tally, levels.estimators[0].estimate
    worst = np.nan_to_num(error / tolerance.allowed(value))[1:].argmax()
    plain_error = tally.deviations / tally.paths**1.5  # about that of random points
    return bool((error / plain_error)[1:].flat[worst] > policy.LEFT_BY_SOBOL)


def _corrected(plan: Plan, correction: Estimate) -> Answer:
    levels, estimator = plan.levels, plan.estimator
    if not correction.value.any():
        return levels.answer(estimator)
    # Further paths make room for the noise of the correction.
    place = next(k for k, each in enumerate(levels.estimators) if each is estimator)
    levels.extend(levels.coupled, 2 * levels.coupled.paths)
    if estimator.base_noise is not None:
        levels.extend(levels.base, 2 * levels.base_paths)
    answer = levels.answer(levels.estimators[place])
    value, error = answer.estimate
    estimate = Estimate(value + correction.value, np.hypot(error, correction.error))
    return answer._replace(estimate=estimate)


def _meets_a_root(levels: Levels) -> bool:
    """Whether paths come to the zero of a root, with a scheme that cannot be trusted there."""
    job, out = levels.coupled.sample.first_paths()
    return bool(wrong_limit(job, extreme_points(job, out)))
