"""When and where a path stops, against the inverse Gaussian law, with very long steps."""

import numpy as np
import pytest
from scipy import stats

import kst

DRIFTING = kst.SDE(
    lambda y, t, mu: mu + 0 * y, lambda y, t: 1.0, noise="diagonal", params={"mu": 1.0}
)
PASSAGE = stats.invgauss(2, scale=0.25)  # to 0.5


def to_a_half(y, t):
    return 0.5 - y


@pytest.mark.parametrize(("backend", "paths"), [("compiled", 40_000), ("python", 1500)])
def test_the_time_has_its_law(backend, paths):
    options = {"dt": 2.0, "scheme": "euler", "paths": paths, "seed": 1, "backend": backend}
    found = kst.solve(DRIFTING, 0.0, [0, 40], stop=to_a_half, save_noise=True, **options)
    assert stats.kstest(found.stop_time, PASSAGE.cdf).pvalue > 0.01
    np.testing.assert_allclose(found.y[:, -1, 0], 0.5, atol=1e-12)
    np.testing.assert_allclose(found.stop_time + found.W[:, -1, 0], 0.5, atol=1e-12)


def test_the_first_of_many_units_has_its_law():
    first = kst.Event("first", when=to_a_half, then="stop")
    sde = kst.SDE(lambda y, t: 1 + 0 * y, lambda y, t: 1.0, noise="diagonal", events=[first])
    found = kst.solve(sde, np.zeros(20), [0, 2], dt=0.25, scheme="euler", paths=20_000, seed=1)
    assert stats.kstest(found.stop_time, lambda t: 1 - PASSAGE.sf(t) ** 20).pvalue > 0.01
    np.testing.assert_allclose(found.y[:, -1].max("state"), 0.5, atol=1e-9)
    assert (found.first_count[:, -1].sum("first_unit") == 1).all()


@pytest.mark.parametrize("level", [lambda S, t: S - 80, lambda S, t: np.log(S / 80)])
@pytest.mark.parametrize("scheme", ["auto", "euler"])
def test_a_stopped_path_lies_on_its_barrier(level, scheme):
    stock = kst.SDE(lambda S, t: 0 * S, lambda S, t: 0.3 * S)
    options = {"dt": 0.25, "scheme": scheme, "stop": level, "paths": 20_000, "seed": 1}
    found = kst.solve(stock, 100.0, [0, 1], **options)
    np.testing.assert_allclose(found.y[found.status == 1, -1], 80, atol=1e-6)
    miss = kst.expect(
        stock, 100.0, [0, 1], lambda S, t, stopped: stopped * abs(S - 80) + 1e-9 * S, **options
    )
    assert miss.value[-1] < 1e-6


def test_a_path_lies_on_a_circle():
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: 1.0, noise="diagonal")
    found = kst.solve(
        sde, [0, 0], [0, 9], dt=0.02, stop=lambda y, t: 1 - y @ y, paths=20_000, seed=1
    )
    np.testing.assert_allclose((found.y[:, -1] ** 2).sum("state"), 1, atol=1e-6)
    assert found.stop_time.mean() == pytest.approx(0.5, rel=0.02)


def test_the_mean_time_and_its_slopes_are_exact_at_any_step():
    """It is (0.5 - y0) / mu."""
    options = {"dt": 2.0, "scheme": "euler", "paths": 2**16, "seed": 1, "wrt": ["mu", "y0"]}
    found = kst.expect(
        DRIFTING, 0.0, [0, 40], lambda y, t, stop_time: stop_time, stop=to_a_half, **options
    )
    end = found.isel(time=-1).squeeze()
    assert "differences" not in found.attrs["derivatives"]
    assert [end.value, end.d_mu, end.d_y0] == pytest.approx([0.5, -0.5, -1], rel=0.03)


def test_the_time_has_its_law_at_a_barrier_that_is_a_wall_too():
    sde = kst.SDE(lambda y, t: 1.0, lambda y, t: 1.0, bounds=(None, 0.5))
    found = kst.solve(sde, 0.0, [0, 40], dt=2.0, stop=to_a_half, paths=20_000, seed=1)
    assert stats.kstest(found.stop_time, PASSAGE.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("states", "bounds", "level"),
    [(20, None, lambda y, t: np.min(y)), (1, (0, None), lambda y, t: np.sqrt(y))],
)
def test_a_path_lies_on_a_barrier_with_corners_or_a_root(states, bounds, level):
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: 1.0, noise="diagonal", bounds=bounds)
    found = kst.solve(sde, np.ones(states), [0, 1], dt=0.05, stop=level, paths=5000, seed=1)
    np.testing.assert_allclose(found.y[found.status == 1, -1].min("state"), 0, atol=1e-6)
