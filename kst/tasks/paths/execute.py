"""Run a backend to its end at once, on this machine's cores."""

import numpy as np
from numpy.typing import NDArray

from kst import machine
from kst.choosing.checks.review import review
from kst.errors import whole_number
from kst.progress import progress_bar
from kst.runtime.backend import Backend
from kst.runtime.outputs import Outputs


def checked_workers(workers: int | None, is_lazy: bool = False) -> int:
    """Dask runs a task on each core already, so a lazy run takes one thread for each."""
    if workers is not None or is_lazy:
        return whole_number("workers", 1 if workers is None else workers, least=1)
    return machine.cores()


def eagerly(
    backend: Backend, out: Outputs, workers: int, progress: bool | str
) -> dict[str, NDArray[np.number]]:
    """Fill `out`, and return its arrays with the ensemble's shape on their first axes."""
    job = backend.job
    with progress_bar(len(job.ensemble) * job.grid.steps, progress, " steps") as advance:
        backend.run(out, workers, advance)
    review(job, out)
    return {name: x.reshape(job.ensemble.shape + x.shape[1:]) for name, x in out.shown().items()}
