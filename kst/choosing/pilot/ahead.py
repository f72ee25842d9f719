"""The steps of a run whose end is not known, and whose parameters and states may be changed.

A pilot looks ahead from the run's own paths, over a stretch that grows with the time so far. It
looks again at the end of that, or as soon as a parameter or a state leaves what has been checked.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from kst.choosing import policy
from kst.choosing.pilot.ladder import Choice, right_steps
from kst.choosing.pilot.pairs import Runner
from kst.choosing.pilot.starts import OfARun
from kst.choosing.pilot.trial import Pilot
from kst.choosing.survey.forcing import Forcing, grid_with_breaks
from kst.noise.grid import Grid
from kst.runtime.run import Run
from kst.step.carry import Status
from kst.types import Array, Parameters, Reals

FIRST_STRETCH, GROWTH = 64, 3  # steps, and times the time so far
MOST_OUTPUTS = 64  # that a stretch is taken to have
STRICTNESS = 1.5  # since the errors of the stretches add up
# By what factor a parameter may pass those that were checked: if four times the step held too, and
# if not
WIDE, NARROW = 2.0, 1.1
FEW_ELEMENTS = 16  # of a parameter, which each have a range of their own


class Range(NamedTuple):
    low: Reals | float
    high: Reals | float

    def joined(self, other: Self) -> Self:
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return type(self)(low, high) if np.ndim(low) else type(self)(float(low), float(high))

    def holds(self, values: Array) -> bool:
        return not ((values < self.low).any() or (values > self.high).any())


class CheckedSteps:
    """Of a Stepper.

    Attributes
    ----------
    longest : float
        The step that holds.
    fewest : int
        Times as many steps as the forcing itself calls for, between two breaks.
    until : float
        The time up to which they hold.
    """

    def __init__(self, dt: float, start: float):
        self._dt, self._start, self._changed_at = dt, start, start
        self.longest, self.fewest, self.until, self.longest_leg = dt, 1, -math.inf, math.inf
        self._params: dict[str, Range] = {}
        self._states: Range | None = None

    def heed_params(self, params: Parameters, now: float) -> None:
        for name, value in params.items():
            checked = self._params.get(name)
            if type(value) is float and checked and type(checked.low) is float:
                is_within = checked.low <= value <= checked.high
            else:
                numbers = _as_numbers(value)
                is_within = bool(checked and numbers is not None and checked.holds(numbers))
            if not is_within:
                self.until, self._changed_at = -math.inf, now

    def heed_states(self, run: Run) -> None:
        if self._states and not self._states.holds(run.carry["y"].view(float)):
            self.until, self._changed_at = -math.inf, run.t

    def look_ahead(self, run: Run, t: float) -> Choice | None:
        """At least up to `t`. There is nothing to choose if all paths have ended."""
        if not np.any(run.carry["status"] == Status.RUNNING):
            self.until = self.longest_leg = math.inf
            return None
        now, leg = run.t, t - run.t
        unit = leg if self._dt == math.inf else max(leg, self._dt)
        first = FIRST_STRETCH * min(self.longest, leg if self.longest == math.inf else math.inf)
        length = max(leg, first, GROWTH * (now - self._changed_at))
        while True:
            end, runner = t if length <= leg else now + length, Runner()
            try:
                given, choice = self._checked(run, end, unit, runner)
                if end == t or not choice.has_failures:
                    break
            except Exception:  # The functions need not hold any further than the run will go.
                if end == t:
                    raise
            length /= 1 + GROWTH

        fewest = int((choice.grid.counts[:-1] // given.counts[:-1]).min())
        longest = min(self._dt, unit) if choice.grid is given else choice.grid.longest_step
        has_been_steady = 2 * (now - self._changed_at) >= now - self._start
        if (
            (has_been_steady and longest > self.longest)
            or not self._states
            or leg > self.longest_leg
        ):
            self._params, self._states, self.longest, self.fewest = {}, None, longest, fewest
        self.longest, self.fewest = min(self.longest, longest), max(self.fewest, fewest)
        self.until, self.longest_leg = end, 2 * unit if self._dt == math.inf else math.inf
        self._note_what_was_checked(run, runner, WIDE if choice.has_room else NARROW)
        return choice

    def _checked(self, run: Run, end: float, unit: float, runner: Runner) -> tuple[Grid, Choice]:
        job, dt = run.job, self._dt if self._dt < math.inf else unit
        outputs = max(int((end - run.t) / unit), 1)
        places = np.unique(np.geomspace(1, outputs, MOST_OUTPUTS).astype(int))[:-1]
        job = replace(job, grid=Grid([run.t, *(run.t + unit * places), end], dt))
        with np.errstate(all="ignore"):
            forcing = Forcing(job, blind_points=policy.SCAN) if job.breaks.are_sought else None
            job = replace(job, grid=grid_with_breaks(job, forcing))
        pilot = Pilot(OfARun(run), strictness=STRICTNESS, runner=runner)
        return job.grid, right_steps(job, pilot, is_endless=True)

    def _note_what_was_checked(self, run: Run, runner: Runner, factor: float) -> None:
        job = run.job
        for name, own in job.model.start.params.items():
            if (values := _as_numbers(job.ensemble.swept.get(name, own))) is not None:
                one = np.asarray(own)
                each = values.reshape(-1, *(one.shape if one.size <= FEW_ELEMENTS else ()))
                ends = np.array([each.min(axis=0), each.max(axis=0)])
                ends = np.concatenate([ends * factor, ends / factor])
                found = Range(ends.min(axis=0), ends.max(axis=0))
                self._params = self._params | {name: found.joined(self._params.get(name, found))}
        assert runner.last is not None
        visited = runner.last.fine.out.y.view(float).reshape(-1, job.model.code.state.size)
        visited = np.concatenate([visited, run.carry["y"].view(float)])
        low, high = np.fmin.reduce(visited), np.fmax.reduce(visited)
        found = Range(low - (high - low) / 2, high + (high - low) / 2)
        self._states = found.joined(self._states or found)


def _as_numbers(value: object) -> Array | None:
    if not isinstance(value, np.ndarray | np.number | int | float | complex):
        return None
    values = np.asarray(value)
    if values.dtype.kind not in "biufc" or not values.size:
        return None
    return np.abs(values) if values.dtype.kind == "c" else values.astype(float, copy=False)
