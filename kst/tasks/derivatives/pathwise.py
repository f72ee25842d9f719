"""The run that is differentiated: the question's own, with a value that is continuous on each path.

`of` and the start join the step. Barriers take weight from a path in place of stopping it, and
other jumps are smoothed over narrow bands.
"""

import inspect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from kst.choosing.points import saved_point, start_point
from kst.model.draws import some_normals
from kst.model.ensemble.random_start import RandomStart
from kst.model.function import Role
from kst.model.model import Model
from kst.model.roles import STOP
from kst.noise.grid import Grid
from kst.runtime.compiled.slopes.driver import NoSlope
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.runtime.run import run_to_the_end
from kst.step.carry import Slot
from kst.step.events.events import Events
from kst.step.rules.rule import Reading, Rule, Sampler
from kst.step.rules.running import Summary
from kst.step.valuation import payoff, start
from kst.step.valuation.barrier import Barrier
from kst.step.valuation.dated import Dated
from kst.tasks.derivatives import obstacles
from kst.tasks.derivatives.bands import Bands, Smoothed, widened
from kst.tasks.derivatives.inputs import START, Shift, shifted
from kst.tasks.derivatives.obstacles import STATE, Argument, is_barrier, is_tested_on_dates
from kst.tasks.derivatives.runs import Runs
from kst.tasks.means.question import Question
from kst.tasks.means.value import Value
from kst.types import Array, Reals, UserFunction

PILOT_PATHS, PILOT_TIMES = 512, 8


class Pathwise:
    """Raises `NoSlope` if that cannot be done. The bands suit a sample of so many `paths`."""

    def __init__(self, question: Question, runs: Runs, names: Sequence[str], paths: int):
        self.question, self.names, self._like = question, list(names), runs.sample.jobs[-1]
        if not runs.sample.is_compiled or question.value.obstacle:
            raise NoSlope("the run is not compiled")
        if question.job.delay:
            raise NoSlope("the equation has a delay")
        self._job, self._paths = shifted(question, []), paths
        self._unusual = runs.unusual
        self._declared = question.value.declares
        obstacles.check_events(self._job, self._declared)
        self._model = self._with_value_and_start(self._job)
        self._smoothed = dict(self._checked_functions(self._model))
        if self._job.events and self._job.events.has_levels:
            pilot, out = self._pilot
            ends = (saved_point(pilot, row, -1, out) for row in range(min(len(out), 8)))
            with np.errstate(all="ignore"):
                obstacles.check_noise_at_barriers(pilot, [start_point(pilot), *ends])
        self._bands = {role: self._bands_of(role) for role in self._smoothed}

    @property
    def has_bands(self) -> bool:
        return any(x.comparisons for x in self._smoothed.values())

    def job_at(self, shifts: Sequence[Shift], scale: float) -> Job:
        """With bands that are so many times as wide."""
        job, model, smoothed = shifted(self.question, shifts), self._model, self._smoothed
        if job.model is not self._job.model:
            model = self._with_value_and_start(job)
            smoothed = dict(self._checked_functions(model))
        if [len(x.comparisons) for x in smoothed.values()] != [
            len(x.comparisons) for x in self._smoothed.values()
        ]:
            raise NoSlope("the functions change their form with the parameters")
        bands = {smoothed[role].parameter: widened(x, scale) for role, x in self._bands.items()}
        ensemble, first = job.ensemble, {name: x[0, 0] for name, x in bands.items()}
        if ensemble.shape[0] > 1:
            ensemble = replace(ensemble, swept={**ensemble.swept, **bands})
        own = model.start._replace(
            params={**model.start.params, **first}, swept=frozenset(ensemble.swept)
        )
        model = model.with_functions({role: x.blurred() for role, x in smoothed.items()}, own)
        if start.ROLE in model.functions:
            ensemble = replace(ensemble, random_start=None)
        model = model.with_split(self._like.model.code.split)
        return replace(job, model=model, ensemble=ensemble, rules=self._rules(job, model))

    # The functions

    def _with_value_and_start(self, job: Job) -> Model:
        model = job.model.with_inputs(self.names, self._like.model)
        functions = {
            f.call.role: f for f in Value(replace(job, model=model), self.question.of).functions
        }
        params, drawn = dict(model.start.params), job.ensemble.random_start
        if START in self.names:
            params[START] = np.zeros(model.n)
            role = Role(lambda y, t, y0: y + y0.reshape(np.shape(y)), returns_state=True)
            functions[start.ROLE] = model.examined(start.ROLE, role, {}, y0=params[START])
        elif drawn and {*drawn.names} & {*self.names}:
            role = Role(_as_a_reset(drawn), returns_state=True)
            functions[start.ROLE] = model.examined(start.ROLE, role, {"rng": some_normals(4)})
        if model.obstacle or any(f.obstacle for f in functions.values()):
            raise NoSlope("a function cannot be traced with these parameters as symbols")
        return model.with_functions(functions, model.start._replace(params=params))

    def _checked_functions(self, model: Model) -> Iterator[tuple[str, Smoothed]]:
        """Yields those that have to be smoothed."""
        job, events = self._job, self._job.each_event
        tests = {x.trigger.units.role for x in events if is_tested_on_dates(x)}
        rates = {x.trigger.units.role for x in events if x.trigger.is_rate}
        counts = [x.count.label for x in events if is_tested_on_dates(x) and x.then != STOP]
        observed = {x.name: x.label for x in job.slots if x.label and not x.is_count}
        extremes = {slot.name for slot in job.slots_read(Reading.BY_HEIGHT)}
        times = [payoff.STOP_TIME] * any(map(is_barrier, events))
        for role, function in model.functions.items():
            if role in observed and observed[role] not in self._declared:
                continue
            moving: list[Argument] = [STATE, *self.names]
            if role == payoff.ROLE:
                moving += [*filter(None, [*observed.values(), *counts]), *times]
            if role in {payoff.ROLE, *tests, *observed} - extremes:
                if (smoothed := Smoothed(function, moving, is_test=role in tests)).is_needed:
                    yield role, smoothed
            else:
                obstacles.check_function(function, moving, is_rate=role in rates)
            for name in {*self.names} & {*function.symbolic} - {START}:
                obstacles.check_poles(job, function, name)

    # The bands

    def _times_of(self, role: str) -> Reals:
        """A few of those at which a function is called."""
        times, events = self._job.grid.times[1:], self._job.events
        if events:
            roles = [x.trigger.units.role for x in events.events]
            roles += [cast(Summary, x).slot.name for x in events.samplers]
            dates = dict(zip(roles, events.dates, strict=True)).get(role, ())
            is_dated = dates and self._job.reads[role] is Reading.ON_DATES
            times = np.array(dates) if is_dated else times
        return np.unique(times[np.linspace(0, len(times) - 1, PILOT_TIMES).astype(int)])

    @cached_property
    def _pilot(self) -> tuple[Job, Outputs]:
        """A few paths of the question's own run, seen at all those times."""
        like, ensemble = self._like, self._job.ensemble
        times = np.unique(
            [*like.grid.times[[0, -1]], *(t for x in self._smoothed for t in self._times_of(x))]
        )
        grid = Grid(times, like.grid.longest_step).with_breaks(like.grid.breaks)
        paths = ensemble.shape[1] if ensemble.varies_by_path else PILOT_PATHS
        ensemble = ensemble.block([(0, ensemble.shape[0]), (0, min(paths, PILOT_PATHS))])
        job = replace(self._job, grid=grid, method=like.method, ensemble=ensemble)
        return job, run_to_the_end(job)

    def _bands_of(self, role: str) -> Bands:
        job, out = self._pilot
        times = np.searchsorted(job.grid.times, self._times_of(role))
        scene = self.question.value.scene(job, out)
        with np.errstate(all="ignore"):
            return self._smoothed[role].bands(
                job, scene, times.tolist(), self._paths, self._unusual
            )

    # The rules

    def _rules(self, job: Job, model: Model) -> tuple[Rule, ...]:
        of = model.functions.get(payoff.ROLE)
        shape, is_complex, _ = of.result if of else model.code.state
        value = Slot("value", shape=(int(np.prod(shape)),), dtype=complex if is_complex else float)
        observed = tuple(x for x in job.slots_read(Reading.AT_OUTPUTS) if x.label in self._declared)
        carried = tuple(x for x in job.slots if x.label in self._declared and x not in observed)
        pay = payoff.Payoff(carried, value=value, has_function=of is not None, observed=observed)
        rules: list[Rule] = [start.StartFromParameters()] * (start.ROLE in model.functions)
        for rule in job.rules:
            rules += _with_dated_rules(cast(Events, rule), pay) if rule.wraps_step else [rule]
        barriers = filter(is_barrier, job.each_event)
        return (
            *rules,
            *(Barrier(event, pay, self.question.times_stops) for event in barriers),
            pay,
        )


def _with_dated_rules(rule: Events, pay: payoff.Payoff) -> list[Rule]:
    """A path that stops on a date is sampled on it, so the first stop follows the samplers."""
    each = list(zip(rule.events, rule.dates, strict=False))
    kept = [(x, dates) for x, dates in each if not (is_barrier(x) or is_tested_on_dates(x))]
    dated = [(Dated(x, pay), dates) for x, dates in each if is_tested_on_dates(x)]
    first_stop = next((k for k, (x, _) in enumerate(dated) if x.stops_paths), len(dated))
    sampled = zip(rule.samplers, rule.dates[len(each) :], strict=True)
    samplers: list[tuple[Sampler, tuple[float, ...]]] = [
        *dated[:first_stop],
        *sampled,
        *dated[first_stop:],
    ]
    dates = tuple(dates for _, dates in (*kept, *samplers))
    events = Events(tuple(x for x, _ in kept), tuple(x for x, _ in samplers), dates, rule.walls)
    return [*([events] if dates else []), *(x for x, _ in dated)]


def _as_a_reset(drawn: RandomStart) -> UserFunction:
    """A start that is drawn, in the form of an event's `then`."""
    function = drawn.function

    def reset(y: Array, t: float, rng: object, **params: object) -> Array:
        return np.asarray(function(rng, **params)).reshape(np.shape(y))

    names, kind = ["y", "t", "rng", *drawn.names], inspect.Parameter.POSITIONAL_OR_KEYWORD
    vars(reset)["__signature__"] = inspect.Signature([inspect.Parameter(x, kind) for x in names])
    return reset
