"""sdeint's explicit steps. The same code is traced for compiled runs, and called for the others.

Each takes the state, the step's two times and its length, the increments `w`, and the double
integrals `I`. A value is copied or used before its function is called again, since a function may
reuse its output array.
"""

from typing import Any

import numpy as np


def matrix(G: Any, y: Any, t: Any) -> Any:
    """The diffusion, from one function or from one for each column."""
    return G(y, t) if callable(G) else np.array([np.array(each(y, t)) for each in G]).T


def euler(f: Any, G: Any, y: Any, t: Any, t1: Any, h: Any, w: Any, I: Any) -> Any:
    move = f(y, t) * h
    return y + move + G(y, t).dot(w)


def heun(f: Any, G: Any, y: Any, t: Any, t1: Any, h: Any, w: Any, I: Any) -> Any:
    slope, g = f(y, t).copy(), G(y, t).copy()
    guess = y + slope * h + g.dot(w)
    return y + 0.5 * (slope + f(guess, t1)) * h + 0.5 * (g + G(guess, t1)).dot(w)


def roessler(f: Any, G: Any, y: Any, t: Any, t1: Any, h: Any, w: Any, I: Any) -> Any:
    """Rößler's (2010) SRI2 with Itô integrals, and SRS2 with Stratonovich ones."""
    move, root = f(y, t) * h, np.sqrt(h)
    g = matrix(G, y, t)
    ahead, noise, shifts = y + move, g.dot(w), g.dot(I).T / root
    above, below = ahead + shifts, ahead - shifts
    result, total = y + 0.5 * (move + f(ahead, t1) * h) + noise, 0
    for k in range(len(w)):
        total = total + (G(above[k], t1)[:, k] if callable(G) else G[k](above[k], t1))
        total = total - (G(below[k], t1)[:, k] if callable(G) else G[k](below[k], t1))
    return result + 0.5 * root * total


def calls_per_step(step: Any, m: int) -> int:
    return 2 if step is euler else 4 if step is heun else 3 + 2 * m
