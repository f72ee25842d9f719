"""What the drift has beside its linear part. That limits the step of an exponential scheme."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kst.choosing import policy
from kst.choosing.points import Point
from kst.choosing.survey.jacobian import random_signs
from kst.choosing.survey.rates import drift_rate
from kst.engine.ir.graph import TooLarge
from kst.model.code import LINEAR_PART, Splitting
from kst.model.splits.find import split
from kst.model.splits.linear import fields_of
from kst.runtime.plain.evaluator import PlainEvaluator
from kst.step.split_equation import SplitEquation
from kst.types import Array

FAST = 2.0  # a rate, in units of the step
ALIKE = 0.01  # a relative change
NUDGE = 1 / 16  # of a kick: the width of a central difference
SLOW_NOISE_LASTS = 3  # times as much weight, since it does not average out from step to step


def split_at(point: Point, by: Splitting) -> SplitEquation:
    """The equation as a scheme sees it, with the point's parameters."""
    model, grid = split(point.job.model, by), point.job.grid
    evaluator = PlainEvaluator(model, fields_of(model.code), point.params)
    calculus, last = model.code.calculus, grid.times[-1]
    return SplitEquation(evaluator, model.structure, calculus, last, 0.0, grid.longest_step)


class Rest:
    """Near one point."""

    def __init__(self, point: Point):
        self.sde = split_at(point, LINEAR_PART)
        self.point, self.rates = point, self.sde.rates(point.y, point.t)

    @property
    def slowest_rate(self) -> float:
        """Of a periodic field's modes. Among several fields or states, the fastest counts."""
        return float(np.abs(self.rates).min(axis=self.sde.periodic_axes).max())

    def allows(self, dt: float, limit: float = policy.REST) -> bool:
        return self.feedback(dt) <= limit and not self.is_shaken(dt)

    def is_the_same_around(self, dt: float) -> bool:
        """Whether the fast states have one rate and one noise, near and far.

        If not, long steps settle on a wrong law, which hardly changes until they are short.
        """
        point, random = self.point, np.random.default_rng(0)
        is_fast = np.abs(self.rates * dt).ravel() > policy.STIFF_STEP
        reach = np.abs(point.y) + point.noise * math.sqrt(dt)
        for far in 4.0 ** np.arange(-1, 3):
            move = far * np.where(reach > 0, reach, reach.max()) * random.uniform(-1, 1, len(reach))
            for y in point.y + move, point.y - move:
                rates, noise = self.sde.rates(y, point.t), point.noise_at(y)
                is_alike = np.isclose(rates, self.rates, ALIKE, 0).ravel()
                if not np.all((is_alike & np.isclose(noise, point.noise, ALIKE, 0))[is_fast]):
                    return False
        return True

    def feedback(self, dt: float) -> float:
        """How much of a change in the state comes back through the rest, in one step.

        It is near 1 where the linear part is stiff but only half the truth, as for a stencil with
        edges. Such steps are stable, and hold the slow modes back.
        """
        at = self.point
        of_the_rest = _PointOfTheRest(at.job, at.y, at.t, at.params, at.start, self, dt)
        return drift_rate(of_the_rest, dt, policy.REST / dt) * dt

    def is_shaken(self, dt: float) -> bool:
        """Whether the noise of fast modes, held for a whole step, moves the slow ones too much."""
        sde, point, x = self.sde, self.point, self.rates * dt
        is_fast = -x.real > FAST
        if not is_fast.any():
            return False
        noises = random_signs(sde.m)
        kick = sde.modes(point.kick_at(point.y, noises)) * np.sqrt(dt * _phi(2 * x.real))

        def moved_by(kick: Array) -> Array:
            nudge = sde.from_modes(kick) * NUDGE
            change = self.change(point.y + nudge, dt) - self.change(point.y - nudge, dt)
            return np.abs(sde.from_modes(change * ~is_fast)) / (2 * NUDGE) * dt

        usual = point.noise * math.sqrt(dt) + SLOW_NOISE_LASTS * moved_by(kick * ~is_fast)
        feigned = moved_by(kick * is_fast)
        if sde.periodic_axes:
            return bool(np.linalg.norm(feigned) > policy.SHAKEN * np.linalg.norm(usual))
        return bool(np.any(feigned > policy.SHAKEN * usual))

    def change(self, y: Array, dt: float) -> Array:
        """Of the rest's modes from the point to `y`, as far as they outlast a step."""
        modes, point = self.sde.modes, self.point
        change = modes(point.drift_at(y) - point.drift) - self.rates * modes(y - point.y)
        return _phi(self.rates * dt) * change


def rests_at(points: Sequence[Point]) -> list[Rest]:
    """None, unless all lie in the functions' domain."""
    if all(np.isfinite(point.drift).all() and np.isfinite(point.noise).all() for point in points):
        with suppress(TooLarge):
            return list(map(Rest, points))
    return []


def all_allow(rests: list[Rest], dt: float) -> bool:
    return bool(rests) and all(rest.allows(dt) for rest in rests)


@dataclass
class _PointOfTheRest(Point):
    """A point at which the drift changes as the rest does, for steps of `dt`."""

    rest: Rest
    dt: float

    @cached_property
    def drift(self) -> Array:
        """It only sets the width of the probes."""
        sde = self.rest.sde
        return sde.from_modes(_phi(self.rest.rates * self.dt) * sde.modes(self.rest.point.drift))

    def drift_at(self, y: Array) -> Array:
        return self.drift + self.rest.sde.from_modes(self.rest.change(y, self.dt))


def _phi(x: Array) -> Array:
    """The mean of exp(x s) over a unit step. Growth is left out, since it fades nothing."""
    x = np.where((x == 0) | (x.real > 0), -1e-300, x)
    return np.expm1(x) / x
