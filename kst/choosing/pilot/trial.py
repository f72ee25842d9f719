"""Judge the steps of one grid, by as few pairs of paths as will do.

The gap between a grid and one four times as fine bounds the errors of both, and of the one between.
More pairs are run while the verdict is open and they are affordable. Where pairs part, as in chaos,
the equation has forgotten its start, and short windows that begin from visited states take over.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kst.choosing.pilot.gap import PAIRS_FOR_A_PAYOFF, Comparison, Gap
from kst.choosing.pilot.grids import Looks, doubling_from
from kst.choosing.pilot.pairs import FINER, Pairs, Runner, finer_than
from kst.choosing.pilot.poles import share_past_a_pole
from kst.choosing.pilot.readings import Payoff
from kst.choosing.pilot.starts import Start
from kst.runtime.job import Job
from kst.runtime.select import backend_for
from kst.types import Flags, Integers

# The largest gap at which a grid holds, once it is refined so many times. At weak order 1 the
# errors are then 0.8, 0.67 and 0.5 of what is allowed.
LIMITS = {1: 0.6, 2: 1.0, 4: 1.5}
FIRST_PAIRS, FEWEST_PAIRS, USUAL_PAIRS, MOST_PAIRS = 16, 8, 256, 2**17
PAIRS_FOR_EVENTS = 2**14  # that show a chance of the least size that matters
ENOUGH_FIRINGS = 32  # for an event not to be rare
SMALL_WORK, FULL_WORK = 2e8, 2e9  # of one sample: to better a verdict, and to reach one
READING = 150  # operations to judge one value of one pair
MOST_READINGS = 2**22
WORST_POINTS = 4  # of a sweep, which stand for all whose verdict is open
WINDOWS, SHORTEST_WINDOW, SCOUTS = 4, 16, 64
CLEARLY = 0.1  # of a limit: a window's gap that needs no more pairs, even if it adds up
STEPS_TO_VANISH = 256  # from which a value that shrinks with the steps is taken for an error


class Verdict(NamedTuple):
    factor: int  # by which the grid must be refined to hold, or 0 if 4 is not shown to do
    gap: float = math.inf  # at least
    worst: str = ""  # the name of the value
    failing: Pairs | None = None  # if paths fail on both sides
    passes_a_pole: bool = False


AT_A_POLE = Verdict(0, LIMITS[FINER], passes_a_pole=True)


class Sample(NamedTuple):
    pairs: Pairs
    gap: Gap
    cost: float  # of one pair at one point
    readings: int  # likewise
    has_rare_events: bool

    @property
    def size(self) -> int:
        return self.pairs.fine.job.ensemble.shape[-1]

    def bound(self, points: int) -> float:
        """On the gap. Of a full sample it is enough that a gap that matters would have shown."""
        gap, most = self.gap, float(self.gap.most.max())
        usual = min(USUAL_PAIRS, self.affordable(SMALL_WORK, points))
        is_full = self.size >= max(usual, FEWEST_PAIRS)
        noise, limit = gap.noise.max(), LIMITS[FINER]
        has_not_shown = 2 * noise <= limit and most <= limit + 3 * noise
        if is_full and (has_not_shown or gap.overall <= limit):
            return min(most, max(limit, gap.least.max()))
        return most

    def affordable(self, work: float, points: int) -> int:
        pairs = min(work / self.cost, MOST_READINGS / self.readings) / points
        return _power_of_two(min(pairs, MOST_PAIRS))


@dataclass
class Pilot:
    """`audit_work` is in operations. `strictness` divides all that is allowed."""

    start: Start
    audit_work: float
    payoff: Payoff | None = None
    strictness: float = 1.0
    runner: Runner = field(default_factory=Runner)
    has_used_windows: bool = False
    has_met_a_pole: bool = False

    def verdict(self, jobs: tuple[Job, Job], looks: Looks, enough: int = 1) -> Verdict:
        """The jobs are those of the two sides. A factor that is `enough` is not bettered."""
        points, of_the_rest, finer = self.start.points, 0.0, finer_than(looks.grid)
        count = _first_pairs(len(points) * _pair_cost(jobs[0], looks.grid.steps))
        has_windows = looks.grid.steps >= WINDOWS * SHORTEST_WINDOW
        while count:
            pairs = self.start.pairs(self.runner, jobs, looks.grid, points, count, finer)
            if pairs.proves_nothing:
                return Verdict(0)
            sample = self.judged(pairs, looks.is_judged, looks.grid.steps)
            least, most = sample.gap.least.max(), sample.gap.most.max(axis=0)
            factor = _factor(max(sample.bound(len(points)), of_the_rest))
            failing = pairs if pairs.has_failures else None
            verdict = Verdict(factor, least, sample.gap.name, failing)
            if not _factor(least):
                return verdict
            best = max(enough, _factor(least), _factor(of_the_rest))
            limit = LIMITS[best]
            if self.start.has_a_choice_of_points and len(points) > WORST_POINTS:
                worst, rest = np.split(np.argsort(-most), [WORST_POINTS])
                points, of_the_rest = points[worst], most[rest][most[rest] <= limit].max(initial=0)
            count = _more_pairs(sample, len(points), factor, best, has_windows)

        if pairs.is_whole and share_past_a_pole(pairs.fine):
            self.has_met_a_pole = True
            if sample.gap.has_parted.any():
                return AT_A_POLE
        is_shown = verdict.factor == FINER and sample.gap.most.max() <= LIMITS[FINER]
        if is_shown and jobs[0] is jobs[1] and _is_of_order_2(jobs[0]):
            verdict = verdict._replace(factor=2)
        elif has_windows and not verdict.factor:
            verdict = self._in_windows(jobs, looks, points, sample, enough)
            verdict, self.has_used_windows = verdict._replace(failing=failing), True
        if verdict.factor > 1:  # Steps that a scheme has split are no shorter for being refined.
            factor = verdict.factor << round(math.log2(pairs.coarse.pieces_in_a_step))
            return verdict._replace(factor=factor)
        return verdict

    def _in_windows(
        self, jobs: tuple[Job, Job], looks: Looks, points: Integers, whole: Sample, enough: int
    ) -> Verdict:
        """They lie evenly within the life of the paths."""
        grid, life = looks.grid, int(whole.pairs.coarse.out.steps_taken.max())
        of_a_step = WINDOWS * len(points) * whole.cost / life
        length = max(int(SMALL_WORK / (USUAL_PAIRS * of_a_step)), SHORTEST_WINDOW)
        length = min(length, max(life // WINDOWS, 1))
        readings = len(points) * whole.readings * len(doubling_from(0, length)) / len(grid.times)
        room = min(FULL_WORK / (of_a_step * length), MOST_READINGS / readings, 4 * USUAL_PAIRS)
        most_pairs = max(_power_of_two(room), FEWEST_PAIRS)
        scouts = max(min(SCOUTS, most_pairs, 4 * whole.affordable(SMALL_WORK, len(points))), 2)

        run, done = self.start.run(jobs[0], points, scouts), 0
        least, most, worst = 0.0, 0.0, ""
        for first in np.unique(np.linspace(0, life - length, WINDOWS).astype(int)).tolist():
            if first:
                run.through(grid.seen_after(np.array([done, first])), self.runner.progress)
            window, done = grid.seen_after(doubling_from(first, length)), first
            for count in sorted({min(max(scouts, 2 * FIRST_PAIRS), most_pairs), most_pairs}):
                paths = np.arange(count) % scouts
                pairs = self.runner.from_a_run(run, jobs, window, paths, finer_than(window))
                if pairs.proves_nothing:
                    return Verdict(0)
                gap = self._until_they_part(pairs, life)
                if gap.most.max() <= CLEARLY * LIMITS[enough]:
                    break
            most = max(most, gap.most.max())
            least, worst = max((least, worst), (gap.least.max(), gap.name))
            if not _factor(least):
                return Verdict(0, least, worst)
        return Verdict(_factor(most) or FINER, least, worst)

    def _until_they_part(self, pairs: Pairs, life: int) -> Gap:
        window = pairs.coarse.job.grid
        places = np.arange(len(window.times))
        has_parted = self.judged(pairs, places > 0, life).gap.has_parted.any(axis=1)
        last = max(int(np.append(has_parted, True).argmax()), 1)
        repeats = life / window.firsts[window.outputs == last][0]
        return self.judged(pairs, (places > 0) & (places <= last), life, repeats).gap

    def judged(self, pairs: Pairs, is_judged: Flags, steps: int, repeats: float = 1.0) -> Sample:
        with np.errstate(all="ignore"):
            coarse, fine = pairs.readings(self.payoff)
            rows = len(pairs.fine.out)
            readings = fine.values.size // rows
            cost = pairs.work / rows + READING * readings * is_judged.mean()
            is_cheap = pairs.is_whole and 2 * PAIRS_FOR_A_PAYOFF * cost <= FULL_WORK
            comparison = Comparison(coarse, fine, is_judged, may_vanish=steps >= STEPS_TO_VANISH)
            gap = comparison.gap(self.strictness, repeats, may_have_many_pairs=is_cheap)
        return Sample(pairs, gap, cost, readings, fine.fewest_firings < ENOUGH_FIRINGS)


def _is_of_order_2(job: Job) -> bool:
    """Half the step then leaves 0.4 of what is allowed at the last limit, and 1 at order 1."""
    return job.weak_order >= 2 and not job.model.structure.flaws and not job.model.obstacle


def _first_pairs(cost: float) -> int:
    """`cost` is that of one pair at all points."""
    if FIRST_PAIRS * cost <= SMALL_WORK:
        return FIRST_PAIRS
    return FEWEST_PAIRS if FEWEST_PAIRS * cost <= FULL_WORK else FEWEST_PAIRS // 2


def _more_pairs(sample: Sample, points: int, factor: int, best: int, has_windows: bool) -> int:
    """For the next sample, to better the factor that this has shown. 0 if that is not worth it."""
    job, gap, count = sample.pairs.fine.job, sample.gap, sample.size
    if not factor and count < FEWEST_PAIRS:
        return FEWEST_PAIRS
    cheap, affordable = (sample.affordable(x, points) for x in (SMALL_WORK, FULL_WORK))
    wanted = 0.0
    if not factor or factor > best:
        wanted = count * max(4 * (min(gap.noise.max(), 1e6) / LIMITS[best]) ** 2, 4)
    if factor:
        affordable = max(cheap, min(USUAL_PAIRS, affordable // 2))
    if job.events and (job.events.has_levels or job.events.at_rates):
        wanted = max(wanted, min(PAIRS_FOR_EVENTS, cheap) * sample.has_rare_events)
    elif has_windows and gap.has_parted.any() and wanted > affordable:  # Those will do better.
        affordable = min(USUAL_PAIRS, cheap)
    following = min(_power_of_two(min(2 * wanted, 16 * count)), affordable)
    return following if min(wanted, following) >= 2 * count else 0


def _pair_cost(job: Job, steps: int) -> float:
    return (1 + FINER) * steps * backend_for(job).step_cost


def _factor(gap: float) -> int:
    return next((factor for factor, limit in LIMITS.items() if gap <= limit), 0)


def _power_of_two(near: float) -> int:
    return 1 << max(int(near).bit_length() - 1, 0)
