"""Models that people solve, written as they write them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import quad
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.special import exprel, gamma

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
    sde = kst.SDE(lambda v, t: 2 * (0.09 - v), lambda v, t: 0.4 * np.sqrt(v), bounds=(0, None))
    return Model(sde, 0.04, 1, 1 / 32)


def heston(kappa=2.0, theta=0.09, xi=0.4, rho=-0.3, end=1, events=()):
    sde = kst.SDE(
        lambda y, t: np.array([0, kappa * (theta - y[1])]),
        lambda y, t: np.sqrt(y[1]) * np.array([y[0], xi]),
        states=["S", "v"],
        noise="diagonal",
        correlation=[[1, rho], [rho, 1]],
        bounds={"v": (0, None)},
        events=events,
    )
    return Model(sde, [100.0, 0.04], end, 1 / 32)


def heston_at_zero():
    return heston(0.5, 0.04, 1.0, -0.9, 5)


def heston_transform(u, kappa=2.0, theta=0.09, xi=0.4, rho=-0.3, end=1):
    """The mean of (S / 100)**(i u)."""
    b = kappa - 1j * rho * xi * u
    d = np.sqrt(b**2 + xi**2 * (u**2 + 1j * u))
    g, decay = (b - d) / (b + d), np.exp(-d * end)
    level = kappa * theta * ((b - d) * end - 2 * np.log((1 - g * decay) / (1 - g)))
    return np.exp((level + 0.04 * (b - d) * (1 - decay) / (1 - g * decay)) / xi**2)


def call_price(transform):
    """The mean of max(S - 100, 0), by Lewis's formula."""
    integral = quad(lambda u: transform(u - 0.5j).real / (u**2 + 0.25), 0, np.inf, limit=500)[0]
    return 100 * (transform(-1j + 1e-12).real - integral / np.pi)


def reactions(changes, rates, y0, end, dt):
    S = np.array(changes)
    sde = kst.SDE(lambda x, t: S @ rates(x), lambda x, t: S * np.sqrt(rates(x)), bounds=(0, None))
    return Model(sde, y0, end, dt)


def epidemic():
    changes = [[-1, 0], [1, -1], [0, 1]]
    return reactions(
        changes, lambda x: np.array([3e-4 * x[0] * x[1], 0.1 * x[1]]), [997.0, 3.0, 0.0], 200, 0.1
    )


def dimerisation():
    def rates(x):
        return np.array([x[0], 5 * x[0] * np.maximum(x[0] - 1, 0), 1000 * x[1], 0.1 * x[1]])

    return reactions(
        [[-1, -2, 2, 0], [0, 1, -1, -1], [0, 0, 0, 1]], rates, [400.0, 798.0, 0.0], 0.2, 1e-3
    )


def slow_and_fast(rate=2000.0):
    sde = kst.SDE(
        lambda y, t: np.array([np.sin(2 * y[0]) - y[1], rate * (y[0] ** 2 - y[1])]),
        lambda y, t: np.array([[0.3 * np.cos(y[0])], [0.0]]),
    )
    return Model(sde, [1.0, 1.0], 1, 1 / 32)


def hodgkin_huxley():
    """With channel noise on one square micrometre."""

    def flows(y):
        V, gates = y[0], y[1:]
        up = [
            1 / exprel(-(V + 40) / 10),
            0.07 * np.exp(-(V + 65) / 20),
            0.1 / exprel(-(V + 55) / 10),
        ]
        down = [
            4 * np.exp(-(V + 65) / 18),
            1 / (1 + np.exp(-(V + 35) / 10)),
            0.125 * np.exp(-(V + 65) / 80),
        ]
        return np.array(up) * (1 - gates), np.array(down) * gates

    def drift(y, t):
        V, m, h, n = y
        current = 120 * m**3 * h * (V - 50) + 36 * n**4 * (V + 77) + 0.3 * (V + 54.4)
        return np.append(-current, np.subtract(*flows(y)))

    def diffusion(y, t):
        return np.append(0.0, np.sqrt(np.add(*flows(y)) / np.array([60, 60, 18])))

    options = {"states": [*"Vmhn"], "noise": "diagonal", "bounds": dict.fromkeys("mhn", (0, 1))}
    return Model(kst.SDE(drift, diffusion, **options), [-65.0, 0.05, 0.6, 0.32], 100, 0.01)


def spin(project=lambda m, t: m / np.linalg.norm(m)):
    """The Landau-Lifshitz equation, with damping 0.1 at the temperature 0.5."""

    def torque(m, field):
        turn = np.cross(m, field)
        return -turn - 0.1 * np.cross(m, turn)

    sde = kst.SDE(
        lambda m, t: torque(m, np.array([0.0, 0.0, 1.0])),
        lambda m, t: np.sqrt(0.1 / 1.01) * torque(m, np.eye(3)).T,
        calculus="stratonovich",
        project=project,
    )
    return Model(sde, [1.0, 0.0, 0.0], 200, 0.05)


def neurons(n=1000, kick=0.01):
    """Leaky integrate-and-fire neurons, each of which hears ten others."""
    links = sparse_links(n) * (kick / 0.2)
    spike = kst.Event(
        "spike",
        when=lambda v, t: 1 - v,
        then=lambda v, t, fired: np.where(fired, 0, v + links @ fired),
    )
    sde = kst.SDE(lambda v, t: 1.2 - v, lambda v, t: 0.3, noise="diagonal", events=[spike])
    return Model(sde, np.linspace(0, 0.9, n), 10, 0.01)


def gene():
    """A gene that switches itself on."""

    def birth(x):
        return 2 + 20 * x**2 / (25 + x**2)

    sde = kst.SDE(lambda x, t: birth(x) - x, lambda x, t: np.sqrt(birth(x) + x), bounds=(0, None))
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
ROUGH = [cir, heston, heston_at_zero, gene, epidemic, hodgkin_huxley, spin]
ALL = [*ROUGH, local_volatility, sabr, basket, *LARGE, dimerisation, slow_and_fast]


# Structure that a scheme can use


def wright_fisher(mutation=0.05):
    sde = kst.SDE(
        lambda x, t: mutation * (1 - 2 * x), lambda x, t: np.sqrt(x * (1 - x)), bounds=(0, 1)
    )
    return Model(sde, 0.2, 1, 1 / 16)


def langevin(particles=1, friction=0.01, temperature=0.25):
    """Each on its own, in a tilted double well."""

    def drift(y, t):
        x, p = y
        return np.array([p, x - x**3 - 0.1 - friction * p])

    noise = np.array([[0], [np.sqrt(2 * friction * temperature)]])
    sde = kst.SDE(drift, lambda y, t: noise, noise="diagonal", shape=(2, particles))
    return Model(sde, np.array([[-1.0], [0]]).repeat(particles, 1), 125_000, 0.3)


def rough_factors(hurst=0.1, eta=1.9, count=10, ratio=5.0):
    """The weights and rates of the exponentials whose sum stands in for a fractional kernel."""
    a, powers = hurst + 0.5, ratio ** (np.arange(count) - count / 2)
    weights = (ratio ** (1 - a) - 1) * powers ** (1 - a) / gamma(2 - a) * eta * np.sqrt(2 * hurst)
    return weights, (1 - a) / (2 - a) * (ratio ** (2 - a) - 1) / (ratio ** (1 - a) - 1) * powers


def rough_bergomi(rho=-0.9):
    """The logarithm of a price, and ten factors that share one noise."""
    weights, rates = rough_factors()
    both = rates[:, None] + rates

    def variance(y, t):
        spread = weights @ ((1 - np.exp(-both * t)) / both) @ weights
        return 0.04 * np.exp(weights @ y[1:] - 0.5 * spread)

    def diffusion(y, t):
        g = np.zeros((11, 2))
        g[0], g[1:, 0] = np.sqrt(variance(y, t)) * np.array([rho, np.sqrt(1 - rho**2)]), 1
        return g

    sde = kst.SDE(lambda y, t: np.r_[-variance(y, t) / 2, -rates * y[1:]], diffusion)
    return Model(sde, np.zeros(11), 1, 1 / 64)


def kuramoto_sivashinsky(n=128, length=32 * np.pi):
    x, k = np.arange(n) * length / n, 2 * np.pi * np.fft.rfftfreq(n, length / n)

    def drift(u, t):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u * u))

    correlation = np.exp(-(np.minimum(x, length - x) ** 2) / 8)
    sde = kst.SDE(drift, lambda u, t: 0.1, noise="diagonal", correlation=correlation)
    return Model(sde, np.cos(x / 16) * (1 + np.sin(x / 16)), 300, 0.1)
