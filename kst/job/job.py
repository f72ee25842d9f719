"""One call of `solve`, checked and ready to run. It pickles, and so can travel to a worker."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from kst.equation.model import Model
from kst.job.ensemble import Ensemble
from kst.job.method import Method
from kst.job.outputs import Outputs
from kst.noise.brownian import BrownianPath
from kst.noise.grid import Grid
from kst.noise.projected import Projected
from kst.noise.source import Source
from kst.step.carry import Slot
from kst.step.events.division import Events
from kst.step.rules.observe import Observe
from kst.step.rules.rule import Rule
from kst.step.scheme import Scheme
from kst.step.transition import Transition


@dataclass(frozen=True)
class Job:
    model: Model  # the equation
    ensemble: Ensemble  # the paths
    grid: Grid  # the steps
    source: Source  # the noise
    method: Method  # the scheme and its integrals
    rules: tuple[Rule, ...]  # what follows the scheme in each step
    is_measured: bool = False  # whether its steps have been shown to meet a tolerance

    @cached_property
    def slots(self) -> list[Slot]:
        """Until "auto" has been resolved, those of a scheme are left out."""
        scheme = Scheme() if self.method.scheme_choice == "auto" else self.method.scheme
        return Transition(scheme, self.rules).slots(self.model.code)

    def empty_outputs(self) -> Outputs:
        return Outputs.empty(self.slots, len(self.ensemble), len(self.grid.times))

    @property
    def events(self) -> Events | None:
        return next((rule for rule in self.rules if isinstance(rule, Events)), None)

    @property
    def observed_slots(self) -> list[Slot]:
        """Of the functions that are only looked at, at the outputs."""
        return [rule.slot for rule in self.rules if isinstance(rule, Observe)]

    @property
    def given_path(self) -> BrownianPath | None:
        return self.source.path if isinstance(self.source, Projected) else None

    def with_grid(self, grid: Grid) -> Self:
        path = self.given_path
        source = Projected(path, grid, self.model.m, self.method.basis) if path else self.source
        return replace(self, grid=grid, source=source)

    def with_scheme(self, name: str) -> Self:
        return replace(self, method=self.method.with_scheme(name))
