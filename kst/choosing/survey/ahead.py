"""The breaks of a run whose end is not known, found a stretch at a time."""

import math
from bisect import bisect_right
from dataclasses import replace

import numpy as np

from kst.choosing import policy
from kst.choosing.survey.forcing import Forcing, forced_functions, grid_with_breaks
from kst.choosing.survey.signals import timing_parameters
from kst.errors import warn
from kst.noise.grid import Grid
from kst.runtime.job import Job

FIRST_STRETCH, LONGEST_STRETCH, GROWTH = 2**7, 2**15, 16  # steps, and the factor between two
LOOKS_IN_A_STEP = 16  # at least, at a function that cannot be traced


class Outlook:
    """Of a Stepper.

    Attributes
    ----------
    horizon : float
        The time up to which the breaks are known.
    clear_until, dt : float
        The end of the present leg's gap, and the longest step in it.
    margin : float
        To which they are known.
    timing : set of str
        The parameters that may move them.
    """

    def __init__(self, dt: float):
        self.horizon, self.timing = -math.inf, set[str]()
        self._dt, self._steps, self.clear_until = dt, FIRST_STRETCH, -math.inf
        self._fewest = 1

    def use(self, dt: float, fewest: int) -> None:
        """Steps of this length, and so many times those that the forcing calls for."""
        if (dt, fewest) != (self._dt, self._fewest):
            self._dt, self._fewest, self.horizon = dt, fewest, -math.inf

    def forget(self, is_likely_again: bool) -> None:
        """If so, the next stretch is as short as can be."""
        self.horizon = self.clear_until = -math.inf
        self._steps = 0 if is_likely_again else FIRST_STRETCH

    def survey(self, job: Job, now: float, t: float) -> None:
        """At least up to `t`."""
        functions = forced_functions(job) if job.breaks.are_sought else []
        is_blind = not all(function.traced for function in functions)
        needed = math.ceil((t - now) / self._dt)
        steps, looks = self._steps, policy.BLIND_SCAN
        if not steps:
            looks = min(looks, policy.GLANCE + LOOKS_IN_A_STEP * needed)
        elif not is_blind:
            steps = max(steps, GROWTH * min(needed, LONGEST_STRETCH))
        end = max(t, now + steps * self._dt)
        job = replace(job, grid=Grid([now, end], self._dt))
        with np.errstate(all="ignore"):
            forcing = Forcing(job, blind_points=looks) if job.breaks.are_sought else None
            grid = grid_with_breaks(job, forcing)
        for doubt in forcing.doubts if forcing else []:
            warn(doubt)
        is_shortened = grid.counts[:-1] > np.ceil(np.diff(grid.edges) / self._dt)
        longest = np.where(is_shortened, grid.lengths[:-1] / self._fewest, self._dt)
        if self._fewest > 1 and len(grid.breaks):
            longest = np.minimum(longest, np.diff(grid.edges) / self._fewest)
        self._longest: list[float] = longest.tolist()
        self._breaks: list[float] = [*grid.breaks.tolist(), math.inf]
        self.horizon, self.clear_until = end, -math.inf
        self.margin = grid.margin if functions or len(grid.breaks) else 0.0
        self.timing = {name for function in functions for name in timing_parameters(function)}
        most = policy.BLIND_SCAN // LOOKS_IN_A_STEP if is_blind else LONGEST_STRETCH
        self._steps = min(GROWTH * max(self._steps, 1), most)

    def next_leg(self, now: float, t: float) -> float:
        """Where it ends: at a break, or else at `t`."""
        gap = bisect_right(self._breaks, now + self.margin / 2)
        end, self.dt = self._breaks[gap], self._longest[gap]
        self.clear_until = min(end, self.horizon)
        return end if end < t - self.margin / 2 else t
