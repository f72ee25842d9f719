"""One call of `expect`: the equation, the function whose mean is wanted, and how to sample it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kst.engine.transform.smoothness import Flaw
from kst.runtime.job import Job
from kst.step.events.division import Events
from kst.step.events.survival import SurvivalWeighting
from kst.step.events.triggers import OnLevel
from kst.step.rules.rule import Rule
from kst.step.valuation.payoff import STOP_TIME, STOPPED
from kst.tasks.means.sample import Run, Sample
from kst.tasks.means.tally import Estimate, Scattered, Tally
from kst.tasks.means.value import Value
from kst.tasks.means.workers import Workers
from kst.types import Flags, Parameters, Reals, UserFunction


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


@dataclass
class Question:
    prepare: Callable[[Parameters], Job]  # with some parameters changed
    of: UserFunction | None
    is_sobol: bool
    workers: Workers
    backend: str
    switches_of: Callable[[Job], Reals]  # the times at which its functions jump
    has_tolerance: bool

    def sample(self, runs: Sequence[Run]) -> Sample:
        return Sample(runs, self.is_sobol, self.backend)

    @cached_property
    def job(self) -> Job:
        """With the dimensions of its sweep."""
        return self.prepare({})

    @cached_property
    def run(self) -> Run:
        return self.run_of(self.job)

    def run_of(self, job: Job) -> Run:
        value = Value(job, self.of)
        rules, draws_times = job.rules, self.has_tolerance and STOP_TIME in value.declares
        if value.declares <= {STOPPED, STOP_TIME}:
            rules = _weighted(rules, draws_times)
        return Run(replace(job, ensemble=job.ensemble.flattened(), rules=rules), value)

    @cached_property
    def flaws(self) -> frozenset[Flaw]:
        """In the state, of all the functions through which the value may depend on a path."""
        structure, declared = self.job.model.structure, self.run.value.declares
        unread = {x.name for x in self.job.slots if x.label and x.label not in declared}
        roles = (role for role in self.job.model.functions if role not in unread)
        start = self.job.ensemble.random_start
        return self.run.value.flaws.union(
            start.flaws if start else (), *map(structure.flaws_of, roles)
        )

    @cached_property
    def may_jump(self) -> bool:
        """Whether a small change can move a path's value by a large amount."""
        return bool(self.job.events and self.job.events.events) or Flaw.JUMP in self.flaws

    @cached_property
    def has_crossings(self) -> bool:
        return bool(self.job.events and self.job.events.has_levels)

    @property
    def has_rough_stop_times(self) -> bool:
        is_weighted = any(isinstance(rule, SurvivalWeighting) for rule in self.run.job.rules)
        return self.has_crossings and STOP_TIME in self.run.value.declares and not is_weighted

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
        sample = self.sample([self.run._replace(job=job)])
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


def _weighted(rules: tuple[Rule, ...], draws_times: bool) -> tuple[Rule, ...]:
    """If a single barrier is all that there is, paths get weights in place of stopping."""
    match rules:
        case [Events(events=[event], only_stop=True)] if type(event.trigger) is OnLevel:
            units = event.trigger.units
            return (SurvivalWeighting(units.role, draws_times),) if units.count == 1 else rules
    return rules


class PathsFailed(ValueError):
    """Some paths have no value. Shorter steps may mend that."""
