"""The start as a function of parameters, so that a derivative can begin there."""

from dataclasses import dataclass
from functools import partial

from kst.noise.streams import Stream
from kst.step.carry import Carry
from kst.step.rules.rule import Rule, Step

ROLE = "y0"


@dataclass(frozen=True)
class StartFromParameters(Rule):
    def start(self, step: Step, carry: Carry) -> Carry:
        normals = partial(step.streams.for_firing, Stream.STARTS, 0, 0.0)
        return carry.replace(y=step.sde.state_from(ROLE, carry.y, step.t, {"rng": normals}))
