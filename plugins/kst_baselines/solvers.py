"""The solvers of sdeint itself, run on kst's noise so that they can be compared with any scheme."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from kst import Equation, Noise, Scheme

Array = NDArray[np.inexact]


class Sdeint(Scheme):
    """Hands a whole path's increments, and its double integrals, to one of sdeint's solvers."""

    solver: str
    double_integrals: str | None = None  # the name of that argument
    areas_cancel = True

    def integrate(
        self, sde: Equation, y0: Array, times: NDArray[np.float64], noise: Sequence[Noise]
    ) -> Array:
        import sdeint

        steps = np.diff(times)
        if np.ptp(steps) > 1e-6 * steps.max():
            raise ValueError(f"{self.name} takes equal steps only. Space `times` evenly.")
        rows = [
            (each.dW, each.integral((0, 0), self.calculus) if self.double_integrals else None)
            for each in noise
        ]
        given = {"dW": np.array([dW for dW, _ in rows])}
        if self.double_integrals:
            given[self.double_integrals] = np.array([double for _, double in rows])

        def diffusion(y: Array, t: float) -> Array:
            return np.asarray(sde.diffusion(y, t))

        try:
            return getattr(sdeint, self.solver)(sde.drift, diffusion, y0, times, **given)
        except sdeint.SDEValueError as error:
            raise ValueError(f"{self.name} refuses this equation: {error}") from error


class SdeintEuler(Sdeint):
    """sdeint's `itoEuler`."""

    name, solver = "sdeint-euler", "itoEuler"
    order, calculus = 0.5, "ito"


class SdeintHeun(Sdeint):
    """sdeint's `stratHeun`."""

    name, solver = "sdeint-heun", "stratHeun"
    order, calculus = 0.5, "stratonovich"


class SdeintSRI2(Sdeint):
    """sdeint's `itoSRI2`, which its `itoint` uses."""

    name, solver, double_integrals = "sdeint-sri2", "itoSRI2", "I"
    order, calculus = 1.0, "ito"


class SdeintSRS2(Sdeint):
    """sdeint's `stratSRS2`, which its `stratint` uses."""

    name, solver, double_integrals = "sdeint-srs2", "stratSRS2", "J"
    order, calculus = 1.0, "stratonovich"


class SdeintKP2iS(Sdeint):
    """sdeint's implicit `stratKP2iS`. It claims order 1.0, and measures 0.5."""

    name, solver, double_integrals = "sdeint-kp2is", "stratKP2iS", "J"
    order, calculus = 0.5, "stratonovich"
