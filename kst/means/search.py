"""`expect` with a tolerance: the scheme, the steps and the paths that meet it most cheaply.

Each scheme has a ladder. Again and again, the one that promises to finish most cheaply gets more
paths or shorter steps, until a reading of it is within the tolerance.
"""

import math
from contextlib import suppress
from copy import copy
from dataclasses import replace

import numpy as np

from kst import budgets, defaults
from kst.engine.graph import TraceError
from kst.errors import SpeedWarning, warn
from kst.means.ladder import CLEAR, Growing, Ladder, Reading
from kst.means.plans import LEAST_GROWTH, Plan, cheapest_plan, cost_of
from kst.means.question import Answer, PathsFailed, Question
from kst.means.sample import Sample, power_of_two
from kst.noise.grid import Grid
from kst.noise.streams import MAX_COUNT
from kst.run import auto
from kst.run.accuracy.tolerance import Tolerance
from kst.run.checks.long_steps import fastest_rate
from kst.run.checks.rough_noise import wrong_limit
from kst.run.checks.visited import extreme_points, scattered_points, typical_points

# Of a ladder's coarsest run
FIRST_STEPS, FIRST_STEPS_AT_LOW_ORDER, FIRST_STIFF_STEPS, STIFF_STEPS = 4, 8, 16, 64
ZOOM = 1024  # a rate is a slope over this small a share of a step
GROWTH = 8  # of the paths, at most, before the next look
TRIES = 7  # of shorter steps that do not help
MOST_STEPS, ROUNDING = 2**26, 1e-14
UNSEEN_PATHS, UNSEEN_WORK = 2**20, 5e9  # spent in looking for a first hit
MOST_WITNESS_WORK = 3e10  # for an explicit pilot beside a stiff scheme
OPERATIONS_IN_AN_HOUR = 5e13


def meet(question: Question, tolerance: Tolerance) -> Answer:
    job, lowest = question.job, defaults.LOW_ORDER[question.job.model.code.calculus]
    with np.errstate(all="ignore"):
        if job.method.scheme_choice != "auto":
            return _Search(question, tolerance, None, TRIES).run()
        answer = _with_milstein(question, tolerance) if auto.suits_milstein(job) else None
        return answer or _Search(question, tolerance, lowest, TRIES).run()


def _with_milstein(question: Question, tolerance: Tolerance) -> Answer | None:
    """Not if paths come to the zero of a root, where its derivatives cannot be trusted."""

    def is_trusted(sample: Sample) -> bool:
        job, out = sample.first_paths()
        return not wrong_limit(job, extreme_points(job, out))

    with suppress(PathsFailed, TraceError):
        search = _Search(question, tolerance, defaults.FOR_MEANS_AT_LOW_ORDER, 0)
        if is_trusted(search.ladders[0].rungs.sample):
            answer = search.run()
            return answer if is_trusted(answer.sample) else None
    return None


class _Search:
    """`lowest` is the scheme to begin with, unless the user has named one.

    If its paths fail, it gets so many `retries` with shorter steps.
    """

    def __init__(self, question: Question, tolerance: Tolerance, lowest: str | None, retries: int):
        self.lowest, self.retries = lowest, retries
        self.question, self.tolerance, self.job = question, tolerance, question.run.job
        self.span = float(np.ptp(self.job.grid.times))
        self.has_warned, self.stalls = False, 0
        self.stiff: Ladder | None = None
        self.ladders = self._first_ladders()

    # Setting out

    def _ladder(self, scheme: str | None, steps: float) -> Ladder:
        asked, job = self.job.grid, self.job.with_scheme(scheme) if scheme else self.job
        grid = Grid(asked.times, min(self.span / math.ceil(steps), asked.dt or math.inf))
        if scheme == defaults.FOR_MEANS_AT_LOW_ORDER:  # Areas would add only noise to its means.
            job = replace(job, source=copy(job.source))
            job.source.has_area_tail = False
        job = replace(job, grid=grid, method=job.method._replace(resolution=1.0))
        return Ladder(self.question, self.question.run._replace(job=job))

    def _first_ladders(self) -> list[Ladder]:
        model, lowest, is_auto = self.job.model, self.lowest, self.lowest is not None
        first = self._ladder(lowest, FIRST_STEPS_AT_LOW_ORDER if is_auto else FIRST_STEPS)
        steps = self._resolving_steps(first)
        if not is_auto:
            is_stable = (self.job.method.scheme.stability or 0) > STIFF_STEPS
            steps = min(steps, FIRST_STIFF_STEPS) if is_stable else steps
        ladders = [first if steps <= first.run.job.grid.steps else self._ladder(lowest, steps)]
        if is_auto and auto.suits_weak_order_two(self.job):
            ladders.append(self._ladder(defaults.FOR_MEANS, steps))
        if is_auto and steps > max(STIFF_STEPS, self.job.grid.steps):
            is_small = model.code.state.size <= budgets.UNKNOWNS
            name = defaults.FOR_STIFF_NOISE if is_small else defaults.FOR_LARGE_STIFF
            ladders = [x for x in ladders if x.rungs.cost(x.pilot_paths) < MOST_WITNESS_WORK]
            try:
                self.stiff = self._started(self._ladder(name, FIRST_STIFF_STEPS))
            except PathsFailed:
                if not ladders:  # no explicit scheme is left to go on with
                    raise
        started = [self._started(ladder) for ladder in ladders[:1]]
        with suppress(PathsFailed):
            started += map(self._started, ladders[1:])
        return [*started, *filter(None, [self.stiff])]

    def _resolving_steps(self, ladder: Ladder) -> float:
        """With fewer, all three runs might miss what the drift does, and agree on a wrong mean."""
        job, out = ladder.rungs.sample.first_paths()
        dt = self.span / FIRST_STEPS
        at_start = max(fastest_rate(x, dt, ZOOM) for x in typical_points(self.job, None))
        if at_start * dt > 2:  # so the paths may have run away
            return at_start * self.span
        later = sorted(fastest_rate(x, dt, ZOOM) for x in scattered_points(job, out, 3))
        typical = min(later[len(later) // 2] if later else 0.0, STIFF_STEPS**2 / self.span)
        return max(max(at_start, typical) * self.span, FIRST_STEPS)

    def _started(self, ladder: Ladder, paths: int = 0) -> Ladder:
        """With its first paths, and with shorter steps if some of those fail."""
        for _ in range(self._retries_of(ladder)):
            with suppress(PathsFailed):
                ladder.extend(ladder.rungs, max(ladder.pilot_paths, paths))
                return ladder
            ladder = ladder.refined(4 if ladder.steps < 1024 else 2)
        ladder.extend(ladder.rungs, max(ladder.pilot_paths, paths))
        return ladder

    def _retries_of(self, ladder: Ladder) -> int:
        return self.retries if ladder.run.job.method.scheme_choice == self.lowest else TRIES

    # Going on

    def run(self) -> Answer:
        while True:
            readings = ((ladder, each) for ladder in self.ladders for each in ladder.readings)
            plan = min((cheapest_plan(*each, self.tolerance) for each in readings), key=cost_of)
            ladder = plan.ladder
            if paths := self._paths_for_a_first_hit(ladder.rungs):
                self._extend(ladder, ladder.rungs, paths)
            elif plan.cost:
                self._check_reach(plan)
                self._follow(plan)
            elif ladder is self.stiff and self._is_contradicted(plan.reading):
                self._refine(ladder, 2)
            else:
                return ladder.answer(plan.reading)

    def _follow(self, plan: Plan) -> None:
        ladder = plan.ladder
        if plan.halvings:
            halvings = 2 if plan.halvings > 2 else 1  # a look on the way may show a nearer goal
            self._refine(ladder, halvings, min(ladder.rungs.paths, plan.paths / GROWTH))
            return
        # The base waits, since the three runs may yet call for other steps.
        is_base_due = plan.paths <= ladder.rungs.paths
        part, goal = (ladder.base, plan.base_paths) if is_base_due else (ladder.rungs, plan.paths)
        wanted = np.clip(goal, LEAST_GROWTH * part.paths, GROWTH * (part.paths or plan.paths))
        unit = max(power_of_two(wanted) // 4, part.sample.batches)  # Sobol points like these
        self._extend(ladder, part, min(math.ceil(wanted / unit) * unit, MAX_COUNT))

    def _extend(self, ladder: Ladder, part: Growing, paths: int) -> None:
        try:
            ladder.extend(part, paths)
        except PathsFailed:
            self.stalls += 1
            if self.stalls > self._retries_of(ladder):
                raise
            self._refine(ladder, 1)

    def _refine(self, ladder: Ladder, halvings: int, paths: float = 0) -> None:
        finer = self._started(ladder.refined(2**halvings), power_of_two(paths))
        before, now = (x.readings[0].bias for x in (ladder, finer))
        is_clear = np.any(now.size > CLEAR * now.error)
        self.stalls += bool(is_clear and np.nanmax(now.size) > 0.9 * np.nanmax(before.size))
        self.ladders[self.ladders.index(ladder)] = finer
        self.stiff = finer if ladder is self.stiff else self.stiff

    def _paths_for_a_first_hit(self, rungs: Growing) -> int:
        most = power_of_two(UNSEEN_WORK / rungs.sample.cost, 1, UNSEEN_PATHS)
        is_looking = rungs.paths < most and self.question.unseen(rungs.tally).any()
        return min(power_of_two(GROWTH * rungs.paths), most) if is_looking else 0

    def _is_contradicted(self, reading: Reading) -> bool:
        """Long stable steps can agree with each other and be wrong. An explicit pilot shows it."""
        if self.ladders[0] is self.stiff:
            return False
        witness, own = self.ladders[0].readings[0], reading.estimate.value
        doubt = CLEAR * (witness.estimate.error + witness.bias.error) + 2 * witness.bias.size
        return bool(np.any(abs(own - witness.estimate.value) > doubt + self.tolerance.allowed(own)))

    def _check_reach(self, plan: Plan) -> None:
        ladder, rungs, value = plan.ladder, plan.ladder.rungs, plan.reading.estimate.value[1:]
        allowed, paths, why = self.tolerance.allowed(value), max(plan.paths, plan.base_paths), ""
        # A small sample does not show how fast the error of Sobol points falls.
        is_seasoned = rungs.cost(rungs.paths) + ladder.base.cost(ladder.base.paths) > UNSEEN_WORK
        if np.any(self.question.unseen(rungs.tally)[1:] & (allowed == 0)):
            why = f"`of` has been zero on all {rungs.paths:,} paths. Give an `atol`."
        elif np.any(allowed < ROUNDING * np.abs(value)):
            why = "that is as small as rounding. Loosen it."
        elif paths > MAX_COUNT and is_seasoned:
            why = (
                f"it would take about {paths:.0e} paths, and the limit is {MAX_COUNT:,}. "
                "Loosen it, or give an `atol` if a value may be near zero."
            )
        elif self.stalls > TRIES or ladder.steps * 2 ** min(plan.halvings, 2) > MOST_STEPS:
            why = (
                f"with {ladder.steps:,} steps the bias is still about "
                f"{np.nanmax(plan.reading.bias.size):.2g}, and hardly falls. Loosen it, and "
                "check that the mean exists."
            )
        if why:
            raise ValueError(f"The tolerance {self.tolerance} cannot be reached: {why}")
        hours = plan.cost / OPERATIONS_IN_AN_HOUR
        if hours > self.question.workers.threads and is_seasoned and not self.has_warned:
            self.has_warned = True
            warn(
                f"The tolerance {self.tolerance} will take about {hours:,.1f} hours of one core, "
                f"for {paths:.0e} paths. Ten times the tolerance takes about a hundredth of that.",
                SpeedWarning,
            )
