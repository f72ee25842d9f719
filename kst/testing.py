"""Checks for the authors of plugins, to call from pytest. A failure says what is wrong."""

from typing import Any

import numpy as np

from kst import registry
from kst.equation.sde import SDE
from kst.integrals.generator import IteratedIntegralGenerator
from kst.integrals.quadrature import Rule
from kst.integrals.words import norm
from kst.run.solve import solve
from kst.step.scheme import Scheme, runs_whole_paths
from kst.study.convergence import convergence

__all__ = ["check_generator", "check_scheme"]

ORDER_SLACK = 0.25
STEPS = 1 / np.array([16, 32, 64, 128])


def _drift(y: Any, t: float) -> Any:
    return np.sin(2 * y[::-1] + t) - y


def _additive(y: Any, t: float) -> Any:
    return np.array([[0.7, 0.2 * np.cos(t)], [0.0, 0.6]])


def _one_noise(y: Any, t: float) -> Any:
    return np.array([[0.6 + 0.4 * np.cos(y[0])], [0.5 * np.sin(y[0] + y[1] + t)]])


def _two_noises(y: Any, t: float) -> Any:
    return np.array([[0.8 * np.sin(y[1]), 0.6], [0.5, 0.8 * np.cos(y[0] + t)]])


Y0 = (0.3, -0.4)


def _require(holds: Any, message: str) -> None:
    if not holds:  # not `assert`, which `python -O` removes
        raise AssertionError(message)


def check_scheme(scheme: str | Scheme | type[Scheme]) -> None:
    """Check a scheme's limit and order, and that it compiles to the numbers it gives uncompiled.

    The order is measured against a much finer Taylor run on the same path: in full with additive
    noise and with one noise, and up to 1.0 with noises that do not commute.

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
    for kind, diffusion, order in trials:
        sde, paths = SDE(_drift, diffusion), 24 if runs_whole_paths(instance) else 256
        if not runs_whole_paths(instance):
            _check_backends_agree(f"{name}, with {kind},", sde, scheme=choice, q=2)
        study = convergence(sde, Y0, [0, 1], scheme=choice, dt=STEPS, paths=paths, seed=1)
        with np.errstate(all="ignore"):
            slope = np.polyfit(np.log(STEPS), np.nan_to_num(np.log(study.error), nan=0), 1)[0]
        if order < instance.order and "truncation limits" in study.limit:
            continue  # it uses the areas so well that only their cut is left to see
        errors = ", ".join(f"{error:.1e}" for error in study.error.values)
        _require(
            slope > 0.25,
            f"{name} does not converge to the solution with {kind}: its errors at 16 to 128 steps "
            f"are {errors}. Check its signs, and that it is for {instance.calculus} equations.",
        )
        _require(
            slope > order - ORDER_SLACK,
            f"{name} claims order {instance.order}, but measures {slope:.2f} with {kind}: its "
            f"errors at 16 to 128 steps are {errors}. A term is wrong or missing.",
        )


def _check_backends_agree(subject: str, sde: SDE, **method: Any) -> None:
    plain, compiled = (
        solve(sde, Y0, [0, 0.25], dt=1 / 16, paths=3, seed=1, backend=backend, **method)
        for backend in ("python", "auto")
    )
    reason = compiled.attrs.get("backend_reason")
    _require(compiled.backend == "compiled", f"{subject} does not compile: {reason}.")
    gap = float(abs(plain.y - compiled.y).max())
    _require(gap < 1e-10, f"{subject} gives numbers that differ by {gap:.1e} when compiled.")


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
    _check_backends_agree(
        f"taylor-2.0 with {name}", sde, scheme="taylor-2.0", integrals=choice, q=3
    )


def _check_coefficients(
    generator: IteratedIntegralGenerator, name: str, rule: Rule, values: Any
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
