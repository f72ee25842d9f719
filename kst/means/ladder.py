"""One scheme with three steps, each half the last, on the same paths. Their gaps show the bias.

If the runs stay close to one another, most of the sampling is left to a base: further paths of the
coarsest alone, which the three only correct.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kst.means.question import Answer, PathsFailed, Question
from kst.means.sample import Run, Sample, power_of_two
from kst.means.tally import Estimate, Tally
from kst.noise.source import Seeded
from kst.types import Reals

PILOT_WORK, FEWEST_PATHS, MOST_PILOT_PATHS = 2e7, 256, 4096
FEWEST_IN_PYTHON = 64
EARLY_WORK = 3e8  # operations, up to which more paths count as cheap
CLEAR = 4  # standard errors, past which a gap is no accident
SLOWEST_FALL = 0.71  # of the bias when the step is halved: that of order 1/2
GROWING = 30  # the bias, in gaps, if those do not fall at all
EXPLODED = 30  # times the largest value of the finest run
DOUBT_IN_EXTRAPOLATION = 0.4  # of the noise in its bias, which that noise has mostly made larger
LEFT_AT_LEAST, LIKELY_LEFT = 0.03, 0.25  # of the bias, after extrapolation, whatever the gaps say
COARSEST = np.array([1.0, 0.0, 0.0])


class Bias(NamedTuple):
    size: Reals
    error: Reals
    likely: Reals  # what to plan for, since the rest may be noise
    order: float  # at which it falls


class Reading(NamedTuple):
    """One way to read the ladder. The noises are standard errors, of value and bias together."""

    weights: list[float]  # of the three runs
    estimate: Estimate
    bias: Bias
    noise: Reals  # from the three runs
    base_noise: Reals | None = None


class Growing:
    """A sample, and the tally of its paths so far."""

    tally: Tally

    def __init__(self, question: Question, runs: list[Run]):
        self.question, self.sample, self.paths = question, Sample(runs, question.is_sobol), 0

    def extend(self, paths: int) -> None:
        more = self.question.workers.tally(self.sample, range(self.paths, paths))
        self.tally, self.paths = self.tally + more if self.paths else more, paths
        self.question.check(self.tally)

    def cost(self, paths: float, halvings: int = 0) -> float:
        return paths * (self.sample.cost + self.sample.cost_of_steps * (math.pow(2, halvings) - 1))


class Ladder:
    """`run` has the coarsest steps."""

    def __init__(self, question: Question, run: Run):
        self.question, self.run, job = question, run, run.job
        runs = [Run(replace(job, grid=job.grid.refined(k)), run.value) for k in (1, 2, 4)]
        self.rungs, self.steps = Growing(question, runs), runs[-1].job.grid.steps
        sample, self.readings = self.rungs.sample, list[Reading]()
        fewest = max(FEWEST_PATHS if sample.is_compiled else FEWEST_IN_PYTHON, sample.batches)
        self.pilot_paths = power_of_two(PILOT_WORK / sample.cost, fewest, MOST_PILOT_PATHS)

    @cached_property
    def base(self) -> Growing:
        """With noise of its own, and the very method of the coarsest run."""
        source = Seeded(self.run.job.source.key % 2**63, 0.0)
        source.has_area_tail = self.run.job.source.has_area_tail
        job = replace(self.rungs.sample.jobs[0], source=source)
        return Growing(self.question, [self.run._replace(job=job)])

    def refined(self, factor: int) -> "Ladder":
        job = replace(self.run.job, grid=self.run.job.grid.refined(factor))
        return Ladder(self.question, self.run._replace(job=job))

    def extend(self, part: Growing, paths: int) -> None:
        """To so many in all."""
        part.extend(paths)
        self._check_for_explosions(part.tally)
        self.readings = [each for reading in self._read() for each in self._and_based(*reading)]

    def _check_for_explosions(self, tally: Tally) -> None:
        finest = self.rungs.tally
        largest = np.maximum(np.abs(finest.low), np.abs(finest.high))
        means = np.abs(tally.sums.sum(axis=-1)).max(axis=0) / tally.paths
        if np.any((means > EXPLODED * largest) & ~finest.is_constant):
            raise PathsFailed(
                f"Some paths explode, even with {self.run.job.grid.steps:,} steps. Check that the "
                "mean exists."
            )

    def _read(self) -> Iterator[tuple[list[float], Bias]]:
        tally, job = self.rungs.tally, self.run.job
        order = min([job.method.scheme.weak_order or 1.0, *(x.weak_order for x in job.rules)])
        earlier, gap = tally.estimate([-1, 1, 0]), tally.estimate([0, -1, 1])
        usual_fall, further_gaps = 2**-order, _further_gaps(earlier, gap, 2**-order)

        # The earlier gap has its say too, since the last may be small by chance.
        size = further_gaps * np.maximum(np.abs(gap.value), usual_fall * np.abs(earlier.value))
        error = further_gaps * gap.error
        plain = Bias(size, error, self._beyond_noise(size, error), order)
        yield [0, 0, 1], plain
        if self.question.has_levels:  # Their bias has terms of both signs, which feign an order.
            return

        # Richardson's extrapolation, and its change from that of the two coarser runs
        k = usual_fall / (1 - usual_fall)
        change = tally.estimate([k, -1 - 2 * k, 1 + k])
        further = further_gaps - k / 3  # if the order is as claimed, the changes fall faster
        size = further * np.maximum(np.abs(change.value), LEFT_AT_LEAST * np.abs(gap.value))
        error = further * change.error
        likely = np.maximum(self._beyond_noise(size, error), LIKELY_LEFT * plain.likely)
        yield [0, -k, 1 + k], Bias(size, DOUBT_IN_EXTRAPOLATION * error, likely, order + 0.5)

    def _beyond_noise(self, size: Reals, error: Reals) -> Reals:
        """While more paths are cheap, only a clear bias counts."""
        is_early = self.rungs.cost(self.rungs.paths) < EARLY_WORK
        return np.maximum(size - (CLEAR if is_early else 2) * error, 0)

    def _and_based(self, weights: list[float], bias: Bias) -> Iterator[Reading]:
        """The reading without the base, and with it. Until that has paths, it is a forecast."""
        estimate, tally = self.question.estimate, self.rungs.tally
        alone = estimate(tally, weights)
        yield Reading(weights, alone, bias, np.hypot(alone.error, bias.error))
        correction = estimate(tally, list(weights - COARSEST))
        base = estimate(self.base.tally, [1]) if self.base.paths else estimate(tally, [*COARSEST])
        both = Estimate(base.value + correction.value, np.hypot(base.error, correction.error))
        yield Reading(weights, both, bias, np.hypot(correction.error, bias.error), base.error)

    def answer(self, reading: Reading) -> Answer:
        rungs, base_paths = self.rungs, 0 if reading.base_noise is None else self.base.paths
        return Answer(
            rungs.sample,
            reading.weights,
            rungs.tally,
            reading.estimate,
            reading.bias.size,
            base_paths,
        )


def _further_gaps(earlier: Estimate, gap: Estimate, usual_fall: float) -> Reals:
    """The sum of all gaps to come, in units of the last. They fall no faster than is claimed."""
    least = np.abs(gap.value) - gap.error
    fall = least / (np.abs(earlier.value) + earlier.error + 1e-300)
    fall = np.where(np.abs(gap.value) > CLEAR * gap.error, fall, 0.0)
    likely = np.clip(fall, usual_fall, SLOWEST_FALL)
    return np.where(fall > 1, GROWING, likely / (1 - likely))
