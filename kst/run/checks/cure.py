"""The words that name a shorter step."""

import math

from kst.job.job import Job


def cure(job: Job, dt: float) -> str:
    unit = 10.0 ** math.floor(math.log10(dt))
    advice = f"Pass dt={math.floor(dt / unit + 0.01) * unit:.1g} or less."
    if job.grid.dt is None:
        return f"Without `dt`, `times` are the steps as well as the outputs. {advice}"
    return advice
