"""Which method takes which derivative.

Along the paths, exactly, wherever `pathwise.py` can make their values continuous. Otherwise by
differences. A second derivative is a difference of first ones.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from kst.engine.ir.graph import TraceError
from kst.engine.ir.operations import NoRule
from kst.errors import SpeedWarning, warn
from kst.runtime.compiled.slopes.driver import NoSlope
from kst.tasks.derivatives import audit, differences, formula, slopes
from kst.tasks.derivatives.bumps import Bump, bump_along, bumps_of, few_paths
from kst.tasks.derivatives.formula import Formula, Sensitivity
from kst.tasks.derivatives.inputs import Entry, Input
from kst.tasks.derivatives.pathwise import Pathwise
from kst.tasks.derivatives.runs import Runs
from kst.tasks.means.question import Question
from kst.types import Flags, Reals

OBSTACLES = NoSlope, NoRule, TraceError
REFUTED = "the slopes of the paths miss a part that a difference shows"
FEW_ELEMENTS = 4  # that are each audited, and tried by differences if they are lost in noise
BLURRED, NARROWINGS = 0.01, 4  # the bias, as a share of a slope, that narrows its bands so often
WILD, CLEARLY = 0.08, 1.5  # the noise that gives differences a try, and by how much they must win
MANY_ELEMENTS = 32  # for which differences get a warning


class Result(NamedTuple):
    derivative: Sensitivity  # with the elements of both inputs along one axis
    method: str


class Finder:
    """The cells that `matter` most are by default those at the last time.

    `verdicts` says of each input that has been audited, whether its paths' slopes are refuted.
    """

    def __init__(
        self,
        question: Question,
        runs: Runs,
        matter: Flags | None = None,
        verdicts: dict[str, bool] | None = None,
    ):
        self.question, self.runs = question, runs
        self.verdicts = {} if verdicts is None else verdicts
        is_last = np.arange(len(question.job.grid.times)) == len(question.job.grid.times) - 1
        self._matter = is_last[:, None, None, None] if matter is None else matter[:, :, None]
        self._bumps: dict[str, list[Bump]] = {}

    def on(self, runs: Runs, keeps_widths: bool = True) -> Self:
        """A slope that is refuted stays so. Any other may yet be, as its noise falls."""
        other = copy(self)
        other.runs, other._bumps = runs, self._bumps if keeps_widths else {}
        other.verdicts = {name: True for name, is_refuted in self.verdicts.items() if is_refuted}
        return other

    def all(self, entries: Sequence[Entry], inputs: Mapping[str, Input]) -> dict[Entry, Result]:
        found = self.first([inputs[entry[0]] for entry in entries if len(entry) == 1])
        return {
            entry: found[entry[0]] if len(entry) == 1 else self.second(*(inputs[x] for x in entry))
            for entry in entries
        }

    def first(self, inputs: Sequence[Input]) -> dict[str, Result]:
        """All together if that can be done, since they then share their runs."""
        try:
            found = self._exact(inputs) if inputs else {}
        except OBSTACLES as obstacle:
            if len(inputs) > 1:
                return {x.name: self.first([x])[x.name] for x in inputs}
            return {inputs[0].name: self._by_differences(inputs, str(obstacle))}
        return {x.name: self._audited(x, found[x.name]) for x in inputs}

    def second(self, first: Input, second: Input) -> Result:
        obstacle = ""
        orders = sorted([(first, second), (second, first)], key=lambda pair: -pair[0].size)
        for exact, other in orders[: 1 if first is second else 2]:
            try:
                if exact.name not in self.verdicts:
                    self._is_refuted(exact, self._exact([exact])[exact.name])
                if self.verdicts[exact.name]:
                    raise NoSlope(REFUTED)
                pathwise = self._pathwise([exact])
                measure, method = self._measure(pathwise, [exact])
                each = [
                    self._checked(
                        differences.difference(
                            self.question, self.runs, [bump], pathwise.job_at, measure
                        )
                    )
                    for bump in self.bumps(other)
                ]
            except OBSTACLES as error:
                obstacle = str(error)
                continue
            found = formula.joined(each)
            if exact is first:  # whose elements must run slowest
                order = np.arange(first.size * second.size).reshape(second.size, -1).T.ravel()
                found = found.of_elements(order)
            return Result(found, f"differences of {method}")
        return self._by_differences([first, second], obstacle)

    def bumps(self, given: Input) -> list[Bump]:
        if given.name not in self._bumps:
            self._bumps[given.name] = bumps_of(self.question, self.runs, given)
        return self._bumps[given.name]

    def _pathwise(self, inputs: Sequence[Input]) -> Pathwise:
        paths = self.runs.paths_for(is_rough=True)
        return Pathwise(self.question, self.runs, [x.name for x in inputs], paths)

    def _measure(self, pathwise: Pathwise, inputs: Sequence[Input]) -> tuple[formula.Measure, str]:
        job = formula.like(pathwise.job_at([], 1.0), self.runs.sample.own_jobs[-1])
        forwards = slopes.goes_forwards(job, inputs, self.question.value.layout.size)
        method = ("forward" if forwards else "reverse") + ", smoothed" * pathwise.has_bands
        return slopes.of_slopes(self.question, inputs, forwards), method

    def _exact(self, inputs: Sequence[Input]) -> dict[str, Result]:
        pathwise = self._pathwise(inputs)
        measure, method = self._measure(pathwise, inputs)
        paths, scale = self.runs.paths_for(is_rough=self.question.may_jump), 1.0
        for _ in range(NARROWINGS):
            scales = [scale, 2 * scale] if pathwise.has_bands else [1.0]
            terms = Formula(*([(pathwise.job_at([], x), 1.0)] for x in scales))
            found, width_bias = formula.evaluate(terms, self.runs, measure, paths)
            if not formula.stands_out(width_bias, found, BLURRED):
                break
            scale /= 4
        found = self._checked(found)
        ends = itertools.pairwise(itertools.accumulate((x.size for x in inputs), initial=0))
        return {
            given.name: Result(found.of_elements(np.arange(start, stop)), method)
            for given, (start, stop) in zip(inputs, ends, strict=True)
        }

    def _checked(self, found: Sensitivity) -> Sensitivity:
        has_value = np.isfinite(self.runs.value)[:, :, None]
        if not np.all(np.isfinite(found.value) | ~has_value):
            raise NoSlope("its derivative is not finite on some path")
        return found._replace(value=np.where(has_value, found.value, np.nan))

    def _audited(self, given: Input, exact: Result) -> Result:
        if self._is_refuted(given, exact):
            return self._by_differences([given], REFUTED)
        return self._unless_lost_in_noise(given, exact) if given.size <= FEW_ELEMENTS else exact

    def _is_refuted(self, given: Input, exact: Result) -> bool:
        if given.name not in self.verdicts:
            self.verdicts[given.name] = False
            with suppress(ValueError):  # It may not be moved at all.
                self.verdicts[given.name] = any(
                    audit.is_refuted(self.question, self.runs, bump, exact.derivative)
                    for bump in self._bumps_to_audit(given)
                )
        return self.verdicts[given.name]

    def _bumps_to_audit(self, given: Input) -> list[Bump]:
        if given.size <= FEW_ELEMENTS:
            return self.bumps(given)
        return [bump_along(self.question, self.runs, given, audit.all_at_once(given))]

    def _unless_lost_in_noise(self, given: Input, exact: Result) -> Result:
        """Where paths part, as in chaos, their slopes grow far beyond that of the mean."""
        is_noise = WILD * np.abs(exact.derivative.value) <= exact.derivative.error
        is_lost = np.all(is_noise, axis=(0, 1), where=self._matter) & (self._doubt(exact) > 0)
        if not is_lost.any():
            return exact
        with suppress(ValueError):
            if self._may_differences_win(given, exact):
                other = self._by_differences([given], "the slopes of the paths are too wild")
                if np.any(CLEARLY * self._doubt(other) < self._doubt(exact)):
                    return other
        return exact

    def _may_differences_win(self, given: Input, exact: Result) -> bool:
        """By their noise on a few paths."""
        question, runs = self.question, self.runs
        paths = min(few_paths(runs), runs.paths)
        each = [differences.of_means(question, runs, [x], paths) for x in self.bumps(given)]
        noise = np.sum(formula.joined(each).error, (0, 1), where=self._matter)
        return bool(np.any(CLEARLY * noise * (paths / runs.all_paths) ** 0.5 < self._doubt(exact)))

    def _doubt(self, found: Result) -> Reals:
        doubt = found.derivative.error + found.derivative.width_bias
        return np.sum(doubt, (0, 1), where=self._matter)

    def _by_differences(self, inputs: Sequence[Input], reason: str) -> Result:
        question, runs = self.question, self.runs
        if (count := math.prod(x.size for x in inputs)) > MANY_ELEMENTS:
            warn(
                f"The {count:,} derivatives by {inputs[-1].name!r} each take several runs of their "
                f"own, since {reason}. The manual's page on derivatives says what is quick.",
                SpeedWarning,
            )
        corners = itertools.product(*map(self.bumps, inputs))
        each = [differences.of_means(question, runs, bumps) for bumps in corners]
        return Result(formula.joined(each), f"differences, since {reason}")
