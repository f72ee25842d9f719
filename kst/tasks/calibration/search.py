"""Least squares by defect correction.

SciPy's optimiser works on a *surrogate*: few paths, on fixed steps. The mean that was asked for is
found only now and then, and the surrogate is shifted to agree with it there. That repeats until the
optimiser hardly moves.
"""

import warnings
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kst.api.request import Request, traced_if_fit
from kst.choosing.tolerance import Tolerance
from kst.errors import AccuracyWarning
from kst.model.sde import SDE, with_params
from kst.noise.breaks import Breaks
from kst.tasks.calibration.linearised import Linearised, Slopes
from kst.tasks.calibration.surrogate import Surrogate
from kst.tasks.calibration.target import Target
from kst.tasks.calibration.unknowns import Unknowns
from kst.tasks.derivatives.differences import moves_a_switch
from kst.tasks.means.question import Answer, Question
from kst.types import Array, Reals

FIRST_PATHS, GROWTH, ROUNDS = 2**11, 4, 12  # of a surrogate
MOST_SHARE = 1 / 8  # of the paths, up to which a surrogate grows
ROUGH, TIGHT = 16, 0.9  # times the tolerance: for the first look, and then to leave room for a move
LAST_MOVE = 3  # tolerances. The surrogate follows such a change of the value to a few percent.
SETTLED = 0.4  # standard errors: the same without a tolerance
# Of the noise of the value: what the optimiser may leave, and that if a surrogate has all the paths
ENOUGH, IF_WHOLE = 0.2, 1e-4
ROUNDING = 1e-9


class Look(NamedTuple):
    """The mean that was asked for, at some values of the unknowns."""

    vector: Reals
    question: Question
    answer: Answer
    warnings: list[Warning]  # held back, since only those at the solution concern the user


@dataclass
class Search:
    request: Request
    equation: SDE
    unknowns: Unknowns
    target: Target
    varies_by_path: bool  # so that a surrogate needs all the paths
    advance: Callable[[int], None]

    def run(self) -> tuple[Look, Slopes]:
        look, paths = self._look(self._roughly(), self.unknowns.guess), FIRST_PATHS
        for turn in range(ROUNDS):
            surrogate, (value, error) = self._surrogate(look, paths), look.answer.estimate
            before = surrogate.values(look.vector)
            share = IF_WHOLE if surrogate.paths == self.request.paths else ENOUGH
            enough = share * np.linalg.norm(self.target.weighted(error))
            vector = surrogate.fitted(look.vector, value - before, float(enough), is_far=not turn)
            change, slopes = surrogate.values(vector) - before, surrogate.slopes(vector)
            is_last = turn and self._is_small(change, look.answer)
            if is_last and self.request.tolerance:
                estimate = look.answer.estimate._replace(value=value + change)
                answer, question = look.answer._replace(estimate=estimate), self._question(vector)
                return Look(vector, question, answer, look.warnings), slopes
            look = self._look(self._with_tolerance_times(TIGHT), vector)
            if is_last:
                break
            noise = Linearised(self.target, look.answer, slopes).noise
            can_grow = GROWTH * paths <= MOST_SHARE * look.answer.all_paths
            is_too_noisy = np.any(noise.of_the_slopes > 2 * noise.of_the_value)
            paths *= GROWTH if not turn or (is_too_noisy and can_grow) else 1
        return look, slopes

    def _question(self, vector: Reals, request: Request | None = None) -> Question:
        self.advance(1)
        equation = with_params(self.equation, self.unknowns.params(vector))
        return (request or self.request).question(equation)

    def _look(self, request: Request, vector: Reals) -> Look:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            found = traced_if_fit(lambda x: (x, request.answer(x)), self._question(vector, request))
        return Look(vector, *found, [x.message for x in caught if isinstance(x.message, Warning)])

    def _with_tolerance_times(self, factor: float) -> Request:
        request = copy(self.request)
        if request.tolerance:
            request.tolerance = Tolerance(*(factor * x for x in request.tolerance))
        return request

    def _roughly(self) -> Request:
        request = self._with_tolerance_times(ROUGH)
        if request.paths and not self.varies_by_path:
            request.paths = min(request.paths, FIRST_PATHS)
        return request

    def _surrogate(self, look: Look, paths: int) -> Surrogate:
        request, (_, question, answer, _) = self.request, look
        most = answer.all_paths
        paths = most if self.varies_by_path else min(paths, max(most, FIRST_PATHS))
        seeks_breaks = request.tolerance or Breaks.of(request.breaks).are_sought
        inputs = self.unknowns.inputs if seeks_breaks else []
        quiet = question.workers._replace(progress=False)
        return Surrogate(
            lambda x: replace(self._question(x), is_sobol=question.is_sobol, workers=quiet),
            self.unknowns,
            self.target,
            answer.sample.own_jobs[-1],
            min(paths, request.paths or paths),
            follows_switches=any(moves_a_switch(question, answer, x) for x in inputs),
        )

    def _is_small(self, change: Array, answer: Answer) -> bool:
        (value, error), tolerance = answer.estimate, self.request.tolerance
        allowed = LAST_MOVE * tolerance.allowed(value) if tolerance else SETTLED * error
        return not np.any((np.abs(change) > allowed + ROUNDING * np.abs(value))[1:])
