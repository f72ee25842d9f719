"""Rational arithmetic on series in the Legendre polynomials P_j(2s - 1), for s in [0, 1]."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from math import comb, gcd, prod

MAX_TERMS = 2_000_000
MAX_DEGREE = 4_000
ZERO = Fraction(0)

Series = dict[int, Fraction]
Tuple = tuple[int, ...]


@lru_cache(2**14)
def _product(a: int, b: int) -> Series:
    """P_a P_b, by the formula of Adams and Neumann."""
    if not a or not b:
        return {a + b: Fraction(1)}
    if min(a, b) == 1:  # the three-term recurrence, which needs no large binomials
        n = max(a, b)
        return {n + 1: Fraction(n + 1, 2 * n + 1), n - 1: Fraction(n, 2 * n + 1)}
    if a + b > MAX_DEGREE:
        raise ValueError(f"Exact products reach degree {MAX_DEGREE:,} at most, not {a + b:,}.")
    terms = {}
    for r in range(min(a, b) + 1):
        above = prod(comb(2 * n, n) for n in (r, a - r, b - r)) * (2 * (a + b - 2 * r) + 1)
        below = comb(2 * (a + b - r), a + b - r) * (2 * (a + b - r) + 1)
        terms[a + b - 2 * r] = Fraction(above, below)
    return terms


def _times(series: Series, degree: int) -> Series:
    """The product with one polynomial. Each entry is summed in integers, and reduced just once."""
    sums: dict[int, tuple[int, int]] = {}
    for a, x in series.items():
        for j, z in _product(a, degree).items():
            above, below = x.numerator * z.numerator, x.denominator * z.denominator
            if j in sums:
                old_above, old_below = sums[j]
                common = gcd(below, old_below)
                above = above * (old_below // common) + old_above * (below // common)
                below *= old_below // common
            sums[j] = above, below
    return {j: Fraction(*parts) for j, parts in sums.items()}


def _integral(series: Series) -> Series:
    total: Series = defaultdict(Fraction)
    for j, x in series.items():
        total[j + 1] += (share := x / (4 * j + 2))
        total[max(j - 1, 0)] -= share if j else -share
    return {j: x for j, x in total.items() if x}


@lru_cache(2**14)
def _last_integrand(weights: Tuple, inner_modes: Tuple) -> Series:
    """All that the outermost polynomial multiplies."""
    series = {0: Fraction(1)}
    if inner_modes:
        inner = _last_integrand(weights[:-1], inner_modes[:-1])
        series = _integral(_times(inner, inner_modes[-1]))
    for _ in range(weights[-1]):
        odd = _times(series, 1)  # -s = -(P_0 + P_1) / 2
        series = {j: -(series.get(j, ZERO) + odd.get(j, ZERO)) / 2 for j in series | odd}
    return series


def coefficient(weights: Tuple, modes: Tuple, scale: int = 1) -> Fraction:
    """The Fourier coefficient on a unit step, over the root of the product of all 2j + 1."""
    found = _last_integrand(weights, modes[:-1]).get(modes[-1])
    if not found:
        return ZERO
    return Fraction(scale * found.numerator, (2 * modes[-1] + 1) * found.denominator)


def mean_square_error(weights: Tuple, q: int, swaps: Sequence[Tuple]) -> Fraction:
    """Theorem 3, summed over the coefficients that are not zero."""
    k = len(weights)
    terms = (q + 1) ** k if k > 2 else 20 * (q + 1) * (k - 1)
    if terms * len(swaps) > MAX_TERMS * k:
        raise ValueError(
            f"The exact error at q={q:,} is a sum of about {terms * len(swaps):,} fractions, and "
            f"the limit is {MAX_TERMS * k:,}. Lower q, or see `kst.truncation` for a bound."
        )
    error = Fraction(1, prod(itertools.accumulate(2 * power + 1 for power in weights)))
    for inner in itertools.product(range(q + 1), repeat=k - 1) if k > 1 else [()]:
        for last in (j for j in _last_integrand(weights, inner) if j <= q):
            modes = (*inner, last)
            swapped = sum(coefficient(weights, tuple(modes[p] for p in swap)) for swap in swaps)
            error -= prod(2 * j + 1 for j in modes) * coefficient(weights, modes) * swapped
    return error
