"""One step of one path: the scheme, then the rules, then the test for failure.

This is the only place where a step is put together. A backend repeats it, on plain numbers or
traced into machine code, and knows nothing of what is in it.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from kst.engine.control import array_of, where, with_branches
from kst.model.code import ModelCode
from kst.step.carry import STATUS, Carry, Slot, state_slot
from kst.step.events.events import events_among
from kst.step.noise import pieces_of, with_further
from kst.step.past import jump_slots, remembered
from kst.step.rules.failure import Failure
from kst.step.rules.rule import Rule, Step
from kst.step.scheme import Scheme, apply_formula
from kst.step.splitting import LAST_RESORTS, SPLITS, WHOLE, SplitStep


class Transition:
    def __init__(self, scheme: Scheme, rules: Sequence[Rule] = ()):
        self.scheme, self.rules = scheme, [Failure(), *rules]
        self.stops_paths = any(rule.stops_paths for rule in rules)
        self.events = events_among(rules)
        acting = [rule for rule in self.rules if type(rule).apply is not Rule.apply]
        self._settling = [rule for rule in acting if not rule.closes_step]
        self.settles = bool(self._settling)
        self._closing = [rule for rule in acting if rule.closes_step]

    def __call__(self, step: Step) -> Carry:
        if self.events:
            step, carry = self.events.around(step, self._move, self._settle)
        else:
            if self.settles:
                step = step._replace(sde=step.sde.within(step.t, step.dt))
            carry = self._settle(step, self._move(step, step.start))
        for rule in self._closing:
            carry = with_branches(rule.apply, step, carry)
        if self.scheme.memory:  # what it knows of the functions may not hold after a break
            carry = carry.replace(memory=carry.memory + where(step.is_break, np.nan, 0.0))
        return remembered(step.sde.past, carry) if step.sde.past else carry

    def start(self, step: Step) -> Carry:
        """The carry at the first time."""
        carry = step.start
        for rule in self.rules:
            carry = with_branches(rule.start, step, carry)
            if self.events and rule.wraps_step:  # so the later rules start from what they leave
                carry = self.events.opened(step, carry, self._settle)
        return carry

    def _move(self, step: Step, carry: Carry) -> Carry:
        for rule in self._settling:
            carry = rule.before(carry)
        scheme, t, dt = self.scheme, step.t, step.dt
        further = partial(step.streams.further, step.stretch)
        state = array_of([carry.y, *carry.memory]) if scheme.memory else carry.y
        if scheme.halvings:
            pieces = pieces_of(step.noise, scheme.halvings)
            carry, state = SplitStep(scheme, step.sde, t, dt, pieces, further).take(carry, state)
        else:
            sde = step.sde.during(carry.y, t, dt)
            noise = with_further(step.noise, partial(further, WHOLE))
            state = apply_formula(scheme, scheme.step, sde, state, t, dt, noise)
        return (
            carry.replace(y=state[0], memory=state[1:]) if scheme.memory else carry.replace(y=state)
        )

    def _settle(self, step: Step, carry: Carry) -> Carry:
        """The rules that follow any move of the state, by the scheme or by an event."""
        for rule in self._settling:
            carry = with_branches(rule.apply, step, carry)
        return carry

    def slots(self, code: ModelCode) -> list[Slot]:
        """The slots of the carry, and the logs. A rule's takes the place of an earlier namesake."""
        of_rules = [slot for rule in self.rules for slot in rule.slots(code)]
        every = [state_slot(code), STATUS, *of_rules]
        if self.scheme.halvings:
            every += [LAST_RESORTS, SPLITS]
        if code.keeps_past and self.events and self.events.resets_the_state:
            every += jump_slots(code)
        if self.scheme.memory:
            shape = self.scheme.memory, code.n
            every.append(Slot("memory", shape=shape, dtype=every[0].dtype, start=np.nan))
        return list({slot.name: slot for slot in every}.values())
