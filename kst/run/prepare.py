"""Check the arguments of `solve`, trace the equation, and gather it all into a job."""

from kst import defaults, registry
from kst.equation.model import Model
from kst.equation.sde import SDE, with_params
from kst.errors import fold
from kst.integrals import cuts
from kst.job.ensemble import InitialState, gather
from kst.job.job import Job
from kst.job.method import Method
from kst.noise.brownian import BrownianPath
from kst.noise.grid import Grid
from kst.noise.projected import Projected
from kst.noise.source import Seeded, Source
from kst.registry import GeneratorChoice, SchemeChoice
from kst.step.rules import stop as stop_rule
from kst.step.rules.rule import Rule
from kst.step.rules.save_noise import SaveNoise
from kst.types import Parameters, Seed, UserFunction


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
) -> Job:
    if not isinstance(sde, SDE):
        raise TypeError(f"The first argument must be kst.SDE(drift, diffusion), not {sde!r}.")
    if brownian is not None and not isinstance(brownian, BrownianPath):
        raise TypeError("brownian must be a BrownianPath; see BrownianPath.from_increments.")
    if brownian is not None and seed is not None:
        raise ValueError("Give `seed` or `brownian`, not both: a BrownianPath has its own seed.")
    is_auto = isinstance(scheme, str) and fold(scheme) == "auto"
    generator = registry.checked(registry.GENERATORS, integrals)
    method = Method.without_scheme(generator, cuts.parse(q), cuts.resolution(grid.steps))
    if not is_auto:
        method = method.with_scheme(registry.checked(registry.SCHEMES, scheme))
    ensemble = gather(sde if params is None else with_params(sde, params), y0, paths, brownian)

    rules: list[Rule] = [SaveNoise()] if save_noise else []
    functions = {}
    if stop is not None:
        rules.append(stop_rule.Stop())
        functions[stop_rule.ROLE] = stop
    start = ensemble.start(grid.times)
    model = Model(sde, functions, start)
    for rule in rules:
        rule.check(model)

    source: Source
    if brownian:
        source = Projected(brownian, grid, model.m, method.basis)
    else:
        source = Seeded(seed, grid.times[0])
    return Job(model, ensemble, grid, source, method, tuple(rules))
