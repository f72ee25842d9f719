"""Everything that a run needs, checked and ready. It pickles, and so can travel to a worker."""

from dataclasses import dataclass

from kst.equation.model import Model
from kst.noise.grid import Grid
from kst.noise.sources import Source
from kst.run.ensemble import Ensemble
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
