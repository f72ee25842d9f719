"""Coefficients, Lévy areas beside sdeint's, and the two bases against each other."""

import itertools

import numpy as np
import sdeint
from matplotlib.figure import Figure

import kst
from benchmarks.tools import IMAGES, duration, one_core, publish, seconds, table, times_faster

LEGENDRE = kst.get_generator("legendre")
TABLE = [((0,) * 3, 56), ((0,) * 4, 15), ((0,) * 5, 6)]


def exact_table():
    for weights, q in TABLE:
        for modes in itertools.product(range(q + 1), repeat=len(weights)):
            LEGENDRE.c_bar(weights, modes)


def areas(m, terms, steps=20_000):
    """sdeint's series against the fewest Legendre modes that are at least as accurate."""
    error = (np.pi**2 / 6 - sum(1 / k**2 for k in range(1, terms + 1))) * 3 / (2 * np.pi**2)
    q = next(q for q in itertools.count() if LEGENDRE.mse((0, 0), q, (1, 2)) <= error)
    random, method = np.random.default_rng(0), LEGENDRE.imethod(q)
    dW = sdeint.deltaW(steps, m, 0.01, random)
    pair = seconds(lambda: method(dW, 0.01, random), lambda: sdeint.Ikpw(dW, 0.01, terms, random))
    return [m, f"{error:.4f}", q, terms, *(duration(x / steps) for x in pair), times_faster(*pair)]


def draw_errors():
    figure = Figure((9, 3.6), layout="constrained")
    for ax, weights in zip(figure.subplots(1, 2), [(0, 0), (0, 0, 0)], strict=True):
        cuts, k = np.array([0, 2, 4, 8, 16, 32]), len(weights)
        for name in ("legendre", "trigonometric"):
            errors = [float(kst.get_generator(name).mse(weights, q, range(k))) for q in cuts]
            ax.loglog(k * (cuts + 1), errors, "o-", label=name)
        title = f"I({'0' * k}) on {k} distinct noises"
        ax.set(
            title=title, xlabel="normal numbers drawn", ylabel="mean-square error on a unit step"
        )
        ax.set_xticks(k * (cuts + 1), k * (cuts + 1))
        ax.minorticks_off()
        ax.legend(frameon=False)
    figure.savefig(IMAGES / "bases.png", dpi=100)


with one_core():
    count = sum((q + 1) ** len(weights) for weights, q in TABLE)
    floats = seconds(lambda: [LEGENDRE.coefficients(*entry) for entry in TABLE], repeats=1)
    coefficients = [[duration(seconds(exact_table, repeats=1)), duration(floats)]]
    rows = [areas(m, terms) for m in (2, 10) for terms in (5, 50)]
draw_errors()
header = [
    "noises",
    "error",
    "q",
    "sdeint's terms",
    "imethod, per step",
    "Ikpw, per step",
    "faster by",
]
publish(
    "integrals",
    table([f"{count:,} coefficients, as fractions", "as floats"], coefficients),
    table(header, rows),
    peers=["sdeint"],
)
