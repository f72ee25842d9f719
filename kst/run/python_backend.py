"""Run a scheme uncompiled, one path at a time. It takes any function."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from kst.equation.fields import Fields
from kst.run.fused import MAX_NODES
from kst.run.job import Job
from kst.run.outcome import Arrays, Status
from kst.step.plain import Batch, PlainEquation, PlainNoise
from kst.step.scheme import runs_whole_paths
from kst.step.stopping import stop_within

MAX_BATCH = 512
MAX_EVALUATED = 2_000  # operations, past which differences are far quicker than exact derivatives


class PythonBackend:
    name = "python"

    def __init__(self, job: Job):
        self.job, self.scheme, model = job, job.method.scheme, job.model
        self.expansions = job.method.expansions(model.m, model.structure)
        self.fields = None
        if model.form.drift and model.form.diffusion:
            is_small = len(model.form.diffusion.form.program.steps) <= MAX_EVALUATED
            if is_small or self.scheme.needs_derivatives:
                self.fields = Fields.anywhere(model.form, MAX_NODES)

    def run(self, out: Arrays, workers: int, advance: Callable[[int], None]) -> None:
        """Threads would not help, and would change the order of calls to the user's functions."""
        for row in range(len(out.y)):
            self.run_path(row, out.part(slice(row, row + 1)), advance)

    def run_path(self, row: int, out: Arrays, advance: Callable[[int], None]) -> None:
        job, grid = self.job, self.job.grid
        sde, y, noises = self._path(row)
        W, has_stop = np.zeros(out.W.shape[2]), "stop" in job.model.functions
        out.y[0, 0], out.W[0, 0], out.status[0], out.end_time[0] = y, W, Status.FINISHED, np.nan
        quiet: Any = {kind: "ignore" for kind, mode in np.geterr().items() if mode == "warn"}
        with np.errstate(**quiet):  # failed paths get one warning, at the end
            step, k = self._stepper(sde, y, noises), 0
            for gap, (start, dt) in enumerate(zip(grid.times[:-1], grid.lengths, strict=False)):
                for place in range(grid.counts[gap]):
                    t, noise = start + place * dt, noises[k]
                    moved, dW, end = step(y, t, dt, noise), noise.dW if len(W) else W, t + dt
                    if has_stop:
                        stop = stop_within(sde, y, moved, t, dt, noise.dW, noise.bridge)
                        moved, dW, end = stop.y, stop.dW[: len(W)], t + stop.fraction * dt
                    y, W, k = moved, W + dW, k + 1
                    advance(1)
                    if not (is_finite := np.isfinite(y).all()) or (has_stop and stop.happens):
                        out.status[0] = Status.STOPPED if is_finite else Status.FAILED
                        out.end_time[0] = end if is_finite else t + dt
                        out.hold([0], gap + 1, y, W)
                        advance(grid.steps - k)
                        return
                out.y[0, gap + 1], out.W[0, gap + 1] = y, W

    def rehearse(self) -> None:
        """Take one step, to learn which integrals the scheme uses."""
        (sde, y, noises), grid = self._path(0), self.job.grid
        with np.errstate(all="ignore"):
            self.scheme.integrate(sde, y, grid.start_of(np.arange(2)), noises[:1])

    def _path(self, row: int) -> tuple[PlainEquation, Any, "_Noises"]:
        job = self.job
        start, params, path = job.ensemble.row(row)
        sde = PlainEquation(
            job.model, self.fields, self.scheme.calculus, params, job.grid.lengths[0]
        )
        return sde, start.astype(job.model.start.y.dtype), _Noises(self, path)

    def _stepper(self, sde: PlainEquation, y0: Any, noises: "_Noises") -> Callable[..., Any]:
        if runs_whole_paths(self.scheme):
            times = self.job.grid.start_of(np.arange(len(noises) + 1))
            path = self._checked(
                self.scheme.integrate(sde, y0.copy(), times, noises), (len(times), sde.n)
            )
            states: Iterator[Any] = iter(path[1:])
            return lambda *_: next(states)
        return lambda *args: self._checked(self.scheme.step(sde, *args), y0.shape)

    def _checked(self, result: Any, shape: tuple[int, ...]) -> Any:
        if np.shape(result) != shape:
            raise ValueError(f"{self.scheme!r} must return shape {shape}; got {np.shape(result)}.")
        return np.asarray(result)


class _Noises(Sequence[PlainNoise]):
    """The noise of each step of one path, made in batches on demand."""

    def __init__(self, backend: PythonBackend, path: int):
        self.grid, source, expansions = backend.job.grid, backend.job.source, backend.expansions
        self.size = size = int(np.clip(2**16 // expansions.m**2, 8, MAX_BATCH))
        total, grid = self.grid.steps, self.grid

        @lru_cache(2)
        def batch(number: int) -> tuple[Batch, list[float]]:
            steps = range(number * size, min((number + 1) * size, total))
            lengths = grid.lengths[grid.locate(np.array(steps))[0]]
            return Batch(expansions, source, path, steps), lengths.tolist()

        self.batch = batch

    def __len__(self) -> int:
        return self.grid.steps

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        number, place = divmod(range(len(self))[index], self.size)
        batch, lengths = self.batch(number)
        return PlainNoise(batch, place, lengths[place])
