"""A wall moves other states only as far as a conserved total calls for it."""

import numpy as np
import pytest
from scipy import sparse

import kst

PUSH = (2 / np.pi) ** 0.5  # the mean of reflected Brownian motion at t = 1


def ends(diffusion, y0, drift=lambda y, t: 0 * y, paths=20_000, **options):
    sde = kst.SDE(drift, diffusion, **{"bounds": {0: (0, None)}} | options)
    return kst.solve(sde, y0, [0, 1], dt=0.02, paths=paths, seed=1).y.values[:, -1]


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e7])
def test_a_total_stays_and_a_free_state_is_left_alone(unit):
    """The first two share a total, and the third shares only their noise."""
    g = np.array([[1, 0], [-2 * unit, 0], [0.8, 0.6]])
    y = ends(lambda y, t: g, [0, unit, 0])
    np.testing.assert_allclose(2 * y[:, 0] + y[:, 1] / unit, 1, atol=1e-12)
    assert y[:, [0, 2]].mean(axis=0) == pytest.approx([PUSH, 0], abs=0.025)


def test_another_total_is_left_alone():
    g = np.array([[1, 0], [-1, 0], [0.8, 0.6], [-0.8, -0.6]])
    assert ends(lambda y, t: g, np.zeros(4)).mean(axis=0) == pytest.approx(
        [PUSH, -PUSH, 0, 0], abs=0.025
    )


def test_a_total_that_the_drift_changes_is_none():
    """One noise moves both, but the second decays, and so must keep its mean of zero."""
    y = ends(lambda y, t: np.ones((2, 1)), [0, 0], lambda y, t: np.array([0, -y[1]]))
    assert y.mean(axis=0) == pytest.approx([PUSH, 0], abs=0.025)


@pytest.mark.parametrize("extra", [0, 1])
def test_a_large_chain_keeps_its_total(extra):
    """Each noise moves a little between neighbours. An extra state has a noise of its own."""
    n = 240
    flows = sparse.eye_array(n, n - 1) - sparse.eye_array(n, n - 1, k=-1)
    g = sparse.csr_array(sparse.block_diag([flows, sparse.eye_array(1)][: 1 + extra]))
    y = ends(lambda y, t: 0.1 * g, np.full(n + extra, 0.1), paths=8, bounds=(0, None))
    np.testing.assert_allclose(y[:, :n].sum(axis=1), 0.1 * n, rtol=1e-12)
