"""Run a backend to its end: at once, or block by block under Dask."""

import os
import uuid
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kst.errors import optional, whole_number
from kst.run import advice
from kst.run.choice import Backend
from kst.run.job import Job
from kst.run.outcome import Arrays, Status
from kst.run.progress import progress_bar
from kst.run.python_backend import PythonBackend

CHUNK_BYTES = 2**26  # with chunks="auto"


def checked_workers(workers: Any, chunks: Any = None) -> int:
    """Dask runs a task on each core already, so a lazy run takes one thread for each."""
    if workers is not None or chunks is not None:
        return whole_number("workers", 1 if workers is None else workers, least=1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def eagerly(backend: Backend, out: Arrays, workers: int, progress: bool | str) -> list[Any]:
    """Fill `out`, and return y, W, status and stop_time in the ensemble's shape."""
    job = backend.job
    with progress_bar(len(job.ensemble) * job.grid.steps, progress, " steps") as advance:
        backend.run(out, workers, advance)
    advice.about_failures(job, out)
    stop_time = np.where(out.status == Status.STOPPED, out.end_time, np.nan)
    arrays = out.y, out.W, out.status, stop_time
    return [array.reshape(job.ensemble.shape + array.shape[1:]) for array in arrays]


def lazily(backend: Backend, chunks: Any, workers: int) -> list[Any]:
    """The arrays of `eagerly`, as Dask arrays. One task computes a block of them all."""
    dask_array = optional("dask.array", "dask", "`chunks=`")
    job, model, times = backend.job, backend.job.model, len(backend.job.grid.times)
    sizes = dask_array.core.normalize_chunks(_chunk_sizes(job, chunks), job.ensemble.shape)
    if isinstance(backend, PythonBackend):
        backend.rehearse()
    task = _Task(job, type(backend), [np.cumsum([0, *along]).tolist() for along in sizes], workers)
    single = tuple((1,) * len(along) for along in sizes)
    name, meta = f"solve-{uuid.uuid4().hex}", np.empty((0,) * len(sizes), object)
    blocks = dask_array.map_blocks(task, chunks=single, meta=meta, name=name)
    trailing = [(times, model.n), (times, model.m * job.saves_noise), (), ()]
    dtypes = [model.start.y.dtype, float, np.int8, float]
    return [
        blocks.map_blocks(
            _pick, k,
            chunks=(*sizes, *((size,) for size in shape)),
            new_axis=list(range(len(sizes), len(sizes) + len(shape))) or None,
            meta=np.empty((0,) * (len(sizes) + len(shape)), dtype),
        )
        for k, (shape, dtype) in enumerate(zip(trailing, dtypes, strict=True))
    ]  # fmt: skip


def _chunk_sizes(job: Job, chunks: Any) -> tuple[Any, ...]:
    dims, shape = job.ensemble.dims, job.ensemble.shape
    if isinstance(chunks, str) and chunks == "auto":
        room = CHUNK_BYTES // (len(job.grid.times) * 8 * (job.model.form.state.size + job.model.m))
        sizes = []
        for size in reversed(shape):
            sizes.append(int(np.clip(room, 1, size)))
            room //= size
        return tuple(reversed(sizes))
    given = chunks if isinstance(chunks, Mapping) else {"path": chunks}
    if unknown := [dim for dim in given if dim not in dims]:
        raise ValueError(f"A run can be chunked along {list(dims)}, but not along {unknown[0]!r}.")
    asked = (given.get(dim, -1) for dim in dims)
    return tuple(
        x if x == -1 or isinstance(x, tuple) else whole_number("A chunk", x, 1) for x in asked
    )


class _Task:
    """Computes one block. The traced numbers travel with it, so it ignores later changes."""

    def __init__(self, job: Job, backend: type[Backend], edges: list[list[int]], workers: int):
        self.job, self.backend, self.edges, self.workers = job, backend, edges, workers

    def __call__(self, block_id: tuple[int, ...]) -> Any:
        bounds = [(edges[k], edges[k + 1]) for edges, k in zip(self.edges, block_id, strict=True)]
        job = replace(self.job, ensemble=self.job.ensemble.block(bounds))
        box = np.empty((1,) * len(bounds), object)
        box[(0,) * len(bounds)] = eagerly(
            self.backend(job), job.empty_arrays(), self.workers, False
        )
        return box


def _pick(box: Any, which: int) -> Any:
    return box.item()[which]
