"""Multilevel Monte Carlo on three levels, each with half the step of the last (Giles, 2008).

The levels share their paths, so the gaps between their means show the bias. If they stay close to
one another, most of the sampling is left to a base: further paths of the coarsest level alone,
which the three only correct.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kst.choosing import policy
from kst.noise.source import Seeded
from kst.runtime.job import Job
from kst.tasks.means.blocks import power_of_two
from kst.tasks.means.question import Answer, PathsFailed, Question
from kst.tasks.means.tally import Estimate, Tally
from kst.types import Reals

COARSEST, FINEST = np.array([1.0, 0.0, 0.0]), np.array([0.0, 0.0, 1.0])
GROWING = 30  # the bias, in gaps, if those do not fall at all
EXPLODED = 30  # times the largest value of the finest level


class Bias(NamedTuple):
    size: Reals
    error: Reals
    likely: Reals  # what to plan for, since the rest may be noise
    order: float  # at which it falls


class Estimator(NamedTuple):
    """One way to combine the levels. The noises are standard errors, of value and bias together."""

    weights: list[float]  # of the three levels
    estimate: Estimate
    bias: Bias
    noise: Reals  # from the three levels
    base_noise: Reals | None = None


class Growing:
    """Some runs on the same paths, and the tally of those so far."""

    tally: Tally

    def __init__(self, question: Question, jobs: list[Job]):
        self.question, self.sample, self.paths = question, question.sample(jobs), 0

    def extend(self, paths: int) -> None:
        more = self.question.workers.tally(self.sample, range(self.paths, paths))
        self.tally, self.paths = self.tally + more if self.paths else more, paths
        self.question.check(self.tally)


def own_noise(job: Job, number: int) -> Seeded:
    """Independent of the job's, and of that with any other number."""
    source = Seeded(job.source.key % 2**63, number - 1.0)
    source.has_area_tail = job.source.has_area_tail
    return source


class Levels:
    """The `job` has the coarsest steps, and its bias should fall with this `order`."""

    def __init__(self, question: Question, job: Job, order: float):
        self.order = order
        self.question, self.job, self.steps = question, job, 4 * job.grid.steps
        self.coupled = Growing(
            question, [replace(job, grid=job.grid.refined(k)) for k in (1, 2, 4)]
        )
        self.estimators: list[Estimator] = []
        self.base_paths, sample = 0, self.coupled.sample
        fewest = policy.FEWEST_PATHS if sample.is_compiled else policy.FEWEST_PATHS // 4
        affordable = policy.PILOT_WORK / sample.cost
        self.pilot_paths = power_of_two(affordable, max(fewest, sample.batches), policy.MOST_PATHS)

    @cached_property
    def base(self) -> Growing:
        coarsest = replace(self.coupled.sample.jobs[0], source=own_noise(self.job, 1))
        return Growing(self.question, [coarsest])

    def cost(self, paths: float, halvings: int = 0, of_base: bool = False) -> float:
        """Of so many paths on the three levels, or on the first, with so much shorter steps."""
        sample = self.coupled.sample
        of_steps, of_the_rest = sample.cost_of_steps, sample.cost - sample.cost_of_steps
        if of_base:  # It has one of the three runs, and one of their 1 + 2 + 4 steps.
            of_steps, of_the_rest = of_steps / 7, of_the_rest / 3
        return paths * (of_steps * math.pow(2, halvings) + of_the_rest)

    @property
    def work(self) -> float:
        """So far."""
        return self.cost(self.coupled.paths) + self.cost(self.base_paths, of_base=True)

    def refined(self, factor: int) -> "Levels":
        return Levels(
            self.question, replace(self.job, grid=self.job.grid.refined(factor)), self.order
        )

    def extend(self, part: Growing, paths: int) -> None:
        """To so many in all."""
        part.extend(paths)
        self.base_paths = self.base_paths if part is self.coupled else paths
        self._check_for_explosions(part.tally)
        self.estimators = [x for each in self._combinations() for x in self._and_with_base(*each)]

    def _check_for_explosions(self, tally: Tally) -> None:
        finest = self.coupled.tally
        largest = np.maximum(np.abs(finest.low), np.abs(finest.high))
        means = np.abs(tally.sums.sum(axis=-1)).max(axis=0) / tally.paths
        if np.any((means > EXPLODED * largest) & ~finest.is_constant):
            raise PathsFailed(
                f"Some paths explode, even with {self.job.grid.steps:,} steps. Check that the "
                "mean exists."
            )

    def _combinations(self) -> Iterator[tuple[list[float], Bias]]:
        tally, order = self.coupled.tally, self.order
        earlier, gap = tally.estimate([-1, 1, 0]), tally.estimate([0, -1, 1])
        usual_fall, further_gaps = 2**-order, _further_gaps(earlier, gap, 2**-order)
        # The earlier gap has its say too, since the last may be small by chance.
        size = further_gaps * np.maximum(np.abs(gap.value), usual_fall * np.abs(earlier.value))
        error = further_gaps * gap.error
        plain = Bias(size, error, self._beyond_noise(size, error), order)
        yield [0, 0, 1], self._from_the_outer_gap(plain, further_gaps) if order <= 1 else plain
        if self.question.has_crossings:  # Their bias has terms of both signs, which feign an order.
            return

        # Richardson extrapolation, and its change from that of the two coarser levels
        k = usual_fall / (1 - usual_fall)
        change = tally.estimate([k, -1 - 2 * k, 1 + k])
        further = further_gaps - k / 3  # if the order is as claimed, the changes fall faster
        size = further * np.maximum(np.abs(change.value), policy.LEFT_AT_LEAST * np.abs(gap.value))
        error = further * change.error
        likely = np.maximum(self._beyond_noise(size, error), policy.LIKELY_LEFT * plain.likely)
        yield [0, -k, 1 + k], Bias(size, policy.DOUBT_IN_EXTRAPOLATION * error, likely, order + 0.5)

    def _from_the_outer_gap(self, plain: Bias, further_gaps: Reals) -> Bias:
        """At order 1 that is three last gaps, and where paths part it is no noisier than one.

        What the single gaps show beyond their noise still counts, since the order may not hold.
        """
        outer = self.coupled.tally.estimate([-1, 0, 1])
        last_gaps = 2 if self.question.has_crossings else 3  # A barrier's gaps are slow to fall.
        size = np.maximum(further_gaps * np.abs(outer.value) / last_gaps, plain.size - plain.error)
        error = further_gaps * outer.error / last_gaps
        likely = np.maximum(plain.likely, self._beyond_noise(size, error))
        return Bias(size, error, likely, plain.order)

    def _beyond_noise(self, size: Reals, error: Reals) -> Reals:
        paths = self.coupled.paths
        is_early = paths <= policy.FEWEST_PATHS or self.cost(paths) < policy.EARLY_WORK
        return np.maximum(size - (policy.CLEAR if is_early else 2) * error, 0)

    def _and_with_base(self, weights: list[float], bias: Bias) -> Iterator[Estimator]:
        """The estimator without the base, and with it. Until that has paths, it is a forecast."""
        estimate, tally = self.question.estimate, self.coupled.tally
        alone = estimate(tally, weights)
        yield Estimator(weights, alone, bias, np.hypot(alone.error, bias.error))
        correction = estimate(tally, list(weights - COARSEST))
        base = estimate(self.base.tally, [1]) if self.base_paths else estimate(tally, [*COARSEST])
        both = Estimate(base.value + correction.value, np.hypot(base.error, correction.error))
        yield Estimator(weights, both, bias, np.hypot(correction.error, bias.error), base.error)

    def answer(self, estimator: Estimator) -> Answer:
        has_base = estimator.base_noise is not None
        base = (self.base.sample, self.base.tally) if has_base else None
        weights, estimate, bias = estimator[:3]
        return Answer(self.coupled.sample, weights, self.coupled.tally, estimate, bias.size, base)


def _further_gaps(earlier: Estimate, gap: Estimate, usual_fall: float) -> Reals:
    """The sum of all gaps to come, in units of the last. They fall no faster than is claimed."""
    least = np.abs(gap.value) - gap.error
    fall = least / (np.abs(earlier.value) + earlier.error + 1e-300)
    fall = np.where(np.abs(gap.value) > policy.CLEAR * gap.error, fall, 0.0)
    likely = np.maximum(np.minimum(fall, policy.SLOWEST_FALL), usual_fall)
    return np.where(fall > 1, GROWING, likely / (1 - likely))
