"""`stop=`: end a path where a function of its state reaches zero, within a step too."""

import math

from kst.engine.control import (
    Record,
    any_lane,
    raising_only_if,
    rarely,
    rounded_sum,
    where,
    with_branches,
)
from kst.equation.code import ModelCode
from kst.equation.model import Model
from kst.noise.streams import Stream
from kst.step.carry import Carry, Saved, Slot, Status
from kst.step.equation import BoundEquation
from kst.step.noise import normals
from kst.step.rules.rule import Rule, Step
from kst.types import Array

ROLE = "stop"
NEGLIGIBLE = 20  # a chance of exp(-20) is too small to refine
NUDGE, SECANT_STEPS = 1e-3, 5
FADED = 1e-3  # of the variance at the start of the step


class Stop(Rule):
    stops_paths = True

    def check(self, model: Model) -> None:
        value = model.probe(ROLE, model.start.y)
        if value.dtype == bool:
            raise TypeError(
                "`stop` must return a number that falls to zero, not a boolean, so that crossings "
                "between steps can be found. For `y[0] > 2`, write `2 - y[0]`."
            )
        if value.size != 1 or value.dtype.kind == "c":
            raise ValueError(
                f"`stop` must return one real number; got {value.dtype}, {value.shape}."
            )

    def slots(self, code: ModelCode) -> list[Slot]:
        return [Slot("stop_time", Saved.AT_THE_END, start=math.nan)]

    def apply(self, step: Step, carry: Carry) -> Carry:
        crossing = with_branches(find_crossing, step, carry.y)
        stops = crossing.happens & (carry.status == Status.RUNNING)

        def land(crossing: Crossing) -> Crossing:
            return raising_only_if(stops, lambda: onto_the_wall(step, crossing))

        if not step.sde.is_smooth:
            crossing = rarely(any_lane(stops), land, crossing)
        time = step.t + crossing.fraction * step.dt
        stopped = carry.replace(y=crossing.y, status=Status.STOPPED, stop_time=time)
        if hasattr(carry, "W"):
            stopped = stopped.replace(W=rounded_sum(step.start.W, step.sde.correlated(crossing.dW)))
        return where(stops, stopped, carry)


class Crossing(Record):
    happens: bool
    fraction: float  # of the step
    y: Array
    dW: Array  # since the step began
    direction: Array  # in which the path came to the wall


def find_crossing(step: Step, y1: Array) -> Crossing:
    """Treat the function's value as a Brownian bridge between the two ends of the step."""
    sde, y0, t, dt, dW = step.sde, step.start.y, step.t, step.dt, step.noise.dW
    before = sde.number(ROLE, y0, t)
    if before <= 0:
        return Crossing(happens=True, fraction=0.0, y=y0, dW=0 * dW, direction=0 * y0)
    after = sde.number(ROLE, y1, t + dt)
    fraction = before / (before + abs(after))
    y, part = y0 + fraction * (y1 - y0), fraction * dW
    straight = Crossing(happens=True, fraction=fraction, y=y, dW=part, direction=y1 - y0)
    if not after > 0:
        return straight

    # The bridge touches zero with probability exp(-reach / variance).
    reach, loadings = 2 * before * after / dt, sde.loadings(ROLE, y0, t)
    if reach >= NEGLIGIBLE * (loadings @ loadings):
        return straight.replace(happens=False)

    # Take the variance halfway to the barrier, which allows for curvature and for a varying noise.
    height, g = 2 * fraction * after, sde.diffusion(y0, t)
    halfway = y - g @ (loadings * (height / 2 / (loadings @ loadings)))
    loadings = sde.loadings(ROLE, halfway, t)
    variance = loadings @ loadings
    pair = normals(step.noise, Stream.BRIDGE, 2)
    exponential = pair @ pair / 2
    if not reach < variance * exponential:
        return straight.replace(happens=False)
    push = loadings * (height / variance)  # to the bridge's mean, given that it touches just then
    return straight.replace(y=y - g @ push, dW=part - push, direction=g @ push)


def onto_the_wall(step: Step, crossing: Crossing) -> Crossing:
    """Mend a crossing at a wall where the noise dies out, as that of a square root does.

    The bridge took the noise to be constant, and so carried the path to where it cannot go.
    """
    sde, t = step.sde, step.t + crossing.fraction * step.dt
    wall = _find_wall(sde, crossing.y, t, crossing.direction)
    at_start, at_wall = sde.loadings(ROLE, step.start.y, step.t), sde.loadings(ROLE, wall, t)
    if at_wall @ at_wall >= FADED * (at_start @ at_start):
        return crossing
    return crossing.replace(y=wall)


def _find_wall(sde: BoundEquation, y: Array, t: float, direction: Array) -> Array:
    """The secant method along the direction. Only improvements are kept."""
    height = sde.number(ROLE, y, t)
    slope = (sde.number(ROLE, y + NUDGE * direction, t) - height) / NUDGE
    for _ in range(SECANT_STEPS):
        shift = -height / slope
        shift = where(abs(shift) <= 2, shift, 0.0)
        tried = y + shift * direction
        new_height = sde.number(ROLE, tried, t)
        is_better = abs(new_height) < abs(height)
        slope = where(is_better, (new_height - height) / shift, 2 * slope)
        y, height = where(is_better, tried, y), where(is_better, new_height, height)
    return y
