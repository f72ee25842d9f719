"""The exact algebra of iterated integrals on a unit step.

A letter `(i, l)` stands for `(-s)**l dW_i(s)`, where `W_0` is time. A word lists its letters from
the innermost integral outwards. Each identity is a mapping from words to rational factors.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from math import prod

Weights = tuple[int, ...]
Word = tuple[tuple[int, int], ...]
Letters = tuple[int, ...]  # the indices of a word whose powers are all zero
Pairs = tuple[tuple[int, int], ...]


def level(weights: Weights) -> float:
    """The power of the step by which the integral scales."""
    return len(weights) / 2 + sum(weights)


def norm(weights: Weights) -> Fraction:
    """The mean square of the Itô integral."""
    return Fraction(1, prod(itertools.accumulate(2 * power + 1 for power in weights)))


def integrals_of_order(order: float) -> list[Weights]:
    """The weights of the integrals in the Taylor scheme of this order."""
    lengths = range(1, int(2 * order) + 1)
    every = (w for k in lengths for w in itertools.product(range(int(order - k / 2) + 1), repeat=k))
    return sorted((w for w in every if level(w) <= order), key=lambda w: (level(w), len(w), w))


@lru_cache(4096)
def without_time(word: Word) -> dict[Word, Fraction]:
    """Integrate the time letters out by parts."""
    # The running integral is a sum of factor * (-s)**power * (integral of a word up to s).
    terms: dict[tuple[Word, int], Fraction] = {((), 0): Fraction(1)}
    for index, weight in word:
        following: dict[tuple[Word, int], Fraction] = defaultdict(Fraction)
        for (inner, power), factor in terms.items():
            if index:
                following[(*inner, (index, power + weight)), 0] += factor
                continue
            raised = power + weight + 1
            following[inner, raised] -= factor / raised
            if inner:
                *earlier, (noise, last_power) = inner
                following[(*earlier, (noise, last_power + raised)), 0] += factor / raised
        terms = following
    total: dict[Word, Fraction] = defaultdict(Fraction)
    for (inner, power), factor in terms.items():
        total[inner] += factor * (-1) ** power
    return {inner: factor for inner, factor in total.items() if factor}


def contractions(word: Word) -> Iterator[tuple[Word, int]]:
    """Each way to merge neighbours of one noise into time letters, with the number merged."""
    if len(word) < 2:
        yield word, 0
        return
    (first, a), (second, b) = word[:2]
    for rest, count in contractions(word[1:]):
        yield (word[0], *rest), count
    if first == second != 0:
        for rest, count in contractions(word[2:]):
            yield ((0, a + b), *rest), count + 1


def mean(word: Word) -> Fraction:
    """The mean of the Stratonovich integral."""
    times = ((w, count) for w, count in contractions(word) if not any(index for index, _ in w))
    return sum((without_time(w).get((), Fraction(0)) / 2**count for w, count in times), Fraction(0))


def pairings(places: Sequence[int]) -> Iterator[Pairs]:
    """Every set of disjoint pairs of places, the empty one first."""
    if not places:
        yield ()
        return
    first, *rest = places
    yield from pairings(rest)
    for partner in rest:
        for others in pairings([place for place in rest if place != partner]):
            yield ((first, partner), *others)


def lyndon_factors(word: Word) -> list[Word]:
    """Split a word into Lyndon words, each smaller than all its suffixes, in falling order."""
    if not word:
        return []
    cut = min(range(len(word)), key=lambda start: word[start:])
    return [*lyndon_factors(word[:cut]), word[cut:]]


def shuffle(words: Sequence[Word]) -> Counter[Word]:
    """The product of integrals along one smooth path, as a sum of integrals."""

    def times(total: Counter[Word], right: Word) -> Counter[Word]:
        product: Counter[Word] = Counter()
        for left, count in total.items():
            size = len(left) + len(right)
            for places in itertools.combinations(range(size), len(right)):
                sides = iter(left), iter(right)
                product[tuple(next(sides[k in places]) for k in range(size))] += count
        return product

    return reduce(times, words, Counter({(): 1}))
