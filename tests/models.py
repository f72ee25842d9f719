"""Models that people solve, written as they write them."""

from typing import NamedTuple

import numpy as np

import kst


class Model(NamedTuple):
    sde: kst.SDE
    y0: object
    end: float
    dt: float  # one that a user would try

    def solve(self, **options):
        return kst.solve(self.sde, self.y0, [0, self.end], **{"dt": self.dt, "seed": 1, **options})


def root(x):
    return np.sqrt(np.maximum(x, 0))


def cir():
    return Model(kst.SDE(lambda v, t: 2 * (0.09 - v), lambda v, t: 0.4 * root(v)), 0.04, 1, 1 / 32)


def gene():
    """A gene that switches itself on."""

    def birth(x):
        return 2 + 20 * x**2 / (25 + x**2)

    sde = kst.SDE(lambda x, t: birth(x) - x, lambda x, t: root(birth(x) + x))
    return Model(sde, 10.0, 2, 1 / 16)


def sabr():
    mix = np.linalg.cholesky([[1, -0.3], [-0.3, 1]])
    sde = kst.SDE(lambda y, t: np.zeros(2), lambda y, t: y[1] * np.array([[y[0]], [0.4]]) * mix)
    return Model(sde, [1.0, 0.2], 1, 0.01)


def assets(n):
    """With the correlation folded into a dense diffusion."""
    lag = abs(np.arange(n) - np.arange(n)[:, None])
    loadings = np.linspace(0.15, 0.35, n)[:, None] * np.linalg.cholesky(0.3 + 0.7 * 0.8**lag)
    sde = kst.SDE(lambda S, t: 0.03 * S, lambda S, t: S[:, None] * loadings)
    return Model(sde, np.full(n, 100.0), 1, 1 / 12)
