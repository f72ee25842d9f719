"""The one way from the arguments of a call to its job."""

from collections.abc import Collection

from kst import defaults, registry
from kst.api.results.dataset import check_names
from kst.errors import fold, one_of
from kst.integrals import cuts
from kst.model.delays.history import UserHistory
from kst.model.ensemble.start import InitialState
from kst.model.problem import Problem
from kst.model.roles import Observed
from kst.model.sde import SDE, without_logs
from kst.noise.breaks import Breaks, UserBreaks
from kst.noise.brownian import BrownianPath
from kst.noise.grid import Grid
from kst.noise.projected import Projected
from kst.noise.source import Seeded
from kst.registry import GeneratorChoice, SchemeChoice
from kst.runtime.batched.promise import check_promise
from kst.runtime.job import Job
from kst.runtime.method import Method
from kst.runtime.rules import rules_of
from kst.types import Parameters, Seed, UserFunction


def job_of(
    sde: SDE,
    y0: InitialState,
    grid: Grid,
    *,
    paths: int | None = None,
    params: Parameters | None = None,
    stop: UserFunction | None = None,
    observe: Observed | None = None,
    history: UserHistory = None,
    breaks: UserBreaks = None,
    scheme: SchemeChoice = "auto",
    integrals: GeneratorChoice = defaults.GENERATOR,
    q: cuts.UserCuts = "auto",
    seed: Seed = None,
    brownian: BrownianPath | None = None,
    backend: str = "auto",
    save_noise: bool = False,
    save_state: bool = True,
    save_firings: bool = False,
    outside: UserFunction | None = None,
    varied: Collection[str] = (),
) -> Job:
    """The last two are as in `Problem.of`."""
    if not isinstance(sde, SDE):
        raise TypeError(f"The first argument must be kst.SDE(drift, diffusion), not {sde!r}.")
    if brownian is not None and not isinstance(brownian, BrownianPath):
        raise TypeError("brownian must be a BrownianPath; see BrownianPath.from_increments.")
    if brownian is not None and seed is not None:
        raise ValueError("Give `seed` or `brownian`, not both: a BrownianPath has its own seed.")
    backend = one_of("backend", backend, ["auto", "compiled", "python"])
    method = _method(scheme, integrals, q, grid)
    seeded = Seeded(brownian.seed if brownian else seed, grid.times[0])
    problem = Problem.of(
        sde if save_firings else without_logs(sde), y0, grid, paths=paths, key=seeded.key,
        breaks=Breaks.of(breaks, is_scheme_named=not method.is_auto), brownian=brownian,
        params=params, stop=stop, observe=observe, history=history, outside=outside, varied=varied,
    )  # fmt: skip
    if sde.vectorized:
        check_promise(problem)
    # The steps need not fit a given path before they have their breaks, in `Job.with_grid`.
    given = brownian and Projected(brownian, Grid(grid.times), problem.model.m, method.basis)
    rules = rules_of(problem, save_noise, save_state)
    job = Job(**vars(problem), source=given or seeded, method=method, rules=rules, backend=backend)
    _ = job.timeline  # which refuses a lag that is too long
    if observe or sde.events or save_noise:
        check_names(job)
    return job


def _method(
    scheme: SchemeChoice, integrals: GeneratorChoice, q: cuts.UserCuts, grid: Grid
) -> Method:
    generator = registry.checked(registry.GENERATORS, integrals)
    method = Method.without_scheme(generator, cuts.parse(q), cuts.resolution(grid.steps))
    is_auto = isinstance(scheme, str) and fold(scheme) == "auto"
    return method if is_auto else method.with_scheme(registry.checked(registry.SCHEMES, scheme))
