"""The rules of a problem's step, with the checks that need its functions."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from kst import budgets
from kst.errors import warn
from kst.model.events import Event, Running
from kst.model.model import Model
from kst.model.problem import Problem
from kst.model.roles import STOP, observed_role, trigger_role
from kst.model.totals import SMALL, sharing_totals
from kst.noise.grid import Grid
from kst.runtime.dates import dates_in_run, dates_of, is_the_start
from kst.runtime.job import Job
from kst.runtime.units import units_of, units_of_a_level
from kst.step.events.event import BoundEvent
from kst.step.events.events import Events
from kst.step.events.triggers import AtRate, OnLevel, OnLevelTogether, Trigger
from kst.step.rules.ended import Ended
from kst.step.rules.extremes import Extreme
from kst.step.rules.observe import HideState, Observe, observed_slot
from kst.step.rules.project import Project
from kst.step.rules.rule import Rule
from kst.step.rules.running import BETTER, Continuous, OnDates, Summary
from kst.step.rules.save_noise import SaveNoise
from kst.step.rules.units import Units
from kst.step.rules.walls import Walls
from kst.types import Array, UserFunction


def rules_of(problem: Problem, save_noise: bool, save_state: bool) -> tuple[Rule, ...]:
    model, grid = problem.model, problem.grid
    given = {event: trigger_role(event) for event in model.sde.events}
    if stop := model.functions.get(STOP):
        given[Event(STOP, when=stop.call.function, then=STOP)] = STOP
    events = tuple(_bound(problem, owner, *each) for owner, each in enumerate(given.items()))
    levels = tuple(cast(OnLevel, x.trigger) for x in events if x.trigger.is_level)
    walls = _walls(problem, levels)
    observers = {
        name: _observer(model, grid, owner, name, what, walls, levels)
        for owner, (name, what) in enumerate(problem.observed.items())
    }
    running = {name: x for name, x in problem.observed.items() if isinstance(x, Running)}
    is_fresh = not problem.is_continued
    dates, samplers = [dates_in_run(event.at, grid, is_fresh) for event in given], []
    for name, what in running.items():
        rule = cast(Summary, observers[name])
        if not rule.begins_at_start:
            samplers.append(rule)
            begins_afresh = is_fresh or is_the_start(what.since, grid)
            dates.append(dates_in_run(dates_of(what, grid), grid, begins_afresh))
    by_jumps = _goes_by_jumps(model, [event.trigger for event in events])
    rules = [
        walls,
        Project(walls) if model.sde.project else None,
        Events(events, tuple(samplers), tuple(dates), walls, by_jumps) if dates else None,
        None if problem.ensemble.ends is None else Ended(),
        SaveNoise() if save_noise else None,
        *observers.values(),
        None if save_state else HideState(),
    ]
    return tuple(filter(None, rules))


def _goes_by_jumps(model: Model, triggers: list[Trigger]) -> bool:
    """Whether the state, the rates and the levels stand still between events."""
    if not any(x.is_rate for x in triggers) or model.code.keeps_past or model.sde.project:
        return False
    watched = (x.units.role for x in triggers if x.is_rate or x.is_level)
    return model.structure.is_still and not any(map(model.structure.reads_the_time, watched))


def _walls(problem: Problem, levels: tuple[OnLevel, ...]) -> Walls | None:
    if not (box := problem.model.start.box):
        return None
    running = (x for x in problem.observed.values() if isinstance(x, Running))
    has_extremes = any(x.how in BETTER and x.at is None for x in running)
    return Walls(
        box.low.tobytes(), box.high.tobytes(), pushed_together(problem), has_extremes, levels
    )


def pushed_together(problem: Problem) -> tuple[bytes, ...]:
    model = problem.model
    if model.sde.reflection == "noise" and _shares_noise(model):
        return (np.ones(model.n, bool).tobytes(),)
    if not may_have_totals(model):
        return ()
    points = problem.ensemble.points()
    sweep = [points.row(row)[1] for row in points.spread(budgets.FEW_POINTS if points.swept else 1)]
    return tuple(x.tobytes() for x in sharing_totals(model, points.row(0)[0], sweep))


def may_have_totals(model: Model) -> bool:
    """That its walls must heed. They have none if each state's noise is regular and its own."""
    mixing = model.mixing
    is_regular = isinstance(mixing, np.ndarray) and mixing.diagonal().min() > SMALL
    is_default = model.start.box is not None and model.sde.reflection is None
    return is_default and _shares_noise(model) and not (model.code.stores_diagonal and is_regular)


def _shares_noise(model: Model) -> bool:
    is_own = model.code.stores_diagonal or model.structure.is_decoupled
    return model.n > 1 and (model.code.is_correlated or not is_own)


def with_walls_anew(job: Job) -> tuple[Rule, ...]:
    """Its rules, after a change of its parameters."""
    return tuple(
        replace(cast(Walls, x), groups=pushed_together(job)) if x.reflects else x for x in job.rules
    )


def _bound(problem: Problem, owner: int, event: Event, role: str) -> BoundEvent:
    model = problem.model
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
        units = units_of_a_level(model, role, value.size)
        trigger = OnLevel(owner, units, then == STOP, callable(event.then), event.at_start)
        if units.are_many:
            trigger = OnLevelTogether(**vars(trigger))
        _advise_on_level(problem, event, role, value)
    shape = value.shape if value.size > 1 or model.n > 1 else ()  # a scalar state may be an array
    return BoundEvent("" if role == STOP else event.name, trigger, then, event.keep, shape)


def _check_level(role: str, value: Array) -> None:
    if value.dtype == bool:
        raise TypeError(
            f"`{role}` must return a number that falls to zero, not a boolean, so that crossings "
            "between steps can be found. For `y[0] > 2`, write `2 - y[0]`."
        )


def _waits(model: Model, event: Event, role: str, heights: Array) -> bool:
    """Whether a unit starts at or below zero, and would stay there if it fired."""
    is_below, start = heights <= 0, model.start
    if not (is_below.any() and callable(event.then)):
        return bool(is_below.any())
    then = model.functions[f"{event.name}.then"]
    moved = then.probe(start.y, start.t, start.params, {"fired": is_below[()]})
    return bool(np.any(is_below & (model.probe(role, moved) <= 0)))


def _advise_on_level(problem: Problem, event: Event, role: str, value: Array) -> None:
    model, is_continued = problem.model, problem.is_continued
    if event.then == STOP:
        return
    if event.at_start is None and not is_continued and _waits(model, event, role, value):
        warn(
            f"`{role}` starts at or below zero, and `then` does not lift it, so the event cannot "
            "fire until it has been above. If it should fire as the value rises to zero, change "
            "its sign. Otherwise pass Event(at_start=True) or False."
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
    role = observed_role(name)
    shape, is_complex, _ = model.functions[role].result
    if not math.prod(shape):
        raise ValueError(f"`{role}` must return at least one number; got shape {shape}.")
    slot = observed_slot(role, name, shape, is_complex)
    if not isinstance(what, Running):
        return Observe(slot)
    if is_complex and what.how in BETTER:
        raise TypeError(f"`{role}` is complex, and so has no {what.how}. Take its `abs` or `real`.")
    if what.at is not None:
        return OnDates(what.how, slot, begins_at_start=False)
    begins_at_start = what.since is None or what.since <= grid.times[0] + grid.margin
    if what.how not in BETTER:
        return Continuous(what.how, slot, begins_at_start)
    units = units_of(model, role, slot.shape[0])
    return Extreme(what.how, slot, begins_at_start, units, owner, walls, levels)
