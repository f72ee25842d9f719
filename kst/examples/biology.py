"""Neurons and reactions."""

import numpy as np

from kst.examples.example import Example, linear_flow
from kst.model.events import Event
from kst.model.sde import SDE
from kst.types import Reals


def integrate_and_fire(drive: float = 1.2, sigma: float = 0.3) -> Example:
    """``dv = (drive - v) dt + sigma dW``. At 1 the event "spike" resets `v` to 0."""
    sde = SDE(
        lambda v, t, drive: drive - v,
        lambda v, t, sigma: sigma,
        states=["v"],
        params={"drive": drive, "sigma": sigma},
        events=[Event("spike", when=lambda v, t: 1 - v, then=lambda v, t: 0.0, keep=200)],
    )
    return Example(sde, 0.0)


def reaction_chain(exchange: float = 1.0, supply: float = 200.0) -> Example:
    """The chemical Langevin equation of ``0 -> A <-> B -> 0``. A fast `exchange` makes it stiff.

    Its moments leave out the walls at zero, which so many molecules do not come near.
    """
    changes, start = np.array([[1, -1, 1, 0], [0, 1, -1, -1]]), (100.0, 100.0)

    def rates(y: Reals, exchange: float, supply: float) -> Reals:
        return np.array([supply, exchange * y[0], exchange * y[1], y[1]])

    def drift(y: Reals, t: float, exchange: float, supply: float) -> Reals:
        return changes @ rates(y, exchange, supply)

    def diffusion(y: Reals, t: float, exchange: float, supply: float) -> Reals:
        return changes * np.sqrt(rates(y, exchange, supply))

    def moments(t: Reals) -> Reals:
        # 1, the two means, the two variances and the covariance obey a linear equation.
        k = exchange
        growth = np.array([
            [0, 0, 0, 0, 0, 0],
            [supply, -k, k, 0, 0, 0],
            [0, k, -k - 1, 0, 0, 0],
            [supply, k, k, -2 * k, 0, 2 * k],
            [0, k, k + 1, 0, -2 * k - 2, 2 * k],
            [0, -k, -k, k, k, -2 * k - 1],
        ])  # fmt: skip
        return linear_flow(growth, np.array([1, *start, 0, 0, 0]), t).real

    params = {"exchange": exchange, "supply": supply}
    return Example(
        SDE(
            drift, diffusion, states=["A", "B"], params=params, bounds=(0, None), reflection="noise"
        ),
        start,
        mean=lambda t: moments(t)[..., 1:3],
        variance=lambda t: moments(t)[..., 3:5],
    )
