"""`baoab`, against Boltzmann's distribution."""

import numpy as np
import pytest
from scipy.integrate import quad

import kst
import models

T = 0.25
MASSES = np.linspace(0.5, 3, 20)


def free_energy():
    def weight(x):
        return np.exp(-(x**4 / 4 - x**2 / 2 + 0.1 * x) / T)

    return np.log(quad(weight, -5, 0)[0] / quad(weight, 0, 5)[0])


@pytest.mark.parametrize(
    ("particles", "paths"), [(1, 400), pytest.param(50, 8, marks=pytest.mark.slow)]
)
def test_the_free_energy_with_the_defaults(particles, paths):
    model = models.langevin(particles)
    times = np.linspace(0, model.end, 501)
    ds = kst.solve(model.sde, model.y0, times, dt=model.dt, paths=paths, seed=1)
    assert (ds.scheme, ds.backend) == ("baoab", "compiled")
    left = float((ds.y[:, 20:, 0] < 0).mean())
    assert np.log(left / (1 - left)) == pytest.approx(free_energy(), abs=0.03)


def springs(layout, count, friction=lambda x: 0.5 + 0 * x):
    """Each particle is in the well x**2 / 2."""
    join, part = {
        "rows": (lambda x, p: np.stack([x, p]), lambda y: y),
        "columns": (lambda x, p: np.stack([p, x], axis=1), lambda y: y.T[::-1]),
        "flat": (lambda x, p: np.concatenate([p, x]), lambda y: (y[count:], y[:count])),
    }[layout]
    masses, zeros = MASSES[:count], np.zeros(count)

    def drift(y, t):
        x, p = part(y)
        return join(p / masses, -x - friction(x) * p / masses)

    def diffusion(y, t):
        return join(zeros, np.sqrt(2 * T * friction(part(y)[0])))

    y0 = join(zeros, zeros)
    return kst.SDE(drift, diffusion, noise="diagonal", shape=y0.shape), y0, part


@pytest.mark.parametrize("count", [2, 20])
@pytest.mark.parametrize("layout", ["rows", "columns", "flat"])
def test_positions_in_a_harmonic_well_are_exact_at_long_steps(layout, count):
    sde, y0, part = springs(layout, count)
    ds = kst.solve(sde, y0, [0, 80], dt=1, scheme="baoab", paths=80_000 // count, seed=1)
    x = np.array([part(y)[0] for y in ds.y.values[:, -1]])
    assert ds.backend == "compiled"
    assert x.var() == pytest.approx(T, rel=0.025)


def test_friction_that_depends_on_position():
    sde, y0, _ = springs("rows", 20, lambda x: 1 + 0.9 * np.tanh(3 * x))
    y = kst.solve(sde, y0, [0, 80], dt=0.2, scheme="baoab", paths=2000, seed=1).y.values[:, -1]
    assert abs(y[:, 0].mean()) < 0.01
    assert [y[:, 0].var(), (y[:, 1] ** 2 / MASSES).mean()] == pytest.approx([T, T], rel=0.03)


def test_weak_order_two():
    sde = kst.SDE(lambda y, t: np.array([y[1], -y[0] - y[1]]), lambda y, t: np.array([[0], [1.0]]))
    exact = np.exp(-1) * (np.cos(3**0.5) + np.sin(3**0.5) / 3**0.5)
    found = [
        kst.expect(sde, [1, 0], [0, 2], dt=dt, scheme="baoab", paths=2**14, seed=1).value[-1, 0]
        for dt in (0.5, 0.25)
    ]
    assert (found[0] - exact) / (found[1] - exact) == pytest.approx(4, rel=0.1)


def test_a_chain_with_thermostats_at_its_ends_alone():
    friction = np.array([1.0, 0, 0, 1])

    def drift(y, t):
        x, p = y
        return np.stack([p, np.diff(np.concatenate([[0], x, [0]]), 2) - friction * p])

    noise = np.stack([np.zeros(4), np.sqrt(2 * T * friction)])
    sde = kst.SDE(drift, lambda y, t: noise, noise="diagonal", shape=(2, 4))
    ds = kst.solve(sde, np.zeros((2, 4)), [0, 100], dt=0.3, paths=10_000, seed=1)
    stiffness = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    assert ds.scheme == "baoab"
    np.testing.assert_allclose(np.cov(ds.y[:, -1, 0].T), T * np.linalg.inv(stiffness), atol=0.012)


@pytest.mark.parametrize(
    ("drift", "noise", "reason"),
    [
        (lambda x, p, q: [p, -x - p, -q], lambda p: [1, 1, 1], "every state has noise"),
        (lambda x, p, q: [p - x, -x - p, -q], lambda p: [0, 1, 1], "changes with a position"),
        (
            lambda x, p, q: [p, -x - p**3, -q],
            lambda p: [0, 1, 1],
            "friction on state 1 is not linear",
        ),
        (lambda x, p, q: [p, -x - q, p - q], lambda p: [0, 1, 1], "depends on another momentum"),
        (lambda x, p, q: [p, -x - p, -q], lambda p: [0, p, 1], "noise on state 1 depends on a mom"),
        (lambda x, p, q: [p, -x - p, 1], lambda p: [0, 1, 0], "state 2 is neither driven"),
    ],
)
def test_anything_else_is_refused_with_the_reason(drift, noise, reason):
    sde = kst.SDE(
        lambda y, t: np.array(drift(*y)), lambda y, t: np.array(noise(y[1])), noise="diagonal"
    )
    with pytest.raises(ValueError, match=f"baoab is for Langevin dynamics.*{reason}"):
        kst.solve(sde, [1, 1, 1], [0, 1], dt=0.1, scheme="baoab")


def test_another_scheme_is_told_of_it():
    sde, y0, _ = springs("rows", 2, lambda x: 0.01 + 0 * x)
    with pytest.warns(kst.AccuracyWarning, match='Or take scheme="baoab"'):
        kst.solve(sde, y0, [0, 300], dt=0.4, scheme="sra-1.5", paths=8, seed=1)


def test_a_morse_bond_in_si_units():
    mass, width, depth, kT, friction = 2e-26, 5e-11, 1e-18, 4e-21, 1e12

    def drift(y, t):
        stretch = np.exp(y[0] / width)
        return np.array(
            [y[1], 2 * depth / (width * mass) * stretch * (1 - stretch) - friction * y[1]]
        )

    noise = np.array([0, np.sqrt(2 * friction * kT / mass)])
    sde = kst.SDE(drift, lambda y, t: noise, noise="diagonal")
    ds = kst.solve(sde, [0, 0], [0, 1e-11], dt=2e-15, paths=4000, seed=1)
    assert ds.scheme == "baoab"
    assert float(ds.y[:, -1, 0].var()) / (kT * width**2 / (2 * depth)) == pytest.approx(1, abs=0.07)
