"""One step of one path: the scheme, then the rules, then the test for failure.

This is the only place where a step is put together. A backend repeats it, on plain numbers or
traced into machine code, and knows nothing of what is in it.
"""

from collections.abc import Sequence

import numpy as np

from kst.engine.control import with_branches
from kst.equation.code import ModelCode
from kst.step.carry import Carry, Saved, Slot
from kst.step.equation import BoundEquation
from kst.step.noise import Noise, pieces_of
from kst.step.rules.failure import Failure
from kst.step.rules.rule import Rule, Step
from kst.step.scheme import Scheme, apply_formula
from kst.step.splitting import LAST_RESORTS, SplitStep


class Transition:
    def __init__(self, scheme: Scheme, rules: Sequence[Rule] = ()):
        self.scheme, self.rules = scheme, [*rules, Failure()]
        self.stops_paths = any(rule.stops_paths for rule in rules)

    def __call__(
        self, sde: BoundEquation, carry: Carry, t: float, dt: float, noise: Noise
    ) -> Carry:
        scheme, sde = self.scheme, sde.during(carry.y, t, dt)
        step = Step(sde, carry, t, dt, noise)
        if scheme.halvings:
            carry = SplitStep(scheme, sde, t, dt, pieces_of(noise, scheme.halvings)).take(carry)
        else:
            carry = carry.replace(y=apply_formula(scheme, scheme.step, sde, carry.y, t, dt, noise))
        for rule in self.rules:
            carry = with_branches(rule.apply, step, carry)
        return carry

    def slots(self, code: ModelCode) -> list[Slot]:
        """The slots of the carry."""
        dtype = complex if code.is_complex else float
        state = Slot("y", Saved.AT_EACH_TIME, (code.n,), ("state",), dtype)
        status = Slot("status", Saved.AT_THE_END, dtype=np.int8)
        of_rules = [slot for rule in self.rules for slot in rule.slots(code)]
        return [state, status, *of_rules, *([LAST_RESORTS] if self.scheme.halvings else [])]
