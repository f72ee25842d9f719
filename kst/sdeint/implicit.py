"""Kloeden and Platen's two-step implicit scheme of order 1.0."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kst.sdeint.problem import Problem


def two_step(problem: Problem, dW: Any, J: Any, gam: Any, al1: Any, al2: Any, rtol: float) -> Any:
    f, G, y0, tspan, _ = problem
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

            def residual(x: Any, known: Any = known, h: Any = h, t1: Any = t1) -> Any:
                return known + h * al2 * f(x, t1) - x

            y[n + 1] = _root(residual, [y[n], known + h * al2 * drift], rtol, t1)
        before = drift, noise
    return y


def _noise_term(G: Any, y: Any, t: Any, h: Any, drift: Any, w: Any, J: Any) -> Any:
    """The differences are central: one-sided ones have a bias that leaves order 0.5."""
    g, root = np.array(G(y, t)), np.sqrt(h)
    ahead, total = y + h * drift, g @ w
    for j, column in enumerate(g.T):
        above = np.array(G(ahead + root * column, t))
        total = total + (above - G(ahead - root * column, t)) @ J[j] / (2 * root)
    return total


def _root(residual: Callable[[Any], Any], starts: list[Any], rtol: float, t: Any) -> Any:
    """fsolve scales its steps by its start, so from a tiny state it needs a second try."""
    from scipy.optimize import fsolve

    for start in starts:
        root, details, status, message = fsolve(residual, start, xtol=rtol, full_output=True)
        if status == 1 or np.all(np.abs(details["fvec"]) <= 1e-14 * np.abs(root).max()):
            return root
    raise RuntimeError(
        f"At t={t} the implicit step has no solution that fsolve can find: {message}"
    )
