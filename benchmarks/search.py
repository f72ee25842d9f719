"""Find the steps and the time in which a method reaches an error."""

import re
import warnings
from typing import NamedTuple

import numpy as np

import kst
from benchmarks.tools import seconds
from kst.study.bench import Bench

PIECES_PER_MODE = 8  # fewer would flatter a large q
warnings.simplefilter("ignore", kst.AccuracyWarning)


class Point(NamedTuple):
    steps: int
    seconds: float  # for one path


def errors_down_to(target, error_at, first, last):
    """Double the steps until the error is below the target, or can no longer be measured."""
    errors, steps = {}, first
    while steps <= last and (error := error_at(steps)) is not None:
        if np.isfinite(error):
            errors[steps] = error
        if error <= target:
            break
        steps *= 2
    return errors


def steps_for(target, errors):
    """Interpolate. Past the last point, follow the slope of the last three, or else 1/2."""
    points = list(errors.items())
    reached = next((k for k, (_, error) in enumerate(points) if error <= target), None)
    if reached == 0:
        return points[0][0]
    near = points[-3:] if reached is None else points[reached - 1 : reached + 1]
    log_steps, log_errors = np.log(near).T
    along_the_slope = np.polyval(np.polyfit(log_errors, log_steps, 1), np.log(target))
    at_order_one_half = log_steps[-1] + 2 * max(log_errors[-1] - np.log(target), 0)
    return int(np.ceil(np.exp(min(along_the_slope, at_order_one_half))))


class Method:
    """One choice of kst's, on one trial."""

    def __init__(self, trial, **options):
        self.trial, self.options, self._choices = trial, options, {}

    def solve(self, steps, paths):
        """A seeded run, with the scheme and the cuts that the trial's path would get."""
        equation, options = self.trial.equation, {"seed": 1, "workers": 1, **self.options}
        if self.trial.dW is not None:
            options |= self._on_a_given_path(steps)
        return kst.solve(equation.sde(), equation.y0, [0, 1], dt=1 / steps, paths=paths, **options)

    def _on_a_given_path(self, steps):
        if steps not in self._choices:
            equation = self.trial.equation
            path = kst.BrownianPath(np.linspace(0, 1, steps + 1), equation.noises, seed=1)
            found = kst.solve(
                equation.sde(), equation.y0, [0, 1], dt=1 / steps, brownian=path, **self.options
            )
            self._choices[steps] = {name: found.attrs[name] for name in ("scheme", "q")}
        return self._choices[steps]

    def error(self, steps):
        modes = max(map(int, re.findall(r"(?:=|^)(\d+)", str(self.solve(steps, 2).q))))
        is_fair = self.trial.dW is None or self.trial.dW.shape[1] >= steps * modes * PIECES_PER_MODE
        return self.trial.error(steps, **self.options) if is_fair else None

    def time(self, steps, paths, repeats=3):
        """Very long runs are timed on fewer steps, and scaled."""
        timed = min(steps, 1024)
        return Point(
            steps,
            seconds(lambda: self.solve(timed, paths), repeats=repeats) / paths * steps / timed,
        )

    def label(self, steps):
        q = self.options.get("q")
        q = f"q00 = {q[0, 0]}" if isinstance(q, dict) else None if q is None else f"q = {q}"
        return ", ".join(
            filter(None, [self.solve(min(steps, 1024), 2).scheme, q, f"{steps:,} steps"])
        )


class SeededTrial:
    """Like a `Trial`, but it measures seeded runs, whose areas have their tails."""

    dW = None

    def __init__(self, equation, steps):
        self.equation, dt = equation, 1 / np.array(steps)
        self.bench = Bench(equation.sde(), equation.y0, [0, 1], dt, range(0), 256, 1, 1)
        self.bench.find_truth(None)

    def error(self, steps, **options):
        grid = self.bench.grids[self.bench.steps.index(steps)]
        method = self.bench.as_solve_would(grid, **options)
        return self.bench.measure(grid, method)[:, -1].mean() ** 0.5
