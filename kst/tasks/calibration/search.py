"""Least squares by defect correction.

SciPy's optimiser works on a *surrogate*: few paths, on fixed steps. The mean that was asked for is
found only now and then, and the surrogate is shifted to agree with it there. That repeats until the
optimiser hardly moves.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kst.choosing.tolerance import Tolerance
from kst.errors import holding_warnings
from kst.precision import ROUNDING
from kst.tasks.calibration.linearised import CellSlopes, Linearised
from kst.tasks.calibration.surrogate import Surrogate
from kst.tasks.calibration.target import Target
from kst.tasks.calibration.unknowns import Unknowns
from kst.tasks.derivatives.bumps import moves_a_switch
from kst.tasks.means.question import Answer, Question
from kst.tasks.means.task import answer_to
from kst.types import Array, Reals

FIRST_PATHS, GROWTH, ROUNDS = 2**11, 4, 12  # of a surrogate
MOST_SHARE = 1 / 8  # of the paths, up to which a surrogate grows
TIGHT = 0.9  # times the tolerance, to leave room for a move
LAST_MOVE = 3  # tolerances. The surrogate follows such a change of the value to a few percent.
SETTLED = 0.4  # standard errors: the same without a tolerance
# Of the noise of the value: what the optimiser may leave, and that if a surrogate has all the paths
ENOUGH, IF_WHOLE = 0.2, 1e-4


class Look(NamedTuple):
    """The mean that was asked for, at some values of the unknowns."""

    vector: Reals
    question: Question
    answer: Answer
    warnings: list[Warning]  # held back, since only those at the solution concern the user


@dataclass
class FitSearch:
    question: Question
    unknowns: Unknowns
    target: Target
    advance: Callable[[int], None]  # the progress bar

    def run(self) -> tuple[Look, CellSlopes]:
        ensemble, tolerance = self.question.job.ensemble, self.question.tolerance
        rough = replace(self.question, tolerance=None)  # which far from the fit may be out of reach
        if not ensemble.varies_by_path:
            rough = replace(rough, job=rough.job.with_paths(min(ensemble.shape[-1], FIRST_PATHS)))
        look, paths = self._look(rough, self.unknowns.guess), FIRST_PATHS
        for turn in range(ROUNDS):
            surrogate, (value, error) = self._surrogate(look, paths), look.answer.estimate
            before = surrogate.values(look.vector)
            share = IF_WHOLE if surrogate.paths == ensemble.shape[-1] else ENOUGH
            enough = share * np.linalg.norm(self.target.weighted(error))
            vector = surrogate.fitted(look.vector, value - before, float(enough), is_far=not turn)
            vector = vector if turn else surrogate.unless_far_off(vector, float(enough))
            change, slopes = surrogate.values(vector) - before, surrogate.slopes(vector)
            is_last = turn and self._is_small(change, look.answer)
            if is_last and tolerance:
                estimate = look.answer.estimate._replace(value=value + change)
                answer, question = (
                    look.answer._replace(estimate=estimate),
                    self.unknowns.at(self.question, vector),
                )
                return Look(vector, question, answer, look.warnings), slopes
            look = self._look(self._with_tolerance_times(TIGHT), vector)
            if is_last:
                break
            noise = Linearised(self.target, look.answer, slopes).noise
            can_grow = GROWTH * paths <= MOST_SHARE * look.answer.all_paths
            is_too_noisy = np.any(noise.of_the_slopes > 2 * noise.of_the_value)
            paths *= GROWTH if not turn or (is_too_noisy and can_grow) else 1
        return look, slopes

    def _look(self, question: Question, vector: Reals) -> Look:
        self.advance(1)
        with holding_warnings() as held:
            question = self.unknowns.at(question, vector)
            return Look(vector, question, answer_to(question), held)

    def _with_tolerance_times(self, factor: float) -> Question:
        tolerance = self.question.tolerance
        return replace(
            self.question, tolerance=tolerance and Tolerance(*(factor * x for x in tolerance))
        )

    def _surrogate(self, look: Look, paths: int) -> Surrogate:
        question, job, most = self.question, self.question.job, look.answer.all_paths
        paths = most if job.ensemble.varies_by_path else min(paths, max(most, FIRST_PATHS))
        inputs = self.unknowns.inputs if question.tolerance or job.breaks.are_sought else []
        return Surrogate(
            replace(question, workers=question.workers._replace(progress=False)),
            self.unknowns,
            self.target,
            look.answer.sample.own_jobs[-1],
            min(paths, job.ensemble.shape[-1]),
            follows_switches=any(
                moves_a_switch(look.question, look.answer.sample, x) for x in inputs
            ),
            advance=self.advance,
        )

    def _is_small(self, change: Array, answer: Answer) -> bool:
        (value, error), tolerance = answer.estimate, self.question.tolerance
        allowed = LAST_MOVE * tolerance.allowed(value) if tolerance else SETTLED * error
        return not np.any((np.abs(change) > allowed + ROUNDING * np.abs(value))[1:])
