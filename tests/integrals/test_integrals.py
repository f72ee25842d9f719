"""The paper's expansions, coefficients and errors. Labels such as (ccc4) are the paper's."""

import itertools
import json
from fractions import Fraction
from math import factorial, prod, sqrt
from pathlib import Path

import numpy as np
import pytest
import sdeint
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.hermite_e import hermeval
from numpy.testing import assert_allclose

import kst
from kst.integrals.words import integrals_of_order

LEGENDRE, TRIGONOMETRIC = map(kst.get_generator, ["legendre", "trigonometric"])
BOTH = pytest.mark.parametrize("generator", [LEGENDRE, TRIGONOMETRIC], ids=lambda g: g.name)
# From nested integrals of polynomials in powers of s, in rational arithmetic.
EXACT = json.loads((Path(__file__).parents[1] / "data" / "exact_values.json").read_text())
DT = 0.7


def coordinates(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def exact_tensor(weights, q):
    tensor = np.empty((q + 1,) * len(weights))
    for modes in np.ndindex(tensor.shape):
        scale = sqrt(prod(2 * j + 1 for j in modes)) / 2 ** (len(weights) + sum(weights))
        tensor[modes] = LEGENDRE.c_bar(weights, modes) * scale
    return tensor


def contraction(tensor, zeta):
    for _ in range(tensor.ndim):
        tensor = np.tensordot(tensor, zeta, axes=(0, 1))
    return tensor


@pytest.mark.parametrize("row", EXACT["mse"], ids=str)
def test_exact_errors(row):
    assert LEGENDRE.mse(row["weights"], row["q"], row["indices"]) == Fraction(row["exact"])


@pytest.mark.parametrize("row", EXACT["c_bar"], ids=str)
def test_exact_coefficients(row):
    assert LEGENDRE.c_bar(row["weights"], row["modes"]) == Fraction(row["exact"])


@pytest.mark.parametrize("weights", [*integrals_of_order(3.0), (3,), (2, 3), (1, 2, 0)], ids=str)
def test_expansion_is_the_plain_tensor_contraction(weights):
    q = 7 - len(weights) + (len(weights) == 6)
    tensor, zeta = exact_tensor(weights, q), coordinates(2, q + 1)
    assert_allclose(LEGENDRE.coefficients(weights, q), tensor, atol=1e-14)
    assert_allclose(LEGENDRE.expand(weights, zeta, 1.0), contraction(tensor, zeta), atol=1e-12)


@pytest.mark.parametrize("q", [0, 2, 13])
@pytest.mark.parametrize("weights", integrals_of_order(2.5), ids=str)
@pytest.mark.thinned(2)
def test_compiled_integrals_are_the_plain_tensor_contraction(weights, q):
    """Two paths' integrals differ as their contractions do: the shift of the mean cancels."""
    k, q = len(weights), min(q, 6) if len(weights) == 5 else q

    class Report(kst.Scheme):
        order, calculus = 2.5, "stratonovich"

        def step(self, sde, y, t, dt, noise):
            return noise.integral(weights).ravel()

    dW = coordinates(2, 16, 2) / 4
    path = kst.BrownianPath.from_increments(np.linspace(0, 1, 17), dW)
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: np.ones((2**k, 2)))
    y = kst.solve(
        sde, np.zeros(2**k), [0, 1], scheme=Report(), q=q, brownian=path, backend="compiled"
    ).y
    series = np.polynomial.legendre
    primitives = series.legval(np.linspace(-1, 1, 17), series.legint(np.eye(q + 1))) / 2
    zeta = dW.swapaxes(1, 2) @ (16 * np.diff(primitives).T * np.sqrt(2 * np.arange(q + 1) + 1))
    first, second = (contraction(LEGENDRE.coefficients(weights, q), z).ravel() for z in zeta)
    assert_allclose(y[0, 1] - y[1, 1], first - second, atol=1e-12)


def test_integrals_in_a_step_have_their_true_means():
    class Report(kst.Scheme):
        order, calculus = 2.0, "stratonovich"

        def step(self, sde, y, t, dt, noise):
            return np.array([noise.J(word) for word in means])

    means = {(1, 0, 1): 0, (1, 1, 0): 1 / 4, (1, 1, 2, 2): 1 / 8, (1, 2, 1, 2): 0, (1, 2, 2, 1): 0}
    sde = kst.SDE(lambda y, t: 0 * y, lambda y, t: np.ones((5, 2)))
    y = kst.solve(sde, np.zeros(5), [0, 1], scheme=Report(), q=0, paths=200_000, seed=1).y[:, 1]
    assert_allclose(y.mean("path"), list(means.values()), atol=0.004)


def test_closed_forms_of_single_and_double_integrals():
    q, zeta = 6, coordinates(2, 9)
    (a, b), i = zeta, np.arange(q + 1)
    single = [
        sqrt(DT) * a[0],  # (ccc1)
        -(DT**1.5) / 2 * (a[0] + a[1] / sqrt(3)),  # (ccc2)
        DT**2.5 / 3 * (a[0] + sqrt(3) / 2 * a[1] + a[2] / (2 * sqrt(5))),  # (ccc3)
    ]
    assert_allclose([LEGENDRE.expand([power], zeta, DT)[0] for power in range(3)], single)
    j = i[1:]
    I00 = (
        DT / 2 * (a[0] * b[0] + np.sum((a[j - 1] * b[j] - a[j] * b[j - 1]) / np.sqrt(4 * j**2 - 1)))
    )
    assert_allclose(LEGENDRE.expand((0, 0), zeta[:, : q + 1], DT)[0, 1], I00)  # (ccc4)
    far, same = (
        np.sqrt((2 * i + 1) * (2 * i + 5)) * (2 * i + 3),
        a[i] * b[i] / ((2 * i - 1) * (2 * i + 3)),
    )
    rest01 = a[0] * b[1] / sqrt(3) + np.sum(
        ((i + 2) * a[i] * b[i + 2] - (i + 1) * a[i + 2] * b[i]) / far - same
    )
    rest10 = b[0] * a[1] / sqrt(3) + np.sum(
        ((i + 1) * a[i] * b[i + 2] - (i + 2) * a[i + 2] * b[i]) / far + same
    )
    for weights, rest in ((0, 1), rest01), ((1, 0), rest10):  # (ccc5), (ccc6)
        assert_allclose(
            LEGENDRE.expand_banded(weights, zeta, DT)[0, 1], -DT / 2 * I00 - DT**2 / 4 * rest
        )


@pytest.mark.parametrize("q", [1, 2, 9])
def test_closed_forms_of_errors(q):
    areas = sum(Fraction(1, 4 * i * i - 1) for i in range(1, q + 1))
    assert LEGENDRE.mse((0, 0), q, (1, 2)) == (Fraction(1, 2) - areas) / 2  # (1)
    banded = (
        5 / 9
        - 2 * (areas - 1 / 3)
        - sum(1 / ((2 * i - 1) * (2 * i + 3)) ** 2 for i in range(1, q + 1))
    )
    banded -= sum(
        ((i + 2) ** 2 + (i + 1) ** 2) / ((2 * i + 1) * (2 * i + 5) * (2 * i + 3) ** 2)
        for i in range(q + 1)
    )
    for weights, square in ((0, 1), 1 / 4), ((1, 0), 1 / 12):  # (2)
        assert_allclose(
            square - (LEGENDRE.expand_banded(weights, np.eye(q + 3), 1.0) ** 2).sum(), banded / 16
        )
    harmonics = 3 / (2 * np.pi**2) * (np.pi**2 / 6 - sum(1 / i**2 for i in range(1, q + 1)))
    assert_allclose(TRIGONOMETRIC.mse((0, 0), 2 * q, (1, 2)), harmonics)


@BOTH
def test_errors_on_equal_indices(generator):
    C2, C3 = generator.coefficients((0, 1), 3), generator.coefficients((0, 0, 0), 3)
    distinct = 1 / 6 - np.sum(C3**2)
    formulas = {
        ((0, 1), (1, 1)): 1 / 4 - np.sum(C2**2) - np.sum(C2 * C2.T),  # (qq2)
        ((0, 0, 0), (1, 2, 3)): distinct,  # (qq1)
        ((0, 0, 0), (1, 1, 2)): distinct - np.einsum("abc,bac", C3, C3),  # (qq3)
        ((0, 0, 0), (1, 2, 2)): distinct - np.einsum("abc,acb", C3, C3),  # (882)
        ((0, 0, 0), (1, 2, 1)): distinct - np.einsum("abc,cba", C3, C3),  # (883)
    }
    for (weights, indices), value in formulas.items():
        assert_allclose(float(generator.mse(weights, 3, indices)), value)
        assert generator.mse(weights, 3, indices) <= generator.mse_bound(weights, 3)
    assert_allclose(float(generator.mse_bound((0, 0, 0), 3)), 6 * distinct)  # (qq4)


WICK_TERMS = {  # (a1) to (a5): the places that are paired, and so enter with a minus
    1: "",
    2: "12",
    3: "12 13 23",
    4: "12 13 14 23 24 34 12,34 13,24 14,23",
    5: "12 13 14 15 23 24 25 34 35 45 12,34 12,35 12,45 13,24 13,25 13,45 14,23 14,25 14,35 "
    "15,23 15,24 15,34 23,45 24,35 25,34",
}


@BOTH
@pytest.mark.parametrize("k", WICK_TERMS)
def test_ito_expansions_written_out(generator, k):
    weights, zeta = (1,) + (0,) * (k - 1), coordinates(2, 3)
    with_time = np.vstack([[sqrt(DT), 0, 0], zeta])
    tensor, found = (
        generator.coefficients(weights, 2),
        generator.expand(weights, zeta, DT, "ito", time=True),
    )
    for indices in itertools.islice(itertools.product(range(3), repeat=k), 1, None, 1 + k // 4 * 6):
        total = 0.0
        for term in ["", *WICK_TERMS[k].split()]:
            pairs = [(int(pair[0]) - 1, int(pair[1]) - 1) for pair in term.split(",") if pair]
            if all(indices[a] == indices[b] != 0 for a, b in pairs):
                free = [
                    x
                    for p in set(range(k)).difference(*pairs)
                    for x in (with_time[indices[p]], [p])
                ]
                deltas = [x for pair in pairs for x in (np.eye(3), pair)]
                total += (-1) ** len(pairs) * np.einsum(tensor, range(k), *free, *deltas, [])
        assert_allclose(found[indices], total * DT ** (k / 2 + 1), atol=1e-13)


@BOTH
@pytest.mark.parametrize("k", range(1, 7))
def test_ito_integrals_of_one_noise_are_hermite_polynomials(generator, k):
    zeta = coordinates(5, 1, 4)
    expected = DT ** (k / 2) * hermeval(zeta[:, 0, 0], np.eye(7)[k]) / factorial(k)
    assert_allclose(generator.expand((0,) * k, zeta, DT, "ito").ravel(), expected, atol=1e-12)


def test_ito_and_stratonovich_differ_by_the_known_terms_in_the_limit():
    zeta, eye = coordinates(2, 201), np.eye(2)

    def excess(weights):
        return LEGENDRE.expand(weights, zeta, DT) - LEGENDRE.expand(weights, zeta, DT, "ito")

    assert_allclose(excess((0, 0)), DT / 2 * eye, atol=1e-13)
    assert_allclose([excess((0, 1)), excess((1, 0))], [-(DT**2) / 4 * eye] * 2, atol=1e-3)
    I0, I1 = (LEGENDRE.expand([power], zeta, DT) for power in range(2))
    expected = (-eye[:, :, None] * I1 + eye * (DT * I0 + I1)[:, None, None]) / 2
    assert_allclose(excess((0, 0, 0)), expected, atol=0.01)


def test_time_as_an_integrator():
    zeta = coordinates(1, 3)
    double, I0, I1 = (LEGENDRE.expand(w, zeta, DT, time=len(w) == 2) for w in [(0, 0), (0,), (1,)])
    assert_allclose(double, [[DT**2 / 2, -I1[0]], [DT * I0[0] + I1[0], I0[0] ** 2 / 2]])


@BOTH
@pytest.mark.parametrize(
    ("weights", "indices"),
    [((0, 0), (0, 1)), ((1, 0), (0, 1)), ((0, 0, 0), (0, 1, 0)), ((0, 0, 0), (0, 0, 1))],
    ids=str,
)
def test_errors_on_a_fine_path_are_as_predicted(generator, weights, indices):
    pieces, q = 1024, 2
    dW, s = coordinates(3000, 2, pieces) / sqrt(pieces), (np.arange(pieces) + 0.5) / pieces
    running = 1.0
    for power, index in zip(weights, indices, strict=True):  # Itô sums
        gain = running * (-s) ** power * dW[:, index]
        running = gain.cumsum(axis=1) - gain
    expansion = generator.expand(weights, dW @ generator.basis(q, s).T, 1.0, "ito")[:, *indices]
    squares = (gain.sum(axis=1) - expansion) ** 2
    assert abs(
        squares.mean() - float(generator.mse(weights, q, indices))
    ) < 4 * squares.std() / sqrt(3000)


WEIGHTS = st.lists(st.integers(0, 2), min_size=1, max_size=3)
GENERATORS = st.sampled_from([LEGENDRE, TRIGONOMETRIC])


@given(GENERATORS, WEIGHTS, WEIGHTS, st.integers(0, 5), st.integers(0, 99))
def test_shuffle_identity(generator, left, right, q, seed):
    zeta, k = coordinates(2, q + 1, seed=seed), len(left) + len(right)
    total = 0.0
    for places in itertools.combinations(range(k), len(left)):
        order = [*places, *(p for p in range(k) if p not in places)]
        weights = np.array(left + right)[np.argsort(order)]
        total = total + generator.expand(weights, zeta, DT).transpose(order)
    product = np.multiply.outer(generator.expand(left, zeta, DT), generator.expand(right, zeta, DT))
    assert_allclose(total, product, atol=1e-11)


@given(GENERATORS, WEIGHTS, st.floats(1e-6, 1e6), st.sampled_from(["ito", "stratonovich"]))
def test_scaling_in_the_step(generator, weights, dt, calculus):
    unit, scaled = (generator.expand(weights, coordinates(2, 4), h, calculus) for h in (1, dt))
    assert_allclose(scaled, unit * dt ** (len(weights) / 2 + sum(weights)), rtol=1e-12)


@given(GENERATORS, st.integers(0, 99))
def test_chens_identity_in_the_limit(generator, seed):
    halves = coordinates(2, 2, 3, seed=seed)
    x, w = np.polynomial.legendre.leggauss(300)
    s, (first, second) = (
        (x + 1) / 2,
        ([generator.expand((0,) * k, z, 0.5) for k in (1, 2, 3)] for z in halves),
    )
    joined = (
        first[2]
        + second[2]
        + np.multiply.outer(first[0], second[1])
        + np.multiply.outer(first[1], second[0])
    )

    def gap(q):
        rates = halves @ generator.basis(2, s) * w / sqrt(8)
        zeta = rates[0] @ generator.basis(q, s / 2).T + rates[1] @ generator.basis(q, (1 + s) / 2).T
        return np.abs(generator.expand((0, 0, 0), zeta, 1.0) - joined).max()

    assert gap(96) < min(gap(2) / 10, 0.01)


def test_truncation_gives_the_least_cuts():
    dt, cuts = Fraction(1, 4), kst.truncation(2.0, 0.25, C=0.1)
    assert len(kst.truncation(2.5, 0.5)) == 12
    assert len(kst.truncation(3.0, 0.5)) == 20
    for weights, q in cuts.items():
        k = len(weights)
        allowed = dt ** (5 - k - 2 * sum(weights)) / 10
        assert LEGENDRE.mse(weights, q, range(k)) <= allowed
        assert q == 0 or LEGENDRE.mse(weights, q - 1, range(k)) > allowed
    example = kst.examples.noncommutative()
    result = kst.solve(example.sde, example.y0, [0, 0.25], scheme="taylor-2.0", q=cuts)
    assert f"I(0,0)={cuts[0, 0]};" in result.q


def test_truncation_answers_astronomical_cuts_and_says_how():
    cuts = kst.truncation(2.5, 1e-6)
    assert (cuts[0, 0], cuts.methods[0, 0]) == (10**24 // 8, "closed form")
    assert cuts.methods[0, 0, 0] == "bound"
    assert "bound" in repr(cuts)
    for weights in [
        (0, 1),
        (0, 0, 0),
        (0, 1, 0),
        (0, 0, 0, 0),
    ]:  # the bound holds where it can be seen
        k, q = len(weights), 6
        bound = Fraction(2 * k - 3, 2 * factorial(k - 2) * (2 * (q - max(weights)) + 1))
        assert LEGENDRE.mse(weights, q, range(k)) < bound


@pytest.mark.slow
def test_samples_are_seeded_labelled_and_have_the_right_variance():
    samples = kst.sample_integrals(
        "taylor-2.5", 2, dt=DT, q=3, samples=20_000, seed=1, calculus="ito"
    )
    assert len(samples.data_vars) == 12 + 1
    assert samples.I_010.dims == ("sample", "i1", "i2", "i3")
    assert_allclose(samples.I_00.sel(i1=1, i2=2).var(), DT**2 * (1 / 2 - 1 / 28), rtol=0.05)
    few = kst.sample_integrals((0, 0), 2, dt=DT, q=3, samples=5, seed=1, calculus="ito")
    assert_allclose(few.I_00, samples.I_00[:5])


@pytest.mark.lowest
def test_our_integrals_plug_into_sdeint():
    dW = coordinates(40_000, 2) * sqrt(DT)
    (area, I), (_, J) = (
        method(dW, DT, generator=np.random.default_rng(1))
        for method in (LEGENDRE.imethod(12), LEGENDRE.jmethod(12))
    )
    assert_allclose(J + J.swapaxes(1, 2), dW[:, :, None] * dW[:, None], atol=1e-12)
    assert_allclose(J - I, np.broadcast_to(DT / 2 * np.eye(2), J.shape), atol=1e-12)
    assert_allclose(area[:, 0, 1].var(), DT**2 * (1 / 4 - 1 / 100), rtol=0.04)
    example = kst.examples.noncommutative()
    arguments = (
        example.sde.drift,
        example.sde.diffusion,
        np.array(example.y0),
        np.linspace(0, 1, 21),
    )
    assert np.isfinite(sdeint.itoSRI2(*arguments, Imethod=TRIGONOMETRIC.imethod(4))).all()


@BOTH
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: g.coefficients((0, -1), 2), "at least 0"),
        (lambda g: g.coefficients((0, 0.5), 2), "integer"),
        (lambda g: g.coefficients((0, 0), 1.5), "q must be an integer"),
        (lambda g: g.coefficients((), 1), "number of weights"),
        (lambda g: g.coefficients((0,) * 5, 200), r"GB.*Lower q"),
        (lambda g: g.expand((0, 0), np.ones(3), 1.0), r"\(\.\.\., noises, q \+ 1\)"),
        (lambda g: g.expand((0,) * 6, np.ones((100, 2)), 1.0), "GB"),
        (lambda g: g.expand((0, 0), np.ones((2, 3)), 0), "dt must be positive"),
        (lambda g: g.mse((0, 0), 2, (1,)), "one per weight"),
        (lambda g: g.mse((0,) * 4, 10**4, range(4)), "Lower q"),
    ],
)
def test_bad_input(generator, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(generator)
