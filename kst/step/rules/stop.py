"""`stop=`: end a path where a function of its state reaches zero, within a step too."""

import math
from typing import NamedTuple

from kst.engine.control import rounded_sum
from kst.equation.code import ModelCode
from kst.equation.model import Model
from kst.noise.streams import Stream
from kst.step.carry import Carry, Saved, Slot, Status
from kst.step.noise import normals
from kst.step.rules.rule import Rule, Step
from kst.types import Array

ROLE = "stop"
NEGLIGIBLE = 20  # a chance of exp(-20) is too small to refine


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
        crossing = find_crossing(step, carry.y)
        if crossing is None:
            return carry
        if hasattr(carry, "W"):
            carry = carry.replace(W=rounded_sum(step.start.W, crossing.dW))
        time = step.t + crossing.fraction * step.dt
        return carry.replace(y=crossing.y, status=Status.STOPPED, stop_time=time)


class Crossing(NamedTuple):
    fraction: float  # of the step
    y: Array
    dW: Array  # since the step began


def find_crossing(step: Step, y1: Array) -> Crossing | None:
    """Treat the function's value as a Brownian bridge between the two ends of the step."""
    sde, y0, t, dt, dW = step.sde, step.start.y, step.t, step.dt, step.noise.dW
    before = sde.number(ROLE, y0, t)
    if before <= 0:
        return Crossing(0.0, y0, 0 * dW)
    after = sde.number(ROLE, y1, t + dt)
    fraction = before / (before + abs(after))
    y, part = y0 + fraction * (y1 - y0), fraction * dW
    if not after > 0:
        return Crossing(fraction, y, part)

    # The bridge touches zero with probability exp(-reach / variance).
    reach, loadings = 2 * before * after / dt, sde.loadings(ROLE, y0, t)
    if reach >= NEGLIGIBLE * (loadings @ loadings):
        return None

    # Take the variance halfway to the barrier, which allows for curvature and for a varying noise.
    height, g = 2 * fraction * after, sde.diffusion(y0, t)
    halfway = y - g @ (loadings * (height / 2 / (loadings @ loadings)))
    loadings = sde.loadings(ROLE, halfway, t)
    variance = loadings @ loadings
    pair = normals(step.noise, Stream.BRIDGE, 2)
    exponential = pair @ pair / 2
    if not reach < variance * exponential:
        return None
    push = loadings * (height / variance)  # to the bridge's mean, given that it touches just then
    return Crossing(fraction, y - g @ push, part - push)
