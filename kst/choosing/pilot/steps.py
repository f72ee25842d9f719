"""The steps and the scheme of a call without a tolerance: kst's own, unless a scheme is named."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kst.choosing.checks import advice
from kst.choosing.default import choose
from kst.choosing.memory import Memory
from kst.choosing.pilot.audit import BRIEF, THOROUGH
from kst.choosing.pilot.ladder import Choice, right_steps
from kst.choosing.pilot.pairs import Runner, noise_for
from kst.choosing.pilot.readings import Payoff
from kst.choosing.pilot.starts import OfTheProblem
from kst.choosing.pilot.trial import Pilot
from kst.choosing.survey.forcing import with_breaks
from kst.choosing.survey.steep import TOO_THIN
from kst.choosing.survey.survey import Survey
from kst.engine.transform.smoothness import Flaw
from kst.model.function import Function
from kst.progress import progress_bar
from kst.runtime.backend import Backend
from kst.runtime.job import Job
from kst.runtime.select import backend_for

IF_SLOW = 2.0  # times as strict, where an error falls only as the root of the step
HARMLESS_LAYER = 0.7  # a height. Heun's scheme then misses by under 1% of the range.

_choices = Memory[Choice]()


def with_steps(
    job: Job,
    progress: bool | str,
    *,
    is_for_means: bool = False,
    payoff: Payoff | None = None,
    others: Sequence[Function] = (),
) -> Backend:
    """`others` are the functions of the payoff."""
    audit_work = BRIEF if job.grid.dt else THOROUGH
    job = with_breaks(job, others)
    usual = choose(job, is_for_means)
    if not job.owns_its_steps:
        advice.about_rules(job)
        return usual
    if job.goes_by_jumps and job.is_exact_at_any_step:
        return usual.on(replace(usual.job, is_measured=True))
    job = replace(job, method=usual.job.method, scheme_reason=usual.job.scheme_reason)
    own = replace(job, ensemble=job.ensemble.points(), source=noise_for(job), backend="auto")
    own = own.saving_the_usual()
    strictness = IF_SLOW if job.weak_order < 1 else 1.0

    def find() -> Choice:
        if job.model.code.native_calculus != "ito" and _has_a_noise_that_jumps(job):
            with np.errstate(all="ignore"):
                if Survey(job, others).height_passed_over > HARMLESS_LAYER:
                    raise ValueError(TOO_THIN)
        with progress_bar(0, progress, " pilot steps") as advance:
            pilot = Pilot(
                OfTheProblem(job.ensemble), audit_work, payoff, strictness, Runner(advance)
            )
            return right_steps(own, pilot)

    choice = _choices.recall(own.fingerprint(audit_work, others=others), find)
    return backend_for(choice.applied_to(job))


def _has_a_noise_that_jumps(job: Job) -> bool:
    return job.model.code.is_traced("diffusion") and Flaw.JUMP in job.model.structure.noise_flaws
