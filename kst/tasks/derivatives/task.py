"""From a mean to its derivatives, on steps that are chosen for them. Start here.

The steps of a value may be far too long for its slope. A mean that is zero by symmetry, for one, is
right at any step.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from kst.choosing.audit import factor_for_a_proof, may_be_a_shortcut
from kst.choosing.survey.survey import Survey
from kst.tasks.derivatives.find import FEW_ELEMENTS, Finder, Result
from kst.tasks.derivatives.inputs import Entry, Input
from kst.tasks.derivatives.runs import FEWEST_PATHS, Runs
from kst.tasks.means.question import Answer, Question

BIASED = 0.02  # of a derivative: a clear bias past this, and past the noise, shortens the steps
NOISY, WORK_ON_NOISE = 0.04, 2e10  # a standard error that gets more paths, up to that work
ROUNDS = 3  # each with a quarter of the step
LEAST_WORK, MOST_WORK = 1e9, 5e10  # of shorter steps, unless the value has taken more
GLANCE = 1 / 8  # of the work, for a look at the bias of a single level
FAR = 6  # A guard may halve the steps of that level by itself, so the next are much shorter.
SLOPE_COST = 3  # of a path, beside its value


def derivatives_of(
    question: Question, answer: Answer, entries: Sequence[Entry], inputs: Mapping[str, Input]
) -> dict[Entry, Result]:
    if not entries:
        return {}
    question = question.sampled_like(answer.sample)
    runs = Runs.of(question, answer)
    if not (question.tolerance or question.job.owns_its_steps):
        return Finder(question, runs).all(entries, inputs)
    work = max(runs.work, LEAST_WORK)

    def finer(runs: Runs, factor: int) -> Runs:
        runs = runs.finer(question, (factor, 2 * factor), work)
        return runs.with_room_for_the_gaps(question, MOST_WORK)

    if factor := _factor_past_a_shortcut(question, runs):
        runs = finer(runs, math.ceil(factor / 2))
    finder = Finder(question, runs)
    found = judged = finder.all(entries, inputs)
    if len(runs.weights) == 1:
        glance = runs.finer(question, (1, 2 * FAR - 1), GLANCE * work).without_base()
        judged = finder.on(glance).all(entries, inputs)
    for _ in range(ROUNDS):
        is_affordable = 4 * FEWEST_PATHS * runs.sample.cost <= max(work, MOST_WORK)
        if not (is_affordable and _are_biased(judged.values(), found.values())):
            break
        runs = finer(runs, 2 if judged is found else FAR)
        found = judged = finder.on(runs).all(entries, inputs)
    while runs.may_grow and _are_noisy(found.values()):
        if (runs := runs.with_more_paths(4)).work > WORK_ON_NOISE:
            break
        found = finder.on(runs).all(entries, inputs)
    return found


def _factor_past_a_shortcut(question: Question, runs: Runs) -> int:
    """Its levels can agree with one another and be wrong, so their gap says nothing."""
    levels = runs.sample.own_jobs
    if not may_be_a_shortcut(levels[-1]):
        return 0
    survey = Survey(question.job, question.value.functions)
    return factor_for_a_proof(levels, survey, SLOPE_COST * FEWEST_PATHS * runs.sample.cost)


def _are_biased(judged: Iterable[Result], found: Iterable[Result]) -> bool:
    """The elements of a gradient count together, and by their largest size over the times."""
    for (gaps, _), (slopes, _) in zip(judged, found, strict=True):
        parts = gaps.clear_gap, slopes.error, slopes.value
        gap, error, size = (np.linalg.norm(np.nan_to_num(x[1:]), axis=2) for x in parts)
        if np.any(gap > np.maximum(error, BIASED * size.max(axis=0))):
            return True
    return False


def _are_noisy(found: Iterable[Result]) -> bool:
    """The paths that meet a tolerance may be few. One that may be zero cannot be helped."""
    for slopes, _ in found:
        size, noise = (np.linalg.norm(np.nan_to_num(x[-1])) for x in (slopes.value, slopes.error))
        if NOISY * size < noise and (2 * noise < size or slopes.value.shape[2] > FEW_ELEMENTS):
            return True
    return False
