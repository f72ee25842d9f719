"""From a job and a function to its mean, with the warnings that are due. Start here."""

from dataclasses import replace

import numpy as np

from kst.choosing import policy
from kst.choosing.checks import advice
from kst.choosing.checks.review import review, review_limit
from kst.choosing.checks.runaway import runaway_value
from kst.choosing.pilot.steps import with_steps
from kst.choosing.survey.layers import resolving_layers
from kst.choosing.tolerance import Tolerance
from kst.engine.transform.smoothness import Flaw
from kst.errors import one_of, warn
from kst.noise.streams import MAX_COUNT
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.tasks.means import search, tails
from kst.tasks.means.question import Answer, Question
from kst.tasks.means.workers import Workers
from kst.types import UserFunction

FEWEST_FOR_SOBOL = 256  # paths


def question_of(
    job: Job, of: UserFunction | None, tolerance: Tolerance | None, sampling: str, workers: Workers
) -> Question:
    sampling, ensemble = one_of("sampling", sampling, ["auto", "sobol", "random"]), job.ensemble
    if tolerance:
        return Question(job.with_paths(MAX_COUNT), of, tolerance, sampling, workers)
    is_short = job.grid.steps * job.model.m <= policy.MOST_FOR_SOBOL
    suits = is_short and ensemble.shape[-1] >= FEWEST_FOR_SOBOL and not ensemble.varies_by_path
    if sampling == "auto":
        sampling = "sobol" if suits else "random"
    return Question(job, of, None, sampling, workers)


def answer_to(question: Question) -> Answer:
    job, model = question.job, question.job.model
    if job.method.is_auto and model.obstacle and not model.is_vectorized and job.backend == "auto":
        advice.about_slow_means(model.obstacle)
    resolved = resolving_layers(job, question.value.functions, question.value.flaws)
    if resolved.grid is not job.grid:
        question = replace(question, job=resolved)
    if question.tolerance:
        answer = search.meet(question, question.tolerance)
    else:
        job = with_steps(
            question.sampled_job,
            question.workers.progress,
            is_for_means=True,
            payoff=(lambda job, out: question.value(job, out).means) if question.of else None,
            others=question.value.functions,
        ).job
        answer = question.on_paths(job, job.ensemble.shape[-1])
    job, out = answer.sample.first_paths()
    with np.errstate(all="ignore"):
        question.value.check(job, out)
        if question.tolerance:
            review_limit(job, out)
        else:
            review(job, out, _explosion_elsewhere(question, answer, job, out))
            _advise_on_the_tail(question, answer)
        _advise_on_hits(question, answer)
    return answer


def _explosion_elsewhere(question: Question, answer: Answer, job: Job, out: Outputs) -> str | None:
    """Than among the first paths, which show the usual size of the value."""
    values = question.value(job, out).means
    sample = values.reshape(*values.shape[:-1], *job.ensemble.shape)
    largest = np.maximum(-answer.tally.low, answer.tally.high)[..., : job.ensemble.shape[0]]
    return runaway_value(job, "of" if question.of else "y", largest, sample)


def _advise_on_the_tail(question: Question, answer: Answer) -> None:
    """With a named scheme, the review has a likelier cause."""
    if (
        question.job.owns_its_steps
        and not question.may_jump
        and tails.is_ruled_by_one_path(answer.tally)
    ):
        warn(
            f"`of` has a heavy tail: one of {answer.tally.paths:,} paths makes much of its mean, "
            "which may be far off, whatever its standard error says. Give a tolerance, or cap the "
            "value or take its logarithm."
        )


def _advise_on_hits(question: Question, answer: Answer) -> None:
    tally = answer.tally
    is_suspect = (tally.high[-1] == 0) | (Flaw.JUMP in question.value.flaws)
    is_unseen = question.unseen(tally)[1:].all(axis=0)
    if question.of and tally.paths > 1 and (is_unseen & is_suspect).any():
        warn(
            f"`of` has had the same value on all {tally.paths:,} paths, so a rare hit may have "
            "been missed. Its standard error assumes that one would be of size 1, or of the "
            "value's own. Take more paths to be sure."
        )
