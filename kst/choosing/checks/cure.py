"""The words that name a shorter step, or a scheme that needs none."""

import math

from kst.choosing.candidates import splitting_by
from kst.choosing.points import Point
from kst.choosing.structure import for_given_steps
from kst.model.code import ROOTS
from kst.runtime.job import Job


def cure(job: Job, dt: float) -> str:
    unit = 10.0 ** math.floor(math.log10(dt))
    advice = f"Pass dt={math.floor(dt / unit + 0.01) * unit:.1g} or less."
    if job.grid.dt is None:
        return f"Without `dt`, `times` are the steps as well as the outputs. {advice}"
    return advice


def other_scheme(job: Job, points: list[Point]) -> str:
    """One that uses the equation's structure, if that suits the run's steps at these points."""
    name, _ = for_given_steps(job, points) or ("", "")
    is_a_cure = name not in ("", job.method.scheme_choice, splitting_by(ROOTS))
    return f' Or take scheme="{name}".' if is_a_cure else ""
