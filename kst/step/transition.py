"""One step of one path: the scheme, then the rules, then the test for failure.

This is the only place where a step is put together. A backend repeats it, on plain numbers or
traced into machine code, and knows nothing of what is in it.
"""

from collections.abc import Sequence

import numpy as np

from kst.engine.control import call_untrusted, with_branches
from kst.equation.code import ModelCode
from kst.step.carry import Carry, Saved, Slot
from kst.step.equation import BoundEquation
from kst.step.noise import Noise
from kst.step.rules.failure import Failure
from kst.step.rules.rule import Rule, Step
from kst.step.scheme import Scheme


class Transition:
    def __init__(self, scheme: Scheme, rules: Sequence[Rule] = ()):
        self.scheme, self.rules = scheme, [*rules, Failure()]
        self.stops_paths = any(rule.stops_paths for rule in rules)

    def __call__(
        self, sde: BoundEquation, carry: Carry, t: float, dt: float, noise: Noise
    ) -> Carry:
        y = call_untrusted(self.scheme.step, sde, carry.y, t, dt, noise)
        if y.shape != carry.y.shape:
            raise ValueError(f"{self.scheme!r} must return shape {carry.y.shape}; got {y.shape}.")
        step, carry = Step(sde, carry, t, dt, noise), carry.replace(y=y)
        for rule in self.rules:
            carry = with_branches(rule.apply, step, carry)
        return carry


def slots_of(code: ModelCode, rules: Sequence[Rule]) -> list[Slot]:
    """The slots of the carry in a run with these rules."""
    dtype = complex if code.is_complex else float
    state = Slot("y", Saved.AT_EACH_TIME, (code.n,), ("state",), dtype)
    status = Slot("status", Saved.AT_THE_END, dtype=np.int8)
    return [state, status, *(slot for rule in rules for slot in rule.slots(code))]
