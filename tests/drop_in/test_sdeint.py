"""The drop-in, with the real sdeint as a black box."""

import inspect
import warnings
from contextlib import contextmanager, nullcontext
from unittest import mock

import numpy as np
import pytest
import sdeint
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import fsolve

import kst.sdeint
from kst import budgets

EXPLICIT = ["itoint", "stratint", "itoEuler", "stratHeun", "itoSRI2", "stratSRS2"]
INTEGRALS = ["Ikpw", "Jkpw", "Iwik", "Jwik"]
TIMES, Y0 = np.linspace(0, 1, 11), np.array([1.0, 0.5])


def f(y, t):
    return np.cos(t) - y**3


def G(y, t):
    return np.array([[0.3 * y[1], 0.1], [0.2 * t, 0.4 * np.sin(y[0])]])


def both(call):
    """The result from each module, after checking that they leave the generator in one state."""
    generators = np.random.default_rng(2), np.random.default_rng(2)
    results = call(kst.sdeint, generators[0]), call(sdeint, generators[1])
    assert generators[0].bit_generator.state == generators[1].bit_generator.state
    return results


@contextmanager
def compiling(steps):
    """Let short runs compile, and check that machine code took every step of each."""
    generous = {"DROP_IN_LEAST_CALLS": 0, "DROP_IN_FREE_OPERATIONS": 30_000}
    with mock.patch.multiple(budgets, **generous), mock.patch("kst.sdeint.compiled.log") as log:
        yield
    said = {call.args[0] % call.args[1:] for call in log.info.call_args_list}
    assert said == {f"Compiled code took {steps} of {steps} steps."}


@pytest.mark.parametrize("name", [*EXPLICIT, *INTEGRALS, "stratKP2iS", "deltaW"])
def test_signatures(name):
    def described(module):
        parameters = inspect.signature(getattr(module, name)).parameters.values()
        return [
            (p.name, getattr(p.default, "__name__", p.default))
            for p in parameters
            if p.kind != p.KEYWORD_ONLY
        ]

    assert described(kst.sdeint) == described(sdeint)
    assert getattr(kst.sdeint.integrate, name) is getattr(kst.sdeint, name)


@pytest.mark.parametrize("name", INTEGRALS)
@pytest.mark.parametrize("shape", [(7, 1), (7, 2), (1, 5), (7, 3, 1)])
@pytest.mark.parametrize("n", [0, 5])
def test_integrals(name, shape, n):
    def call(module, generator):
        dW = module.deltaW(*shape[:2], 0.1, generator).reshape(shape)
        return getattr(module, name)(dW, 0.1, n, generator)

    for found, expected in zip(*both(call), strict=True):
        assert_allclose(found, expected, atol=1e-15, strict=True)


@pytest.mark.parametrize("solver", EXPLICIT)
@settings(max_examples=8)
@given(st.integers(1, 4), st.integers(1, 3), st.integers(0, 999), st.booleans())
def test_random_equations(solver, d, m, seed, is_compiled):
    random = np.random.default_rng(seed)
    A, B, y0 = random.normal(size=(d, d)), random.normal(size=(d, m, d)) / 3, random.normal(size=d)
    inner, outer = random.choice([np.sin, np.cos, np.tanh, np.abs, np.arctan], 2)
    equation = (lambda y, t: A @ inner(y + t) - y), (lambda y, t: outer(B @ y - t))
    with compiling(steps=10) if is_compiled else nullcontext():
        found, expected = both(
            lambda module, g: getattr(module, solver)(*equation, y0, TIMES, generator=g)
        )
    assert_allclose(found, expected, rtol=1e-9, atol=1e-12, strict=True)


@pytest.mark.parametrize("solver", EXPLICIT)
@pytest.mark.parametrize(
    "y0", [0.5, 1, [1, 2], np.float32([1, 2]), np.longdouble([1]), np.complex64([1j])]
)
@pytest.mark.parametrize("times", [range(3), [0.0, 0.5, 1.0]])
def test_calls_and_dtypes(solver, y0, times):
    def call(module, generator):
        log = []

        def logged(name, function):
            return lambda y, t: log.append((name, t, type(t), np.shape(y))) or function(y)

        noise = logged("G", lambda y: 0.1 * (np.outer(y, [1, 2]) if np.ndim(y) else y))
        return getattr(module, solver)(
            logged("f", lambda y: -y / 4), noise, y0, times, generator=generator
        ), log

    (found, our_calls), (expected, their_calls) = both(call)
    assert our_calls == their_calls
    assert_allclose(found, expected, rtol=100 * np.finfo(found.dtype).eps + 1e-14, strict=True)


def test_given_noise_and_other_methods_in_a_long_compiled_run():
    times = np.linspace(0, 5, 1001)

    def call(module, generator):
        dW = module.deltaW(1000, 2, 0.005, generator)
        _, I = module.Iwik(dW, 0.005, generator=generator)
        return [
            module.itoEuler(f, G, Y0, times, dW, generator),
            module.itoSRI2(f, G, Y0, times, dW=dW, I=I, generator=generator),
            module.itoSRI2(f, G, Y0, times, I=I, generator=generator),
            module.stratSRS2(f, G, Y0, times, module.Jwik, dW, generator=np.random.RandomState(1)),
        ]

    with compiling(steps=1000):
        assert_allclose(*both(call), rtol=1e-9, atol=1e-12)


def test_one_step_calls_in_a_loop():
    def call(module, generator):
        y = Y0
        for k in range(20):
            y = module.itoint(
                lambda x, t, push=y[0]: push - x, G, y, [k / 9, (k + 1) / 9], generator
            )[-1]
        return y

    assert_allclose(*both(call), rtol=1e-12)


@pytest.mark.lowest
def test_kp2is_follows_the_corrected_formula():
    dW = sdeint.deltaW(10, 2, 0.1, np.random.default_rng(0))
    J, h, (gam, al1, al2) = (
        sdeint.Jkpw(dW, 0.1, generator=np.random.default_rng(1))[1],
        0.1,
        (0.3, 0.6, 0.8),
    )
    y = kst.sdeint.stratKP2iS(f, G, Y0, TIMES, gam=gam, al1=al1, al2=al2, rtol=1e-12, dW=dW, J=J)

    def V(n):
        g, ahead, t = G(y[n], TIMES[n]), y[n] + h * f(y[n], TIMES[n]), TIMES[n]
        D = [(G(ahead + h**0.5 * c, t) - G(ahead - h**0.5 * c, t)) / (2 * h**0.5) for c in g.T]
        return g @ dW[n] + sum(J[n, j, k] * D[j][:, k] for j in range(2) for k in range(2))

    assert_allclose(y[1], Y0 + h * f(Y0, 0) + V(0))
    for n in range(1, 10):
        slope = (gam * al1 + 1 - al2) * f(y[n], TIMES[n]) + gam * (1 - al1) * f(
            y[n - 1], TIMES[n - 1]
        )
        known = (1 - gam) * y[n] + gam * y[n - 1] + h * slope + V(n) + gam * V(n - 1)
        assert_allclose(
            y[n + 1], fsolve(lambda x, a, t: a + h * al2 * f(x, t) - x, y[n], (known, TIMES[n + 1]))
        )
    additive = both(
        lambda module, g: module.stratKP2iS(f, lambda y, t: np.eye(2), Y0, TIMES, generator=g)
    )
    assert_allclose(*additive, atol=1e-9)


def test_kp2is_survives_a_tiny_state():
    dW = np.array([[1e-10], [0.1]])
    y = kst.sdeint.stratKP2iS(lambda y, t: -y, lambda y, t: 1.0, 0.0, [0, 0.01, 0.02], dW=dW)
    assert_allclose(y[2], 0.1 / 1.005, rtol=1e-6)


@pytest.mark.parametrize("solver", ["stratHeun", "itoSRI2", "stratKP2iS"])
def test_a_reused_output_array_corrupts_nothing(solver):
    def reusing(function, out):
        return lambda y, t: np.copyto(out, function(y, t)) or out

    reused, fresh = (
        getattr(kst.sdeint, solver)(*equation, Y0, TIMES, generator=np.random.default_rng(1))
        for equation in [(reusing(f, np.empty(2)), reusing(G, np.empty((2, 2)))), (f, G)]
    )
    assert_array_equal(reused, fresh)


def test_unsigned_starts_become_floats():
    y = kst.sdeint.itoEuler(lambda y, t: -y, lambda y, t: np.zeros((1, 1)), np.uint8([5]), TIMES)
    assert_allclose(y[:, 0], 5 * 0.9 ** np.arange(11))


@pytest.mark.parametrize(("solver", "shift"), [("itoint", -0.125), ("stratint", 0)])
def test_any_scheme_by_name(solver, shift):
    def run(diffusion, scheme):
        solve, generator = getattr(kst.sdeint, solver), np.random.default_rng(1)
        return solve(lambda y, t: 0 * y, diffusion, 1.0, TIMES, generator, scheme=scheme, q=2)

    y, W = run(lambda y, t: y / 2, "taylor-2.5"), run(lambda y, t: 1, "euler") - 1
    assert (type(y), y.shape) == (np.ndarray, (11, 1))
    assert_allclose(y, np.exp(W / 2 + shift * TIMES[:, None]), rtol=1e-4)


@pytest.mark.parametrize(
    ("solver", "changes"),
    [
        ("itoint", {"tspan": [0, 1, 3]}),
        ("itoint", {"tspan": [0, np.nan]}),
        ("itoint", {"tspan": [0]}),
        ("itoint", {"tspan": 1.0}),
        ("itoint", {"y0": None}),
        ("itoint", {"y0": np.array(1.0)}),
        ("itoint", {"f": lambda y, t: np.ones(3)}),
        ("itoint", {"f": lambda y, t: 1.0}),
        ("itoint", {"f": lambda y, t: [1.0, 2.0]}),
        ("itoint", {"f": lambda y, t: np.ones((2, 1))}),
        ("itoint", {"G": lambda y, t: np.ones(2)}),
        ("itoint", {"G": lambda y, t: [[1.0], [1.0]]}),
        ("itoint", {"G": np.eye(2)}),
        ("itoint", {"G": 1.0}),
        ("itoint", {"G": [lambda y, t: np.ones(3)]}),
        ("itoint", {"G": [f], "y0": 1.0}),
        ("itoint", {"generator": 1}),
        ("itoEuler", {"G": [f]}),
        ("itoEuler", {"dW": np.ones((10, 3))}),
        ("stratHeun", {"dW": [[0.0, 0.0]] * 10}),
        ("itoSRI2", {"I": np.ones((10, 2))}),
        ("stratKP2iS", {"G": [f]}),
        ("stratKP2iS", {"y0": Y0 + 0j}),
        ("stratKP2iS", {"gam": [0.5, 0.5]}),
    ],
)
def test_what_sdeint_refuses_is_refused(solver, changes):
    arguments = {"f": f, "G": G, "y0": Y0, "tspan": TIMES} | changes
    with pytest.raises((sdeint.SDEValueError, ValueError, TypeError, AttributeError)) as theirs:
        getattr(sdeint, solver)(**arguments)
    with pytest.raises(kst.sdeint.SDEValueError) as ours:
        getattr(kst.sdeint, solver)(**arguments)
    assert theirs.type is sdeint.SDEValueError or issubclass(ours.type, theirs.type)


def test_overflow_in_a_compiled_run_passes_through_as_in_sdeint():
    def call(module, generator):
        return module.itoEuler(
            lambda y, t: y**3, G, 2 * Y0, np.linspace(0, 9, 1500), generator=generator
        )

    with warnings.catch_warnings(action="ignore"):
        found, expected = both(call)
    assert_array_equal(np.isfinite(found), np.isfinite(expected))
    assert not np.isfinite(found[-1]).any()
