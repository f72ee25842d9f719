"""A test bench for `convergence` and `compare`: one equation, one Brownian path, its true end."""

import math
import time
from typing import NamedTuple, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from kst import defaults
from kst.backends.backend import Backend
from kst.backends.compiled.backend import CompiledBackend
from kst.equation.sde import SDE, declared
from kst.errors import positive_number, whole_number
from kst.integrals.cuts import UserCuts
from kst.job.ensemble import InitialState
from kst.job.job import Job
from kst.job.outputs import Outputs
from kst.noise.brownian import BrownianPath
from kst.noise.grid import Grid, checked_times
from kst.noise.streams import checked_seed
from kst.registry import GeneratorChoice, SchemeChoice
from kst.run.checks.long_steps import STABLE, step_is_too_long
from kst.run.checks.visited import typical_points
from kst.run.choice import choose
from kst.run.execute import checked_workers
from kst.run.prepare import prepare
from kst.types import Array, Reals, Seed, UserFunction

FEWEST_STEPS, MOST_STEPS = 16, 2**16
PATHS, PYTHON_PATHS = 160, 40  # for a compiled and an uncompiled method
Z_95 = 1.96
MARGIN = 3  # an error counts as measured if it is this many times the reference's own


class MethodOptions(TypedDict, total=False):
    """The arguments of `solve` that choose a method."""

    scheme: SchemeChoice
    integrals: GeneratorChoice
    q: UserCuts


class Error(NamedTuple):
    """A root-mean-square error, with its 95% interval."""

    value: float
    low: float
    high: float

    @classmethod
    def of(cls, squares: Reals) -> "Error":
        """The interval is symmetric in the logarithm, so that it stays positive."""
        mean, spread = squares.mean(), Z_95 * squares.std(ddof=1) / math.sqrt(len(squares))
        factor = np.exp(spread / mean / 2) if mean > 0 else 1.0
        return cls(*np.sqrt(mean) * np.array([1, 1 / factor, factor]))


class Bench:
    """`steps` are the numbers of equal steps to try, and `halvings` give them if `dt` does not."""

    def __init__(
        self,
        sde: SDE,
        y0: InitialState,
        times: ArrayLike,
        dt: ArrayLike | None,
        halvings: range,
        paths: int | None,
        seed: Seed,
        workers: int | None,
    ):
        self.sde, self.y0, self.span = sde, y0, checked_times(times)[[0, -1]]
        self.seed, self.workers = checked_seed(seed), checked_workers(workers)
        job = self.job(FEWEST_STEPS)
        if len(job.ensemble) > 1:
            raise ValueError("This takes one y0 and one value of each parameter, not a sweep.")
        self.model, self.params = job.model, job.ensemble.params
        usual = PYTHON_PATHS if self.model.obstacle else PATHS
        self.paths = whole_number("paths", usual if paths is None else paths, least=2)
        self.steps = self._given_steps(dt) if dt is not None else self._stable_steps(halvings)
        self.dt = np.ptp(self.span) / np.array(self.steps)

    def _given_steps(self, dt: ArrayLike) -> list[int]:
        steps = sorted({Grid(self.span, positive_number("dt", x)).steps for x in np.ravel(dt)})
        if not steps or math.lcm(*steps) > MOST_STEPS:
            raise ValueError(
                f"`dt` makes {steps} steps, which do not lie on one grid of up to {MOST_STEPS:,} "
                "cells. Give steps that halve one another."
            )
        return steps

    def _stable_steps(self, halvings: range) -> list[int]:
        steps = FEWEST_STEPS
        while steps << halvings[-1] < MOST_STEPS and self._is_unstable(steps // 2):
            steps *= 2
        return [int(steps * 2**k) for k in halvings]

    def _is_unstable(self, steps: int) -> bool:
        job = self.job(steps)
        with np.errstate(all="ignore"):
            return bool(step_is_too_long(job, typical_points(job, None), STABLE))

    def job(
        self,
        steps: int,
        paths: int | None = None,
        brownian: BrownianPath | None = None,
        **method: Unpack[MethodOptions],
    ) -> Job:
        grid, seed = Grid(self.span, np.ptp(self.span) / steps), None if brownian else self.seed
        return prepare(self.sde, self.y0, grid, paths=paths, seed=seed, brownian=brownian, **method)

    def run(self, backend: Backend) -> Outputs:
        out = backend.job.empty_outputs()
        backend.run(out, self.workers)
        return out

    def find_truth(self, exact: UserFunction | None) -> None:
        """Set `truth`, and `floor`: the error of the truth itself."""
        cells = math.lcm(*self.steps)
        if not exact:  # a reference of high order needs fewer steps
            edges = np.linspace(self.span[0], self.span[1], cells + 1)
            coarse = BrownianPath(edges, self.model.m, seed=0)
            order = choose(self.job(cells, brownian=coarse)).backend.job.method.scheme.order
            cells *= 8 if order > 2 else 16
        grid = np.linspace(self.span[0], self.span[1], cells + 1)
        self.brownian = BrownianPath(grid, self.model.m, paths=self.paths, seed=self.seed)
        if exact:
            self.truth, self.reference, self.floor = self._exact(exact), "the exact solution", 0.0
        else:
            finest = choose(self.job(cells, brownian=self.brownian)).backend
            scheme = finest.job.method.scheme_choice
            self.truth, q = self.run(finest).y[:, -1], dict(finest.expansions.used)
            self.reference = f"{scheme} with {cells} steps"
            # With a quarter of the steps, the error is at least twice as large.
            self.floor = Error.of(
                self.measure(cells // 4, scheme=scheme, q=q)[0]
            ).value / math.sqrt(3)
        if not np.isfinite([self.floor, *self.truth.flat]).all():
            raise ValueError(f"Some paths are not finite in {self.reference}. Pass smaller `dt`.")
        self.floor = max(self.floor, 1e-15 * math.sqrt(cells) * np.abs(self.truth).mean())

    def _exact(self, exact: UserFunction) -> Array:
        keywords = {
            name: self.params[name] for name in declared("exact", exact, self.params, False)
        }
        noise = SDE(lambda y, t: 0 * y, lambda y, t: 1 + 0 * y, noise="diagonal")
        job = prepare(
            noise,
            np.zeros(self.model.m),
            Grid(self.span),
            scheme=defaults.LOW_ORDER["ito"],
            brownian=self.brownian,
        )
        W = self.run(choose(job).backend).y[:, -1]
        W = W if self.model.mixing is None else W @ self.model.mixing.T
        truth = np.array([exact(self.span[1], each, **keywords) for each in W])
        if truth[0].size != self.model.n:
            raise ValueError(
                f"`exact(t, W)` must return shape ({self.model.n},); got {truth.shape[1:]}."
            )
        return truth.reshape(len(W), -1)

    def measure(
        self, steps: int, paths: int | None = None, **method: Unpack[MethodOptions]
    ) -> tuple[Reals, Backend]:
        """The squared error of each path at the end."""
        backend = choose(self.job(steps, brownian=self.brownian, paths=paths, **method)).backend
        end = self.run(backend).y[:, -1]
        with np.errstate(over="ignore"):
            return (np.abs(end - self.truth[: len(end)]) ** 2).sum(axis=1), backend

    def seconds(self, steps: int, **method: Unpack[MethodOptions]) -> float:
        """The time for one path among many, on one core, with its random numbers."""
        backend = choose(self.job(steps, paths=2, **method)).backend
        if isinstance(backend, CompiledBackend):
            paths = int(np.clip(2e7 / (backend.tuning.nanoseconds * steps), 32, 4096)) // 16 * 16
            backend = choose(self.job(steps, paths=paths, **method)).backend
        out, timings = backend.job.empty_outputs(), []
        for _ in range(3 if backend.name == "compiled" else 2):  # the first may compile
            start = time.perf_counter()
            backend.run(out, 1)
            timings.append(time.perf_counter() - start)
        return min(timings) / len(out.y)

    @property
    def attrs(self) -> dict[str, object]:
        return {
            "reference": self.reference,
            "reference_error": self.floor,
            "paths": self.paths,
            "seed": self.seed,
            "time": float(self.span[1]),
        }
