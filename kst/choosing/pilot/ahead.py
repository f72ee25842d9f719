"""The steps of a run whose end is not known, and whose parameters and states may be changed.

A pilot looks ahead from the run's own paths, over a stretch that grows with the time so far. It
looks again at the end of that, or as soon as a parameter or a state leaves what has been checked.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from kst.choosing import policy
from kst.choosing.pilot.audit import BRIEF, THOROUGH
from kst.choosing.pilot.boxes import Box, params_of
from kst.choosing.pilot.ladder import Choice, as_given, right_steps
from kst.choosing.pilot.starts import OfARun
from kst.choosing.pilot.trial import Pilot
from kst.choosing.survey.forcing import Forcing, grid_with_breaks
from kst.noise.grid import Grid
from kst.runtime.job import Job
from kst.runtime.run import Run
from kst.step.carry import Status
from kst.types import Parameters

FIRST_STRETCH, GROWTH = 64, 3  # steps, if they hold as they are, and times the time so far
MOST_OUTPUTS = 64  # that a stretch is taken to have
STRICTNESS = 1.5  # since the errors of the stretches add up
# By what factor a parameter may pass those that were checked: if four times the step held too, and
# if not
WIDE, NARROW = 2.0, 1.1
MOST_BOXES = 16  # past which all that lies between them counts as checked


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
        self._boxes: list[Box] = []  # The first holds the run now, unless a look is due.
        self._looks = 0

    def heed_params(self, params: Parameters, run: Run) -> None:
        if not (self._boxes and self._boxes[0].holds_params(params)):
            self._find_a_box(run, params)

    def heed_states(self, run: Run) -> None:
        if not (self._boxes and self._boxes[0].holds_states(run)):
            self._find_a_box(run, {})

    def _find_a_box(self, run: Run, changed: Parameters) -> None:
        """Values that were checked one by one need not hold together."""
        params = {**changed, **params_of(run)}  # No box holds one that is no number.
        for k, box in enumerate(self._boxes):
            if box.holds_params(params) and box.holds_states(run):
                self._boxes = [box, *self._boxes[:k], *self._boxes[k + 1 :]]
                return
        self.until, self._changed_at = -math.inf, run.t

    def look_ahead(self, run: Run, t: float) -> Choice | None:
        """At least up to `t`. There is nothing to choose if all paths have ended."""
        if not np.any(run.carry["status"] == Status.RUNNING):
            self.until = self.longest_leg = math.inf
            return None
        now, leg = run.t, t - run.t
        unit = leg if self._dt == math.inf else max(leg, self._dt)
        is_first = self._dt == math.inf and not self._boxes
        pilot = Pilot(OfARun(run), THOROUGH if is_first else BRIEF, strictness=STRICTNESS)
        end, given, choice = self._checked(run, t, unit, pilot)

        fewest = int((choice.grid.counts[:-1] // given.counts[:-1]).min())
        longest = min(self._dt, unit) if choice.grid is given else choice.grid.longest_step
        has_been_steady = 2 * (now - self._changed_at) >= now - self._start
        is_afresh = (has_been_steady and longest > self.longest) or leg > self.longest_leg
        if is_afresh or not self._boxes:
            self._boxes, self.longest, self.fewest = [], longest, fewest
        self.longest, self.fewest = min(self.longest, longest), max(self.fewest, fewest)
        self.until, self.longest_leg = end, 2 * unit if self._dt == math.inf else math.inf
        assert pilot.runner.last is not None
        visited = pilot.runner.last.fine.out.y
        self._add(Box.around(run, visited, WIDE if choice.has_room else NARROW))
        return choice

    def _add(self, box: Box) -> None:
        self._boxes = [box, *self._boxes]  # A copy of a Stepper shares the old list.
        self._looks += 1
        if self._looks > MOST_BOXES:
            self._boxes = [reduce(Box.joined, self._boxes)]

    def _checked(self, run: Run, t: float, unit: float, pilot: Pilot) -> tuple[float, Grid, Choice]:
        """The end of a stretch, the given steps over it, and those that hold."""
        now, leg = run.t, t - run.t
        length = max(leg, GROWTH * (now - self._changed_at))
        far = FIRST_STRETCH * min(self.longest, unit)
        # The functions need not hold any further than the run will go.
        if far > length and self.longest >= min(self._dt, unit):
            with suppress(Exception):
                job = self._over(run, now + far, unit)
                if choice := as_given(job, pilot):
                    return now + far, job.grid, choice
        # Steps that have yet to be found are not sought far ahead, where all may be harder.
        length = max(length, far if self._boxes else min(far, (1 + GROWTH) * leg))
        while length > leg:
            with suppress(Exception):
                job = self._over(run, now + length, unit)
                if not (choice := right_steps(job, pilot, is_endless=True)).has_failures:
                    return now + length, job.grid, choice
            length /= 1 + GROWTH
        job = self._over(run, t, unit)
        return t, job.grid, right_steps(job, pilot, is_endless=True)

    def _over(self, run: Run, end: float, unit: float) -> Job:
        job, dt = run.job, self._dt if self._dt < math.inf else unit
        outputs = max(int((end - run.t) / unit), 1)
        places = np.unique(np.geomspace(1, outputs, MOST_OUTPUTS).astype(int))[:-1]
        job = replace(job, grid=Grid([run.t, *(run.t + unit * places), end], dt))
        with np.errstate(all="ignore"):
            forcing = Forcing(job, blind_points=policy.SCAN) if job.breaks.are_sought else None
            return replace(job, grid=grid_with_breaks(job, forcing))
