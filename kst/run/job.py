"""Everything that a run needs, checked and ready. It pickles, and so can travel to a worker."""

from dataclasses import dataclass
from typing import Any

from kst import registry
from kst.equation.model import Model
from kst.equation.sde import SDE
from kst.errors import fold
from kst.integrals import cuts
from kst.noise.brownian import BrownianPath
from kst.noise.grid import Grid
from kst.noise.sources import Projected, Seeded, Source
from kst.run.ensemble import Ensemble, gather
from kst.run.method import Method
from kst.run.outcome import Arrays


@dataclass(frozen=True)
class Job:
    model: Model
    ensemble: Ensemble
    grid: Grid
    source: Source
    method: Method
    saves_noise: bool

    def empty_arrays(self) -> Arrays:
        model, times = self.model, len(self.grid.times)
        noises, dtype = model.m * self.saves_noise, model.start.y.dtype
        return Arrays.empty(len(self.ensemble), times, model.n, noises, dtype)


def prepare(
    sde: SDE,
    y0: Any,
    grid: Grid,
    *,
    scheme: Any = "auto",
    integrals: Any = "legendre",
    q: Any = "auto",
    paths: Any = None,
    seed: Any = None,
    brownian: BrownianPath | None = None,
    save_noise: bool = False,
    stop: Any = None,
) -> Job:
    """Check the arguments of `solve`, and trace the equation."""
    if not isinstance(sde, SDE):
        raise TypeError(f"The first argument must be kst.SDE(drift, diffusion), not {sde!r}.")
    if brownian is not None and not isinstance(brownian, BrownianPath):
        raise TypeError("brownian must be a BrownianPath; see BrownianPath.from_increments.")
    if brownian is not None and seed is not None:
        raise ValueError("Give `seed` or `brownian`, not both: a BrownianPath has its own seed.")
    is_auto = isinstance(scheme, str) and fold(scheme) == "auto"
    method = Method(
        "auto" if is_auto else registry.checked(registry.SCHEMES, scheme),
        registry.checked(registry.GENERATORS, integrals),
        cuts.parse(q),
        cuts.resolution(grid.steps),
        is_seeded=brownian is None,
    )
    ensemble = gather(sde, y0, paths, brownian)
    model = Model(sde, stop, ensemble.start(grid.times))
    source = Projected(brownian, grid, model.m) if brownian else Seeded(seed, grid, model.m)
    return Job(model, ensemble, grid, source, method, bool(save_noise))
