"""Strong orders, as slopes against an independent solution on the same path."""

import itertools

import numpy as np
import pytest

import kst
import kst.sdeint
from kst.api.arguments import job_of
from kst.engine.transform.evaluation import evaluate
from kst.model.fields import Fields
from kst.noise.grid import Grid
from kst_taylor import Taylor25
from slow_taylor import ExactIntegrals
from standard import EQUATIONS, STEPS, slope, trial

ORDERS = (1.0, 1.5, 2.0, 2.5)

# The errors at 64 steps on the paths of `trial`, as `python tests/slow_taylor.py` prints them.
KNOWN = {
    ("scalar", "auto"): (6.7e-3, 1.1e-3, 2.6e-4, 5.6e-5),
    ("tanh", "auto"): (8.7e-3, 2.3e-3, 4.0e-4, 1.3e-4),
    ("double_well", "auto"): (1.0e-2, 1.1e-4, 1.1e-4, 1.2e-6),
    ("additive2", "auto"): (8.3e-3, 7.7e-4, 1.6e-4, 2.5e-5),
    ("two_noise", 64): (1.0e-2, 1.5e-3, 8.5e-4, 8.1e-4),
    ("two_noise", 8): (1.0e-2, 2.7e-3, 2.4e-3, 2.3e-3),
    ("mild", 64): (8.5e-3, 6.5e-4, 6.1e-4, 6.1e-4),
    ("mild", 8): (8.9e-3, 2.1e-3, 2.1e-3, 2.1e-3),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("name", ["scalar", "tanh", "double_well", "additive2"])
def test_taylor_schemes_reach_their_order(name, order):
    errors = [trial(name).error(steps, scheme=f"taylor-{order}") for steps in STEPS]
    assert slope(errors) >= order - 0.2
    assert errors[2] <= 1.3 * KNOWN[name, "auto"][ORDERS.index(order)]


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("name", "q"), [key for key in KNOWN if key[1] != "auto"])
@pytest.mark.thinned(3)
def test_truncated_errors_on_noncommutative_noise(name, q, order):
    error = trial(name).error(64, scheme=f"taylor-{order}", q=q)
    assert error <= 1.3 * KNOWN[name, q][ORDERS.index(order)]


class AllPathsAtOnce:
    """kst's derivatives, evaluated on arrays of paths."""

    def __init__(self, equation):
        model = job_of(equation.sde(), equation.y0, Grid([0, 1])).model
        self.fields, self.m = Fields.anywhere(model.code, 10**6), model.m
        self.buffers, self.t = model.buffers({}, {}), None

    def vanishes(self, word):
        return not self.fields.word(word)

    def derivative(self, word, y, t):
        if t != self.t:
            self.t, self.known = t, dict(zip([*self.fields.y, self.fields.t], [*y, t], strict=True))
        nodes = [self.fields.word(word).get(k, self.fields.graph.zero) for k in range(len(y))]
        return np.array([x + 0 * y[0] for x in evaluate(nodes, self.known, self.buffers)])


@pytest.mark.parametrize(
    ("name", "orders"),
    [("two_noise", ORDERS), ("mild", (*ORDERS, 3.0))],
)
@pytest.mark.slow
def test_exact_integrals_give_full_order_on_noncommutative_noise(name, orders):
    problem, paths = trial(name), 32
    sde, errors = AllPathsAtOnce(problem.equation), []
    dW = problem.dW[:paths].T
    moves = np.concatenate([np.full_like(dW[:1], 1 / dW.shape[1]), dW])
    for steps in STEPS:
        states = dict.fromkeys(orders, np.outer(problem.equation.y0, np.ones(paths)))
        for k, part in enumerate(np.split(moves, steps, axis=1)):
            noise = ExactIntegrals(part)
            for order, y in states.items():
                sde.t = None
                states[order] = kst.get_scheme(f"taylor-{order}").step(
                    sde, y, k / steps, 1 / steps, noise
                )
        errors.append([problem.error_of(y.T) for y in states.values()])
    assert np.all(slope(errors) >= np.array(orders) - 0.2)


def test_a_missing_term_shows_in_the_slope():
    class WithoutTheMean(Taylor25):
        def mean_of_next_level(self, sde, y, t, dt):
            return 0

    assert slope([trial("additive2").error(n, scheme=WithoutTheMean()) for n in STEPS]) < 2.2


@pytest.mark.parametrize("name", ["scalar", "additive2"])
def test_trigonometric_basis_reaches_order_two_and_a_half(name):
    errors = [trial(name).error(n, scheme="taylor-2.5", integrals="trigonometric") for n in STEPS]
    assert slope(errors) >= 2.25


@pytest.mark.slow
def test_order_three():
    fine = trial("scalar", pieces=2**17)
    assert slope([fine.error(steps, scheme="taylor-3.0") for steps in STEPS]) >= 2.75


@pytest.mark.parametrize(
    ("scheme", "name", "order"),
    [
        ("euler", "scalar", 0.5),
        ("heun", "scalar", 1.0),
        ("srk-1.0", "scalar", 1.0),
        ("srk-1.0", "two_noise", 1.0),
        ("sra-1.5", "additive2", 1.5),
    ],
)
def test_derivative_free_schemes_reach_their_order(scheme, name, order):
    assert slope([trial(name).error(steps, scheme=scheme) for steps in STEPS]) >= order - 0.2


@pytest.mark.slow
def test_baselines_converge_to_the_same_solution_and_taylor_is_best():
    baselines = [name for name in kst.list_schemes() if name.startswith("sdeint")]
    errors = {
        scheme: [trial("mild").error(steps, scheme=scheme, paths=12, q=16) for steps in (8, 128)]
        for scheme in [*baselines, "taylor-1.0", "taylor-2.5"]
    }
    assert len(baselines) == 5
    assert all(fine < min(coarse / 1.5, 0.04) for coarse, fine in errors.values()), errors
    assert min(errors, key=lambda scheme: errors[scheme][1]) == "taylor-2.5"


def test_corrected_kp2is_has_order_one():
    dW, errors = trial("scalar").dW[:40, :, 0], []
    truth = np.sinh(0.5 + dW.sum(axis=1))
    for steps, coarse in zip(
        STEPS, (dW.reshape(40, n, -1).sum(axis=2) for n in STEPS), strict=True
    ):
        ends = [
            kst.sdeint.stratKP2iS(
                lambda y, t: 0.5 * np.sqrt(1 + y * y), lambda y, t: np.sqrt(1 + y * y), 0.0,
                np.linspace(0, 1, steps + 1), dW=w[:, None], J=w[:, None, None] ** 2 / 2,
                rtol=1e-10,
            )[-1, 0]
            for w in coarse
        ]  # fmt: skip
        errors.append(np.abs(ends - truth).mean())
    assert slope(errors) >= 0.85


def test_the_step_is_the_papers_formula():
    """Order 2.5 with the misprint corrected, term by term, with SymPy's derivatives."""
    import sympy as sp

    equation, dt, t0, q = EQUATIONS["mild"], 0.25, 0.5, 2
    x, t = sp.Matrix(sp.symbols("x:2")), sp.Symbol("t")
    a, matrix = sp.Matrix(equation.drift(x, t, sp)), sp.Matrix(equation.diffusion(x, t, sp))
    B = [matrix[:, 0], matrix[:, 1]]

    def G(i, f):
        return f.jacobian(x) * B[i]

    def L(f):
        second = (sp.Matrix([(b.T * sp.hessian(e, x) * b)[0] for e in f]) for b in B)
        return f.diff(t) + f.jacobian(x) * a + sum(second, sp.zeros(2, 1)) / 2

    bar = a - (G(0, B[0]) + G(1, B[1])) / 2

    def Lbar(f):
        return f.diff(t) + f.jacobian(x) * bar

    seen = {}

    class Spy(Taylor25):
        def step(self, sde, y, t, dt, noise):
            names = "0 1 2 00 01 10 000 100 010 001 0000 00000".split()
            for name in names:  # The checks after the run take further steps.
                seen.setdefault(name, noise.integral(tuple(map(int, name))))
            return super().step(sde, y, t, dt, noise)

    path = kst.BrownianPath([t0, t0 + dt], 2, seed=3)
    options = {"q": q, "brownian": path, "times": path.times}
    kst.solve(equation.sde(), equation.y0, scheme=Spy(), backend="python", **options)
    I, pairs = seen, list(itertools.product(range(2), repeat=2))
    terms = [(x, 1), (bar, dt), (Lbar(bar), dt**2 / 2), (L(L(a)), dt**3 / 6)]
    for i in range(2):
        terms += [
            (B[i], I["0"][i]),
            (G(i, bar), dt * I["0"][i] + I["1"][i]),
            (Lbar(B[i]), -I["1"][i]),
            (G(i, Lbar(bar)), I["2"][i] / 2 + dt * I["1"][i] + dt**2 / 2 * I["0"][i]),
            (Lbar(Lbar(B[i])), I["2"][i] / 2),
            (Lbar(G(i, bar)), -I["2"][i] - dt * I["1"][i]),
        ]
    for i, j in pairs:
        terms += [
            (G(i, B[j]), I["00"][i, j]),
            (G(i, Lbar(B[j])), I["10"][i, j] - I["01"][i, j]),
            (Lbar(G(i, B[j])), -I["10"][i, j]),
            (G(i, G(j, bar)), I["01"][i, j] + dt * I["00"][i, j]),
        ]
    for i, j, k in itertools.product(range(2), repeat=3):
        terms += [
            (G(i, G(j, B[k])), I["000"][i, j, k]),
            (G(i, Lbar(G(j, B[k]))), I["100"][i, j, k] - I["010"][i, j, k]),
            (G(i, G(j, Lbar(B[k]))), I["010"][i, j, k] - I["001"][i, j, k]),
            (G(i, G(j, G(k, bar))), dt * I["000"][i, j, k] + I["001"][i, j, k]),
            (Lbar(G(i, G(j, B[k]))), -I["100"][i, j, k]),
            *((G(i, G(j, G(k, B[r]))), I["0000"][i, j, k, r]) for r in range(2)),
            *((G(i, G(j, G(k, G(r, B[s])))), I["00000"][i, j, k, r, s]) for r, s in pairs),
        ]
    point = dict(zip([*x, t], map(sp.Float, [*equation.y0, t0]), strict=True))
    expected = sum(np.array(f.xreplace(point), float).ravel() * factor for f, factor in terms)
    result = kst.solve(equation.sde(), equation.y0, scheme="taylor-2.5", **options)
    assert result.backend == "compiled"
    np.testing.assert_allclose(result.y[0, 1], expected, rtol=1e-12)


@pytest.mark.parametrize("scheme", ["weak-2.0", "srk-1.0", "heun", "stabilized", "splitting-2.0"])
@pytest.mark.parametrize("noises", [1, 2])
def test_differences_within_a_step_depend_on_no_unit(scheme, noises):
    def ends(unit, tick):
        def noise(y, t):
            x = y[0] / unit
            return np.array([[np.cos(x), np.exp(-x * x)][:noises]]) * unit / tick**0.5

        sde = kst.SDE(lambda y, t: -y / tick, noise)
        found = kst.solve(
            sde, [0.3 * unit], [0, tick], dt=tick / 16, scheme=scheme, paths=4, seed=1
        )
        return found.y.values / unit

    np.testing.assert_allclose(ends(1e-5, 1e6), ends(1.0, 1.0), atol=1e-10)
