"""The audit of a mean: paths with much shorter steps, beside the finest level.

Any steps pass only if a few such paths do not contradict them. Those take a plain scheme, if the
levels have one that uses structure or is for stiff equations. A shortcut, whose three levels can
agree with one another and be wrong, passes only if enough paths without it confirm it, or mend it.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kst.choosing import candidates, policy
from kst.choosing.audit import audit_factor, factor_for_a_proof
from kst.choosing.survey.survey import Survey
from kst.choosing.tolerance import Tolerance
from kst.engine.ir.graph import TooLarge
from kst.runtime.job import Job
from kst.tasks.means.blocks import power_of_two
from kst.tasks.means.levels import FINEST, Estimator, Growing, Levels, own_noise
from kst.tasks.means.question import PathsFailed
from kst.tasks.means.tally import Estimate

# Of the move that shorter steps give a shortcut's mean, in tolerances:
HARMLESS = 0.6  # the largest that is ignored,
PROOF = 1.5  # if it is surely below this
MENDABLE = 2.0  # the largest that is added to the mean,
SHARP = 0.3  # once its standard error is down to this
IN_PYTHON = 512  # paths, which take a step in NumPy in little more time than a few do
FEWEST = 64  # of the levels' paths, one in so many, since rare paths may make all of a gap


class Audit:
    def __init__(self, levels: Levels, estimator: Estimator, tolerance: Tolerance):
        self.levels, self.tolerance, tally = levels, tolerance, levels.coupled.tally
        self.work = levels.coupled.sample.cost_of_steps * 4 / 7  # of a path on the finest level
        self.allowed = tolerance.allowed(estimator.estimate.value)
        self.room = np.maximum(self.allowed - estimator.estimate.error, self.allowed / 2)
        self.excess = 0.0  # of a clear contradiction, over that room for a bias
        # Shorter steps should move the mean as extrapolation has done, if it was used.
        self.foretold = tally.estimate(estimator.weights).value - tally.estimate([*FINEST]).value

    def correction(self, survey: Survey) -> Estimate | None:
        """To the mean, which is mostly zero. None if the steps are refuted."""
        if self._is_contradicted(survey):
            return None
        jobs = self.levels.coupled.sample.jobs
        factor = factor_for_a_proof(jobs, survey, policy.AUDIT_PATHS * self.work)
        return self._proved(factor) if factor else self._nothing

    @property
    def _nothing(self) -> Estimate:
        return Estimate(*np.zeros((2, *self.allowed.shape)))

    def _is_contradicted(self, survey: Survey) -> bool:
        levels = self.levels
        paths = policy.AUDIT_PATHS if levels.coupled.sample.is_compiled else IN_PYTHON
        factor = audit_factor(levels.job, paths * self.work, levels.work)
        with suppress(PathsFailed, TooLarge):  # which says nothing against the levels' scheme
            if audit := self._plain_runs(survey, factor):
                return self._is_contradicted_by(audit, self._surprise_by_plain_runs)
        return self._is_contradicted_by(self._runs(factor), self._surprise)

    def _is_contradicted_by(self, audit: Growing, find: Callable[[Growing, int], Estimate]) -> bool:
        affordable = policy.AUDIT_SHARE * self.levels.work / audit.sample.cost_of_steps
        paths = power_of_two(min(affordable, self.levels.coupled.paths), policy.AUDIT_PATHS)
        for count in paths, 4 * paths:  # A few paths can mislead too.
            surprise, error = find(audit, count)
            self.excess = np.nanmax((np.abs(surprise) - policy.CLEAR * error) / self.room)
            if not self.excess > 1:
                return False
        return True

    def _plain_runs(self, survey: Survey, factor: int) -> Growing | None:
        """The finest level, and two of a plain scheme. None if its steps cannot be afforded."""
        job, finest = self.levels.job, self._finest
        if not (job.method.scheme.splits or candidates.is_for_stiffness(job.method.scheme)):
            return None
        stable = math.ceil(2 * survey.stable_steps / finest.grid.steps)
        if 3 * stable * policy.AUDIT_PATHS * self.work > max(policy.DEAR_WORK, self.levels.work):
            return None
        of_order_1, of_order_2 = candidates.for_means(job)
        plain = replace(job.with_scheme([*of_order_2, of_order_1[-1]][0]), source=finest.source)
        half = max(factor // 2, stable)
        runs = [replace(plain, grid=finest.grid.refined(k * half)) for k in (1, 2)]
        return Growing(self.levels.question, [finest, *runs])

    def _surprise_by_plain_runs(self, audit: Growing, paths: int) -> Estimate:
        """Their own bias counts as an error."""
        audit.extend(paths)
        moved, gap = audit.tally.estimate([-1, 0, 1]), audit.tally.estimate([0, -1, 1])
        return Estimate(moved.value - self.foretold, moved.error + np.abs(gap.value))

    def _proved(self, factor: int) -> Estimate | None:
        """Steps that just follow the fast states have a bias of their own, which two sizes show."""
        half = math.ceil(factor / 2)
        audit, k = self._runs(half, 2 * half), 1 / (2**self.levels.order - 1)
        paths = max(16 * policy.AUDIT_PATHS, self.levels.coupled.paths // FEWEST)
        most = max(policy.WORK_ON_A_DOUBT, factor * self.levels.work) / (self.work * factor)
        paths = power_of_two(min(paths, most / 4), 4 * policy.AUDIT_PATHS)
        while True:
            try:
                audit.extend(paths)
            except PathsFailed:
                return None
            moved = self.levels.question.estimate(audit.tally, [-1, -k, 1 + k])
            found = Estimate(moved.value - self.foretold, moved.error)
            size, error = (np.nan_to_num(np.abs(x) / self.allowed) for x in found)
            is_open = (size > HARMLESS) | (size + 2 * error > PROOF)
            if not is_open.any():
                return self._nothing
            if np.any(size - 2 * error > MENDABLE):
                return None
            if (noise := error[is_open].max()) <= SHARP:
                mended = Estimate(*(np.where(is_open, x, 0) for x in found))
                return mended if size.max() <= MENDABLE else None
            if paths >= most:
                raise ValueError(
                    f"The tolerance {self.tolerance} cannot be established: it would take too "
                    "long to confirm the mean with much shorter steps. Loosen the tolerance, or "
                    "give a `dt` that follows the fast states."
                )
            excess = 2 * noise / PROOF
            paths = power_of_two(paths * np.clip(excess**policy.SOBOL_POWER, 2, policy.GROWTH))

    @property
    def _finest(self) -> Job:
        return replace(self.levels.coupled.sample.jobs[-1], source=own_noise(self.levels.job, 2))

    def _runs(self, *factors: int) -> Growing:
        """The finest level, and the same with so much shorter steps."""
        finest = self._finest
        finer = [replace(finest, grid=finest.grid.refined(factor)) for factor in factors]
        return Growing(self.levels.question, [finest, *finer])

    def _surprise(self, audit: Growing, paths: int) -> Estimate:
        """By how much the mean moves, beyond what was foretold."""
        try:
            audit.extend(paths)
        except PathsFailed:
            return self._nothing._replace(value=np.full(self.allowed.shape, np.inf))
        moved = audit.tally.estimate([-1, 1])  # Hits that it may lack undo no contradiction.
        coarse, fine = (job.grid.steps for job in audit.sample.jobs)
        left = (coarse / fine) ** self.levels.order  # of the finest level's bias
        return Estimate(moved.value / (1 - left) - self.foretold, moved.error / (1 - left))
