"""From a mean to its derivatives, on steps that are chosen for them. Start here.

The steps of a value may be far too long for its slope. A mean that is zero by symmetry, for one, is
right at any step.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from kst.choosing.audit import factor_for_a_proof, may_be_a_shortcut
from kst.choosing.survey.survey import Survey
from kst.tasks.derivatives.find import FEW_ELEMENTS, Finder, Result
from kst.tasks.derivatives.formula import stands_out
from kst.tasks.derivatives.inputs import Entry, Input
from kst.tasks.derivatives.runs import FEWEST_PATHS, Runs
from kst.tasks.means.question import Answer, PathsFailed, Question

BIASED = 0.02  # of a derivative: a clear bias past this, and past the noise, shortens the steps
NOISY, WORK_ON_NOISE = 0.04, 1e10  # a standard error that gets more paths, up to that work
ROUNDS = 3  # each with a quarter of the step
LEAST_WORK, MOST_WORK = 1e9, 5e10  # of shorter steps, unless the value has taken more
GLANCE = 1 / 8  # of the work, for a look at the bias of a single level
FAR = 6  # A guard may halve the steps of that level by itself, so the next are much shorter.
SLOPE_COST = 3  # of a path, beside its value

Results = dict[Entry, Result]


def derivatives_of(
    question: Question, answer: Answer, entries: Sequence[Entry], inputs: Mapping[str, Input]
) -> Results:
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
    found = finder.all(entries, inputs)
    with suppress(PathsFailed):  # Further paths may fail. What has been found states its errors.
        factor, rounds = 2, ROUNDS
        is_biased = _are_biased(found, found)
        if len(runs.weights) == 1:
            glance = runs.finer(question, (1, 2 * FAR - 1), GLANCE * work).without_base()
            factor = FAR
            is_biased = is_biased or _are_biased(finder.on(glance).all(entries, inputs), found)
        while True:
            is_affordable = 4 * FEWEST_PATHS * runs.sample.cost <= max(work, MOST_WORK)
            if is_biased and rounds and is_affordable:
                runs, factor, rounds = finer(runs, factor), 2, rounds - 1
                finder = finder.on(runs, keeps_widths=False)
            elif runs.may_grow and _are_noisy(found) and 4 * runs.work <= WORK_ON_NOISE:
                finder = finder.on(runs := runs.with_more_paths(4))
            else:
                break
            found = finder.all(entries, inputs)
            is_biased = _are_biased(found, found)
    return found


def _factor_past_a_shortcut(question: Question, runs: Runs) -> int:
    """Its levels can agree with one another and be wrong, so their gap says nothing."""
    levels = runs.sample.own_jobs
    if not may_be_a_shortcut(levels[-1]):
        return 0
    survey = Survey(question.job, question.value.functions)
    return factor_for_a_proof(levels, survey, SLOPE_COST * FEWEST_PATHS * runs.sample.cost)


def _are_biased(judged: Results, found: Results) -> bool:
    return any(
        stands_out(judged[x].derivative.clear_gap, found[x].derivative, BIASED) for x in found
    )


def _are_noisy(found: Results) -> bool:
    """The paths that meet a tolerance may be few. One that may be zero cannot be helped."""
    for slopes, _ in found.values():
        size, noise = (np.linalg.norm(np.nan_to_num(x[-1])) for x in (slopes.value, slopes.error))
        if NOISY * size < noise and (2 * noise < size or slopes.value.shape[2] > FEW_ELEMENTS):
            return True
    return False
