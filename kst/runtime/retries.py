"""Take a path that has failed again, with shorter steps on the same Brownian path.

A pilot cannot see the one path in thousands that strays to where its steps are unstable.
"""

from dataclasses import replace

import numpy as np

from kst.noise.merged import Divided
from kst.runtime.backend import no_progress
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.runtime.select import backend_for
from kst.step.carry import Status

FACTORS = 8, 64
MOST_IN_VAIN = 8  # paths that fail all the same, after which the rest are taken to do so too


def retry_failures(job: Job, out: Outputs) -> None:
    in_vain = 0
    for row in np.flatnonzero(out.status == Status.FAILED).tolist():
        if in_vain < MOST_IN_VAIN:
            in_vain += not _has_succeeded(job, row, out.part(range(row, row + 1)))


def _has_succeeded(job: Job, row: int, out: Outputs) -> bool:
    place = map(int, np.unravel_index(row, job.ensemble.shape))
    ensemble = job.ensemble.block([(k, k + 1) for k in place])
    ensemble = replace(ensemble, first_path=job.ensemble.path_of(row))
    for factor in FACTORS:
        source = Divided(job.source, factor, job.model.m, job.method.basis)
        finer = replace(job, ensemble=ensemble, grid=job.grid.refined(factor), source=source)
        backend_for(finer).run(out, 1, no_progress)
        out.steps_taken[:] = -(-out.steps_taken // factor)
        if out.status[0] != Status.FAILED:
            return True
    return False
