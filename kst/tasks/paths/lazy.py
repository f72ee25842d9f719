"""Run a backend block by block under Dask, when the result's values are asked for."""

import pickle
from collections.abc import Hashable, Mapping
from contextlib import suppress
from copy import copy, deepcopy
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from kst.errors import optional, whole_number
from kst.model.delays.history import OfTheTime
from kst.model.ensemble.random_start import RandomStart
from kst.runtime.backend import Backend
from kst.runtime.job import Job
from kst.runtime.outputs import bytes_for_one_path, shape_for_one_path
from kst.tasks.paths.eager import Arrays, eagerly
from kst.types import Chunks, ChunkSize

CHUNK_BYTES = 2**26  # with chunks="auto"
# What a lock, an open file, a pointer and their like raise. Such an object is then shared.
UNPICKLABLE = pickle.PicklingError, TypeError, ValueError, RuntimeError, AttributeError


def lazily(backend: Backend, chunks: Chunks, workers: int) -> Arrays:
    """The arrays of `eagerly`, as Dask arrays. One task computes a block of them all."""
    dask_array, job = optional("dask.array", "dask", "`chunks=`"), backend.job
    sizes = dask_array.core.normalize_chunks(_chunk_sizes(job, chunks), job.ensemble.shape)
    backend.rehearse()
    edges = [np.cumsum([0, *along]).tolist() for along in sizes]
    task = _Task(backend.on(_frozen(job)), edges, workers)
    single = tuple((1,) * len(along) for along in sizes)
    name, meta = f"solve-{job.fingerprint(sizes)}", np.empty((0,) * len(sizes), object)
    blocks = dask_array.map_blocks(task, chunks=single, meta=meta, name=name)
    arrays = {}
    for slot in (slot for slot in job.slots if slot.is_shown):
        shape = shape_for_one_path(slot, len(job.grid.times))
        arrays[slot.name] = blocks.map_blocks(
            _Pick(slot.name),
            name=f"{slot.name}-{name}",
            chunks=(*sizes, *((size,) for size in shape)),
            new_axis=list(range(len(sizes), len(sizes) + len(shape))) or None,
            meta=np.empty(
                (0,) * (len(sizes) + len(shape)), np.int64 if slot.is_count else slot.dtype
            ),
        )
    return arrays


def _frozen(job: Job) -> Job:
    """A job that later edits of the user's arrays and objects do not reach.

    The functions are copied as they would be for a worker: with their closures, and with their
    globals if they are from a script.
    """
    model, params = copy(job.model), dict(job.ensemble.params)
    history, drawn = copy(job.delay.history), copy(job.ensemble.random_start)
    for name in params:
        with suppress(*UNPICKLABLE):
            params[name] = deepcopy(params[name])
    holders: list[OfTheTime | RandomStart] = [
        x for x in (history, drawn) if isinstance(x, OfTheTime | RandomStart)
    ]
    with suppress(*UNPICKLABLE):
        dumps = optional("cloudpickle", "dask", "`chunks=`").dumps
        given = [x.call for x in model.functions.values()], [x.function for x in holders]
        calls, others = pickle.loads(dumps(given))
        model.functions = {x.role: replace(model.functions[x.role], call=x) for x in calls}
        for holder, function in zip(holders, others, strict=True):
            holder.function = function
    model.start = model.start._replace(params={**model.start.params, **params})
    ensemble = replace(job.ensemble, params=params, random_start=drawn)
    return replace(job, model=model, ensemble=ensemble, delay=replace(job.delay, history=history))


def _chunk_sizes(job: Job, chunks: Chunks) -> tuple[ChunkSize, ...]:
    dims, shape = job.ensemble.dims, job.ensemble.shape
    if isinstance(chunks, str) and chunks == "auto":
        room = CHUNK_BYTES // bytes_for_one_path(job.slots, len(job.grid.times))
        sizes = []
        for size in reversed(shape):
            sizes.append(int(np.clip(room, 1, size)))
            room //= size
        return tuple(reversed(sizes))
    given: Mapping[Hashable, object] = chunks if isinstance(chunks, Mapping) else {"path": chunks}
    if unknown := [dim for dim in given if dim not in dims]:
        raise ValueError(f"A run can be chunked along {list(dims)}, but not along {unknown[0]!r}.")
    return tuple(_checked_size(given.get(dim, -1)) for dim in dims)


def _checked_size(size: object) -> ChunkSize:
    if isinstance(size, tuple):
        return size
    return -1 if size == -1 else whole_number("A chunk", size, 1)


@dataclass
class _Task:
    """Computes one block. The traced numbers travel with it, so it ignores later changes."""

    backend: Backend
    edges: list[list[int]]
    workers: int

    def __call__(self, block_id: tuple[int, ...]) -> NDArray[np.object_]:
        bounds = [(edges[k], edges[k + 1]) for edges, k in zip(self.edges, block_id, strict=True)]
        box, kind = np.empty((1,) * len(bounds), object), type(self.backend)
        box.flat[0] = eagerly(kind(self.backend.job.block(bounds)), self.workers, False)
        return box


@dataclass
class _Pick:
    name: str

    def __call__(self, box: NDArray[np.object_]) -> NDArray[np.number]:
        return box.item()[self.name]
