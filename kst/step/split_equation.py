"""The equation for a scheme that `splits` it."""

from functools import partial

import numpy as np

from kst.engine.ir.graph import variables_in
from kst.model.code import ModelCode
from kst.model.splits.linear import LinearPart, impulses
from kst.model.splits.roots import stages
from kst.step.equation import BoundEquation
from kst.step.parts import NoisePart
from kst.types import Array, Flags


class SplitEquation(BoundEquation):
    @property
    def is_momentum(self) -> Flags:  # type: ignore[override]
        return np.frombuffer(self.code.split.momenta, bool)

    def noise_parts(self) -> list[list[NoisePart]]:
        if not self.code.split.by.solves_roots:
            return super().noise_parts()
        bound = partial(
            NoisePart, value_of=self._values, state=self.code.state, correlated=self.correlated
        )
        return [list(map(bound, stage)) for stage in self._exact().derived(stages)]

    @property
    def periodic_axes(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.code.split.periodic_axes

    @property
    def has_fixed_rates(self) -> bool:  # type: ignore[override]
        state = variables_in(self._exact().y)
        return bool(self.periodic_axes) or not variables_in(self._linear.own_rates) & state

    def rates(self, y: Array, t: float) -> Array:
        if not self.periodic_axes:
            return self._field(self._linear.own_rates, y, t)
        shape, impulse, response = self.code.split.shape, np.zeros(self.n), np.zeros(self.n)
        for place, is_its in impulses(shape, self.periodic_axes):
            impulse[place] = 1
            own = self._field(self._linear.response(place), y, t)
            response = np.where(np.broadcast_to(is_its, shape).ravel(), own, response)
        return self.modes(response) * self.modes(impulse).conj()

    def modes(self, y: Array) -> Array:
        if not self.periodic_axes:
            return y
        transform = np.fft.fftn if self.code.is_complex else np.fft.rfftn
        return transform(y.reshape(self.code.split.shape), axes=self.periodic_axes)

    def from_modes(self, modes: Array) -> Array:
        if not self.periodic_axes:
            return modes
        transform = np.fft.ifftn if self.code.is_complex else np.fft.irfftn
        sizes = [self.code.split.shape[axis] for axis in self.periodic_axes]
        return transform(modes, sizes, self.periodic_axes).reshape(self.n)

    @property
    def _linear(self) -> LinearPart:
        return self._exact().derived(LinearPart)


def kind_for(code: ModelCode) -> type[BoundEquation]:
    return SplitEquation if code.split.by.name else BoundEquation
