"""Find steps that are right in law, and a scheme that is cheap for them.

The given steps stay if they hold. If not, a scheme climbs a ladder of grids, each with twice the
steps of the last. Once that gets dear, rivals join in, and the cheapest next try always goes first.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from kst.choosing.pilot import grids, levels, refusals
from kst.choosing.pilot.audit import WARY, objection
from kst.choosing.pilot.pairs import FINER
from kst.choosing.pilot.rivals import rivals, stiff_pair
from kst.choosing.pilot.trial import FEWEST_PAIRS, LIMITS, MOST_READINGS, Pilot, Verdict
from kst.noise.grid import Grid
from kst.noise.streams import MAX_COUNT
from kst.runtime.job import Job
from kst.runtime.method import Method
from kst.runtime.outputs import bytes_for_one_path
from kst.runtime.select import backend_for

MOST_LOOKS, USUAL_READINGS = 256, 2**9  # times, and the values of one path that they may come to
FEWEST_LOOKS = 24
FEWEST_LONG_STEPS = 8
PLATEAU = 256  # steps, from which gaps should fall
FAR_OFF = 24  # a gap from which the next rung would not hold either, at order 2
DEAR, STIFF_STEPS = 3e5, 2**12  # operations of one path, and steps, past which rivals join in
WORTH_A_TRY = 1.5  # what a rival must stand to save, as a factor
# One path may take so many operations, or so many times those of the given steps.
MOST_WORK, IF_LARGE, MOST_GROWTH = 1e9, 32, 16
MOST_IN_VAIN = 3e7  # operations, if steps that follow the drift would be far beyond that


class Choice(NamedTuple):
    grid: Grid
    method: Method
    reason: str
    has_failures: bool = False  # that are the equation's own
    has_room: bool = False  # so that steps four times as long nearly hold too
    usual_sizes: tuple[float, ...] = ()

    def applied_to(self, job: Job) -> Job:
        job = replace(job, grid=self.grid, method=self.method, scheme_reason=self.reason)
        job = replace(job, retries_strays=not self.has_failures, usual_sizes=self.usual_sizes)
        return replace(job, is_measured=True)


@dataclass
class Climb:
    """Of one scheme, which `judge` runs with the finer steps."""

    job: Job
    judge: Job
    given: Grid
    ratio: int = 1
    held: Grid | None = None
    has_failures: bool = False
    last: Verdict = Verdict(0)  # noqa: RUF009

    def __post_init__(self) -> None:
        self.step_cost = backend_for(self.job).step_cost

    @property
    def next_cost(self) -> float:
        steps = self.ratio * self.given.steps
        is_over = (self.held and self.held.steps <= steps) or 32 * steps >= MAX_COUNT
        return math.inf if is_over else steps * self.step_cost

    @property
    def cost(self) -> float:
        return self.held.steps * self.step_cost if self.held else math.inf

    @property
    def _has_fallen_too_fast(self) -> bool:
        """If the next rung holds as it is. Its sample may then lack what the last one showed."""
        scheme = self.job.method.scheme
        return LIMITS[1] * 2 ** max(scheme.order, scheme.weak_order or 1) < self.last.gap <= FAR_OFF

    def try_the_next(self, pilot: Pilot) -> None:
        grid = grids.rung(self.given, self.ratio)
        verdict = pilot.verdict((self.job, self.judge), _looks(self.job, grid))
        if verdict.failing and verdict.failing.fine.fires_without_end:
            refusals.check_firings(verdict.failing.fine, MOST_WORK)
            verdict = Verdict(0)
        if verdict.passes_a_pole:
            self.held = None  # Its sample was lucky.
        if grid.steps >= PLATEAU and max(self.last.gap, LIMITS[FINER]) < verdict.gap <= FAR_OFF:
            pilot.audit_work = WARY  # A gap that grows has been missing something.
        # Two unstable grids may fail alike by chance, but not three.
        is_confirmed = not verdict.failing or (self.last.failing and self.last.factor)
        if verdict.factor and is_confirmed:
            if verdict.failing:
                refusals.check_failures(verdict.failing)
                self.has_failures = True
            factor = max(verdict.factor, 2 if self._has_fallen_too_fast else 1)
            found = grid.refined(factor) if factor > 1 else grid
            if not self.held or found.steps < self.held.steps:
                doubt = objection(pilot, (self.job, self.judge), _looks(self.job, found))
                self.held, verdict = (self.held, doubt) if doubt else (found, verdict)
        if verdict.passes_a_pole and grid.steps >= STIFF_STEPS:
            raise refusals.NoStepsHold(refusals.POLE)
        self.last = verdict
        self.ratio *= 4 if verdict.gap > FAR_OFF else 2


def right_steps(job: Job, pilot: Pilot, is_endless: bool = False) -> Choice:
    """The job has its breaks, and the scheme that is usual for its steps."""
    most_steps = max(MOST_WORK / backend_for(job).step_cost, MOST_GROWTH * job.grid.steps)
    job = replace(job, grid=levels.at_a_root(job.saving_the_usual(), pilot, most_steps))
    choice = as_given(job, pilot) or _by_climbing(job, pilot, is_endless)
    if pilot.has_used_windows and job.levels and not choice.has_failures:
        chosen = replace(job, grid=choice.grid, method=choice.method).saving_the_usual()
        most_steps = max(most_steps, MOST_GROWTH * choice.grid.steps)
        choice = choice._replace(grid=levels.over_a_long_span(chosen, pilot, most_steps))
    if choice.method.scheme.halvings and (pairs := pilot.runner.last):
        return choice._replace(usual_sizes=pairs.fine.usual_sizes)
    return choice


def _by_climbing(job: Job, pilot: Pilot, is_endless: bool) -> Choice:
    own = job.saving_the_usual()
    usual = Climb(own, own, job.grid)
    large = IF_LARGE if job.model.code.state.is_whole else 1
    most = max(MOST_WORK * large, MOST_GROWTH * usual.next_cost)
    climbs, has_rivals, is_stiff = [usual], False, False
    while usual.held is not job.grid:
        climb = min(climbs, key=lambda x: x.next_cost)
        best = min(climbs, key=lambda x: x.cost)
        if not has_rivals and usual.ratio > 1 and min(climb.next_cost, best.cost) > DEAR:
            climbs, has_rivals = _with_rivals(climbs, own, is_endless), True
            continue
        is_unstable = climb.last.gap > FAR_OFF and climb.ratio * job.grid.steps > STIFF_STEPS
        if not is_endless and not is_stiff and climb.ratio > 1 and is_unstable and not best.held:
            is_stiff = True
            if pair := stiff_pair(own):
                climbs.append(Climb(*pair, grids.for_stiff_schemes(job.grid)))
            continue
        if climb.next_cost > most or WORTH_A_TRY * climb.next_cost >= best.cost:
            break
        is_in_vain = climb.last.gap > FAR_OFF and climb.ratio > 1 and climb.next_cost > MOST_IN_VAIN
        if is_in_vain and refusals.fastest_rate(own) * job.grid.span * climb.step_cost > 16 * most:
            break
        climb.try_the_next(pilot)
    best = min(climbs, key=lambda x: x.cost)
    if not best.held:
        longest = max(climbs, key=lambda x: x.ratio * x.given.steps)
        raise refusals.no_steps_hold(job, longest.ratio * longest.given.steps, longest.last)
    return Choice(best.held, best.job.method, best.job.scheme_reason, best.has_failures)


def as_given(job: Job, pilot: Pilot) -> Choice | None:
    """Steps that are short enough mostly show it against longer ones, at a quarter of the cost."""
    job = job.saving_the_usual()
    looks = _looks(job, job.grid, every=FINER if job.delay else 1)  # Lags like even steps.
    longer = grids.coarser(looks, FINER)
    if 2 * longer.grid.steps > job.grid.steps or longer.grid.steps < FEWEST_LONG_STEPS:
        return None
    verdict = pilot.verdict((job, job), longer, enough=FINER)
    if verdict.failing or not 0 < verdict.factor <= FINER or objection(pilot, (job, job), looks):
        return None
    return Choice(job.grid, job.method, job.scheme_reason, has_room=True)


def _looks(job: Job, grid: Grid, every: int = 1) -> grids.Looks:
    values = max((bytes_for_one_path(job.slots, 1) - bytes_for_one_path(job.slots, 0)) // 8, 1)
    most = min(max(USUAL_READINGS // values, FEWEST_LOOKS), MOST_LOOKS)
    most = max(min(most, MOST_READINGS // (8 * FEWEST_PAIRS * values)), 2)
    return grids.looks_at(grid, most, every)


def _with_rivals(climbs: list[Climb], job: Job, is_endless: bool) -> list[Climb]:
    for rival in rivals(replace(job, grid=job.grid.endless()) if is_endless else job):
        if all(rival.method.scheme_choice != x.job.method.scheme_choice for x in climbs):
            own = replace(job, method=rival.method, scheme_reason=rival.scheme_reason)
            climbs = [*climbs, Climb(own, own, job.grid)]
    return climbs
