"""Take a path that has strayed again, with shorter steps on the same Brownian path.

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
from kst.step.splitting import LAST_RESORTS
from kst.types import Flags, Integers

FACTORS = 8, 64


def retry_strays(job: Job, out: Outputs) -> None:
    for factor in FACTORS:
        strays = _has_strayed(job, out).reshape(-1, job.ensemble.shape[-1])
        for point in np.flatnonzero(strays.any(axis=1)).tolist():
            _retry(job, out, point, np.flatnonzero(strays[point]), factor)


def _has_strayed(job: Job, out: Outputs) -> Flags:
    """It has failed, or it lies far out after a step that its scheme did not trust."""
    found: Flags = out.status == Status.FAILED
    if job.usual_sizes and {"y", LAST_RESORTS.name} <= out.arrays.keys():
        rows = np.flatnonzero(out.arrays[LAST_RESORTS.name])
        found[rows] |= np.any(np.abs(out.y[rows]) > job.usual_sizes, axis=(1, 2))
    return found


def _retry(job: Job, out: Outputs, point: int, paths: Integers, factor: int) -> None:
    *sweep, each = job.ensemble.shape
    ensemble = job.ensemble.of_paths(paths)
    assert ensemble.numbers is not None
    numbers = ensemble.numbers.reshape(-1, len(paths))[point]
    place = np.unravel_index(point, sweep) if sweep else ()
    ensemble = ensemble.block([*((int(k), int(k) + 1) for k in place), (0, len(paths))])
    source = Divided(job.source, factor, job.model.m, job.method.basis)
    finer = replace(
        job,
        ensemble=replace(ensemble, numbers=numbers),
        grid=job.grid.refined(factor),
        source=source,
    )
    again = Outputs.empty(job.slots, len(paths), len(job.grid.times))
    backend_for(finer).run(again, 1, no_progress)
    rows = point * each + paths
    for name, values in again.arrays.items():
        out.arrays[name][rows] = values
    out.steps_taken[rows] = -(-again.steps_taken // factor)
