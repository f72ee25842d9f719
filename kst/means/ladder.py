"""One scheme with three steps, each half the last, on the same paths. Their gaps show the bias."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kst.means.question import Answer, Question
from kst.means.sample import Run, Sample, power_of_two
from kst.means.tally import Estimate, Tally
from kst.types import Reals

PILOT_WORK, FEWEST_PATHS, MOST_PILOT_PATHS = 2e7, 256, 4096
FEWEST_IN_PYTHON = 64
CLEAR = 4  # standard errors, past which a gap is no accident
SLOWEST_FALL = 0.71  # of the bias when the step is halved: that of order 1/2
GROWING = 30  # the bias, in gaps, if those do not fall at all
DOUBT_IN_EXTRAPOLATION = 0.4  # of the noise in its bias, which that noise has mostly made larger
LEFT_AT_LEAST, LIKELY_LEFT = 0.03, 0.25  # of the bias, after extrapolation, whatever the gaps say


class Reading(NamedTuple):
    """One way to read the ladder."""

    weights: list[float]  # of the three runs
    estimate: Estimate
    bias: Estimate  # its size
    order: float  # at which that falls
    noise: Reals  # the standard error of the value and the bias together
    likely_bias: Reals  # what to plan for, since the rest may be noise


class Ladder:
    """`run` has the coarsest steps."""

    def __init__(self, question: Question, run: Run):
        self.question, self.run, job = question, run, run.job
        self.runs = [Run(replace(job, grid=job.grid.refined(k)), run.value) for k in (1, 2, 4)]
        self.sample = Sample(self.runs, question.is_sobol)
        fewest = FEWEST_PATHS if self.sample.is_compiled else FEWEST_IN_PYTHON
        fewest = max(fewest, self.sample.batches)
        self.pilot_paths = power_of_two(PILOT_WORK / self.sample.cost, fewest, MOST_PILOT_PATHS)
        self.paths, self.readings = 0, list[Reading]()

    @property
    def steps(self) -> int:
        return self.runs[-1].job.grid.steps

    def refined(self, factor: int) -> "Ladder":
        job = replace(self.run.job, grid=self.run.job.grid.refined(factor))
        return Ladder(self.question, self.run._replace(job=job))

    def extend(self, paths: int) -> None:
        """To so many in all."""
        more = self.question.workers.tally(self.sample, range(self.paths, paths))
        self.tally: Tally = self.tally + more if self.paths else more
        self.question.check(self.tally)
        self.paths, self.readings = paths, list(self._read())

    def _read(self) -> Iterator[Reading]:
        tally, job = self.tally, self.run.job
        order = min([job.method.scheme.weak_order or 1.0, *(x.weak_order for x in job.rules)])
        earlier, gap = tally.estimate([-1, 1, 0]), tally.estimate([0, -1, 1])
        usual_fall, further_gaps = 2**-order, _further_gaps(earlier, gap, 2**-order)

        # The earlier gap has its say too, since the last may be small by chance.
        size = np.maximum(np.abs(gap.value), usual_fall * np.abs(earlier.value))
        bias = Estimate(further_gaps * size, further_gaps * gap.error)
        plain, likely = self.question.estimate(tally, [0, 0, 1]), _beyond_noise(bias)
        yield Reading([0, 0, 1], plain, bias, order, np.hypot(plain.error, bias.error), likely)

        # Richardson's extrapolation, and its change from that of the two coarser runs
        k = usual_fall / (1 - usual_fall)
        weights, change = [0, -k, 1 + k], tally.estimate([k, -1 - 2 * k, 1 + k])
        size = np.maximum(np.abs(change.value), LEFT_AT_LEAST * np.abs(gap.value))
        further = further_gaps - k / 3  # if the order is as claimed, the changes fall faster
        bias = Estimate(further * size, further * change.error)
        extrapolated = self.question.estimate(tally, weights)
        noise = np.hypot(extrapolated.error, DOUBT_IN_EXTRAPOLATION * bias.error)
        likely = np.maximum(_beyond_noise(bias), LIKELY_LEFT * likely)
        yield Reading(weights, extrapolated, bias, order + 0.5, noise, likely)

    def answer(self, reading: Reading) -> Answer:
        bias = np.abs(reading.bias.value)
        return Answer(self.sample, self.runs, reading.weights, self.tally, reading.estimate, bias)

    def cost(self, paths: float, halvings: int = 0) -> float:
        sample = self.sample
        return paths * (sample.cost + sample.cost_of_steps * (math.pow(2, halvings) - 1))


def _beyond_noise(bias: Estimate) -> Reals:
    return np.maximum(np.abs(bias.value) - 2 * bias.error, 0)


def _further_gaps(earlier: Estimate, gap: Estimate, usual_fall: float) -> Reals:
    """The sum of all gaps to come, in units of the last. They fall no faster than is claimed."""
    least = np.abs(gap.value) - gap.error
    fall = least / (np.abs(earlier.value) + earlier.error + 1e-300)
    fall = np.where(np.abs(gap.value) > CLEAR * gap.error, fall, 0.0)
    likely = np.clip(fall, usual_fall, SLOWEST_FALL)
    return np.where(fall > 1, GROWING, likely / (1 - likely))
