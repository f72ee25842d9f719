"""`save_noise=True`: add up the Wiener increments that drive the path."""

from kst.engine.control import rounded_sum
from kst.model.code import ModelCode
from kst.step.carry import Carry, Saved, Slot
from kst.step.rules.rule import Rule, Step


class SaveNoise(Rule):
    closes_step = only_watches = only_saves = True

    def slots(self, code: ModelCode) -> list[Slot]:
        return [Slot("W", Saved.AT_EACH_TIME, (code.m,), ("noise",))]

    def apply(self, step: Step, carry: Carry) -> Carry:
        dW = step.noise.dW if step.travelled is None else step.travelled
        return carry.replace(W=rounded_sum(carry.W, step.sde.correlated(dW)))
