"""One call of `solve`, checked and ready to run. It pickles, and so can travel to a worker."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from kst.model.delays.delay import Delay
from kst.model.ensemble.ensemble import Ensemble
from kst.model.model import Model
from kst.noise.brownian import BrownianPath
from kst.noise.grid import Grid
from kst.noise.projected import Projected
from kst.noise.source import Source
from kst.runtime.method import Method
from kst.runtime.outputs import Outputs
from kst.runtime.past.timeline import Timeline
from kst.step.carry import Slot
from kst.step.events.division import Events
from kst.step.events.event import STOP
from kst.step.rules.observe import Observe
from kst.step.rules.rule import Rule
from kst.step.scheme import Scheme
from kst.step.transition import Transition
from kst.types import Reals


@dataclass(frozen=True)
class Job:
    model: Model  # the equation
    ensemble: Ensemble  # the paths
    grid: Grid  # the steps
    source: Source  # the noise
    method: Method  # the scheme and its integrals
    rules: tuple[Rule, ...]  # what follows the scheme in each step
    is_measured: bool = False  # whether its steps have been shown to meet a tolerance
    delay: Delay | None = None  # if its functions look back

    @cached_property
    def timeline(self) -> Timeline | None:
        has_resets = bool(self.events and self.events.moves_the_state)
        size = self.model.code.state.size
        return Timeline(self.grid, self.delay, size, has_resets) if self.delay else None

    @property
    def echoes(self) -> Reals:
        """Of the jumps in the history, and of the resets on dates."""
        events = zip(self.events.events, self.events.dates, strict=False) if self.events else []
        resets = [t for event, dates in events if event.then not in ("", STOP) for t in dates]
        return self.delay.echoes(resets) if self.delay else np.empty(0)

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
