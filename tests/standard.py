"""The standard equations, in Itô form on [0, 1], and a solution that shares nothing with kst."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

import kst


class Equation(NamedTuple):
    """Each function takes (x, t, xp), where `xp` is NumPy or a library like it."""

    y0: tuple
    drift: Callable
    diffusion: Callable
    ito_excess: Callable  # the Itô drift less the Stratonovich drift, worked out by hand

    @property
    def noises(self):
        return len(self.diffusion(self.y0, 0, np)[0])

    def sde(self, calculus="ito"):
        def drift(y, t):
            ito = np.array(self.drift(y, t, np))
            return ito if calculus == "ito" else ito - np.array(self.ito_excess(y, t, np))

        return kst.SDE(drift, lambda y, t: np.array(self.diffusion(y, t, np)), calculus=calculus)


EQUATIONS = {
    "scalar": Equation(
        (0.3,),
        lambda x, t, xp: [xp.sin(2 * x[0] + t) - x[0]],
        lambda x, t, xp: [[0.6 + 0.4 * xp.cos(x[0])]],
        lambda x, t, xp: [-0.2 * xp.sin(x[0]) * (0.6 + 0.4 * xp.cos(x[0]))],
    ),
    "tanh": Equation(
        (0.1,),
        lambda x, t, xp: [-x[0] * (1 - x[0] ** 2)],
        lambda x, t, xp: [[1 - x[0] ** 2]],
        lambda x, t, xp: [-x[0] * (1 - x[0] ** 2)],
    ),
    "double_well": Equation(
        (1.0, 0.0),
        lambda x, t, xp: [x[1], x[0] - x[0] ** 3 - x[1]],
        lambda x, t, xp: [[0.0], [1.0]],
        lambda x, t, xp: [0, 0],
    ),
    "additive2": Equation(
        (0.3, -0.2),
        lambda x, t, xp: [xp.sin(2 * x[1]) - x[0], xp.cos(x[0] + x[1]) - 0.5 * x[1]],
        lambda x, t, xp: [[0.8, 0.1], [0.0, 0.7]],
        lambda x, t, xp: [0, 0],
    ),
    "two_noise": Equation(
        (1.0, 1.5),
        lambda x, t, xp: [-5 * x[0], -5 * x[1]],
        lambda x, t, xp: [[0.5 * xp.sin(x[0]), x[1]], [x[1], 0.5 * xp.cos(x[0])]],
        lambda x, t, xp: [
            xp.cos(x[0]) * (xp.sin(x[0]) / 8 + 1 / 4),
            x[1] * (1 / 2 - xp.sin(x[0]) / 4),
        ],
    ),
    "mild": Equation(
        (1.0, 0.5),
        lambda x, t, xp: [x[1] + 0.5 * xp.sin(t + x[0]), -xp.sin(x[0]) - 0.5 * x[1]],
        lambda x, t, xp: [[0.5 * xp.sin(x[1]), 0.3], [0.2 * x[0], 0.5 * xp.cos(x[0])]],
        lambda x, t, xp: [
            0.05 * x[0] * xp.cos(x[1]),
            0.05 * xp.sin(x[1]) - 0.075 * xp.sin(x[0]),
        ],
    ),
}


def increments(noises, paths=128, pieces=2**15):
    return np.random.default_rng(0).standard_normal((paths, pieces, noises)) / np.sqrt(pieces)


def along_path(equation, dW):
    """The state at t = 1, by Runge-Kutta on the Stratonovich ODE of the piecewise-linear path."""
    h = 1 / dW.shape[1]

    def move(x, t, w):
        rows = (f(x, t, np) for f in equation[1:])
        return np.array([
            (a - excess) * h + sum(b * dw for b, dw in zip(row, w, strict=True))
            for a, row, excess in zip(*rows, strict=True)
        ])  # fmt: skip

    x = np.outer(equation.y0, np.ones(len(dW)))
    for k, w in enumerate(dW.transpose(1, 2, 0).copy()):
        first = move(x, k * h, w)
        second = move(x + first / 2, (k + 0.5) * h, w)
        third = move(x + second / 2, (k + 0.5) * h, w)
        x = x + (first + 2 * (second + third) + move(x + third, (k + 1) * h, w)) / 6
    return x.T


class Trial:
    """An equation on one fine path, with the independent solution."""

    def __init__(self, name, paths=128, pieces=2**15):
        self.equation = EQUATIONS[name]
        self.dW = increments(self.equation.noises, paths, pieces)
        self.path = kst.BrownianPath.from_increments(np.linspace(0, 1, pieces + 1), self.dW)
        self.truth = along_path(self.equation, self.dW)

    def error_of(self, end):
        return np.sqrt(((end - self.truth[: len(end)]) ** 2).sum(axis=1).mean())

    def error(self, steps, **options):
        sde, y0 = self.equation.sde(), self.equation.y0
        result = kst.solve(sde, y0, [0, 1], dt=1 / steps, brownian=self.path, **options)
        assert result.backend == "compiled" or result.scheme.startswith("sdeint")
        return self.error_of(result.y.values[:, -1])


trial = cache(Trial)
STEPS = (16, 32, 64, 128)


def slope(errors, steps=STEPS):
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


def untraceable(function):
    """The same numbers, from a function that has a side effect."""
    calls = []

    def logged(y, t):
        calls.append(t)
        return function(y, t)

    return logged
