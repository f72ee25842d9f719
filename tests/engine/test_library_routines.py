"""Each traced routine of NumPy, SciPy and Python gives what the real one does, or is not traced.

The points are the special ones: on each knot and a bit to either side, outside, and NaN.
"""

import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import interpolate, sparse

import kst
from kst.engine import trace as tracing
from kst.engine.ir.graph import TraceError
from kst.engine.tracing.agreement import values_for_rows
from kst.engine.tracing.layout import BY_ARRAY, BY_ELEMENT

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
QUARTERS = st.integers(-12, 12).map(lambda k: k / 4)
ODD = st.sampled_from([np.inf, -np.inf, np.nan])


@pytest.fixture(autouse=True, scope="module")
def without_the_net():
    """A check at a sample would hide a wrong rule, by refusing the trace."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tracing, "first_mismatch", lambda *args: None)
        yield


def agrees(function, rows, must_trace=True, form=BY_ELEMENT, atol=1e-9):
    rows = np.array(rows, float).reshape(len(rows), -1)
    try:
        traced = tracing.trace(function, [{0: rows[0]}], form=form)
    except TraceError:
        assert not must_trace
        return
    with np.errstate(all="ignore"):
        found, is_left_to_python = values_for_rows(traced, rows)
    for row, values in zip(rows[~is_left_to_python], found[~is_left_to_python], strict=True):
        expected = traced.program.result.flatten(function(row))
        assert_allclose(values, expected, rtol=1e-9, atol=atol, err_msg=f"at {row}")
    return is_left_to_python


def around(knots):
    near = [knots, np.nextafter(knots, 9), np.nextafter(knots, -9), knots + 0.1, knots - 0.1]
    return [*np.concatenate(near), -7.3, 8.1, np.nan]


@st.composite
def tables(draw, least=1, repeats=False, entries=QUARTERS):
    knots = np.sort(draw(st.lists(QUARTERS, min_size=least, max_size=8, unique=not repeats)))
    return knots, np.array(draw(st.lists(entries, min_size=len(knots), max_size=len(knots))))


MESSY = tables(repeats=True, entries=QUARTERS | ODD) | tables(repeats=True)


@given(MESSY, st.sampled_from([{}, {"left": -5.0}, {"right": np.inf}]))
def test_interp(table, ends):
    points = [*around(table[0]), np.inf, -np.inf]
    assert not agrees(lambda x: np.interp(x, *table, **ends), points).any()


@given(MESSY)
def test_interp_of_values_that_vary(table):
    knots, values = table
    rows = [[x, *values] for x in around(knots)]
    is_left = agrees(lambda x: np.interp(x[0], knots, x[1:]), rows)
    assert not (np.isfinite(values).all() and is_left.any())


@given(MESSY, st.sampled_from(["left", "right"]))
def test_searchsorted(table, side):
    agrees(lambda x: np.searchsorted(table[0], x, side), [*around(table[0]), np.inf, -np.inf])


OUTSIDE = [{}, {"fill_value": "extrapolate"}, {"bounds_error": False}]
OUTSIDE += [{"bounds_error": False, "fill_value": (1.5, -2.0)}]


@pytest.mark.parametrize("outside", OUTSIDE, ids=str)
@pytest.mark.parametrize("kind", "linear nearest previous next zero slinear cubic".split())
@given(table=MESSY | tables(4), form=st.sampled_from(["real", "complex", "rows"]))
@pytest.mark.thinned(3)
def test_interp1d(kind, outside, table, form):
    knots, values = table
    values = {"real": values, "complex": values + 2j, "rows": np.array([values, knots])}[form]
    try:
        curve = interpolate.interp1d(knots, values, kind, **outside)
    except (ValueError, IndexError):
        assume(False)
    is_plain = len(knots) > 1 and np.diff(knots).all() and np.isfinite(values).all()
    has_rule = kind not in ("previous", "next") or outside.get("fill_value") != "extrapolate"
    agrees(lambda x: curve(x), around(knots), must_trace=is_plain and has_rule)


@pytest.mark.parametrize("extrapolate", [True, False, "periodic"])
@given(table=tables(4), degree=st.integers(0, 3), nu=st.integers(0, 2))
def test_b_splines_and_their_polynomials(extrapolate, table, degree, nu):
    spline = interpolate.make_interp_spline(*table, k=degree)
    spline.extrapolate = extrapolate
    pieces = interpolate.PPoly.from_spline(spline, extrapolate)
    agrees(lambda x: spline(x, nu), around(table[0]), must_trace=nu <= degree)
    agrees(lambda x: pieces(x, nu), around(table[0]))


@given(tables(2, repeats=True, entries=QUARTERS | ODD), st.booleans())
def test_polynomials_with_repeated_breaks_and_gaps(table, extrapolate):
    knots, values = table
    pieces = interpolate.PPoly([knots[1:], values[1:]], knots, extrapolate)
    must_trace = knots[0] < knots[-1] and not np.isinf(values).any()
    agrees(lambda x: pieces(x), around(knots), must_trace)


@pytest.mark.parametrize("kind", ["CubicSpline", "PchipInterpolator", "Akima1DInterpolator"])
@given(table=tables(3), nu=st.integers(0, 3))
def test_cubic_curves(kind, table, nu):
    curve = getattr(interpolate, kind)(*table)
    agrees(lambda x: curve(x, nu), around(table[0]))


@pytest.mark.parametrize("ext", range(4))
@given(table=tables(4), degree=st.integers(1, 3), nu=st.integers(0, 2))
def test_fitted_splines(ext, table, degree, nu):
    spline = interpolate.UnivariateSpline(*table, k=degree, s=0, ext=ext)
    agrees(lambda x: spline(x, nu), around(table[0])[:-1], must_trace=nu <= degree)


@pytest.mark.parametrize("method", ["linear", "nearest"])
@pytest.mark.parametrize("fill", [None, np.nan, 2.0])
@given(first=tables(entries=QUARTERS | ODD) | tables(), second=tables())
@pytest.mark.thinned(2)
def test_grids(method, fill, first, second):
    values = np.add.outer(first[1], second[1])
    grid = interpolate.RegularGridInterpolator((first[0], second[0]), values, method, False, fill)
    points = [(x, y) for x in around(first[0]) for y in (second[0][0], second[0][-1], 0.1, 9)]
    must_trace = min(values.shape) > 1 and not np.isinf(values).any()
    agrees(lambda x: grid(x), points, must_trace)


@given(tables(4), tables(4), st.integers(1, 3))
def test_surfaces(first, second, degree):
    values = np.sin(np.outer(first[1], second[1]))
    surface = interpolate.RectBivariateSpline(first[0], second[0], values, kx=degree)
    points = [(x, y) for x in around(first[0])[:-1] for y in (second[0][-1], 0.1, 9)]
    agrees(lambda x: surface.ev(x[0], x[1]), points)


@given(st.integers(1, 4), st.lists(st.sampled_from([0, 0, 1, -1, 2]), min_size=16, max_size=16))
def test_small_matrices_singular_ones_too(n, entries):
    matrix = np.array(entries[: n * n], float)
    assert not agrees(lambda x: np.linalg.det(x.reshape(n, n)), [matrix]).any()
    is_singular = abs(np.linalg.det(matrix.reshape(n, n))) < 1e-9
    assert agrees(lambda x: np.linalg.inv(x.reshape(n, n)), [matrix]) == is_singular
    agrees(lambda x: np.linalg.solve(x.reshape(n, n), np.arange(n) + 1.0), [matrix])


@pytest.mark.parametrize(("n", "form"), [(6, BY_ELEMENT), (40, BY_ARRAY)])
@given(seed=st.integers(0, 999), odd=ODD)
def test_sparse_products_keep_an_odd_entry_to_its_rows(n, form, seed, odd):
    rng = np.random.default_rng(seed)
    matrix, x = sparse.csr_array(rng.normal(size=(n, n)) * (rng.random((n, n)) < 3 / n)), np.ones(n)
    x[seed % n] = odd
    agrees(lambda x: matrix @ x, [x], form=form)


SCALED = st.builds(lambda x, power: x * 10.0**power, QUARTERS, st.sampled_from([-20, 0, 0, 17, 40]))


@given(st.lists(SCALED, min_size=1, max_size=6), st.booleans())
def test_fsum(terms, cancels):
    terms = terms + [-x for x in terms[1:]] * cancels
    agrees(lambda x: math.fsum(x), [terms, np.full(len(terms), np.inf)], atol=0)


def test_a_compiled_run_keeps_the_small_term_of_fsum():
    sde = kst.SDE(
        lambda y, t: math.fsum([1e17 * (1 + t), 1 + t * 0, -1e17 * (1 + t)]), lambda y, t: 0
    )
    assert kst.solve(sde, 0, [0, 1], dt=0.25, backend="compiled").y[0, -1] == pytest.approx(1)


def test_a_complex_fill_value():
    ends = np.array([1 + 2j, 2 + 4j])
    pulse = interpolate.interp1d([0, 1], ends, bounds_error=False, fill_value=tuple(ends))
    sde = kst.SDE(lambda y, t: pulse(t), lambda y, t: 0.0)
    found = kst.solve(sde, 0j, [0, 2], dt=0.01, scheme="heun", backend="compiled")
    assert found.y[0, -1].item() == pytest.approx(3.5 + 7j)
