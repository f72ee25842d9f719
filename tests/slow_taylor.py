"""The Taylor schemes once more, slowly, sharing no code with kst. Run it to print their errors.

Derivatives come from SymPy, and integrals from the signature of a piecewise-linear path. For a
truncated run that path is the Legendre series of each step, cut at `q` and sampled finely.
"""

import itertools
from functools import cache
from math import factorial

import numpy as np
from numpy.polynomial import legendre

from standard import trial

STEPS = 64


class ExactIntegrals:
    """The signature of a piecewise-linear path on each step, by Chen's identity."""

    def __init__(self, moves):  # (letter, piece, path)
        self.moves, self.running, self.J = moves, {(): 1.0}, cache(self._whole)

    def _before_each_piece(self, word):
        if word not in self.running:
            gain = self._gain(word)
            self.running[word] = gain.cumsum(axis=0) - gain
        return self.running[word]

    def _gain(self, word):
        total, product = 0.0, 1.0
        for cut in reversed(range(len(word))):
            product = product * self.moves[word[cut]]
            total = total + self._before_each_piece(word[:cut]) * product / factorial(
                len(word) - cut
            )
        return total

    def _whole(self, word):
        return self._gain(word).sum(axis=0)


def coefficients(equation):
    """A function from a word to its coefficient at the states `y` and the time `t`."""
    import sympy as sp

    x, t = sp.Matrix(sp.symbols(f"x:{len(equation.y0)}")), sp.Symbol("t")
    B = sp.Matrix(equation.diffusion(x, t, sp))
    columns = [B[:, i] for i in range(B.cols)]
    drift = sp.Matrix(equation.drift(x, t, sp))
    for column in columns:
        drift -= column.jacobian(x) * column / 2

    @cache
    def field(word):
        if not word:
            return x
        inner = field(word[1:])
        if word[0]:
            return inner.jacobian(x) * columns[word[0] - 1]
        return inner.jacobian(x) * drift + inner.diff(t)

    function = cache(lambda word: sp.lambdify([list(x), t], list(field(word)), cse=True))
    return lambda word, y, t: np.array([value + 0 * y[0] for value in function(word)(y, t)])


def truncated(moves, q):
    """The same path with only the Legendre modes up to `q` of its rate."""
    edges = np.linspace(-1, 1, moves.shape[1] + 1)
    primitives = legendre.legval(edges, legendre.legint(np.diag(np.sqrt(2 * np.arange(q + 1) + 1))))
    cells = np.diff(primitives) / 2  # the integral of each mode over each piece
    return cells.T @ (cells @ moves) * moves.shape[1]


def error(name, order, q):
    problem = trial(name)
    coefficient, dW, dt = coefficients(problem.equation), problem.dW.T, 1 / STEPS
    letters = range(len(dW) + 1)
    every = (w for k in range(1, 6) for w in itertools.product(letters, repeat=k))
    words = [w for w in every if len(w) + w.count(0) <= 2 * order]
    y = np.outer(problem.equation.y0, np.ones(dW.shape[2]))
    for k, moves in enumerate(np.split(dW, STEPS, axis=1)):
        moves = moves if q == "auto" else truncated(moves, q)
        noise = ExactIntegrals(np.concatenate([np.full_like(moves[:1], 1 / dW.shape[1]), moves]))
        change = sum(coefficient(w, y, k * dt) * noise.J(w) for w in words)
        if order % 1:  # the mean of the next level
            r = int(order + 0.5)
            for blocks in itertools.product([(0,), *((i, i) for i in letters[1:])], repeat=r):
                word = sum(blocks, ())
                change += coefficient(word, y, k * dt) * dt**r / factorial(r) / 2 ** (len(word) - r)
        y = y + change
    return problem.error_of(y.T)


if __name__ == "__main__":
    from test_orders import KNOWN, ORDERS

    for name, q in KNOWN:
        print(name, q, *(f"{error(name, order, q):.1e}" for order in ORDERS), flush=True)
