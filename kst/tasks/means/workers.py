"""Share a sample's blocks out among threads or Dask's workers. That never changes a bit."""

import itertools
import threading
from collections import deque
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing
from typing import NamedTuple, Self

from kst import machine
from kst.errors import optional, whole_number
from kst.progress import checked as checked_progress
from kst.progress import progress_bar
from kst.runtime.backend import Progress
from kst.tasks.means.blocks import Blocks, power_of_two
from kst.tasks.means.tally import S, Tally, pairwise
from kst.types import Chunks

THREAD_WORK, DASK_WORK = 3e7, 5e9  # operations in a task
TASKS_AT_ONCE = 256  # under Dask, so that its graph does not grow with the paths
PATHS_AFTER_A_FAILURE = 2**17  # so many are still run, to count the others

Tallies = Generator[S, None, None]


class Workers(NamedTuple):
    threads: int
    progress: bool | str
    uses_dask: bool = False
    chunk: int | None = None  # paths in one of its tasks, if the user has said

    @classmethod
    def of(cls, workers: int | None, chunks: Chunks | None, progress: bool | str) -> Self:
        found = cls(machine.threads(workers), checked_progress(progress), chunks is not None)
        if chunks is None:
            return found
        optional("dask", "dask", "`chunks=`")
        size = chunks.get("path", "auto") if isinstance(chunks, Mapping) else chunks
        return (
            found
            if size in ("auto", -1)
            else found._replace(chunk=whole_number("A chunk", size, 1))
        )

    def tally(self, sample: Blocks[S], paths: range) -> S:
        """It ends early if paths fail."""
        work = DASK_WORK if self.uses_dask else THREAD_WORK
        size = power_of_two(self.chunk or work / sample.cost, sample.block)
        tasks = (paths[first : first + size] for first in range(0, len(paths), size))
        with progress_bar(len(paths) * sample.steps, self.progress, " steps") as advance:
            if self.uses_dask and len(paths) > size:
                tallies = _with_dask(sample, tasks, advance)
            elif self.threads > 1 and len(paths) > size and sample.is_compiled:
                tallies = _with_threads(sample, tasks, advance, self.threads)
            else:
                tallies = (sample.tally(task, advance) for task in tasks)
            with closing(tallies):
                return pairwise(_until_failures(tallies))


def _until_failures(tallies: Tallies[S]) -> Iterator[S]:
    paths_since = 0
    for tally in tallies:
        yield tally
        has_failures = isinstance(tally, Tally) and tally.failed
        paths_since += tally.paths if has_failures or paths_since else 0
        if paths_since >= PATHS_AFTER_A_FAILURE:
            return


def _with_threads(
    sample: Blocks[S], tasks: Iterator[range], advance: Progress, threads: int
) -> Tallies[S]:
    is_cancelled = threading.Event()

    def advance_or_stop(steps: int) -> None:
        if is_cancelled.is_set():
            raise CancelledError
        advance(steps)

    pending: deque[Future[S]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        try:
            for task in tasks:
                pending.append(pool.submit(sample.tally, task, advance_or_stop))
                if len(pending) > 2 * threads:
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)
        finally:
            is_cancelled.set()


def _with_dask(sample: Blocks[S], tasks: Iterator[range], advance: Progress) -> Tallies[S]:
    dask = optional("dask", "dask", "`chunks=`")
    shared = dask.delayed(sample, traverse=False)
    while wave := list(itertools.islice(tasks, TASKS_AT_ONCE)):
        yield from dask.compute(*(dask.delayed(Blocks.tally)(shared, task) for task in wave))
        advance(sum(map(len, wave)) * sample.steps)
