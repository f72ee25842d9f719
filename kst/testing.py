"""Checks for the authors of plugins, to call from pytest. A failure says what is wrong."""

import math
import warnings
from typing import Unpack

import numpy as np

from kst import defaults, registry
from kst.equation.sde import SDE
from kst.errors import AccuracyWarning
from kst.integrals.cuts import UserCuts
from kst.integrals.generator import IteratedIntegralGenerator
from kst.integrals.quadrature import Rule
from kst.integrals.words import norm
from kst.noise.brownian import BrownianPath
from kst.run.solve import solve
from kst.step.scheme import Scheme, has_last_resort
from kst.step.whole_path import runs_whole_paths
from kst.study.bench import Bench, MethodOptions
from kst.types import Reals

__all__ = ["check_generator", "check_scheme"]

ORDER_SLACK = 0.25
STEPS, FINE_STEPS = (16, 32, 64, 128), (128, 256, 512, 1024)


def _drift(y: Reals, t: float) -> Reals:
    return np.sin(2 * y[::-1] + t) - y


def _additive(y: Reals, t: float) -> Reals:
    return np.array([[0.7, 0.2 * np.cos(t)], [0.0, 0.6]])


def _one_noise(y: Reals, t: float) -> Reals:
    return np.array([[0.6 + 0.4 * np.cos(y[0])], [0.5 * np.sin(y[0] + y[1] + t)]])


def _diagonal(y: Reals, t: float) -> Reals:
    return np.diag(0.6 + 0.4 * np.cos(y + t))


def _two_noises(y: Reals, t: float) -> Reals:
    return np.array([[0.8 * np.sin(y[1]), 0.6], [0.5, 0.8 * np.cos(y[0] + t)]])


Y0 = (0.3, -0.4)


def _require(holds: object, message: str) -> None:
    if not holds:  # not `assert`, which `python -O` removes
        raise AssertionError(message)


def check_scheme(scheme: str | Scheme | type[Scheme]) -> None:
    """Check a scheme's limit, order and stability, and that compiling does not change its numbers.

    One that cannot be traced is checked in Python, on fewer paths.

    The order is measured against a much finer Taylor run on the same path: in full with additive
    noise and with one noise, and up to 1.0 with noises that do not commute. There the truncation of
    the areas hides any higher order, so that is measured against the Taylor scheme of order 3.0
    with the same steps and the same truncation.

    Raises
    ------
    AssertionError
    """
    choice = registry.checked(registry.SCHEMES, scheme)
    instance, name = registry.instance(registry.SCHEMES, choice), registry.label(choice)
    for attribute in ("name", "order", "calculus"):
        _require(hasattr(instance, attribute), f"{name} lacks the class attribute `{attribute}`.")
    trials = [("additive noise", _additive, instance.order)]
    if not instance.needs_additive_noise:
        trials.append(("one noise", _one_noise, instance.order))
        trials.append(("two noises", _two_noises, min(instance.order, 1.0)))
    if instance.needs_diagonal_noise:
        trials = [trials[1], ("diagonal noise", _diagonal, instance.order)]
    paths = 24
    if instance.stability is not None:
        _check_stability(choice, name, instance.stability)
    for kind, diffusion, order in trials:
        sde = SDE(_drift, diffusion)
        if not runs_whole_paths(instance):
            subject = f"{name}, with {kind},"
            paths = (
                256
                if _check_backends_agree(subject, sde, may_not_compile=True, scheme=choice, q=2)
                else 24
            )
        # A scheme that splits its longest steps is more accurate there than its order suggests.
        counts = np.array(STEPS) * (2 if has_last_resort(instance) else 1)
        bench = Bench(sde, Y0, [0, 1], 1 / counts, range(0), paths, seed=1, workers=None)
        bench.find_truth(None)
        errors = {}
        for steps, grid in zip(bench.steps, bench.grids, strict=True):
            # Areas that are cut ever later keep the truncation's own error at order 1.0.
            q: UserCuts = {(0, 0): steps // 4} if diffusion is _two_noises else "auto"
            errors[steps] = math.sqrt(
                bench.measure(grid, bench.as_solve_would(grid, scheme=choice, q=q))[:, -1].mean()
            )
        _check_slope(instance, name, kind, errors, order)
        if order < instance.order < max(defaults.TAYLOR):
            _check_slope(instance, name, kind, _gaps_to_taylor(sde, choice, paths), instance.order)


def _check_stability(scheme: str | Scheme, name: str, limit: float) -> None:
    for rate in np.geomspace(min(limit, 10) / 10, min(limit, 1e6) * 0.99, 8):
        sde = SDE(lambda y, t, rate: -rate * y, lambda y, t: 0.0, params={"rate": rate})
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            sizes = abs(solve(sde, 1.0, np.arange(101), scheme=scheme).y.values)
        _require(
            sizes[0, 80:].max() <= 1.001 * sizes[0, :20].max(),
            f"{name} declares the stability {limit}, but grows on dy = -y dt with steps of "
            f"{rate:.3g}.",
        )


def _gaps_to_taylor(sde: SDE, scheme: str | Scheme, paths: int) -> dict[int, float]:
    """By number of steps, the distance from the best Taylor scheme with the same truncation."""
    path = BrownianPath(np.linspace(0, 1, max(FINE_STEPS) + 1), 2, paths=paths, seed=1)
    gaps = {}
    for steps in FINE_STEPS:
        ours, best = (
            solve(sde, Y0, [0, 1], dt=1 / steps, scheme=each, q=2, brownian=path).y.values[:, -1]
            for each in (scheme, defaults.TAYLOR[max(defaults.TAYLOR)])
        )
        gaps[steps] = math.sqrt(np.mean((ours - best) ** 2))
    return gaps


def _check_slope(
    scheme: Scheme, name: str, kind: str, errors: dict[int, float], order: float
) -> None:
    with np.errstate(all="ignore"):
        logarithms = np.nan_to_num(np.log(list(errors.values())), nan=0)
        slope = -np.polyfit(np.log(list(errors)), logarithms, 1)[0]
    listed = ", ".join(f"{error:.1e}" for error in errors.values())
    evidence = f"its errors at {min(errors)} to {max(errors)} steps are {listed}"
    _require(
        slope > 0.25,
        f"{name} does not converge to the solution with {kind}: {evidence}. Check its signs, and "
        f"that it is for {scheme.calculus} equations.",
    )
    _require(
        slope > order - ORDER_SLACK,
        f"{name} claims order {scheme.order}, but measures {slope:.2f} with {kind}: {evidence}. "
        "A term is wrong or missing.",
    )


def _check_backends_agree(
    subject: str, sde: SDE, may_not_compile: bool = False, **method: Unpack[MethodOptions]
) -> bool:
    plain, compiled = (
        solve(sde, Y0, [0, 0.25], dt=1 / 16, paths=3, seed=1, backend=backend, **method)
        for backend in ("python", "auto")
    )
    reason = compiled.attrs.get("backend_reason")
    keeps_state = "assigns to" in str(reason)  # which would leak from one path into the next
    _require(
        compiled.backend == "compiled" or (may_not_compile and not keeps_state),
        f"{subject} does not compile: {reason}.",
    )
    gap = float(abs(plain.y - compiled.y).max())
    _require(gap < 1e-10, f"{subject} gives numbers that differ by {gap:.1e} when compiled.")
    return bool(compiled.backend == "compiled")


def check_generator(
    generator: str | IteratedIntegralGenerator | type[IteratedIntegralGenerator],
) -> None:
    """Check a generator's basis, its coefficients, the moments of its integrals, and compiled runs.

    Raises
    ------
    AssertionError
    """
    choice = registry.checked(registry.GENERATORS, generator)
    instance, name = registry.instance(registry.GENERATORS, choice), registry.label(choice)
    rule, q = Rule(12, 3 * 5 * 7 * 16), 7  # panels that end on the jumps of most bases
    values = np.asarray(instance.basis(q, rule.nodes))
    shape = (q + 1, len(rule.nodes))
    _require(values.shape == shape, f"{name}.basis must return shape {shape}, not {values.shape}.")
    _require(np.allclose(values[0], 1), f"The first function of {name} must be the constant 1.")
    gram = values * rule.weights @ values.T
    i, j = np.unravel_index(np.abs(gram - np.eye(q + 1)).argmax(), gram.shape)
    _require(
        abs(gram[i, j] - (i == j)) < 1e-8,
        f"The basis of {name} is not orthonormal: the integral of function {i} times function {j} "
        f"is {gram[i, j]:.6g}, and must be {int(i == j)}.",
    )
    is_nested = np.allclose(instance.basis(3, rule.nodes), values[:4])
    _require(is_nested, f"The first functions of {name} must not change with q.")
    _check_coefficients(instance, name, rule, values[:4])
    coarse, fine = (float(instance.mse((0, 0), size, (1, 2))) for size in (7, 63))
    _require(
        fine < coarse / 3,
        f"The basis of {name} is not complete: the error of I(00) is {coarse:.3g} at q=7 and still "
        f"{fine:.3g} at q=63.",
    )
    _check_moments(instance, name)
    sde = SDE(_drift, _two_noises)
    scheme = defaults.TO_CHECK_GENERATORS
    _check_backends_agree(f"{scheme} with {name}", sde, scheme=scheme, integrals=choice, q=3)


def _check_coefficients(
    generator: IteratedIntegralGenerator, name: str, rule: Rule, values: Reals
) -> None:
    for weights in [(1,), (0, 0), (0, 1), (1, 0), (0, 0, 0)]:
        k = len(weights)
        factors = [
            np.expand_dims(
                values * (-rule.nodes) ** power, [axis for axis in range(k) if axis != place]
            )
            for place, power in enumerate(weights)
        ]
        gap = np.abs(generator.coefficients(weights, 3) - rule.nested(factors)).max()
        _require(
            gap < 1e-8,
            f"The coefficients of {name} for the weights {weights} differ by {gap:.2g} from the "
            "integrals of its basis. Check the signs in its closed forms, and its `quadrature`.",
        )


def _check_moments(generator: IteratedIntegralGenerator, name: str) -> None:
    zeta = np.random.default_rng(0).standard_normal((40_000, 2, 4))
    for weights, indices in [((0, 0), (0, 1)), ((0, 1), (0, 0)), ((0, 0, 0), (0, 1, 0))]:
        samples = np.moveaxis(generator.expand(weights, zeta, 1.0, "ito"), 0, -1)[indices]
        square = float(norm(weights) - generator.mse(weights, 3, indices))
        for what, values, expected in [("mean", samples, 0.0), ("mean square", samples**2, square)]:
            _require(
                abs(values.mean() - expected) < 5 * values.std() / np.sqrt(len(values)),
                f"The Itô expansion of {name} for the weights {weights} has the {what} "
                f"{values.mean():.4g}, and must have {expected:.4g}.",
            )
