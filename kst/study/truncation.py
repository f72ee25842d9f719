"""The paper's rule for where to truncate each integral: an error below a power of the step."""

import math
from fractions import Fraction
from functools import lru_cache, reduce

import numpy as np

from kst import budgets, defaults, registry
from kst.errors import positive_number
from kst.integrals.generator import IteratedIntegralGenerator, double
from kst.integrals.words import Weights, integrals_of_order, level, norm
from kst.types import Reals

MAX_ORDER = 3.0


class Truncation(dict[Weights, int]):
    """A cut for each integral. `methods` says of each whether it is the least, or from a bound."""

    methods: dict[Weights, str]

    def __repr__(self) -> str:
        bounded = [weights for weights in self if self.methods.get(weights) == "bound"]
        return super().__repr__() + (f"  # from a proved bound: {bounded}" if bounded else "")


def truncation(order: float, dt: float, C: float = 1.0) -> Truncation:
    """Return the least Legendre cuts whose mean-square errors are at most ``C dt**(2 order + 1)``.

    The errors are those on distinct noises. `C` depends on the unit of time, which is why
    ``q="auto"`` uses another rule.

    Returns
    -------
    dict
        From weights to `q`, for each integral of the Taylor scheme, fit for ``solve(q=...)``. Its
        attribute ``methods`` maps weights to "closed form" or "summed", which give the least `q`,
        or to "bound", which gives a `q` that is proved to suffice.
    """
    order = positive_number("order", order)
    if order % 0.5 or order > MAX_ORDER:
        raise ValueError(f"order must be one of 0.5, 1.0, ..., {MAX_ORDER}, not {order}.")
    step, constant = (Fraction(repr(positive_number(*x))) for x in [("dt", dt), ("C", C)])
    found = {
        weights: _least(weights, constant * step ** int(2 * order + 1 - 2 * level(weights)))
        for weights in integrals_of_order(order)
    }
    result = Truncation({weights: q for weights, (q, _) in found.items()})
    result.methods = {weights: method for weights, (_, method) in found.items()}
    return result


def _least(weights: Weights, allowed: Fraction) -> tuple[int, str]:
    k = len(weights)
    if weights == (0, 0):
        return max(math.ceil((1 / (4 * allowed) - 1) / 2), 0), "closed form"
    if k == 1:
        errors = (_legendre().mse(weights, q, [1]) for q in range(weights[0] + 1))
        return next(q for q, error in enumerate(errors) if error <= allowed), "closed form"
    most = budgets.SUMMED_COEFFICIENTS
    largest = most // 8 if k == 2 else int(most ** (1 / k)) - 1
    for reach in (min(6, largest), largest):
        enough = np.flatnonzero(_errors(weights, reach) <= float(min(allowed, Fraction(1))) + 1e-16)
        if len(enough):
            return int(enough[0]), "summed"
    # In each variable the kernel is a polynomial with one or two jumps, and one jump leaves a
    # mean square of at most 1 / (4 (2q + 1)) past the degree q. The docs give the proof.
    factor = Fraction(2 * k - 3, 2 * math.factorial(k - 2))
    return math.ceil((factor / allowed - 1) / 2) + max(weights), "bound"


def _legendre() -> IteratedIntegralGenerator:
    return registry.get_generator(defaults.GENERATOR)


@lru_cache(64)
def _errors(weights: Weights, reach: int) -> Reals:
    """The error on distinct noises for each q up to `reach`."""
    if len(weights) == 2:
        captured = double(_legendre(), weights, reach).squares()
    else:
        squares = _legendre().coefficients(weights, reach) ** 2
        shells = reduce(np.maximum, np.indices(squares.shape, sparse=True))
        captured = np.bincount(shells.ravel(), squares.ravel()).astype(float)
    return float(norm(weights)) - captured.cumsum(dtype=np.longdouble)
