"""Find the least time in which a method reaches an error, against the independent solution."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np

import kst
from benchmarks.tools import seconds
from tests.standard import Trial

PATHS = 4096
PIECES_PER_MODE = 8  # fewer would flatter a large q
warnings.simplefilter("ignore", kst.AccuracyWarning)


@cache
def trial(name):
    return Trial(name, paths=256, pieces=2**16)


class Point(NamedTuple):
    steps: int
    error: float
    seconds: float  # for one path


def curve(error_at, seconds_at, target, first=2, last=2**14):
    """Double the steps until the error is below the target."""
    points, steps = [], first
    while steps <= last and not (points and points[-1].error <= target):
        if (error := error_at(steps)) is None:
            break
        points.append(Point(steps, error, seconds_at(steps)))
        steps *= 2
    return points


def at_error(points, target):
    """Interpolate steps and time. Past the last point, follow the slope of the last three."""
    points = [point for point in points if np.isfinite(point.error)]
    reached = next((k for k, point in enumerate(points) if point.error <= target), None)
    if reached == 0:
        return points[0]
    near = points[-3:] if reached is None else points[reached - 1 : reached + 1]
    if len(near) < 2 or near[-1].error >= near[0].error:
        return Point(0, target, np.inf)
    steps, errors, times = np.log(near).T
    found = np.polyval(np.polyfit(errors, steps, 1), np.log(target))
    slope = 1 if reached is None else (times[1] - times[0]) / (steps[1] - steps[0])
    return Point(round(np.exp(found)), target, np.exp(times[-1] + slope * (found - steps[-1])))


def kst_call(name, steps, paths=PATHS, **options):
    equation = trial(name).equation
    sde, options = equation.sde(), {"seed": 1, "workers": 1, "paths": paths, **options}
    return lambda: kst.solve(sde, equation.y0, [0, 1], dt=1 / steps, **options)


def kst_curve(name, target, first=2, last=2**14, paths=PATHS, **options):
    def seconds_at(steps):
        count = int(np.clip(2**22 // steps, 64, paths))
        return seconds(kst_call(name, steps, count, **options), repeats=3) / count

    def error_at(steps):
        """Only while the fine path has pieces enough."""
        modes = kst_call(name, steps, 2, **options)().q
        most = (
            modes
            if not isinstance(modes, str)
            else max(int(x.split("=")[1]) for x in modes.split(";"))
        )
        is_fair = trial(name).dW.shape[1] >= steps * most * PIECES_PER_MODE
        return trial(name).error(steps, **options) if is_fair else None

    return curve(error_at, seconds_at, target, first, last)
