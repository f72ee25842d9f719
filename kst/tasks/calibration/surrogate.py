"""A surrogate for the mean: its values and slopes anywhere, on few paths and fixed steps."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from kst.choosing.survey.forcing import switches_of
from kst.runtime.job import Job
from kst.tasks.calibration.linearised import CellSlopes
from kst.tasks.calibration.target import Target
from kst.tasks.calibration.unknowns import Unknowns
from kst.tasks.derivatives import formula
from kst.tasks.derivatives.find import Finder
from kst.tasks.derivatives.inputs import input_of
from kst.tasks.derivatives.runs import Runs
from kst.tasks.means.question import Answer, Question
from kst.tasks.means.tally import CLEAR
from kst.types import Array, Reals

EVALUATIONS = 100
FAR_OFF, SCALES = 0.2, (1 / 4, 1 / 16, 4)  # a share of the target, and factors of the guess
LEAST_FALL = 0.01  # of the sum of squares in a step. The search goes on from a fresh shift.
WELL_FORETOLD = 0.25  # of a change in the values. If slopes missed it by less, they serve again.


class _Arrived(Exception):
    """At the values in its `args`."""


@dataclass
class Surrogate:
    question: Question
    unknowns: Unknowns
    target: Target
    level: Job  # whose steps, scheme and noise it has
    paths: int
    follows_switches: bool  # with further breaks, as an unknown moves them
    advance: Callable[[int], None]  # the progress bar
    _answers: dict[bytes, tuple[Question, Answer]] = field(default_factory=dict)
    _verdicts: dict[str, bool] = field(default_factory=dict)  # of one audit for all its slopes
    _last_slopes: tuple[Reals, CellSlopes] | None = None

    def _at(self, vector: Reals) -> tuple[Question, Answer]:
        if (key := vector.tobytes()) not in self._answers:
            self.advance(1)
            self._answers[key] = self._answered(self.unknowns.at(self.question, vector))
        return self._answers[key]

    def _answered(self, question: Question) -> tuple[Question, Answer]:
        job = formula.like(question.sampled_job, self.level)
        if self.follows_switches:
            job = replace(job, grid=formula.with_more_breaks(job.grid, switches_of(job)))
        return question, question.on_paths(job, self.paths)

    def values(self, vector: Reals) -> Array:
        return self._at(vector)[1].estimate.value

    def slopes(self, vector: Reals) -> CellSlopes:
        if self._last_slopes:
            there, slopes = self._last_slopes
            change = self.target.weighted(self.values(vector) - self.values(there))
            miss = change - self.target.weighted(slopes.value) @ (vector - there)
            if np.linalg.norm(miss) <= WELL_FORETOLD * np.linalg.norm(change):
                return slopes
        question, answer = self._at(vector)
        inputs = [input_of(question, x.name) for x in self.unknowns.inputs]
        with np.errstate(all="ignore"):
            finder = Finder(question, Runs.of(question, answer), self.target.counts, self._verdicts)
            found = finder.first(inputs).values()
        value, shares, *_ = formula.joined([x.derivative for x in found])
        is_exact = all(x.method in ("forward", "reverse") for x in found)
        slopes = CellSlopes(np.moveaxis(value, 2, 3), np.moveaxis(shares, 2, 3), is_exact)
        self._last_slopes = vector, slopes
        return slopes

    def unless_far_off(self, fit: Reals, enough: float) -> Reals:
        """Far from the solution, a sample may be mostly noise, with false minima."""
        if self._misfit(fit) <= FAR_OFF * np.linalg.norm(self.target.weighted(self.target.values)):
            return fit
        guess, low, high = self.unknowns.guess, self.unknowns.low, self.unknowns.high
        start = min((np.clip(scale * guess, low, high) for scale in SCALES), key=self._misfit)
        if self._misfit(start) >= self._misfit(guess):
            return fit
        other = self.fitted(start, 0 * self.values(start), enough, is_far=True)
        return other if self._misfit(other) < self._misfit(fit) / 2 else fit

    def _misfit(self, vector: Reals) -> float:
        """With what the noise may hide."""
        try:
            value, error = self._at(vector)[1].estimate
        except ValueError:
            return np.inf
        miss, noise = map(self.target.weighted, (value - self.target.values, error))
        return float(np.fmin(np.linalg.norm(miss) + CLEAR * np.linalg.norm(noise), np.inf))

    def fitted(self, first: Reals, shift: Array, enough: float, is_far: bool) -> Reals:
        """By SciPy's optimiser, until a step would change the residuals by less than is `enough`.

        It sees no units: a move of 1 in an unknown could explain the first residual. That would
        throw one of little effect a long way, so while the fit `is_far`, none has a larger unit
        than its own size.
        """
        from scipy.optimize import least_squares

        target, low, high = self.target, self.unknowns.low, self.unknowns.high
        start = target.weighted(self.values(first) + shift - target.values)
        if not np.isfinite(start).all():
            raise ValueError("`of` is not finite at a time for which `target` has a value.")
        size = np.hypot.reduce(np.abs(start))
        lengths = np.hypot.reduce(np.abs(target.weighted(self.slopes(first).value)))
        if not (size and lengths.any()):
            return first
        units = np.where(first, np.abs(first), 1.0)
        np.divide(size, lengths, out=units, where=lengths > 0)
        if is_far:
            units = np.where(first, np.minimum(units, np.abs(first)), units)

        def vector(moves: Reals) -> Reals:
            return np.clip(first + units * moves, low, high)

        def residuals(moves: Reals) -> Reals:
            try:
                return target.weighted(self.values(vector(moves)) + shift - target.values) / size
            except ValueError:  # The optimiser then takes a shorter step.
                return start + np.nan

        def jacobian(moves: Reals) -> Reals:
            columns = target.weighted(self.slopes(vector(moves)).value) * units / size
            gain = columns @ np.linalg.lstsq(columns, residuals(moves))[0]
            if moves.any() and size * np.linalg.norm(gain) < enough:
                raise _Arrived(moves)
            return columns

        bounds = (low - first) / units, (high - first) / units
        least_fall = np.clip(enough / size, 1e-8, LEAST_FALL)
        try:
            found = least_squares(
                residuals, 0 * first, jacobian, bounds, ftol=least_fall, xtol=1e-3, gtol=1e-10,
                max_nfev=EVALUATIONS,
            )  # fmt: skip
        except _Arrived as arrival:
            return vector(*arrival.args)
        return vector(found.x)
