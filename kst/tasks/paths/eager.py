"""Take a backend's run to its end at once, on this machine's cores."""

import numpy as np
from numpy.typing import NDArray

from kst.choosing.checks.review import review
from kst.progress import progress_bar
from kst.runtime.backend import Backend
from kst.runtime.run import Run

Arrays = dict[str, NDArray[np.number]]  # by slot, with the ensemble's shape on their first axes


def eagerly(backend: Backend, workers: int, progress: bool | str) -> Arrays:
    job = backend.job
    with progress_bar(len(job.ensemble) * job.grid.steps, progress, " steps") as advance:
        out = Run(backend, workers).to_the_end(advance)
    review(job, out)
    return {name: x.reshape(job.ensemble.shape + x.shape[1:]) for name, x in out.shown().items()}
