"""A step's iterated integrals as nodes of a graph.

A truncated series is a smooth path, so its Stratonovich integrals are ordinary nested integrals.
"""

from collections.abc import Callable
from functools import cache, reduce
from operator import mul

import numpy as np

from kst.engine.ir.graph import Node
from kst.integrals.basis import Basis
from kst.integrals.double import cleaned
from kst.integrals.modes import Modes
from kst.integrals.words import Word, lyndon_factors, shuffle
from kst.types import Reals


class SmoothPath:
    """Integrals on a unit step from `size` modes. `coordinates(i)` are those of noise `i`."""

    def __init__(self, basis: Basis, size: int, coordinates: Callable[[int], Modes]):
        self.basis, self.size, self.coordinates = basis, size, cache(coordinates)
        self.integral = cache(self._integral)
        self.on_nodes = cache(lambda depth, degree: _OnNodes(self, depth, degree))

    def _integral(self, word: Word) -> Node:
        """Only Lyndon words are integrated. The rest follow from the shuffle identities."""
        factors = lyndon_factors(word)
        if len(factors) == 1 or self.size == 1:
            return self._directly(word)
        terms = shuffle(factors)
        total = reduce(mul, map(self.integral, factors))
        for other, count in terms.items():
            if other != word:
                total -= count * self.integral(other)
        return total * (1 / terms[word])

    def _directly(self, word: Word) -> Node:
        indices, weights = zip(*word, strict=True)
        if self.size == 1:
            factor: float = self.basis.generator.coefficients(weights, 0).item()
            return reduce(mul, (self.coordinates(i).entry(0) for i in sorted(indices))) * factor
        if len(word) == 1:
            size = min(self.size, self.basis.size(weights, self.size))
            row = self.basis.generator.coefficients(weights, size - 1)
            return (self.coordinates(indices[0])[0:size] * cleaned(row)).sum()
        if len(word) > 2:
            return self.on_nodes(len(word), sum(weights)).integral(word)
        return self.basis.double(weights, self.size - 1).between(*map(self.coordinates, indices))


class _OnNodes:
    """Running integrals at Gauss nodes. Working inwards from both ends lets words share them."""

    def __init__(self, path: SmoothPath, depth: int, degree: int):
        self.coordinates = path.coordinates
        self.rule, self.values = path.basis.tabulate(depth, degree, path.size)
        self.running = self.rule.running(np.eye(len(self.rule.nodes)))
        self.rate, self.before, self.after = map(cache, (self._rate, self._before, self._after))

    def integral(self, word: Word) -> Node:
        middle = len(word) // 2
        inner = self.before(word[:middle]) * self.rate(word[middle])
        return (inner * self.after(word[middle + 1 :])).sum()

    def _through(self, letter: tuple[int, int], matrix: Reals) -> Modes:
        index, power = letter
        return self.coordinates(index) @ cleaned(self.values * (-self.rule.nodes) ** power @ matrix)

    def _rate(self, letter: tuple[int, int]) -> Modes:
        index, power = letter
        if power:
            return self.rate((index, 0)) * (-self.rule.nodes) ** power
        return self.coordinates(index) @ cleaned(self.values)

    def _before(self, word: Word) -> Modes:
        """The integral of the word from 0 to each node."""
        if len(word) == 1:
            return self._through(word[0], self.running)
        return self.before(word[:-1]) * self.rate(word[-1]) @ self.running

    def _after(self, word: Word) -> Modes:
        """The integral of the word from each node to 1, times the node's weight."""
        if len(word) == 1:
            return self._through(word[0], self.rule.weights[:, None] * self.running.T)
        return self.rate(word[0]) * self.after(word[1:]) @ self.running.T
