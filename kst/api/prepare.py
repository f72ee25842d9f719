"""Check the arguments of `solve`, trace the equation, and gather it all into a job."""

from collections.abc import Iterable
from dataclasses import replace

from kst import defaults, registry
from kst.api.results.dataset import check_names
from kst.engine.ir.graph import UnfitTrace
from kst.errors import fold
from kst.integrals import cuts
from kst.model.code import HISTORY
from kst.model.delays.delay import Delay
from kst.model.delays.history import Earlier, UserHistory, history_of
from kst.model.ensemble.gather import gather
from kst.model.ensemble.start import InitialState
from kst.model.model import UNROLLED, Model
from kst.model.sde import SDE, mentioned, with_params
from kst.noise.breaks import q_without_breaks
from kst.noise.brownian import BrownianPath
from kst.noise.grid import Grid
from kst.noise.projected import Projected
from kst.noise.source import Seeded
from kst.registry import GeneratorChoice, SchemeChoice
from kst.runtime.job import Job
from kst.runtime.method import Method
from kst.runtime.rules import Observed, Wishes
from kst.types import Parameters, Seed, UserFunction


def check_is_equation(sde: object) -> None:
    if not isinstance(sde, SDE):
        raise TypeError(f"The first argument must be kst.SDE(drift, diffusion), not {sde!r}.")


def prepare(
    sde: SDE,
    y0: InitialState,
    grid: Grid,
    *,
    scheme: SchemeChoice = "auto",
    integrals: GeneratorChoice = defaults.GENERATOR,
    q: cuts.UserCuts = "auto",
    paths: int | None = None,
    seed: Seed = None,
    brownian: BrownianPath | None = None,
    save_noise: bool = False,
    stop: UserFunction | None = None,
    params: Parameters | None = None,
    observe: Observed | None = None,
    save_state: bool = True,
    used_elsewhere: Iterable[str] = (),
    awaits_breaks: bool = False,
    history: UserHistory = None,
    keeps_past: bool = False,
) -> Job:
    """If it `awaits_breaks`, its steps need not fit a given path before `Job.with_grid`.

    It `keeps_past` for a function that it does not hold.
    """
    check_is_equation(sde)
    if brownian is not None and not isinstance(brownian, BrownianPath):
        raise TypeError("brownian must be a BrownianPath; see BrownianPath.from_increments.")
    if brownian is not None and seed is not None:
        raise ValueError("Give `seed` or `brownian`, not both: a BrownianPath has its own seed.")
    is_auto = isinstance(scheme, str) and fold(scheme) == "auto"
    generator = registry.checked(registry.GENERATORS, integrals)
    request = cuts.parse(q_without_breaks(q))
    method = Method.without_scheme(generator, request, cuts.resolution(grid.steps))
    if not is_auto:
        method = method.with_scheme(registry.checked(registry.SCHEMES, scheme))
    wishes = Wishes(sde, stop, observe, save_noise, save_state)
    seeded = Seeded(brownian.seed if brownian else seed, grid.times[0])
    equation = sde if params is None else with_params(sde, params)
    before = history_of(history, equation)
    if isinstance(before, Earlier):
        equation = with_params(equation, {})
        equation.params[HISTORY] = before.states
    ensemble = gather(equation, y0, paths, brownian, seeded.key)
    start = ensemble.start(grid.times)
    used = {*used_elsewhere, *(ensemble.random_start.names if ensemble.random_start else ())}
    if callable(sde.correlation):
        used.update(mentioned(sde.correlation, equation.params, after=0))
    used.update(before.names if before else ())
    start = start._replace(used_elsewhere=frozenset(used), keeps_past=keeps_past)
    model = Model(sde, wishes.roles(), start)
    on_the_path = Grid(grid.times) if awaits_breaks else grid
    source = Projected(brownian, on_the_path, model.m, method.basis) if brownian else seeded
    job = Job(model, ensemble, grid, source, method, wishes.rules(model, grid))
    if model.code.keeps_past:
        job = replace(job, delay=Delay.of(model, ensemble, before, sde.max_lag, grid.is_endless))
        _ = job.timeline  # which refuses a lag that is too long
    elif before:
        raise ValueError("`history` is given, but no function declares `past`. Leave it out.")
    if observe or sde.events or save_noise:
        check_names(job)
    return job


def untraced(job: Job, cause: UnfitTrace) -> Job:
    """The same job in plain Python, since a trace has proved unfit."""
    return replace(job, model=job.model.traced_otherwise(UNROLLED._replace(refusal=cause.reason)))
