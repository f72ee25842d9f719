"""A problem with the means to solve it. It pickles, and so can travel to a worker."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from kst.engine.ir.graph import UnfitTrace, WrongTrace
from kst.engine.transform.smoothness import Flaw
from kst.model.problem import Problem
from kst.noise.brownian import BrownianPath
from kst.noise.grid import Grid
from kst.noise.projected import Projected
from kst.noise.source import Source
from kst.runtime.method import Method
from kst.runtime.past.timeline import Timeline
from kst.step.carry import Slot
from kst.step.events.event import BoundEvent
from kst.step.events.events import Events, events_among
from kst.step.rules.rule import Reading, Rule
from kst.step.scheme import Scheme
from kst.step.transition import Transition
from kst.types import Reals

T = TypeVar("T")


@dataclass(frozen=True)
class Job(Problem):
    source: Source  # the noise
    method: Method  # the scheme and its integrals
    rules: tuple[Rule, ...]  # what follows the scheme in each step
    backend: str  # as it was asked for
    scheme_reason: str = "asked for"
    is_measured: bool = False  # whether its steps have been shown to hold, in law or to a tolerance
    retries_strays: bool = False  # with shorter steps, since its pilot has met no failures
    usual_sizes: tuple[float, ...] = ()  # of the states, past which a path may have strayed

    @cached_property
    def timeline(self) -> Timeline | None:
        has_resets = bool(self.events and self.events.resets_the_state)
        size = self.model.code.state.size
        return Timeline(self.grid, self.delay, size, has_resets) if self.delay else None

    @property
    def echoes(self) -> Reals:
        """Of the jumps in the history, and of the resets on dates."""
        if not self.delay:
            return np.empty(0)
        return self.delay.echoes([t for t, _ in self.dated_resets])

    @property
    def dated_resets(self) -> list[tuple[float, str]]:
        """Each with its time, and the role of its function."""
        dated = zip(self.each_event, self.events.dates if self.events else (), strict=False)
        return [(t, event.then) for event, dates in dated if event.resets for t in dates]

    @cached_property
    def slots(self) -> list[Slot]:
        """Until "auto" has been resolved, those of a scheme are left out."""
        scheme = Scheme() if self.method.is_auto else self.method.scheme
        return Transition(scheme, self.rules).slots(self.model.code)

    @property
    def events(self) -> Events | None:
        return events_among(self.rules)

    @property
    def goes_by_jumps(self) -> bool:
        return bool(self.events and self.events.goes_by_jumps)

    @property
    def is_exact_at_any_step(self) -> bool:
        """Only events move the state, and nothing that a step reads changes with the time."""
        structure, between = self.model.structure, (Reading.BY_INTEGRAL, Reading.BY_HEIGHT)
        roles = [role for role, how in self.reads.items() if how in between]
        roles += self.model.functions.keys() & {"project"}
        return structure.is_still and not (self.delay or any(map(structure.reads_the_time, roles)))

    @property
    def each_event(self) -> tuple[BoundEvent, ...]:
        return self.events.events if self.events else ()

    @property
    def levels(self) -> list[str]:
        """The roles of the functions whose zeros fire an event."""
        extremes = {slot.name for slot in self.slots}
        heights = (role for role, how in self.reads.items() if how is Reading.BY_HEIGHT)
        return [role for role in heights if role not in extremes]

    @cached_property
    def reads(self) -> dict[str, Reading]:
        """How the step reads each function, by role."""
        own = dict.fromkeys(["drift", "diffusion"], Reading.BY_INTEGRAL)
        return own | {role: how for rule in self.rules for role, how in rule.reads.items()}

    def slots_read(self, how: Reading) -> list[Slot]:
        """Of the observed and running values."""
        return [slot for slot in self.slots if self.reads.get(slot.name) is how]

    @property
    def weak_order(self) -> float:
        """The most that the scheme keeps, beside the rules and a delay."""
        orders = [self.method.scheme.weak_order or 1.0, self.delay.weak_order]
        structure, rates = self.model.structure, self.events.at_rates if self.events else []
        has_noise = len(structure.noiseless) < self.model.n
        if has_noise and any(structure.reads_the_state(x.units.role) for x in rates):
            orders.append(1.0)  # The noise up to a firing is not drawn to suit the rate there.
        if "project" in self.model.functions and structure.flaws_of("project") - {Flaw.SINGULARITY}:
            orders.append(0.5)  # It may be a wall, whose touches within a step are missed.
        return min(*orders, *(rule.weak_order for rule in self.rules))

    @property
    def given_path(self) -> BrownianPath | None:
        return self.source.path if isinstance(self.source, Projected) else None

    @property
    def owns_its_steps(self) -> bool:
        """Whether they are kst's to choose."""
        return self.method.is_auto and not self.given_path

    def saving_the_usual(self) -> Self:
        """The states and not the noise, whatever was asked for."""
        return replace(self, rules=tuple(x for x in self.rules if not x.only_saves))

    def with_grid(self, grid: Grid) -> Self:
        path = self.given_path
        source = Projected(path, grid, self.model.m, self.method.basis) if path else self.source
        return replace(self, grid=grid, source=source)

    def with_scheme(self, name: str, reason: str = "") -> Self:
        return replace(self, method=self.method.with_scheme(name), scheme_reason=reason)

    def block(self, bounds: list[tuple[int, int]]) -> Self:
        """Some of its paths: between these bounds, along each dimension."""
        return replace(self, ensemble=self.ensemble.block(bounds))


def traced_if_fit(task: Callable[[Job], T], job: Job) -> T:
    """Do the task again without traces, if a run comes to where one does not hold.

    A trace that is wrong is an error, unless the user has asked for Python.
    """
    try:
        return task(job)
    except UnfitTrace as error:
        if isinstance(error, WrongTrace) and job.backend != "python":
            raise
        return task(job.untraced(error))
