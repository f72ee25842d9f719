"""One call of `expect`: the equation, the function whose mean is wanted, and how to sample it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from kst.choosing.survey.signals import may_be_forced
from kst.choosing.tolerance import Tolerance
from kst.engine.transform.smoothness import Flaw
from kst.runtime.job import Job
from kst.step.valuation.barrier import Barrier
from kst.step.valuation.payoff import STOP_TIME, STOPPED
from kst.step.valuation.reservoir import Reservoir
from kst.tasks.means.sample import Sample
from kst.tasks.means.tally import Estimate, Scattered, Tally
from kst.tasks.means.value import Value
from kst.tasks.means.workers import Workers
from kst.types import Axes, Flags, Reals, UserFunction


class Answer(NamedTuple):
    """A weighted sum of the means of some runs."""

    sample: Sample
    weights: Sequence[float]
    tally: Tally
    estimate: Estimate
    bias: Reals | None = None
    base: tuple[Sample, Tally] | None = None  # further paths of the first run alone

    @property
    def base_paths(self) -> int:
        return self.base[1].paths if self.base else 0

    @property
    def all_paths(self) -> int:
        return self.tally.paths + self.base_paths

    @property
    def scatter(self) -> Scattered:
        if not self.base:
            return self.tally.scatter(self.weights)
        correction = self.tally.scatter([self.weights[0] - 1, *self.weights[1:]])
        return correction.plus(self.base[1].scatter([1.0]))


@dataclass(frozen=True)
class Question:
    job: Job  # with the dimensions of its sweep
    of: UserFunction | None
    tolerance: Tolerance | None
    sampling: str  # With a tolerance it may still be "auto", which starts with Sobol points.
    workers: Workers

    @property
    def is_sobol(self) -> bool:
        return self.sampling != "random"

    def sampled_like(self, sample: Sample) -> Self:
        return self if sample.is_sobol == self.is_sobol else replace(self, sampling="random")

    @cached_property
    def value(self) -> Value:
        return Value(self.job, self.of)

    @cached_property
    def flat_job(self) -> Job:
        """With the points of its sweep along one dimension."""
        return replace(self.job, ensemble=self.job.ensemble.flattened())

    @cached_property
    def sampled_job(self) -> Job:
        return self._weighted(self.flat_job)

    def sample(self, jobs: Sequence[Job], is_sobol: bool = True) -> Sample:
        """Of flat jobs. For one with other parameters, `of` is traced anew."""
        own = self.job.ensemble.params
        values = [self.value if x.ensemble.params is own else Value(x, self.of) for x in jobs]
        return Sample(list(map(self._weighted, jobs)), values, is_sobol and self.is_sobol)

    def _weighted(self, job: Job) -> Job:
        """If a single barrier is all that there is, paths get weights in place of stopping."""
        is_alone = len(job.rules) == len(job.each_event) == 1 and job.rules[0].only_stops
        if not (is_alone and self.value.declares <= {STOPPED, STOP_TIME}):
            return job
        [event] = job.each_event
        if event.trigger.units.count > 1:
            return job
        return replace(job, rules=(Barrier(event, Reservoir(), self.times_stops), Reservoir()))

    @cached_property
    def times_stops(self) -> bool:
        """Whether the value may depend on when, within its step, a path has stopped."""
        levels = (
            self.job.model.functions[x.trigger.units.role]
            for x in self.job.each_event
            if x.trigger.is_level
        )
        tells_the_time = self.job.model.n > 1 or any(map(may_be_forced, levels))
        return tells_the_time or bool(self.value.declares - {STOPPED})

    @property
    def axes(self) -> Axes:
        """Of the value."""
        if self.of is None:
            return self.job.ensemble.state_axes
        return {f"value_dim_{k}": np.arange(size) for k, size in enumerate(self.value.layout.shape)}

    @cached_property
    def flaws(self) -> frozenset[Flaw]:
        """In the state, of all the functions through which the value may depend on a path."""
        structure, declared = self.job.model.structure, self.value.declares
        unread = {x.name for x in self.job.slots if x.label and x.label not in declared}
        roles = (role for role in self.job.model.functions if role not in unread)
        start = self.job.ensemble.random_start
        return self.value.flaws.union(start.flaws if start else (), *map(structure.flaws_of, roles))

    @cached_property
    def may_jump(self) -> bool:
        """Whether a small change can move a path's value by a large amount."""
        return bool(self.job.each_event) or Flaw.JUMP in self.flaws

    @cached_property
    def has_crossings(self) -> bool:
        return bool(self.job.events and self.job.events.has_levels)

    @property
    def may_hide_hits(self) -> bool:
        """If not, a value that is the same on all paths of a sample is certain."""
        return self.may_jump or Flaw.KINK in self.flaws

    def unseen(self, tally: Tally) -> Flags:
        """The cells after the start that may vary, but have not."""
        cells = tally.is_constant & self.may_hide_hits
        cells[0] = False
        return cells

    def estimate(self, tally: Tally, weights: Sequence[float], size: float = 1.0) -> Estimate:
        """Its error allows for hits that the sample lacks, which would count with this `size`."""
        value, error = tally.estimate(weights)
        floor = size * tally.one_more_hit(self.may_jump)
        is_certain = tally.is_constant & ~self.unseen(tally)
        return Estimate(value, np.hypot(error, np.where(is_certain, 0.0, floor)))

    def on_paths(self, job: Job, paths: int) -> Answer:
        """From one run."""
        sample = self.sample([job])
        tally = self.workers.tally(sample, range(paths))
        self.check(tally)
        with np.errstate(all="ignore"):
            return Answer(sample, [1.0], tally, self.estimate(tally, [1.0]))

    def check(self, tally: Tally) -> None:
        """A value may be NaN on all paths before the end, as a mean over dates to come is."""
        if tally.failed:
            raise PathsFailed(
                f"{tally.failed:,} of {tally.paths * tally.sums.shape[-2]:,} paths failed, the "
                f"first by t={tally.failed_by:.6g}, and a mean over the rest would be biased. Try "
                "a smaller `dt`, or keep the state in the functions' domain with `bounds`."
            )
        is_wrong = (tally.invalid > 0) & (tally.invalid < tally.paths)
        is_wrong[0], is_wrong[-1] = False, tally.invalid[-1] > 0
        if is_wrong.any():
            cell = tuple(np.argwhere(is_wrong)[0])
            raise PathsFailed(
                f"`of` is NaN or infinite on {tally.invalid[cell]:,.0f} of {tally.paths:,} paths "
                f"at t={self.job.grid.times[cell[0]]:.6g}. Make it finite wherever a path may go."
            )


class PathsFailed(ValueError):
    """Some paths have no value. Shorter steps may mend that."""
