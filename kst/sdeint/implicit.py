"""Kloeden and Platen's two-step implicit scheme of order 1.0."""

from collections.abc import Callable

import numpy as np

from kst.sdeint.problem import DropInProblem
from kst.types import Array, Reals, UserFunction

Weight = float | Reals  # one for all components, or one for each


def two_step(
    problem: DropInProblem, dW: Reals, J: Reals, gam: Weight, al1: Weight, al2: Weight, rtol: float
) -> Array:
    f, G, y0, tspan = problem.f, problem.matrix, problem.y0, problem.tspan
    y = np.empty((len(tspan), len(y0)), y0.dtype)
    y[0], before = y0, None
    for n in range(len(tspan) - 1):
        t, t1 = tspan[n], tspan[n + 1]
        h, drift = t1 - t, np.array(f(y[n], t))
        noise = _noise_term(G, y[n], t, h, drift, dW[n], J[n])
        if before is None:
            y[1] = y[0] + h * drift + noise
        else:
            slope = (gam * al1 + 1 - al2) * drift + gam * (1 - al1) * before[0]
            known = (1 - gam) * y[n] + gam * y[n - 1] + h * slope + noise + gam * before[1]

            def residual(x: Array, known: Array = known, h: float = h, t1: float = t1) -> Array:
                return known + h * al2 * f(x, t1) - x

            y[n + 1] = _root(residual, [y[n], known + h * al2 * drift], rtol, t1)
        before = drift, noise
    return y


def _noise_term(
    G: UserFunction, y: Array, t: float, h: float, drift: Array, w: Array, J: Array
) -> Array:
    """The differences are central: one-sided ones have a bias that leaves order 0.5."""
    g, root = np.array(G(y, t)), np.sqrt(h)
    ahead, total = y + h * drift, g @ w
    for j, column in enumerate(g.T):
        above = np.array(G(ahead + root * column, t))
        total = total + (above - G(ahead - root * column, t)) @ J[j] / (2 * root)
    return total


def _root(residual: Callable[[Array], Array], starts: list[Array], rtol: float, t: float) -> Array:
    """fsolve scales its steps by its start, so from a tiny state it needs a second try."""
    from scipy.optimize import fsolve

    for start in starts:
        root, details, status, message = fsolve(residual, start, xtol=rtol, full_output=True)
        if status == 1 or np.all(np.abs(details["fvec"]) <= 1e-14 * np.abs(root).max()):
            return root
    raise RuntimeError(
        f"At t={t} the implicit step has no solution that fsolve can find: {message}"
    )
