"""What an example holds, and the pieces that several share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kst.model.sde import SDE
from kst.types import Array, Reals


class Example(NamedTuple):
    """An equation and its start.

    Attributes
    ----------
    exact : callable or None
        ``exact(t, W)``, the solution on a path, as `kst.convergence` takes it.
    mean, variance : callable or None
        The moments of each state at a time `t`, which may be an array.
    stationary_density : callable or None
        The long-run density at a state, not normalised.
    """

    sde: SDE
    y0: float | tuple[float, ...] | Array
    exact: Callable[..., Reals] | None = None
    mean: Callable[..., Array] | None = None
    variance: Callable[..., Reals] | None = None
    stationary_density: Callable[..., Reals] | None = None


def columns(*states: Reals) -> Reals:
    return np.stack(states, axis=-1)


def reversion(y: Reals, t: float, kappa: float, theta: float) -> Reals:
    return kappa * (theta - y)


def linear_flow(rates: Array, start: Array, t: Reals | float) -> Array:
    """The solution of ``dx/dt = rates @ x``, with a first axis of times if `t` has one."""
    from scipy.linalg import expm

    return expm(np.multiply.outer(t, rates)) @ start
