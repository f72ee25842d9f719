"""`solve(rtol=, atol=)`: find the cheapest scheme, steps and cuts that meet a tolerance.

Each round runs the contenders on a few paths, beside a finer reference. Their errors foretell the
steps that each would need, and the next round goes where the cheapest points. The search ends when
a method has met the tolerance at the very setting that will be run, and has passed the audit.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kst.choosing import policy, structure
from kst.choosing.audit import audit_factor
from kst.choosing.candidates import is_for_stiffness
from kst.choosing.memory import Memory
from kst.choosing.points import start_point
from kst.choosing.survey.forcing import fitted
from kst.choosing.survey.survey import Survey
from kst.choosing.survey.walls import comes_to_a_root
from kst.choosing.tolerance import Tolerance
from kst.noise.grid import Grid
from kst.noise.source import Seeded
from kst.runtime.backend import NORMAL_NUMBER
from kst.runtime.job import Job
from kst.runtime.method import Method
from kst.runtime.outputs import Outputs
from kst.step.rules.rule import Reading
from kst.step.scheme import splitting_of
from kst.tasks.paths.contender import Bid, Contender, contenders
from kst.tasks.paths.errors import Errors, followed
from kst.tasks.paths.laws import grid_for_laws
from kst.tasks.paths.reference import Reference, References
from kst.tasks.paths.trial import Trial, area_cut, can_couple_tails, modes_for
from kst.types import Integers, Reals

FEWEST_PATHS = min(policy.PILOT_PATHS)
PARTED = 0.5  # an error of this share of the state's size says nothing of the next
ROUNDING = 2e-16  # in one step
NUMBERS_AT_ONCE = 2**21  # of the result of an audit


class Verdict(NamedTuple):
    """What was measured of one method on one grid."""

    method: Method
    grid: Grid
    cost: float
    error: Reals  # by time and state, at the worst point of a sweep
    shares: Reals  # by time: the most that the error may be, over the tolerance
    has_parted: bool  # from the reference
    is_rounding: bool  # so that more steps cannot help
    is_provisional: bool = False  # from fewer paths than are affordable
    doubts: tuple[str, ...] = ()  # what could not be established

    @property
    def share(self) -> float:
        return float(self.shares.max())

    @property
    def is_met(self) -> bool:
        return self.share <= (policy.MET_ON_THE_WAY if self.is_provisional else 1)


class OutOfReach(ValueError):
    """No affordable step meets the tolerance."""


_verdicts = Memory[Verdict]()


def meet(job: Job, tolerance: Tolerance) -> Verdict:
    source = Seeded(0, 0.0)
    source.has_area_tail = job.source.has_area_tail
    own = replace(
        job.saving_the_usual(), ensemble=job.ensemble.points(), source=source, backend="auto"
    )
    key = own.fingerprint(tolerance, job.given_path and job.given_path.times, job.ensemble.swept)
    with np.errstate(all="ignore"):
        return _verdicts.recall(key, lambda: _for_every_variable(own, Survey(job), tolerance))


def _for_every_variable(job: Job, survey: Survey, tolerance: Tolerance) -> Verdict:
    """A caller who gives `dt` answers for a variable that no affordable step follows."""
    survey.check()
    doubts = []
    try:
        verdict = PathSearch(job, survey, tolerance).run()
    except OutOfReach:
        if not followed(job):
            raise
        verdict = PathSearch(job, survey, tolerance, states_alone=True).run()
        doubts.append(
            f"The states are within {tolerance}, but no affordable step brings "
            f"{' and '.join(f'`{slot.label}`' for slot in followed(job))} within it too, path by "
            "path. Loosen the tolerance, or use kst.expect for a mean."
        )
    first = survey.grid(max(_stable_steps(survey, verdict.method), policy.FIRST_STEPS / 2))
    for_laws, doubt = grid_for_laws(replace(job, method=verdict.method), first, tolerance.rtol)
    if for_laws:
        counts = np.maximum(verdict.grid.counts, for_laws.counts)[:-1]
        verdict = verdict._replace(grid=fitted(survey.job, verdict.grid.with_counts(counts)))
    doubts += [doubt] if doubt else []
    if doubts and not job.grid.dt:
        raise OutOfReach(f"{doubts[0]} With a `dt`, this is only a warning.")
    return verdict._replace(doubts=(*survey.doubts, *doubts))


def _is_tight(job: Job, tolerance: Tolerance) -> bool:
    """Beside the size of some state, as far as the start shows it."""
    start = start_point(job)
    sizes = np.abs(start.y) + start.noise * math.sqrt(job.grid.span)
    return bool(np.any(tolerance.allowed(sizes) < policy.TIGHT * sizes))


def _stable_steps(survey: Survey, method: Method) -> float:
    """With a margin. A scheme that declares no stability is taken to have Euler's."""
    stability = method.scheme.stability or 2.0
    if splitting_of(method.scheme).solves_linear_part:
        stability = 1 / survey.share_of_the_rest
    return max(1.5 * survey.stable_steps / stability, survey.fewest_steps)


class PathSearch:
    """`job` has every point of the sweep. Rounds run at a few, and the audit finds worse ones."""

    def __init__(self, job: Job, survey: Survey, tolerance: Tolerance, states_alone: bool = False):
        if states_alone:
            needed = (
                x for x in job.rules if not x.only_watches or Reading.ON_DATES in x.reads.values()
            )
            job = replace(job, rules=tuple(needed))
        self.every_point, self.points = job.ensemble, job.ensemble.spread(3)
        self.job = job = replace(job, ensemble=job.ensemble.at(self.points, FEWEST_PATHS))
        self.survey, self.tolerance, self.states_alone = survey, tolerance, states_alone
        self.may_give_up = bool(followed(job)) and not states_alone
        self.most_work = policy.MOST_WORK * (policy.IN_PYTHON if job.model.obstacle else 1)
        self.rounds, self.work = 0, 0.0
        self.refuted = 0  # the most steps that an audit has found wanting

        self.references = References(job, survey.drift_rate, survey.stable_steps)
        self.contenders: list[Contender] = []
        is_auto, is_tight = job.method.is_auto, _is_tight(job, tolerance)
        self.awaits_high_orders = is_auto and not (survey.is_stiff or is_tight)
        if not self.awaits_high_orders:
            self.references.add_high_orders()
        self._admit(self.references.explicit if is_auto else [Contender(job)])
        if is_auto and survey.is_stiff:
            self._admit(self.references.stiff)
        if is_auto:
            self._admit_those_that_split()

    def _admit_those_that_split(self) -> None:
        job, survey = self.references.job, self.survey
        roots = structure.for_roots(job) if comes_to_a_root(job) else ""
        langevin = structure.for_langevin(job, survey)
        linear = structure.for_linear_part(job, survey)
        self._admit(contenders(job, list(filter(None, [roots, langevin, linear]))))

    def _admit(self, newcomers: list[Contender]) -> list[Contender]:
        if self.job.method.is_auto and self.job.method.q != ():  # the user's cuts
            newcomers = contenders(self.job, [str(x.least.scheme_choice) for x in newcomers])
        for each in newcomers:
            each.fewest_steps = _stable_steps(self.survey, each.least)
        self.contenders += newcomers
        return newcomers

    @property
    def highest(self) -> Contender:
        """Of the explicit ones, if there are any."""
        usual = [x for x in self.contenders if not x.scheme.splits]
        explicit = [x for x in usual if not is_for_stiffness(x.scheme)]
        return (explicit or self.contenders)[-1]

    def run(self) -> Verdict:
        steps: float = policy.FIRST_STEPS
        while True:
            verdict = self._cheapest(steps)
            worse_points, is_contradicted = self._audit(verdict)
            if not (len(worse_points) or is_contradicted):
                return verdict
            self.points, steps = np.union1d(self.points, worse_points), verdict.grid.steps
            self.refuted = verdict.grid.steps if is_contradicted else self.refuted
            for each in self.contenders:
                each.forecast.steps = 0
                each.fewest_steps = max(each.fewest_steps, policy.GROWTH / 2 * self.refuted)

    def _cheapest(self, steps: float) -> Verdict:
        verdicts: list[Verdict] = []
        entrants, aim, have_parted, leeway = list(self.contenders), policy.AIM, False, 1.0
        work_at_the_best, is_on_the_way = self.work, True
        for number in range(policy.ROUNDS):
            steps = max(steps, min(each.fewest_steps for each in entrants))
            affordable = steps * self.most_work * leeway / (FEWEST_PATHS * self._work(steps))
            grid = self.survey.grid(min(steps, affordable))
            latest = self._round(grid, self._called(entrants, steps, have_parted), is_on_the_way)
            if high := self._high_orders_if_they_may_pay():
                latest += self._round(grid, high, is_on_the_way)
            if min(x.share for x in latest) <= min((x.share for x in verdicts), default=math.inf):
                work_at_the_best = self.work
            verdicts += latest

            met = [x for x in verdicts if x.is_met and x.grid.steps > self.refuted]
            aim *= policy.AIM if number > 2 and not met else 1
            bids = [each.bid(aim) for each in self.contenders]
            cheapest = min(bids, key=lambda bid: bid.cost)
            is_the_finest = grid.steps < steps or any(verdict.is_rounding for verdict in latest)
            is_the_finest |= self.work - work_at_the_best > policy.IN_VAIN * self.most_work
            best = min(met, key=lambda verdict: verdict.cost, default=None)
            if best and (
                number >= policy.PATIENCE or is_the_finest or self._will_do(best, cheapest)
            ):
                return best
            work = FEWEST_PATHS * self._work(cheapest.steps)
            if is_the_finest or (self.may_give_up and number > 1 and work > self.most_work):
                break

            if have_parted := not best and self._have_parted(verdicts, latest):
                for each in self.contenders:  # Nothing was learnt, so the most accurate goes on.
                    each.fewest_steps = max(each.fewest_steps, 2 * grid.steps)
                steps, entrants = policy.GROWTH * grid.steps, [self.highest]
                leeway = policy.IF_PARTED
            else:
                steps, entrants = _next_round(bids, grid.steps, is_first=number == 0)
                leeway = policy.IF_IN_SIGHT if work < policy.IF_IN_SIGHT * self.most_work else 1
            is_on_the_way = steps != cheapest.steps
        raise OutOfReach(_refusal(self.tolerance, verdicts))

    def _will_do(self, met: Verdict, cheapest: Bid) -> bool:
        """Whether the bid saves too little, or less than it would cost to try it."""
        steps = self.survey.grid(cheapest.steps).steps
        cost = cheapest.cost * steps / cheapest.steps
        work = self._work(steps)
        cost_of_a_round = policy.ROUND + _pilot_paths(work) * work
        saving = policy.USUAL_PATHS * (met.cost - cost)
        is_in_vain = saving < cost_of_a_round
        return met.cost <= (policy.RIVAL if is_in_vain else policy.NEAR) * cost

    def _called(self, entrants: list[Contender], steps: float, alone: bool) -> list[Contender]:
        """Those of which nothing is known yet join in, once the steps are short enough for them."""
        unknown = [] if alone else [x for x in self.contenders if not x.forecast.steps]
        return [x for x in dict.fromkeys([*entrants, *unknown]) if x.fewest_steps <= steps]

    def _high_orders_if_they_may_pay(self) -> list[Contender]:
        """Not if the others are cheap already, or need no more steps than the survey does."""
        if not self.awaits_high_orders:
            return []
        for bid in (each.bid(policy.AIM) for each in self.contenders if each.forecast.steps):
            if bid.cost < policy.CHEAP or bid.steps <= policy.NEAR * bid.contender.fewest_steps:
                return []
        self.awaits_high_orders = False
        return self._admit(self.references.add_high_orders())

    def _have_parted(self, verdicts: list[Verdict], latest: list[Verdict]) -> bool:
        own = [x for x in verdicts if x.method.scheme_choice == self.highest.least.scheme_choice]
        return all(verdict.has_parted for verdict in [*latest, *own[-1:]])

    def _work(self, steps: float, finer: int = 0) -> float:
        """For one path at each point: the reference, and the true areas."""
        reference = self.references.of(steps, finer)
        work = reference.cost
        if can_couple_tails(self.job):
            modes = modes_for(max(each.cut for each in self.contenders))
            work += 3 * reference.finer * NORMAL_NUMBER * modes * self.job.model.m
        return work * steps * len(self.points)

    def _at(self, points: Integers, paths: int) -> Job:
        return replace(self.job, ensemble=self.every_point.at(points, paths))

    def _trial(self, job: Job, grid: Grid, reference: Reference, cut: int) -> tuple[Trial, Outputs]:
        """On new paths, and their true solution."""
        fine = reference.grid_for(grid)
        trial = Trial(job, fine, self.rounds, cut, ruler=grid)
        return trial, trial.run(reference.method, fine, is_reference=True)

    def _errors(self, job: Job, grid: Grid, out: Outputs, truth: Outputs) -> Errors:
        errors = Errors.of(job, grid, out, truth)
        return (
            Errors(*(x[..., : self.job.model.n] for x in errors)) if self.states_alone else errors
        )

    def _round(self, grid: Grid, entrants: list[Contender], is_on_the_way: bool) -> list[Verdict]:
        reference, work = self.references.of(grid.steps), self._work(grid.steps)
        paths = _pilot_paths(work)
        is_provisional = is_on_the_way and paths > policy.PATHS_ON_THE_WAY
        paths = policy.PATHS_ON_THE_WAY if is_provisional else paths
        tried = {each: each.cuts_to_try(grid.steps) for each in entrants}
        most_cut = max(area_cut(each.method(cuts[-1])) or 0 for each, cuts in tried.items())
        trial, truth = self._trial(self._at(self.points, paths), grid, reference, most_cut)
        self.rounds, self.work = self.rounds + 1, self.work + paths * work

        verdicts, has_lead = [], any(each.forecast.steps for each in self.contenders)
        for each, cuts in tried.items():
            shares = {}
            for cut in cuts:
                each.watch(out := trial.run(each.method(cut), grid))
                errors = self._errors(trial.job, grid, out, truth)
                verdict = self._judge(each, cut, grid, errors, reference.finer)
                verdicts.append(verdict._replace(is_provisional=is_provisional))
                # Beside one that keeps up, a scheme that parts is not worth further rounds.
                is_telling = not verdict.has_parted or (has_lead and each is not self.highest)
                shares[cut] = verdict.share if is_telling else math.inf
            each.learn(grid.steps, shares)
        return verdicts

    def _judge(
        self, contender: Contender, cut: int, grid: Grid, errors: Errors, finer: int
    ) -> Verdict:
        in_both = float(finer) ** (-2 * max(contender.forecast.order, 0.5))  # and so unseen
        error, high = (
            errors.rms(k) / math.sqrt(1 - in_both) for k in (0, policy.STANDARD_ERRORS_OF_PATHS)
        )
        rounding = ROUNDING * errors.size * np.sqrt(grid.firsts[~grid.is_break])[:, None]
        shares = self.tolerance.share(policy.ALLOWANCE * high + rounding, errors.size)
        of_rounding = self.tolerance.share(rounding, errors.size).max()
        return Verdict(
            contender.method(cut),
            grid,
            cost=grid.steps * contender.cost(cut),
            error=error.max(axis=0)[:, : self.job.model.n],
            shares=shares.max(axis=(0, 2)),
            has_parted=not np.all((shares <= 1) | (error < PARTED * errors.size)),
            is_rounding=0.5 < of_rounding < math.inf and shares.max() < 30 * of_rounding,
        )

    def _audit(self, verdict: Verdict) -> tuple[Integers, bool]:
        """Points of a sweep that are worse than any so far, and whether the verdict was wrong."""
        grid, every = verdict.grid, np.arange(self.every_point.shape[0])
        work = policy.AUDIT_PATHS * self._work(grid.steps, 1) * len(every) / len(self.points)
        finer = audit_factor(self.job, work, self.work)
        to_follow_fast_states = math.ceil(2 * self.survey.stable_steps / grid.steps) | 1
        if work * to_follow_fast_states < policy.STIFF_AUDIT_WORK:
            finer = max(finer, to_follow_fast_states)
        paths = policy.AUDIT_PATHS
        for limit in policy.DEAR_WORK, self.most_work:
            if work * finer > limit:
                paths //= 2
        reference, cut = self.references.of(grid.steps, finer), area_cut(verdict.method) or 0

        def shares_at(points: Integers) -> list[Reals]:
            """Of the tolerance: the error, and the least that it may be."""
            trial, truth = self._trial(self._at(points, paths), grid, reference, cut)
            errors = self._errors(trial.job, grid, trial.run(verdict.method, grid), truth)
            shares = (self.tolerance.share(errors.rms(k), errors.size) for k in (0, -2))
            return [np.where(np.isnan(errors.size), 0, x).max(axis=(1, 2)) for x in shares]

        numbers = len(every) * paths * len(grid.times) * self.job.model.n
        groups = np.array_split(every, min(1 + numbers // NUMBERS_AT_ONCE, len(every)))
        shares, least = np.concatenate([shares_at(points) for points in groups], axis=1)
        worst = np.argsort(shares)[-2:]
        is_worse = shares[worst] > max(1.1 * shares[self.points].max(), 0.1)
        return worst[is_worse], least[self.points].max() > policy.AUDIT_MARGIN


def _pilot_paths(work: float) -> int:
    return next(paths for paths, most in policy.PILOT_PATHS.items() if paths * work <= most)


def _next_round(bids: list[Bid], steps: int, is_first: bool) -> tuple[float, list[Contender]]:
    """It goes towards the cheapest bid, with those who may still win."""
    cheapest = min(bids, key=lambda bid: bid.cost)
    following = float(np.clip(cheapest.steps, steps / policy.GROWTH, steps * policy.GROWTH))
    margin = policy.NEAR if following == cheapest.steps and not is_first else policy.RIVAL
    for bid in bids:
        bid.contender.cut = bid.cut
    return following, [bid.contender for bid in bids if bid.cost <= margin * cheapest.cost]


def _refusal(tolerance: Tolerance, verdicts: list[Verdict]) -> str:
    def last_time_met(verdict: Verdict) -> int:
        return int(np.argmin(verdict.shares <= 1)) - 1

    best = min(verdicts[::-1], key=lambda verdict: (-last_time_met(verdict), verdict.share))
    steps, found = best.grid.steps, "paths fail, or their errors have no bound."
    if best.share <= 1:
        found = "a few paths with much shorter steps still end elsewhere."
    elif best.has_parted and math.isfinite(best.share):
        steps, found = max(x.grid.steps for x in verdicts), "paths still part from the true ones."
    elif math.isfinite(best.share):
        found = (
            f"the error is still {best.error.max():.2g}, and a tolerance of {best.share:.3g} times "
            "yours can be met."
        )
    if last_time_met(best) > 0:
        found += f" The tolerance holds up to t={best.grid.times[last_time_met(best)]:.6g}."
    return (
        f"No affordable step meets {tolerance}: with {steps:,} steps {found} Loosen the "
        "tolerance, or shorten the span. If paths part, as in chaos, or if you want statistics "
        "and not single paths, use kst.expect."
    )
