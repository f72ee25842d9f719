"""A test bench for `convergence` and `compare`: one equation, one Brownian path, its true end."""

import math
import time
from typing import NamedTuple, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from kst import defaults, machine
from kst.api.arguments import job_of
from kst.choosing.checks.long_steps import STABLE, step_is_too_long
from kst.choosing.default import choose
from kst.choosing.points import start_point, typical_points
from kst.choosing.survey.rates import drift_rate
from kst.errors import positive_number, whole_number
from kst.integrals.cuts import UserCuts
from kst.model.correlation import as_matrix
from kst.model.ensemble.start import InitialState
from kst.model.sde import SDE, declared
from kst.noise.grid import Grid, checked_times
from kst.noise.streams import MAX_COUNT, checked_seed
from kst.registry import GeneratorChoice, SchemeChoice
from kst.runtime.compiled.backend import CompiledBackend
from kst.runtime.job import Job
from kst.runtime.method import Method
from kst.runtime.run import Run, run_to_the_end
from kst.tasks.paths.reference import References
from kst.tasks.paths.trial import Trial, pinned
from kst.types import Array, Reals, Seed, UserFunction

FEWEST_STEPS, MOST_STEPS, MOST_STEPS_WITH_OUTPUTS = 16, 2**16, 2**14
PATHS, PYTHON_PATHS = 160, 40  # for a compiled and an uncompiled method
TIMED_WORK = 1e8  # operations in one timed run of compiled code
COUPLED_CUT = 16  # up to which the area's tail gets all its modes
Z_95 = 1.96
MARGIN = 3  # an error counts as measured if it is this many times the reference's own


class MethodOptions(TypedDict, total=False):
    """The arguments of `solve` that choose a method."""

    scheme: SchemeChoice
    integrals: GeneratorChoice
    q: UserCuts


class RmsError(NamedTuple):
    """A root-mean-square error, with its 95% interval."""

    value: float
    low: float
    high: float

    @classmethod
    def of(cls, squares: Reals) -> "RmsError":
        """The interval is symmetric in the logarithm, so that it stays positive."""
        mean, spread = squares.mean(), Z_95 * squares.std(ddof=1) / math.sqrt(len(squares))
        factor = np.exp(spread / mean / 2) if mean > 0 else 1.0
        return cls(*np.sqrt(mean) * np.array([1, 1 / factor, factor]))


def _cells(grids: list[Grid]) -> float:
    """The steps of `_common`, which may be very many."""
    by_gap = zip(*(grid.counts[:-1].tolist() for grid in grids), strict=True)
    return sum(math.lcm(*counts) for counts in by_gap)


def _common(grids: list[Grid]) -> Grid:
    """The coarsest grid that holds them all."""
    counts = np.lcm.reduce([grid.counts[:-1] for grid in grids])
    return grids[0].refined(counts // grids[0].counts[:-1])


class Bench:
    """`grids` are the steps to try, and `halvings` give them if `dt` does not."""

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
        self.sde, self.y0, self.times = sde, y0, checked_times(times)
        self.span = float(np.ptp(self.times))
        self.seed, self.workers = checked_seed(seed), machine.threads(workers)
        job = self.job(Grid(self.times))
        if len(job.ensemble) > 1:
            raise ValueError("This takes one y0 and one value of each parameter, not a sweep.")
        self.model, self.ensemble = job.model, job.ensemble
        usual = PYTHON_PATHS if self.model.obstacle else PATHS
        self.paths = whole_number("paths", usual if paths is None else paths, least=2)
        self.grids = self._grids(dt, halvings)
        if len(self.times) > 2 and _cells(self.grids) > MOST_STEPS_WITH_OUTPUTS:
            self.times = self.times[[0, -1]]
            self.grids = self._grids(dt, halvings)
        if _cells(self.grids) > MOST_STEPS:
            raise ValueError(
                f"`dt` makes {[grid.steps for grid in self.grids]} steps, which do not lie on one "
                f"grid of up to {MOST_STEPS:,} cells. Give steps that halve one another."
            )
        self.steps = [grid.steps for grid in self.grids]
        self.dt = self.span / np.array(self.steps)

    def _grids(self, dt: ArrayLike | None, halvings: range) -> list[Grid]:
        if dt is None:
            return self._stable_grids(halvings)
        if not np.size(dt):
            raise ValueError("`dt` must hold at least one step.")
        grids = (Grid(self.times, positive_number("dt", x)) for x in np.ravel(dt))
        return sorted({grid.steps: grid for grid in grids}.values(), key=lambda grid: grid.steps)

    def _stable_grids(self, halvings: range) -> list[Grid]:
        steps = FEWEST_STEPS
        while steps << halvings[-1] < MOST_STEPS and self._is_unstable(steps // 2):
            steps *= 2
        coarsest = Grid(self.times, self.span / (steps * 2 ** halvings[0]))
        return [coarsest.refined(2 ** (k - halvings[0])) for k in halvings]

    def _is_unstable(self, steps: int) -> bool:
        job = self.job(Grid(self.times, self.span / steps))
        with np.errstate(all="ignore"):
            return bool(step_is_too_long(job, typical_points(job, None), STABLE))

    def job(self, grid: Grid, paths: int | None = None, **method: Unpack[MethodOptions]) -> Job:
        return job_of(self.sde, self.y0, grid, paths=paths, seed=self.seed, **method)

    def as_solve_would(self, grid: Grid, **method: Unpack[MethodOptions]) -> Method:
        return pinned(choose(self.job(grid, 2, **method)))

    def find_truth(self, exact: UserFunction | None) -> None:
        """Set `truth`, and `floor`: the error of the truth itself."""
        job, fine = self.job(self.grids[-1], self.paths), _common(self.grids)
        if exact:
            self._trial = Trial(job, fine, self.seed, COUPLED_CUT, workers=self.workers)
            self.truth, self.reference, self.floor = self._exact(exact), "the exact solution", 0.0
        else:
            with np.errstate(all="ignore"):
                rate = drift_rate(start_point(job), self.span / FEWEST_STEPS, 32 / self.span)
            coarser = fine.refined(2)
            references = References(job, rate, rate * self.span)
            references.add_high_orders()
            reference = references.of(coarser.steps)
            method, fine, finer = reference.method, reference.grid_for(coarser), reference.finer
            self._trial = Trial(job, fine, self.seed, COUPLED_CUT, workers=self.workers)
            self.truth, other = (self._trial.run(method, x, True).y for x in (fine, coarser))
            self.reference = f"{method.scheme_choice} with {fine.steps} steps"
            # The squared error grows at least in proportion to the step.
            self.floor = RmsError.of(self.squares(other)[:, -1]).value / math.sqrt(finer - 1)
        if not (math.isfinite(self.floor) and np.isfinite(self.truth).all()):
            raise ValueError(f"Some paths are not finite in {self.reference}. Pass smaller `dt`.")
        self.floor = max(
            self.floor, 1e-15 * math.sqrt(fine.steps) * np.abs(self.truth[:, -1]).mean()
        )

    def _exact(self, exact: UserFunction) -> Array:
        params, model = self.ensemble.params, self.model
        keywords = {name: params[name] for name in declared("exact", exact, params, False)}
        noise = SDE(lambda y, t: 0 * y, lambda y, t: 1, noise="diagonal")
        scheme, grid = defaults.LOW_ORDER["ito"], Grid(self.times)
        job = job_of(noise, np.zeros(model.m), grid, scheme=scheme, brownian=self._trial.path)
        out = run_to_the_end(job, self.workers)
        W = out.y if model.mixing is None else out.y @ as_matrix(model.mixing).T
        truth = np.array(
            [[exact(t, x, **keywords) for t, x in zip(self.times, path, strict=True)] for path in W]
        )
        if truth[0, 0].size != model.n:
            raise ValueError(
                f"`exact(t, W)` must return shape ({model.n},); got {truth.shape[2:]}."
            )
        return truth.reshape(*W.shape[:2], -1)

    def squares(self, y: Array) -> Reals:
        """The squared error of each path at each output time."""
        with np.errstate(over="ignore", invalid="ignore"):
            return (np.abs(y - self.truth[: len(y)]) ** 2).sum(axis=2)

    def measure(self, grid: Grid, method: Method, paths: int | None = None) -> Reals:
        return self.squares(self._trial.run(method, grid, paths=paths).y)

    def seconds(self, grid: Grid, **method: Unpack[MethodOptions]) -> float:
        """The time for one path among many, on one core, with its random numbers."""
        backend = choose(self.job(grid, paths=2, **method))
        if not backend.calls_functions:
            paths = int(np.clip(TIMED_WORK / (backend.step_cost * grid.steps), 32, 4096)) // 16 * 16
            backend = choose(self.job(grid, paths=paths, **method))
        if isinstance(backend, CompiledBackend):
            backend.schedule.kernel(backend.tuning(paths, MAX_COUNT, 1).variant)  # for a long run
        timings = []
        for _ in range(2 if backend.calls_functions else 3):  # the first may compile
            start = time.perf_counter()
            out = Run(backend).to_the_end()
            timings.append(time.perf_counter() - start)
        return min(timings) / len(out.y)

    @property
    def attrs(self) -> dict[str, object]:
        return {
            "reference": self.reference,
            "reference_error": self.floor,
            "paths": self.paths,
            "seed": self.seed,
            "time": float(self.times[-1]),
        }
