"""The survey: cells of time that resolve a problem, its time scales, and the grids they allow."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from kst import budgets, defaults
from kst.choosing import candidates, policy
from kst.choosing.points import Point, saved_point, start_point
from kst.choosing.survey.forcing import (
    Cells,
    Forcing,
    fitted,
    off_the_given_path,
    on_the_given_path,
    whole,
)
from kst.choosing.survey.rates import drift_rate, noise_rate, ringing, time_to_event
from kst.choosing.survey.rest import all_allow, rests_at
from kst.choosing.survey.steep import TOO_THIN, layers_met
from kst.model.ensemble.ensemble import Ensemble
from kst.model.function import Function
from kst.model.roles import STOP
from kst.model.structure import is_linear
from kst.noise.grid import Grid
from kst.noise.projected import has_equal_cells
from kst.noise.source import Seeded
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.runtime.run import run_to_the_end
from kst.runtime.select import backend_for
from kst.step.carry import Status
from kst.step.rules.rule import Reading
from kst.step.whole_path import runs_whole_paths
from kst.types import Integers, Reals

ZOOM = 4096  # a rate is a slope over this small a share of the span
FEW_CELLS = 8  # that get a look of their own
PILOT_ROUNDS = 4  # each with four times the steps, while the pilot paths are unstable


class Survey:
    """`others` are any functions that the job does not hold.

    Attributes
    ----------
    edges : array
        Of the cells. A step ends at each.
    is_live : array of bool
        For each cell. In the others, all paths have stopped, or will forget where they were.
    drift_rate : float
        The fastest rate of the drift, which only a scheme for stiff equations need not follow.
    noise_rate : float
        At which the noise changes itself, or goes from wall to wall.
    event_rate : float
        Of the firings, of a forcing that passes by, and of the longest lag.
    has_a_layer : bool
        Whether paths come to a place where the noise jumps, or nearly does.
    height_passed_over : float
        Of such a layer in a Stratonovich equation, if no affordable steps follow it.
    points : list of Point
        At the start, and a few that paths have come to.
    doubts : list of str
        What could not be established.
    """

    def __init__(self, job: Job, others: Sequence[Function] = ()):
        if job.given_path and not has_equal_cells(job.given_path):
            raise ValueError("With a tolerance, the cells of `brownian` must be equal.")
        self.job, self.forcing, breaks = job, Forcing(job, others), job.breaks.times
        self.doubts, self._needs = list(self.forcing.doubts), list(self.forcing.cells)
        self._live, self._bare = [job.grid.times[[0, -1]]], _for_pilot_paths(job)
        # The cells where the forcing is strongest: their ends, and the rates of drift and noise
        self._busy_cells: list[tuple[Reals, Reals]] = []
        self._followed = np.ones(2)  # the shares of those two rates that steps must follow
        self.edges = job.grid.times[[0, -1]]
        self._add_edges(breaks, self.forcing.dates, *(cells.edges for cells in self._needs))

        self.drift_rate = self.noise_rate = 0.0
        self.has_a_layer, self.height_passed_over = False, 0.0
        self.event_rate = max([0.0, *(scan.rate_of_passage() for scan in self.forcing.scans)])
        if job.delay.reach:
            most = policy.MOST_STEPS_FOR_A_LAG / job.grid.span
            self.event_rate = max(
                self.event_rate, min(policy.STEPS_IN_A_LAG / job.delay.reach, most)
            )
        self.event_rate = max(self.event_rate, job.delay.rate_of_loose_echoes)
        self._look_at_the_start()
        self.points = list(self._starts)
        self._grade_from_levels()
        self._run_pilot_paths()
        self._forget_between_walls()
        self._fit_to_the_run(breaks)

    def check(self) -> None:
        """For a tolerance. A caller who gives steps or breaks has answered for the forcing."""
        if self.height_passed_over:
            raise ValueError(TOO_THIN)
        if self.forcing.doubts and not (self.job.grid.dt or len(self.job.breaks.times)):
            raise ValueError(f"The tolerance cannot be established: {self.forcing.doubts[0]}")

    def relieved(self, of_drift: float, of_noise: float = 1.0) -> "Survey":
        """For a scheme that need follow only these shares of the two rates."""
        other = copy(self)
        other.drift_rate, other.noise_rate = of_drift * self.drift_rate, of_noise * self.noise_rate
        other._followed = np.array([of_drift, of_noise])
        other._add_edges()
        return other

    @cached_property
    def share_of_the_rest(self) -> float:
        """The steps that the drift needs beside its linear part, over those that it all needs."""
        if not self.job.shows_its_structure or self.stable_steps <= policy.STIFF_STEPS:
            return 1.0
        share, rests = 1.0, rests_at(self.points)
        while share * self.stable_steps > policy.FIRST_STEPS:
            if not all_allow(rests, 1 / (share * self.drift_rate)):
                break
            share /= 2
        return share

    @property
    def steps_for_the_slow_modes(self) -> float:
        """With fewer, a scheme that solves the linear part may agree with itself and be wrong."""
        rates = [rest.slowest_rate for rest in rests_at(self.points)]
        share = min(max(rates, default=math.inf) / (self.drift_rate or 1), 1)
        return max(share, self.share_of_the_rest) * self.stable_steps

    @property
    def other_rate(self) -> float:
        """Which even a scheme for stiff equations must follow."""
        return max(self.noise_rate, self.event_rate)

    # Grids

    @property
    def stable_steps(self) -> float:
        """With which no live step is longer than the time scale of the drift."""
        return self.drift_rate * self._reach

    @property
    def fewest_steps(self) -> float:
        """For any scheme."""
        needed = max(self.other_rate * self._reach, self._fewest.sum())
        return max(needed, self.job.grid.steps)

    @property
    def is_stiff(self) -> bool:
        return self.stable_steps > max(policy.STIFF_STEPS, self.fewest_steps)

    @property
    def rings(self) -> bool:
        """Whether the fastest mode is a weakly damped rotation, which long steps do not forget."""
        step = self.job.grid.span / max(ZOOM, self.stable_steps)
        return any(ringing(start, step) > policy.RINGING for start in self._starts)

    def grid(self, steps: float) -> Grid:
        """With about so many steps, or else the fewest that resolve the problem."""
        return fitted(self.job, self._on(self.job.grid, steps))

    def _on(self, asked: Grid, steps: float) -> Grid:
        grid = asked.with_breaks(self._breaks)
        steps = math.ceil(max(steps, self.other_rate * self._reach))
        wanted = Cells(self.edges, np.maximum(steps * self._shares, self._fewest))
        return grid.with_counts(np.maximum(whole(wanted.on(grid.edges)), grid.counts[:-1]))

    def _add_edges(self, *times: Reals) -> None:
        """Also share out the steps: a cell gets them by its length, its forcing or its needs."""
        self.edges = (
            Grid(self.edges[[0, -1]]).with_breaks(np.concatenate([self.edges, *times])).edges
        )
        widths, middles = np.diff(self.edges), (self.edges[1:] + self.edges[:-1]) / 2
        self.is_live = np.any([(middles > low) & (middles < high) for low, high in self._live], 0)
        self.is_live |= len(widths) == 1
        needs = [*self._needs, *(self._steps_in(*cell) for cell in self._busy_cells)]
        self._fewest = np.max([np.ones(len(widths)), *(x.on(self.edges) for x in needs)], 0)
        by_length = widths * self.is_live / widths[self.is_live].sum()
        by_forcing = [scan.activity(self.edges) for scan in self.forcing.scans]
        weights = np.max([by_length, self._fewest / self._fewest.sum(), *by_forcing], axis=0)
        self._shares, self._breaks = weights / weights.sum(), self.edges[1:-1]
        self._reach = float((widths / self._shares)[self.is_live].max())  # a step, times the steps

    def _steps_in(self, ends: Reals, rates: Reals) -> Cells:
        steps = np.max(self._followed * rates) * np.diff(ends)
        return Cells(ends, np.minimum(steps, policy.STIFF_STEPS))  # More would be stiffness.

    def _fit_to_the_run(self, breaks: Reals) -> None:
        job = self.job
        if job.given_path:
            switches = self.forcing.switches
            exact = np.append(breaks, switches[np.isin(switches, self.edges)])
            self._breaks = on_the_given_path(job, exact, [np.setdiff1d(self._breaks, exact)])
            self.doubts += off_the_given_path(job, exact)
        is_named = not job.method.is_auto
        if is_named and runs_whole_paths(job.method.scheme) and len(self._breaks) > len(breaks):
            self.doubts.append(
                f"{job.method.scheme!r} runs whole paths, so its steps do not end at the breaks "
                "of this problem, and may pass over them. Use a one-step scheme."
            )
            self._busy_cells = []
            self._needs, self._live, self.edges = [], [job.grid.times[[0, -1]]], self.edges[[0, -1]]
            self._add_edges(breaks)

    # Time scales at the start

    def _look_at_the_start(self) -> None:
        """In the longest cell, and in those where the forcing is strongest."""
        widths, points = np.diff(self.edges), self._bare.ensemble
        starts = [start_point(self._bare, k) for k in points.spread(budgets.MANY_POINTS)]
        t = self.edges[_ranked(widths)[-1]] + self.job.grid.margin
        rates = np.array([self._rates(replace(x, t=t), self.job.grid.span) for x in starts])
        self.drift_rate, self.noise_rate = rates.max(axis=0)
        self._starts = [starts[k] for k in dict.fromkeys([*rates.argmax(axis=0), len(starts) - 1])]

        strongest = _ranked(self._shares / widths)[1:][-FEW_CELLS:]
        for low, high in zip(self.edges[strongest], self.edges[strongest + 1], strict=True):
            inside = (replace(start, t=(low + high) / 2) for start in self._starts)
            fastest = np.max([self._rates(point, high - low) for point in inside], axis=0)
            self._busy_cells.append((np.array([low, high]), fastest))
        if len(strongest):
            self._add_edges()

    def _rates(self, point: Point, span: float) -> tuple[float, float]:
        """Of the drift, and of the noise: in changing itself, and in going from wall to wall."""
        of_drift, of_noise = (f(point, span / ZOOM, 8 / span) for f in (drift_rate, noise_rate))
        if self.job.delay:  # Feedback may cancel a rate, or be all of it.
            either = (replace(point, holds_past=x) for x in (False, True))
            of_drift = max(drift_rate(x, span / ZOOM, 8 / span) for x in either)
        if box := self.job.ensemble.box:
            across = np.nan_to_num(point.noise / (box.high - box.low), posinf=0).max() ** 2
            of_noise = max(of_noise, policy.STEPS_ACROSS * across)
        return of_drift, of_noise

    def _grade_from_levels(self) -> None:
        """A path that has not met a level after some time is about so much time away from it.

        So steps start at the time that the way to the level takes, and then double. They do so
        anew in each long cell, since a level or a force may set in there. A level
        that is not flat may have a far side, as an interval has, which a step must not span.
        """
        events = self.job.each_event
        triggers = [
            x.trigger
            for x in events
            if x.trigger.is_level or (x.trigger.is_rate and x.then == STOP)
        ]
        if not triggers:
            return
        points = self._bare.ensemble.spread(budgets.MANY_POINTS // FEW_CELLS)
        starts, graded = [start_point(self._bare, k) for k in points], []
        for cell in _ranked(np.diff(self.edges))[-FEW_CELLS:]:
            low, high = self.edges[cell : cell + 2]
            inside = [replace(start, t=low + self.job.grid.margin) for start in starts]
            way = min(time_to_event(point, trigger) for point in inside for trigger in triggers)
            if round((high - low) / way) > policy.FAR_HORIZON:
                graded.append(low + _doubling(max(way, 64 * self.job.grid.margin), high - low))
        levels = (x.units.role for x in triggers if x.is_level)
        if graded and not all(is_linear(self.job.model.code, role) for role in levels):
            self._needs += [Cells(x, np.full(len(x) - 1, policy.STEPS_ACROSS)) for x in graded]
        self._add_edges(*graded)

    # Time scales along the way

    def _run_pilot_paths(self) -> None:
        """A few of Euler's paths show the rates where the state goes, and when events fire."""
        points = self._bare.ensemble
        ensemble = points.at(points.spread(budgets.FEW_POINTS), policy.SURVEY_PATHS)
        if self.job.events and self._affordable(ensemble) > policy.SURVEY_PATHS_FOR_EVENTS * 128:
            ensemble = points.at(points.spread(budgets.FEW_POINTS), policy.SURVEY_PATHS_FOR_EVENTS)
        first = max(
            policy.FIRST_STEPS, 2 * self.stable_steps, self.fewest_steps - self.job.grid.steps
        )
        for turn in range(2 * PILOT_ROUNDS):
            if turn == PILOT_ROUNDS and not self._take_order_2():
                break
            steps = first * 4 ** (turn % PILOT_ROUNDS)
            if not (pilot := self._pilot(ensemble, steps, np.array([0, 1 / 3, 2 / 3, 1]))):
                return
            job, out = pilot
            of_drift, of_noise = self._rates_met(job, out)
            if of_drift * self._reach <= 2 * steps and not np.any(out.status == Status.FAILED):
                break
            steps *= 4
        # What a path that has run away shows is not to be trusted.
        self.drift_rate = max(self.drift_rate, min(of_drift, 2 * steps / self._reach))
        self.noise_rate = max(self.noise_rate, min(of_noise, steps / self._reach))
        self._heed_events(job, out)
        self._heed_layers(job, out)
        ends = (saved_point(job, row, 3, out) for row in range(0, len(out), job.ensemble.shape[-1]))
        self.points += [point for point in ends if np.isfinite(point.y).all()]

    def _take_order_2(self) -> bool:
        """If there is such a scheme. Euler's pumps an oscillation up until it seems stiff."""
        if names := candidates.for_means(self._bare)[1]:
            self._bare = self._bare.with_scheme(names[0])
        return bool(names)

    def _affordable(self, ensemble: Ensemble) -> float:
        """Steps for each of these pilot paths."""
        backend = backend_for(replace(self._bare, ensemble=ensemble))
        return policy.SURVEY_WORK / (len(ensemble) * backend.step_cost)

    def _pilot(self, ensemble: Ensemble, steps: float, shares: Reals) -> tuple[Job, Outputs] | None:
        """As far as can be afforded. They are saved at some shares of that time."""
        steps_so_far = np.r_[0, np.cumsum(np.maximum(steps * self._shares, self._fewest))]
        start, end = self.edges[0], np.interp(self._affordable(ensemble), steps_so_far, self.edges)
        times = start + (end - start) * shares
        if np.diff(times).min() < 64 * self.job.grid.margin:
            return None
        job = replace(self._bare, ensemble=ensemble, grid=self._on(Grid(times), steps))
        return job, run_to_the_end(job)

    def _rates_met(self, job: Job, out: Outputs) -> tuple[float, float]:
        """At each point the second largest of four, since one state may lie near a singularity."""
        found = []
        for first in range(0, len(out), job.ensemble.shape[-1]):
            met = [saved_point(job, first + k, min(k + 1, 3), out) for k in range(4)]
            failed = math.inf, 0.0
            rates = [self._rates(x, self._reach) if np.isfinite(x.y).all() else failed for x in met]
            found.append(np.sort(rates, axis=0)[-2])
        return tuple(np.max(found, axis=0))

    def _heed_layers(self, job: Job, out: Outputs) -> None:
        usual = max(self.drift_rate, self.noise_rate, policy.STIFF_STEPS / self._reach)
        is_ito = job.model.code.native_calculus == "ito"
        for layer in layers_met(job, out):
            is_thin = layer.rate > policy.THIN_LAYER * usual
            self.has_a_layer |= is_thin
            if is_thin and (is_ito or layer.height < policy.LOW_LAYER):
                continue
            if is_thin and layer.rate * self._reach > policy.MOST_STEPS_FOR_A_LAYER:
                self.height_passed_over = max(self.height_passed_over, layer.height)
            else:
                self.noise_rate = max(self.noise_rate, layer.rate)

    def _heed_events(self, job: Job, out: Outputs) -> None:
        """A firing cuts a longer step short, alike on all grids. So no step may hold many."""
        start, ends = self.edges[0], job.grid.start_of(out.steps_taken)
        lived = (ends - start).reshape(job.ensemble.shape).sum(axis=1)
        for slot in (slot for slot in out.slots if slot.is_count):
            firings = out.arrays[slot.name][:, -1].reshape(*job.ensemble.shape, -1).sum(axis=1)
            undated = firings.max(axis=1) - len(self.forcing.dates) * job.ensemble.shape[1]
            is_repeated = undated > job.ensemble.shape[1]
            self.event_rate = max([self.event_rate, *(undated / lived)[is_repeated]])

        life = policy.LINGERING * (ends.max() - start)
        are_enough = len(out) == policy.SURVEY_PATHS_FOR_EVENTS * self._bare.ensemble.shape[0]
        have_stopped = are_enough and np.all(out.status == Status.STOPPED)
        if have_stopped and policy.FAR_HORIZON * life < self.job.grid.span:
            self._live = [np.array([start, start + life])]
            self._add_edges(start + _doubling(life, self.job.grid.span))

    def _forget_between_walls(self) -> None:
        """Paths from opposite corners of a box meet, if they have the same noise.

        All others do so too, so what happened much longer before an output does not matter.
        """
        job, box, points = self.job, self.job.ensemble.box, self._bare.ensemble
        has_records = any(
            how is not Reading.AT_OUTPUTS for x in job.rules for how in x.reads.values()
        )
        remembers = self.forcing.scans or job.delay or job.events or has_records
        steps = max(self.fewest_steps, 2 * self.stable_steps)
        is_long = steps > policy.FAR_HORIZON * policy.STIFF_STEPS
        if not (box and np.isfinite(box).all() and is_long) or remembers or len(points) > 1:
            return
        corners = points.at(np.zeros(2, int), policy.STIFF_STEPS)
        corners = replace(corners, y0=np.array(box)[:, None], random_start=None)
        if not (pilot := self._pilot(corners, 4 * steps, np.r_[0, 0.5 ** np.arange(17)[::-1]])):
            return
        low, high = pilot[1].y.reshape(2, corners.shape[1], -1, job.model.n)
        have_met = np.all(np.abs(high - low) <= 1e-3 * (box.high - box.low), axis=(0, 2))
        memory = policy.LINGERING * (pilot[0].grid.times[have_met.argmax()] - self.edges[0])
        outputs = job.grid.times[1:]
        if have_met[-1] and policy.FAR_HORIZON * memory * len(outputs) < job.grid.span:
            self._live = [np.array([t - memory, t]) for t in outputs]
            self._add_edges(outputs, *(t - _doubling(memory / 64, 2 * memory) for t in outputs))


def _for_pilot_paths(job: Job) -> Job:
    """With noise of its own, and only the rules that move a path or have dates."""
    method = job.method._replace(q=(), resolution=1.0)
    moving = [rule for rule in job.rules if not rule.only_watches]
    return replace(
        job,
        ensemble=job.ensemble.points(),
        source=Seeded(0, 0.0),
        backend="auto",
        method=method.with_scheme(defaults.LOW_ORDER[job.model.code.native_calculus]),
        rules=(*moving, *(job.events.samplers if job.events else ())),
    )


def _doubling(first: float, below: float) -> Reals:
    return first * 2.0 ** np.arange(math.floor(math.log2(below / first) + 0.5))


def _ranked(sizes: Reals) -> Integers:
    """The largest last. Of equal ones the earliest wins, whichever way a unit has rounded them."""
    return np.lexsort([-np.arange(len(sizes)), np.round(sizes / sizes.max(), 6)])
