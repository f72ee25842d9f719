"""`check_generator`: compare a generator with its own basis."""

import numpy as np

from kst import defaults, registry
from kst.integrals.generator import IteratedIntegralGenerator
from kst.integrals.quadrature import Quadrature
from kst.integrals.words import norm
from kst.model.sde import SDE
from kst.testing.trials import check_backends_agree, drift, require, two_noises
from kst.types import Reals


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
    rule, q = Quadrature(12, 3 * 5 * 7 * 16), 7  # panels that end on the jumps of most bases
    values = np.asarray(instance.basis(q, rule.nodes))
    shape = (q + 1, len(rule.nodes))
    require(values.shape == shape, f"{name}.basis must return shape {shape}, not {values.shape}.")
    require(np.allclose(values[0], 1), f"The first function of {name} must be the constant 1.")
    gram = values * rule.weights @ values.T
    i, j = np.unravel_index(np.abs(gram - np.eye(q + 1)).argmax(), gram.shape)
    require(
        abs(gram[i, j] - (i == j)) < 1e-8,
        f"The basis of {name} is not orthonormal: the integral of function {i} times function {j} "
        f"is {gram[i, j]:.6g}, and must be {int(i == j)}.",
    )
    is_nested = np.allclose(instance.basis(3, rule.nodes), values[:4])
    require(is_nested, f"The first functions of {name} must not change with q.")
    _check_coefficients(instance, name, rule, values[:4])
    coarse, fine = (float(instance.mse((0, 0), size, (1, 2))) for size in (7, 63))
    require(
        fine < coarse / 3,
        f"The basis of {name} is not complete: the error of I(00) is {coarse:.3g} at q=7 and still "
        f"{fine:.3g} at q=63.",
    )
    _check_moments(instance, name)
    sde = SDE(drift, two_noises)
    scheme = defaults.TO_CHECK_GENERATORS
    check_backends_agree(f"{scheme} with {name}", sde, scheme=scheme, integrals=choice, q=3)


def _check_coefficients(
    generator: IteratedIntegralGenerator, name: str, rule: Quadrature, values: Reals
) -> None:
    for weights in [(1,), (0, 0), (0, 1), (1, 0), (0, 0, 0)]:
        modes = np.indices((len(values),) * len(weights), sparse=True)  # each on its own axis
        factors = [values[j] * (-rule.nodes) ** l for j, l in zip(modes, weights, strict=True)]
        gap = np.abs(generator.coefficients(weights, 3) - rule.nested(factors)).max()
        require(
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
            require(
                abs(values.mean() - expected) < 5 * values.std() / np.sqrt(len(values)),
                f"The Itô expansion of {name} for the weights {weights} has the {what} "
                f"{values.mean():.4g}, and must have {expected:.4g}.",
            )
