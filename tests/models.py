"""Models that people solve, written as they write them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline, RectBivariateSpline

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
    sde = kst.SDE(
        lambda y, t: np.zeros(2),
        lambda y, t: y[1] * np.array([y[0], 0.4]),
        noise="diagonal",
        correlation=[[1, -0.3], [-0.3, 1]],
    )
    return Model(sde, [1.0, 0.2], 1, 0.01)


def volatilities(n):
    return np.linspace(0.15, 0.35, n)


def correlations(n):
    return 0.3 + 0.7 * 0.8 ** abs(np.arange(n) - np.arange(n)[:, None])


def basket(n=50):
    sigma = volatilities(n)
    options = {"noise": "diagonal", "correlation": correlations(n)}
    return Model(
        kst.SDE(lambda S, t: 0.03 * S, lambda S, t: sigma * S, **options),
        np.full(n, 100.0),
        1,
        1 / 12,
    )


def assets(n):
    """With the correlation folded into a dense diffusion."""
    loadings = volatilities(n)[:, None] * np.linalg.cholesky(correlations(n))
    sde = kst.SDE(lambda S, t: 0.03 * S, lambda S, t: S[:, None] * loadings)
    return Model(sde, np.full(n, 100.0), 1, 1 / 12)


def market_curves():
    times, levels = np.linspace(0, 1, 20), np.linspace(20, 300, 60)
    surface = RectBivariateSpline(times, levels, np.outer(1 + 0.2 * times, 2 / np.sqrt(levels)))
    return CubicSpline([0, 0.25, 0.5, 1], [0.02, 0.025, 0.028, 0.03]), surface


def local_volatility():
    rate, surface = market_curves()
    sde = kst.SDE(lambda S, t: rate(t) * S, lambda S, t: surface.ev(t, S) * S)
    return Model(sde, 100.0, 1, 0.01)


# Large systems


def frequencies(n):
    return np.random.default_rng(n).standard_normal(n)


def dense_links(n):
    return np.random.default_rng(0).uniform(0, 4 / n, (n, n))


def sparse_links(n):
    ends = np.repeat(np.arange(n), 10), np.random.default_rng(0).integers(0, n, 10 * n)
    return sparse.csr_array((np.full(10 * n, 0.2), ends), (n, n))


def _oscillators(n, pull):
    pace = frequencies(n)
    sde = kst.SDE(lambda x, t: pace + pull(x), lambda x, t: 0.5, noise="diagonal")
    return Model(sde, np.random.default_rng(1).uniform(0, 6.28, n), 1, 0.01)


def _by_products(A):
    return _oscillators(
        A.shape[0], lambda x: np.cos(x) * (A @ np.sin(x)) - np.sin(x) * (A @ np.cos(x))
    )


def kuramoto_pairs(n=100):
    A = dense_links(n)
    return _oscillators(n, lambda x: (A * np.sin(x[None, :] - x[:, None])).sum(axis=1))


def kuramoto_dense(n=500):
    return _by_products(dense_links(n))


def kuramoto_sparse(n=5000):
    return _by_products(sparse_links(n))


def brain_regions(n):
    random = np.random.default_rng(0)
    return random.uniform(0, 1 / n, (n, n)), random.uniform(0.2, 0.5, n)


def hopf_brain(n=80):
    C, omega = brain_regions(n)
    degree = C.sum(axis=1)

    def drift(z, t):
        return (-0.02 + 1j * omega - abs(z) ** 2) * z + C @ z - degree * z

    return Model(kst.SDE(drift, lambda z, t: 0.02, noise="diagonal"), np.full(n, 0.1 + 0j), 20, 0.1)


def lorenz96(n=1000):
    def drift(x, t):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    sde = kst.SDE(drift, lambda x, t: 0.1 * x, noise="diagonal")
    return Model(sde, 8 + np.sin(np.arange(n)), 0.5, 0.005)


def allen_cahn(side=64, width=0.05):
    def drift(u, t):
        around = np.roll(u, 1, 0) + np.roll(u, -1, 0) + np.roll(u, 1, 1) + np.roll(u, -1, 1)
        return (width * side) ** 2 * (around - 4 * u) + u - u**3

    sde = kst.SDE(drift, lambda u, t: 0.1, noise="diagonal", shape=(side, side))
    return Model(sde, np.zeros((side, side)), 1, 0.01)


def particles():
    """Overdamped Lennard-Jones particles in a periodic box."""

    def drift(x, t):
        gap = x[:, None] - x[None, :]
        gap = gap - 3.9 * np.round(gap / 3.9)
        inverse = 1 / ((gap**2).sum(axis=-1) + np.eye(27))
        return ((48 * inverse**7 - 24 * inverse**4)[..., None] * gap).sum(axis=1)

    sde = kst.SDE(drift, lambda x, t: 1.0, noise="diagonal", shape=(27, 3))
    return Model(sde, 1.3 * np.indices((3, 3, 3)).reshape(3, -1).T, 0.05, 1e-4)


def cavity(levels=10):
    """The density matrix of a driven cavity under homodyne detection."""
    a = np.diag(np.sqrt(np.arange(1.0, levels)), 1)
    H, N = (a + a.T) / 2, a.T @ a

    def drift(rho, t):
        return -1j * (H @ rho - rho @ H) + a @ rho @ a.T - 0.5 * (N @ rho + rho @ N)

    def diffusion(rho, t):
        kick = a @ rho + rho @ a.T
        return (kick - np.trace(kick) * rho)[..., None]

    start = np.diag(np.eye(levels)[2]).astype(complex)
    return Model(kst.SDE(drift, diffusion, shape=(levels, levels)), start, 1, 0.005)


LARGE = [
    kuramoto_pairs,
    kuramoto_dense,
    kuramoto_sparse,
    hopf_brain,
    lorenz96,
    allen_cahn,
    particles,
    cavity,
]
