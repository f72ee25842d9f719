"""From what the user asks for to the rules of a step, with the checks that need the functions."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from kst.engine.tracing.trace import nearby
from kst.errors import warn
from kst.model.draws import some_normals
from kst.model.events import Event, Running, checked_name
from kst.model.function import Function, Role
from kst.model.model import Model
from kst.model.sde import SDE
from kst.noise.grid import Grid
from kst.noise.streams import Stream
from kst.runtime.dates import advise_on_first_dates, dates_in_run, dates_of, has_the_start
from kst.step.events.division import Events
from kst.step.events.event import STOP, BoundEvent
from kst.step.events.triggers import AtRate, OnLevel, OnLevelTogether, Trigger
from kst.step.rules import project
from kst.step.rules.extremes import Extreme
from kst.step.rules.observe import HideState, Observe, observed_slot
from kst.step.rules.rule import Rule
from kst.step.rules.running import Continuous, OnDates, Summary
from kst.step.rules.save_noise import SaveNoise
from kst.step.rules.units import FEW, Units
from kst.step.rules.walls import Walls
from kst.types import Array, Parameters, UserFunction

Observed = Mapping[str, UserFunction | Running]
MOST_OWNERS = 500  # of streams of random numbers


@dataclass
class Wishes:
    """All that follows the scheme in a step, as the user stated it."""

    sde: SDE
    stop: UserFunction | None = None
    observe: Observed | None = None
    save_noise: bool = False
    save_state: bool = True

    def __post_init__(self) -> None:
        if self.observe is not None and not isinstance(self.observe, Mapping):
            raise TypeError("observe must map names to functions, like {'energy': f}.")
        self._observed = {
            checked_name("A name in `observe`", k): v for k, v in (self.observe or {}).items()
        }
        if len(self._observed) + len(self.sde.events) > MOST_OWNERS:
            raise ValueError(
                f"A run takes up to {MOST_OWNERS} events and observed values. Use units."
            )
        names = Counter(event.name for event in self.sde.events)
        if twice := [name for name in names if names[name] > 1]:
            raise ValueError(f"Two events have the name {twice[0]!r}. Rename one.")

    def roles(self) -> dict[str, Role]:
        roles = {} if self.sde.project is None else {project.ROLE: Role(self.sde.project, True)}
        for event in self.sde.events:
            if trigger := _trigger_role(event):
                roles[trigger] = Role(event.when or _as_function(event.rate))
            if callable(event.then):
                roles[f"{event.name}.then"] = Role(
                    event.then, True, partial(_offers_to_then, trigger)
                )
        if self.stop is not None:
            roles[STOP] = Role(self.stop)
        for name, what in self._observed.items():
            roles[_observed_role(name)] = Role(what.f if isinstance(what, Running) else what)
        return roles

    def rules(self, model: Model, grid: Grid) -> tuple[Rule, ...]:
        events, given = self._events(model)
        levels = tuple(x.trigger for x in events if isinstance(x.trigger, OnLevel))
        walls = self._walls(model, levels)
        observers = [
            _observer(model, grid, owner, name, what, walls, levels)
            for owner, (name, what) in enumerate(self._observed.items())
        ]
        dates = [dates_in_run(event.at, grid) for event in given]
        samplers = []
        for rule, what in zip(observers, self._observed.values(), strict=True):
            if isinstance(rule, OnDates) or (
                isinstance(rule, Summary) and not rule.begins_at_start
            ):
                samplers.append(rule)
                dates.append(dates_in_run(dates_of(cast(Running, what), grid), grid))
        advise_on_first_dates(self.sde.events, self._running, grid)
        rules = [
            walls,
            self.sde.project and project.Project(walls),
            (events or samplers) and Events(events, tuple(samplers), tuple(dates), walls),
            self.save_noise and SaveNoise(),
            *observers,
            not self.save_state and HideState(),
        ]
        return tuple(rule for rule in rules if isinstance(rule, Rule))

    def _walls(self, model: Model, levels: tuple[OnLevel, ...]) -> Walls | None:
        if not (box := model.start.box):
            return None
        code, reflection = model.code, self.sde.reflection
        shares_noise = code.is_correlated or not (
            code.stores_diagonal or model.structure.is_decoupled
        )
        is_coupled = shares_noise and model.n > 1 and reflection != "normal"
        has_extremes = any(_is_extreme(x) and x.at is None for x in self._running.values())
        is_watched = is_coupled and reflection is None
        return Walls(
            box.low.tobytes(), box.high.tobytes(), is_coupled, is_watched, has_extremes, levels
        )

    def _events(self, model: Model) -> tuple[tuple[BoundEvent, ...], list[Event]]:
        """Bound, and as given. `stop` is the last."""
        given = list(self.sde.events)
        roles = list(map(_trigger_role, given))
        if self.stop is not None:
            given, roles = [*given, Event(STOP, when=self.stop, then=STOP)], [*roles, STOP]
        barriers = [k for k, x in enumerate(given) if x.then == STOP and x.when and x.at is None]
        events = tuple(
            _bound(model, owner, event, role, is_last_stop=owner in barriers[-1:])
            for owner, (event, role) in enumerate(zip(given, roles, strict=True))
        )
        return events, given

    @property
    def _running(self) -> dict[str, Running]:
        return {name: x for name, x in self._observed.items() if isinstance(x, Running)}


def _is_extreme(what: Running) -> bool:
    return what.how in ("min", "max")


def _trigger_role(event: Event) -> str:
    return (
        f"{event.name}.when" if event.when else "" if event.rate is None else f"{event.name}.rate"
    )


def _observed_role(name: str) -> str:
    return f"observe[{name!r}]"


def _as_function(rate: object) -> UserFunction:
    return rate if callable(rate) else lambda y, t: rate


def _offers_to_then(trigger: str, functions: Mapping[str, Function]) -> Parameters:
    shape = functions[trigger].result.shape if trigger else ()
    fired = np.arange(math.prod(shape)).reshape(shape) % 3 == 0
    return {"fired": fired, "rng": some_normals(4)}


def _bound(model: Model, owner: int, event: Event, role: str, is_last_stop: bool) -> BoundEvent:
    value = model.probe(role, model.start.y) if role else np.zeros(())
    if event.when:
        _check_level(role, value)
    if value.dtype.kind == "c" or not value.size or (role == STOP and value.size > 1):
        wanted = "one real number" if role == STOP else "real numbers"
        raise ValueError(f"`{role}` must return {wanted}; got {value.dtype}, {value.shape}.")
    then = f"{event.name}.then" if callable(event.then) else event.then or ""
    if then not in ("", STOP) and model.functions[then].result.is_complex and not model.is_complex:
        raise TypeError(f"`{then}` returns a complex state. If that is meant, make y0 complex.")
    trigger = Trigger(owner, Units(role, value.size))
    if event.rate is not None:
        trigger = AtRate(owner, trigger.units)
    elif event.at is None:
        units = _followed(model, role, value.size)
        stream = Stream.BRIDGE if is_last_stop and value.size == 1 else Stream.CROSSINGS
        trigger = OnLevel(owner, units, then == STOP, stream)
        if units.are_many:
            trigger = OnLevelTogether(owner, units, then == STOP, stream, callable(event.then))
        _advise_on_level(model, event, role, value)
    shape = value.shape if value.size > 1 or model.n > 1 else ()  # a scalar state may be an array
    return BoundEvent("" if role == STOP else event.name, trigger, then, event.keep, shape)


def _check_level(role: str, value: Array) -> None:
    if value.dtype == bool:
        raise TypeError(
            f"`{role}` must return a number that falls to zero, not a boolean, so that crossings "
            "between steps can be found. For `y[0] > 2`, write `2 - y[0]`."
        )


def _advise_on_level(model: Model, event: Event, role: str, value: Array) -> None:
    if event.then == STOP:
        return
    if (value <= 0).any():
        warn(
            f"`{role}` starts at or below zero, so the event cannot fire until it has been above. "
            "If it should fire as the value rises to zero, change its sign."
        )
    y = nearby(model.start.y)
    kick = 1e-3 * np.sqrt(model.variances(y))
    if event.then is None and not np.array_equal(model.probe(role, y), model.probe(role, y + kick)):
        warn(
            f"The event {event.name!r} counts the crossings of a level by a noisy path, so its "
            "count grows without limit as `dt` falls. To learn whether the level was reached, use "
            'Running("min", ...).'
        )


def _observer(
    model: Model,
    grid: Grid,
    owner: int,
    name: str,
    what: UserFunction | Running,
    walls: Walls | None,
    levels: tuple[OnLevel, ...],
) -> Rule:
    role = _observed_role(name)
    shape, is_complex, _ = model.functions[role].result
    if not math.prod(shape):
        raise ValueError(f"`{role}` must return at least one number; got shape {shape}.")
    slot = observed_slot(role, name, shape, is_complex)
    if not isinstance(what, Running):
        return Observe(slot)
    if is_complex and _is_extreme(what):
        raise TypeError(f"`{role}` is complex, and so has no {what.how}. Take its `abs` or `real`.")
    if what.at is not None:
        takes_start = what.since is not None and has_the_start(dates_of(what, grid), grid)
        return OnDates(what.how, slot, takes_start)
    begins_at_start = what.since is None or what.since <= grid.times[0] + grid.margin
    if not _is_extreme(what):
        return Continuous(what.how, slot, begins_at_start)
    units = _followed(model, role, slot.shape[0])
    return Extreme(what.how, slot, begins_at_start, units, owner, walls, levels)


def _followed(model: Model, role: str, count: int) -> Units:
    """For many values, find the one state of each, by moving the states of each bit in turn."""
    if count <= FEW:
        return Units(role, count)
    y = nearby(model.start.y)
    y = model.start.box.clip(y) if model.start.box else y
    base = model.probe(role, y).ravel()
    states = np.zeros(count, np.int64)
    is_single = not model.is_complex
    for bit in range((model.n - 1).bit_length()):
        has_bit = np.arange(model.n) >> bit & 1 == 1
        one, other = (
            np.any(
                [
                    model.probe(role, np.where(x, y + way * (np.abs(y) + 1) / 64, y)).ravel()
                    != base
                    for way in (1, -1)
                ],
                axis=0,
            )
            for x in (has_bit, ~has_bit)
        )
        states, is_single = states + (one << bit), is_single and bool((one != other).all())
    if is_single and len(np.unique(states)) == count:
        return Units(role, count, states.tobytes())
    warn(
        f"`{role}` has more than {FEW} values, which do not each depend on one real state of their "
        "own. They are looked at only at the ends of the steps, with an error of about sqrt(dt)."
    )
    return Units(role, count)
