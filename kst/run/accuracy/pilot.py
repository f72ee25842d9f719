"""`solve(rtol=, atol=)`: find the cheapest scheme, steps and cuts that meet a tolerance.

Each round runs the contenders on a few paths, beside a finer reference. Their errors foretell the
steps that each would need, and the next round goes where the cheapest points. The pilot ends when a
method has met the tolerance at the very setting that will be run.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kst.job.fingerprint import fingerprint
from kst.job.job import Job
from kst.job.method import Method
from kst.noise.grid import Grid
from kst.noise.projected import Projected
from kst.noise.source import Seeded
from kst.run.accuracy.contenders import Contender, Plan, contenders
from kst.run.accuracy.cost import NORMAL_NUMBER
from kst.run.accuracy.points import few_points
from kst.run.accuracy.reference import Referee
from kst.run.accuracy.tolerance import Tolerance
from kst.run.accuracy.trial import Trial, area_cut, can_couple_tails, modes_for
from kst.run.checks.long_steps import STABLE
from kst.run.snapshot import token
from kst.step.rules.observe import HideState, Observe
from kst.step.rules.running import Continuous
from kst.step.rules.save_noise import SaveNoise
from kst.types import Array, Reals

PATHS = {128: 2e8, 64: 1e9, 48: 4e9, 32: 2e10}  # and the operations up to which a round has so many
FEWEST_PATHS = 16
# Past so many operations in a round, the pilot gives up: sooner if paths part, and later in Python
# or if the forecast has the goal in sight.
MOST_WORK, IF_PARTED, IN_PYTHON, IF_IN_SIGHT = 5e10, 0.15, 4, 8
PARTED = 0.5  # an error of this share of the state's size says nothing of the next
REMEMBERED = 32  # verdicts
FIRST_STEPS, GROWTH = 16, 8  # the steps change by no more than this factor in a round
ROUNDS, PATIENCE = 14, 5  # after so many, any method that has met the tolerance will do
STIFF_STEPS = 64  # that stability takes, past which stiff schemes join in
AIM = 0.85  # of the tolerance. It is lowered if the forecasts prove too hopeful.
NEAR, RIVAL = 1.25, 2.0  # a cost within these factors of the least ends the search, or stays in it
# Rare large errors make a small sample optimistic, so its mean square is raised by this many of its
# standard errors, and its root by this factor.
STANDARD_ERRORS, ALLOWANCE = 3, 1.15
ROUNDING = 2e-16  # in one step
ONLY_WATCH = HideState, Observe, Continuous, SaveNoise  # the rules that do not move a path


class Verdict(NamedTuple):
    """What was measured of one method on one grid."""

    method: Method
    grid: Grid
    cost: float
    error: Reals  # by time and state, at the worst point of a sweep
    shares: Reals  # by time: the most that the error may be, over the tolerance
    has_parted: bool  # from the reference
    is_rounding: bool  # so that more steps cannot help

    @property
    def share(self) -> float:
        return float(self.shares.max())


_verdicts: dict[str, Verdict] = {}


def meet(asked: Job, tolerance: Tolerance) -> Verdict:
    """The verdict does not depend on the seed or the paths, so a loop over those finds it once."""
    job = _own_paths(asked)
    cells = asked.source.path.times if isinstance(asked.source, Projected) else None
    key = token(job, tolerance, asked.grid.dt, fingerprint(cells))
    if not (verdict := _verdicts.pop(key, None)):
        with np.errstate(all="ignore"):
            verdict = _Pilot(asked, job, tolerance).search()
    _verdicts[key] = verdict
    for old in list(_verdicts)[:-REMEMBERED]:
        _verdicts.pop(old, None)
    return verdict


def _own_paths(asked: Job) -> Job:
    source = Seeded(0, 0.0)
    source.has_area_tail = asked.source.has_area_tail
    rules = tuple(rule for rule in asked.rules if not isinstance(rule, ONLY_WATCH))
    ensemble = few_points(asked.ensemble, FEWEST_PATHS)
    return replace(asked, ensemble=ensemble, source=source, rules=rules)


class _Pilot:
    def __init__(self, asked: Job, job: Job, tolerance: Tolerance):
        self.asked, self.job, self.tolerance = asked, job, tolerance
        self.referee = Referee(job)
        self.most_work = MOST_WORK * (IN_PYTHON if job.model.obstacle else 1)
        self.awaits_stiffness = is_auto = job.method.scheme_choice == "auto"
        self.contenders = self._like(self.referee.explicit) if is_auto else [Contender(job)]
        self.highest = self.contenders[-1]
        self._heed_stiffness()

    def _like(self, others: list[Contender]) -> list[Contender]:
        """The same schemes, with the user's cuts."""
        if self.job.method.q == ():
            return list(others)
        return contenders(self.job, [str(each.least.scheme_choice) for each in others])

    def _heed_stiffness(self) -> None:
        stable_steps = self.referee.stable_steps
        if self.awaits_stiffness and stable_steps > max(STIFF_STEPS, self.asked.grid.steps):
            self.contenders += self._like(self.referee.stiff)
            self.awaits_stiffness = False
        for each in self.contenders:
            safe = 1.5 * stable_steps * STABLE / (each.scheme.stability or STABLE)
            each.fewest_steps = max(each.fewest_steps, safe)

    def search(self) -> Verdict:
        verdicts: list[Verdict] = []
        steps, entrants, aim, have_parted = float(FIRST_STEPS), list(self.contenders), AIM, False
        leeway = 1.0
        for number in range(ROUNDS):
            steps = max(steps, min(each.fewest_steps for each in entrants))
            grid = self._grid(steps, self.most_work * leeway)
            unknown = [] if have_parted else [x for x in self.contenders if not x.forecast.steps]
            called = dict.fromkeys([*entrants, *unknown])
            latest = self._round(grid, [x for x in called if x.fewest_steps <= steps], seed=number)
            verdicts += latest

            met = [verdict for verdict in verdicts if verdict.share <= 1]
            aim *= AIM if number > 2 and not met else 1
            plans = [each.plan(aim, self.asked.grid.steps) for each in self.contenders]
            cheapest = min(plans, key=lambda plan: plan.cost)
            is_the_finest = grid.steps < steps or any(verdict.is_rounding for verdict in latest)
            best = min(met, key=lambda verdict: verdict.cost, default=None)
            if best and (best.cost <= NEAR * cheapest.cost or number >= PATIENCE or is_the_finest):
                return best
            if is_the_finest:
                break

            highest = self.highest.least.scheme_choice
            own = [verdict for verdict in verdicts if verdict.method.scheme_choice == highest]
            if have_parted := not best and all(x.has_parted for x in [*latest, *own[-1:]]):
                (steps, entrants), leeway = self._hurry_on(grid.steps), IF_PARTED
                continue
            work = FEWEST_PATHS * cheapest.steps * self._work_for_a_step()
            leeway = IF_IN_SIGHT if work < IF_IN_SIGHT * self.most_work else 1
            steps = float(np.clip(cheapest.steps, grid.steps / GROWTH, grid.steps * GROWTH))
            is_final = number > 0 and steps == cheapest.steps
            entrants = _still_in(plans, cheapest.cost * (NEAR if is_final else RIVAL))
        raise ValueError(_refusal(self.tolerance, verdicts))

    def _hurry_on(self, steps: int) -> tuple[float, list[Contender]]:
        """Nothing was learnt, so the most accurate scheme goes on alone."""
        for each in self.contenders:
            each.fewest_steps = max(each.fewest_steps, 2 * steps)
        return GROWTH * steps, [self.highest]

    def _grid(self, steps: float, most_work: float) -> Grid:
        """With fewer steps only if no more can be afforded, or a given path has no more."""
        asked = self.asked.grid
        steps = min(steps, most_work / (FEWEST_PATHS * self._work_for_a_step()))
        dt = min(self.referee.span / math.ceil(steps), asked.dt or math.inf)
        if isinstance(self.asked.source, Projected):
            dt = self.asked.source.longest_step_within(dt, asked.times)
        return Grid(asked.times, dt)

    def _work_for_a_step(self) -> float:
        """For one path at each point: the reference, and the true areas."""
        grid = self.asked.grid
        reference = self.referee.reference(grid)
        work = reference.cost / reference.grid.steps * reference.finer
        if can_couple_tails(self.job):
            modes = modes_for(max(each.cut for each in self.contenders))
            work += 3 * reference.finer * NORMAL_NUMBER * modes * self.job.model.m
        return work * self.job.ensemble.shape[0]

    def _paths(self, grid: Grid) -> int:
        work = self._work_for_a_step() * grid.steps
        return next((paths for paths, most in PATHS.items() if paths * work <= most), FEWEST_PATHS)

    def _round(self, grid: Grid, entrants: list[Contender], seed: int) -> list[Verdict]:
        reference = self.referee.reference(grid)
        shape = (self.job.ensemble.shape[0], self._paths(grid))
        job = replace(self.job, ensemble=replace(self.job.ensemble, shape=shape))
        tried = {each: each.cuts_to_try(grid.steps) for each in entrants}
        most_cut = max(area_cut(each.method(cuts[-1])) or 0 for each, cuts in tried.items())
        trial = Trial(job, reference.grid, seed, most_cut)

        truth = trial.run(reference.method, reference.grid, is_reference=True)
        if np.isfinite(truth.y).all():
            self.referee.look_at(job, truth, self.referee.span / grid.steps)
        elif seed:  # twice is no accident
            self.referee.stable_steps = max(self.referee.stable_steps, reference.grid.steps / 2)
        self._heed_stiffness()
        if self.referee.reference(grid).method != reference.method:  # it has proved to be stiff
            return self._round(grid, entrants, seed)

        verdicts, has_lead = [], any(each.forecast.steps for each in self.contenders)
        for each, cuts in tried.items():
            shares = {}
            for cut in cuts:
                y = trial.run(each.method(cut), grid).y
                verdicts.append(
                    verdict := self._judge(each, cut, grid, y, truth.y, reference.finer)
                )
                # Beside one that keeps up, a scheme that parts is not worth further rounds.
                is_telling = not verdict.has_parted or (has_lead and each is not self.highest)
                shares[cut] = verdict.share if is_telling else math.inf
            each.learn(grid.steps, shares)
        return verdicts

    def _judge(
        self, contender: Contender, cut: int, grid: Grid, y: Array, truth: Array, finer: int
    ) -> Verdict:
        by_point = (self.job.ensemble.shape[0], -1, *y.shape[1:])
        y, truth = y.reshape(by_point), truth.reshape(by_point)
        in_both = float(finer) ** (-2 * max(contender.forecast.order, 0.5))  # and so unseen
        squares = np.abs(y - truth) ** 2 / (1 - in_both)
        mean, standard_error = squares.mean(axis=1), squares.std(axis=1) / y.shape[1] ** 0.5
        size = np.sqrt((np.abs(truth) ** 2).mean(axis=1))
        rounding = ROUNDING * size * np.sqrt(grid.firsts)[:, None]
        most = ALLOWANCE * np.sqrt(mean + STANDARD_ERRORS * standard_error) + rounding
        shares, of_rounding = (self.tolerance.share(x, size) for x in (most, rounding))
        return Verdict(
            contender.method(cut),
            grid,
            cost=grid.steps * contender.cost(cut),
            error=np.sqrt(mean).max(axis=0),
            shares=shares.max(axis=(0, 2)),
            has_parted=not np.all((shares <= 1) | (np.sqrt(mean) < PARTED * size)),
            is_rounding=0.5 < of_rounding.max() < math.inf
            and shares.max() < 30 * of_rounding.max(),
        )


def _still_in(plans: list[Plan], most_cost: float) -> list[Contender]:
    for plan in plans:
        plan.contender.cut = plan.cut
    return [plan.contender for plan in plans if plan.cost <= most_cost]


def _refusal(tolerance: Tolerance, verdicts: list[Verdict]) -> str:
    def last_time_met(verdict: Verdict) -> int:
        return int(np.argmin(verdict.shares <= 1)) - 1

    best = min(verdicts[::-1], key=lambda verdict: (-last_time_met(verdict), verdict.share))
    found = "paths fail, or their errors have no bound."
    if math.isfinite(best.share):
        found = (
            f"the error is still {best.error.max():.2g}, and a tolerance of {best.share:.2g} times "
            "yours can be met."
        )
    if last_time_met(best) > 0:
        found += f" The tolerance holds up to t={best.grid.times[last_time_met(best)]:.6g}."
    return (
        f"No affordable step meets {tolerance}: with {best.grid.steps:,} steps {found} Loosen the "
        "tolerance, or shorten the span. If paths part, as in chaos, or if you want statistics "
        "and not single paths, use kst.expect."
    )
