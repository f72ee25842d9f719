"""Run several methods on the same paths, beside a much finer reference."""

from dataclasses import replace

import numpy as np

from kst.choosing.default import choose
from kst.integrals.cuts import Request
from kst.noise.brownian import BrownianPath
from kst.noise.coupled import MOST_NOISES, Coupled, TruePaths
from kst.noise.grid import Grid
from kst.runtime.backend import Backend
from kst.runtime.job import Job
from kst.runtime.method import Method
from kst.runtime.outputs import Outputs
from kst.runtime.run import Run


def pinned(backend: Backend) -> Method:
    """The method as the attrs of its result would give it, with every cut named."""
    method = backend.job.method
    backend.rehearse()
    cuts: Request = tuple(sorted({(0,): 0, **backend.expansions.used}.items()))
    return method._replace(q=method.q if isinstance(method.q, int) else cuts, resolution=1.0)


def area_cut(method: Method) -> int | None:
    return method.q if isinstance(method.q, int) else dict(method.q).get((0, 0))


def can_couple_tails(job: Job) -> bool:
    """If not, a run is measured without its tail, and that error is a bound."""
    has_tails = job.source.has_area_tail and 1 < job.model.m <= MOST_NOISES
    return has_tails and job.method.basis.is_legendre and not job.model.structure.noises_commute


def modes_for(q: int) -> int:
    """That the paths need, for the tail of a cut at q."""
    return min(2 * q + 6, q + 32)


class Trial:
    """The paths of a job, on the cells of a fine grid, to which all other grids must be coarser.

    With a `ruler`, the noise measures time in the steps of that grid. That changes no step's noise,
    and keeps the cells apart even where breaks are only a few roundings from one another.
    """

    def __init__(
        self,
        job: Job,
        fine: Grid,
        seed: int,
        most_cut: int,
        ruler: Grid | None = None,
        workers: int = 1,
    ):
        self.job, self.ruler, self.workers = job, ruler, workers
        edges = self._measured(fine).start_of(np.arange(fine.steps + 1))
        self.path = BrownianPath(edges, job.model.m, paths=job.ensemble.shape[-1], seed=seed)
        self._truth = TruePaths(self.path, modes_for(most_cut))
        self._couples = can_couple_tails(job)
        self._sources: dict[object, Coupled] = {}

    def _measured(self, grid: Grid) -> Grid:
        if not self.ruler:
            return grid
        edges = np.interp(grid.edges, self.ruler.edges, self.ruler.firsts)
        return grid.moved_to(edges)

    def run(
        self, method: Method, grid: Grid, is_reference: bool = False, paths: int | None = None
    ) -> Outputs:
        """A reference gets the exact areas."""
        key = grid.counts.tobytes(), method.generator_choice
        if key not in self._sources:
            self._sources[key] = Coupled(self._truth, self._measured(grid), method.basis)
        source, q = self._sources[key], area_cut(method)
        if self._couples and q is not None and method.basis.is_legendre:
            source = source.with_tail(q, is_reference)
        backend = choose(replace(self.job, grid=grid, source=source, method=method))
        some = backend.on(backend.job.with_paths(paths)) if paths else backend
        return Run(some, self.workers).to_the_end()
