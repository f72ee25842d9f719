"""Compiled values and derivatives, against NumPy and an independent differentiator."""

import math

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from kst.engine.ir.effects import load_lanes, store_lanes
from kst.engine.ir.graph import Graph, substitute
from kst.engine.ir.loops import Loop
from kst.engine.ir.operations import NoRule
from kst.engine.target.kernel import Kernel, register_lanes
from kst.engine.trace import trace
from kst.engine.transform.derivative import Derivative


def compiled(function, *columns, derivatives=0):
    """Trace a scalar function, differentiate it by its first argument, and run it in lanes."""
    traced = trace(function, [dict.fromkeys(range(len(columns)), np.float64(0.6))])
    graph, lanes = Graph(), register_lanes()
    loop = Loop(graph)
    inputs = [load_lanes(f"x{k}", loop.index * lanes) for k in range(len(columns))]
    x = [graph.variable(varying=True) for _ in columns]
    (value,), _ = traced.program.replay(graph, x, "numbers")
    for _ in range(derivatives):
        value = Derivative({x[0]: graph.one})(value)
    (value,) = substitute([value], dict(zip(x, inputs, strict=True)))
    blocks = -(-len(columns[0]) // lanes)
    out = np.empty(blocks * lanes)
    buffers = {f"x{k}": np.resize(np.array(c, float), len(out)) for k, c in enumerate(columns)}
    kernel = Kernel(loop.repeat(blocks, [store_lanes("out", loop.index * lanes, value)]), lanes)
    kernel(out=out, numbers=traced.numbers, **buffers)
    return out[: len(columns[0])]


SPECIAL = [
    0.0,
    5e-324,
    1e-310,
    1e-300,
    1e-17,
    0.5,
    1.0,
    2.0,
    3.0,
    709.7,
    710.4,
    745.1,
    1e9,
    1e22,
    1e308,
]
SPECIAL = np.array([*SPECIAL, np.inf, np.nan])
SPECIAL = np.concatenate([SPECIAL, -SPECIAL])


def arguments(seed):
    random = np.random.default_rng(seed)
    wide = random.choice([-1, 1], 20_000) * 10 ** random.uniform(-320, 308, 20_000)
    moderate = [
        random.normal(centre, scale, 20_000)
        for centre, scale in [(0, 1), (1, 0.01), (0, 30), (0, 400), (0, 1e8)]
    ]
    return np.concatenate([*moderate, wide, np.pi / 2 * np.arange(5000)])


def assert_within_ulps(found, expected, ulps=4):
    finite = np.isfinite(expected)
    assert_array_equal(found[~finite], expected[~finite])
    assert (
        np.abs(found[finite] - expected[finite]) / np.spacing(np.abs(expected[finite]))
    ).max() <= ulps


@pytest.mark.parametrize(
    "name",
    """exp expm1 exp2 log log1p log2 log10 sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh
    arccosh arctanh sqrt cbrt floor ceil trunc rint sign absolute reciprocal square""".split(),
)
def test_functions_of_one_argument_are_within_four_ulps(name):
    function, x = getattr(np, name), np.concatenate([SPECIAL, arguments(0)])
    with np.errstate(all="ignore"):
        assert_within_ulps(compiled(function, x), function(x))


@pytest.mark.parametrize(
    "name",
    """power arctan2 hypot maximum minimum fmax fmod remainder floor_divide copysign
    heaviside""".split(),
)
def test_functions_of_two_arguments_are_within_four_ulps(name):
    function, (a, b) = getattr(np, name), np.reshape(np.meshgrid(SPECIAL, SPECIAL), (2, -1))
    random = np.random.default_rng(1)
    a = np.concatenate([a, np.tile(arguments(2), 2)])
    b = np.concatenate([b, random.normal(0, 2, 125_000), random.normal(0, 25, 125_000)])
    with np.errstate(all="ignore"):
        assert_within_ulps(compiled(function, a, b), function(a, b))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 0 * x,
        lambda x: 1 + 0 * np.log(x),
        lambda x: x / x,
        lambda x: x - x,
        lambda x: x**0,
        lambda x: x**3 + x**-2,
        lambda x: x**11,
        lambda x: x ** (1 / 3),
        lambda x: (-2.0) ** x,
        lambda x: x // 2 + 7 // 2,
        lambda x: x % -3,
        lambda x: np.where(x > 0, np.sqrt(x), 1.0),
        lambda x: np.clip(x, -1, 2),
        lambda x: x * (x > 1),
    ],
)
def test_corners_where_a_simplified_graph_could_differ_from_numpy(function):
    with np.errstate(all="ignore"):
        assert_within_ulps(compiled(function, SPECIAL), function(SPECIAL))


UNARY = {
    "sin": lambda xp, a: xp.sin(a),
    "cos": lambda xp, a: xp.cos(a),
    "tanh": lambda xp, a: xp.tanh(a),
    "atan": lambda xp, a: xp.atan(a),
    "asinh": lambda xp, a: xp.asinh(a),
    "gauss": lambda xp, a: xp.exp(-(a**2)),
    "log": lambda xp, a: xp.log(2 + a * a),
    "sqrt": lambda xp, a: xp.sqrt(1 + a * a),
    "cube": lambda xp, a: a**3,
    "negate": lambda xp, a: -a,
}
BINARY = {
    "add": lambda xp, a, b: a + b,
    "subtract": lambda xp, a, b: a - b,
    "multiply": lambda xp, a, b: a * b,
    "divide": lambda xp, a, b: a / (1 + b * b),
    "power": lambda xp, a, b: (2 + xp.sin(a)) ** xp.cos(b),
    "hypot": lambda xp, a, b: xp.hypot(a, 2 + xp.cos(b)),
    "atan2": lambda xp, a, b: xp.atan2(a, 2 + xp.cos(b)),
}
ROUGH_UNARY = {
    "abs": lambda xp, a: abs(a),
    "root": lambda xp, a: xp.sqrt(a),
    "ln": lambda xp, a: xp.log(a),
}
ROUGH_BINARY = {
    "over": lambda xp, a, b: xp.divide(a, b),
    "max": lambda xp, a, b: xp.maximum(a, b),
    "where": lambda xp, a, b: xp.where(a > 0.3, b, 2.0),
}
EVERY = UNARY | BINARY | ROUGH_UNARY | ROUGH_BINARY


def trees(unary, binary):
    def grow(branch):
        return st.tuples(st.sampled_from([*unary]), branch) | st.tuples(
            st.sampled_from([*binary]), branch, branch
        )

    return grow(
        st.recursive(st.sampled_from(["x", "x", "x", 0.0, 1.0, -1.5, 0.25]), grow, max_leaves=7)
    )


def value_of(tree, xp, x):
    if not isinstance(tree, tuple):
        return x if tree == "x" else tree
    return EVERY[tree[0]](xp, *(value_of(branch, xp, x) for branch in tree[1:]))


@settings(max_examples=60)
@given(trees(UNARY | ROUGH_UNARY, BINARY | ROUGH_BINARY))
def test_random_expressions_have_numpys_values(tree):
    x = np.array([-2.3, -1.0, 0.0, 0.4, 1.0, 1.7])
    with np.errstate(all="ignore"):
        expected = value_of(tree, np, x) + 0 * x
    assert_allclose(compiled(lambda x: value_of(tree, np, x), x), expected, rtol=1e-9, atol=1e-12)


@settings(max_examples=60)
@given(trees(UNARY, BINARY), st.integers(1, 4))
def test_random_expressions_have_mpmaths_derivatives(tree, order):
    x = [-1.3, 0.0, 0.7]
    with mpmath.workdps(40):
        expected = [float(mpmath.diff(lambda x: value_of(tree, mpmath, x), at, order)) for at in x]
    found = compiled(lambda x: value_of(tree, np, x), x, derivatives=order)
    assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(
    "name", "expm1 log1p log2 log10 tan sinh cosh asin acos atanh cbrt erf erfc exp2".split()
)
def test_second_derivatives_of_the_other_functions(name):
    exact = {"log2": lambda x: mpmath.log(x, 2), "exp2": lambda x: 2**x}.get(name) or getattr(
        mpmath, name
    )
    found = compiled(getattr(math, name), [0.4], derivatives=2)
    assert_allclose(found, float(mpmath.diff(exact, 0.4, 2)), rtol=1e-12)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.sqrt(np.maximum(x, 0)),
        lambda x: np.sqrt(2 * np.maximum(0, x)) * np.cos(x),
        lambda x: np.sqrt(max(x, 0)),
        lambda x: np.clip(x, 0, 5) ** 0.75,
        lambda x: np.where(x > 0, np.sqrt(x), 0),
        lambda x: np.sqrt(x if x > 0 else 0),
    ],
)
def test_derivatives_are_zero_on_the_flat_side_of_a_kink(function, order):
    found = compiled(function, [-1.0, 0.0, 1.0], derivatives=order)
    assert_array_equal(found != 0, [False, False, True])


def test_an_unknown_operation_is_refused():
    graph = Graph()
    with pytest.raises(NoRule, match="gamma"):
        graph.one.apply("gamma")
    stray = graph.node("gamma", (graph.one,), None, "real")
    with pytest.raises(NoRule, match="compile"):
        Kernel(store_lanes("out", graph.constant(0, "int"), stray), 1)
