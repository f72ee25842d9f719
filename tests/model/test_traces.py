"""Unusual but legal functions give Python's numbers, and a net catches a trace that does not."""

import logging

import numpy as np
import pytest
import sdeint
from numpy.testing import assert_allclose
from scipy import interpolate, sparse, special

import kst
import kst.sdeint
from kst.engine.tracing import ufuncs


def stores_into_integers(y, t):
    levels = np.where(y > 0, 1, 0)
    if t > 4:
        levels[0] = 2.5 * y[1]
    return levels - y


def changes_what_it_views(y, t):
    z = np.zeros(3, complex)
    x = z.real
    if t > 4:
        z += 2
    return x - y


class Holder:
    level = 2.0


def enters(y, t, lock=__import__("threading").Lock()):  # noqa: B008
    with lock:
        return -y


HOLDER = Holder()
UNUSUAL = {
    "any of one number": lambda y, t: 3 * np.any(np.maximum(y[:1] - 0.6, 0)) - y,
    "difference of booleans": lambda y, t: np.diff(y > 0).sum() - y,
    "sum of booleans": lambda y, t: (np.maximum(y > 0.7, y < -0.7) + (y > 1)) - y,
    "store into integers": stores_into_integers,
    "view of a real part": changes_what_it_views,
    "power turns complex": lambda y, t: min(1.0, abs(float(y[0]) ** 1.5)) - y,
    "identity of a boolean": lambda y, t: (2.0 if (float(t) > 4) is True else 0.0) - y,
    "callable": lambda y, t: -y if t < 4 or callable(HOLDER) else HOLDER.level - y,
    "hasattr": lambda y, t: -y if t < 4 or hasattr(HOLDER, "__len__") else 1 - y,
    "integers wrap": lambda y, t: np.sign((y > 0.8) * 2**62 * 2) - y,
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", UNUSUAL)
def test_unusual_drifts_give_sdeints_numbers_without_the_net(name, monkeypatch):
    monkeypatch.setattr(kst.sdeint.compiled, "_agrees_along_the_path", lambda *args: True)
    arguments = UNUSUAL[name], lambda y, t: np.eye(3), [0.3, 0.4, 0.5], np.linspace(0, 10, 2001)
    ours, theirs = (
        x.itoEuler(*arguments, generator=np.random.default_rng(1)) for x in (kst.sdeint, sdeint)
    )
    assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


def test_the_default_falls_back_where_only_python_knows_the_value():
    sde = kst.SDE(lambda y, t: -1 + abs(float(y) ** 1.5) / 9, lambda y, t: 0.0)
    with pytest.warns(kst.SpeedWarning, match="branch"):
        assert kst.solve(sde, 0.3, [0, 1], dt=0.01).y[0, -1] < -0.6


@pytest.fixture
def wrong_past_one(monkeypatch):
    monkeypatch.setitem(ufuncs.REAL, "fabs", lambda x: abs(x).apply("minimum", 1.0))
    return lambda y, t: np.fabs(y)


def test_the_net_catches_a_wrong_trace(wrong_past_one):
    sde = kst.SDE(wrong_past_one, lambda y, t: 0.0)
    with pytest.raises(kst.TraceError, match='backend="python"'):
        kst.solve(sde, 0.5, [0, 2], dt=0.01)
    assert_allclose(
        kst.solve(sde, 0.5, [0, 2], dt=0.01, backend="python").y[0, -1], np.e**2 / 2, 0.02
    )


def test_the_drop_in_then_runs_again(wrong_past_one, caplog):
    caplog.set_level(logging.INFO, "kst.sdeint")
    path = kst.sdeint.itoint(wrong_past_one, lambda y, t: 0.0, 0.5, np.linspace(0, 2, 2001))
    assert_allclose(path[-1], np.e**2 / 2, rtol=1e-5)
    assert "differs from its function" in caplog.text


@pytest.mark.parametrize(
    ("drift", "construct"),
    [
        (enters, "`lock`"),
        (lambda y, t: np.sort(y), "`sort`"),
        (lambda y, t: y.sum(dtype=float) - y, "y.sum"),
    ],
)
def test_a_reason_names_the_users_construct(drift, construct):
    sde = kst.SDE(drift, lambda y, t: 1.0, noise="diagonal")
    reason = kst.solve(sde, [1, 2], [0, 0.1], scheme="euler").backend_reason
    assert construct in reason and "vectorized=True" in reason
    assert "_Object" not in reason and "lambda>" not in reason


X, UNEVEN = np.linspace(-3, 3, 13), np.array([-3, -2.2, -0.9, -0.1, 0.5, 1.7, 3])
T, FIELD = np.linspace(0, 1, 6), np.sin(np.add.outer(np.linspace(0, 2, 6), np.linspace(-3, 3, 13)))
NARROW = {"x": X / 6, "y": np.sin(X)}
SURFACE = interpolate.RectBivariateSpline(T, X / 4, FIELD)
CURVES = [
    interpolate.CubicSpline(UNEVEN / 5, np.sin(UNEVEN)),
    interpolate.CubicSpline(X / 9, np.cos(np.pi * X / 3), bc_type="periodic"),
    interpolate.CubicSpline(X, np.sin(X)).derivative(),
    interpolate.PchipInterpolator(UNEVEN, np.sin(UNEVEN)),
    interpolate.Akima1DInterpolator(X, np.sin(X)),
    interpolate.make_interp_spline(UNEVEN, np.sin(UNEVEN), k=5),
    *(interpolate.UnivariateSpline(**NARROW, s=0.1, ext=ext) for ext in (0, 1, 3)),
    *(
        interpolate.interp1d(X, np.sin(X), kind)
        for kind in "linear cubic quadratic nearest previous next zero".split()
    ),
    interpolate.interp1d(**NARROW, fill_value="extrapolate"),
    interpolate.interp1d(**NARROW, bounds_error=False, fill_value=(1.0, -1.0)),
]
GRIDS = [
    interpolate.RegularGridInterpolator((T, X), FIELD, x) for x in ("linear", "nearest", "cubic")
]
ROWS = interpolate.CubicSpline(T, FIELD.T, axis=1)
TABLES = [
    *(lambda y, t, curve=curve: curve(y) for curve in CURVES),
    *(lambda y, t, grid=grid: grid((t, y)) + grid([t, y[0]]) for grid in GRIDS),
    lambda y, t: SURFACE.ev(t, y) + SURFACE(t, y[0])[0, 0],
    lambda y, t: ROWS(t)[4] + 0 * y,
    lambda y, t: np.interp(y, X, FIELD[int(5 * t)]),
    lambda y, t: np.interp(y, X, (1 - t) * FIELD[np.searchsorted(T, t)] + t * FIELD[0]),
    lambda y, t: 1 / special.exprel(y),
    lambda y, t: np.linalg.solve([[y[0], 2], [1 + t, np.sin(y[1])]], y[:2]).sum() * np.tanh(y) / 9,
]


@pytest.mark.filterwarnings("ignore:Steps of")
@pytest.mark.parametrize("n", [2, 40])
@pytest.mark.parametrize("term", TABLES)
@pytest.mark.thinned(3)
def test_curves_and_surfaces_compile(term, n):
    sde = kst.SDE(lambda y, t: term(y, t) - y, lambda y, t: 0.5, noise="diagonal")
    options = {"dt": 0.05, "scheme": "euler", "paths": 3, "seed": 1}
    compiled, plain = (
        kst.solve(sde, np.linspace(-0.8, 0.9, n), [0, 1], backend=x, **options).y
        for x in ("compiled", "python")
    )
    assert_allclose(compiled, plain, rtol=1e-9, atol=1e-11)


def test_a_table_that_is_left_raises_as_scipy_does():
    curve = interpolate.interp1d([0, 1], [1, 2])
    with pytest.raises(ValueError, match="interpolation range"):
        kst.solve(
            kst.SDE(lambda y, t: curve(y), lambda y, t: 0), 0.1, [0, 1], dt=0.1, scheme="euler"
        )


def test_a_spline_has_its_derivatives():
    exact = kst.SDE(lambda y, t: y - y**3, lambda y, t: 1 + y**2 / 9)
    drift, noise = (interpolate.CubicSpline(X, f(X, 0)) for f in (exact.drift, exact.diffusion))
    fitted = kst.SDE(lambda y, t: drift(y), lambda y, t: noise(y))
    found, expected = (
        kst.solve(x, 0.3, [0, 1], dt=0.02, scheme="taylor-2.0", seed=1).y for x in (fitted, exact)
    )
    assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("n", [6, 60])
@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.coo_matrix, sparse.dia_array])
def test_sparse_products_with_ragged_rows(kind, n):
    dense = np.cos(np.arange(n * n) ** 2).reshape(n, n) * (
        np.arange(n) ** 2 < 9 * np.arange(n)[:, None]
    )
    dense[n // 2], dense[1] = 1 / n, 0
    A = kind(dense)
    ours = kst.SDE(
        lambda y, t: -t * A @ y + y @ A - A.T.dot(np.sin(y)), lambda y, t: 1, noise="diagonal"
    )
    plain = kst.SDE(
        lambda y, t: -t * dense @ y + (y - np.sin(y)) @ dense, lambda y, t: 1, noise="diagonal"
    )
    options = {"y0": np.ones(n), "times": [0, 0.1], "dt": 0.01, "scheme": "euler", "seed": 1}
    assert_allclose(
        kst.solve(ours, backend="compiled", **options).y,
        kst.solve(plain, backend="python", **options).y,
    )
