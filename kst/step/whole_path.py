"""Schemes that compute a whole path at once, made to hand it over one step at a time."""

from collections.abc import Sequence

import numpy as np

from kst.step.noise import Noise
from kst.step.scheme import Equation, Scheme
from kst.types import Array, Reals


def runs_whole_paths(scheme: Scheme) -> bool:
    return type(scheme).integrate is not Scheme.integrate


class Replay(Scheme):
    """Runs a scheme to the end, and then gives one state of that path for each call of `step`."""

    def __init__(
        self, scheme: Scheme, sde: Equation, y0: Array, times: Reals, noise: Sequence[Noise]
    ):
        path, shape = scheme.integrate(sde, y0.copy(), times, noise), (len(times), sde.n)
        if np.shape(path) != shape:
            raise ValueError(f"{scheme!r} must return shape {shape}; got {np.shape(path)}.")
        self._states = iter(np.asarray(path)[1:])

    def step(self, sde: Equation, y: Array, t: float, dt: float, noise: Noise) -> Array:
        return next(self._states)
