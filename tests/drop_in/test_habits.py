"""Ways of writing `f` and `G`. Each must give sdeint's numbers and side effects."""

import cmath
import collections
import dataclasses
import functools
import itertools
import logging
import math
import operator
import random
from math import exp

import numpy as np
import pytest
import scipy.interpolate
import scipy.special
import sdeint
from numpy.testing import assert_allclose

import kst.sdeint
from kst import budgets

TIMES = np.linspace(0, 2, 65)
MATRIX = np.array([[-1.0, 0.4, 0.0], [0.2, -0.7, 0.3], [0.0, -0.5, -0.9]])
TABLE = np.cos(np.arange(195.0)).reshape(65, 3)
LEVELS, RATES = [0.5, -1.0, 2.0], {"decay": 0.8}
Pair = collections.namedtuple("Pair", "rate level")
gain = 1.0


def noise(y, t):
    return np.array([[0.3, 0.1 * y[1]], [0, 0.2], [0.2 * np.sin(y[0]), 0]])


def filled_in(y, t):
    out = np.zeros(3)
    view = out[1:]
    out[0] -= y[0] * y[1]
    view[:] = 1 - y[1:]
    view *= 2
    out[out > 1.5] = 1.5
    return out


def built_in_a_loop(y, t):
    first, *rest = y
    rates = [1 - first]
    for k, value in enumerate(rest):
        rates.append(y[k] - value)
    return np.asarray(rates, dtype=float)


def branches(y, t):
    if t == 1.0 or 0.25 <= t < 0.5:
        return 3 - y
    if y[0] > 0.5:
        push = -1.0
    elif y[0] <= 0.5:
        push = 1.0
    return push - y


def fills_a_diagonal(y, t):
    matrix = np.zeros((3, 3))
    np.fill_diagonal(matrix, np.cos(y))
    return -matrix @ y


def imports_inside(y, t):
    import math as m

    with np.errstate(invalid="ignore"):
        return np.where(y > 0, np.sqrt(y), m.cos(t)) - y


def by_type(y, t):
    return -y if isinstance(t, float) and isinstance(y, np.ndarray) and np.isscalar(t) else y


@dataclasses.dataclass
class Base:
    rate: float = 0.5

    @property
    def twice(self):
        return 2 * self.rate

    def drift(self, y, t):
        return -self.twice * y


class Derived(Base):
    def __call__(self, y, t):
        return super().drift(y, t) + self.rate


class Settings:
    rate = 0.7


TRACEABLE = {
    "filled in": filled_in,
    "built in a loop": built_in_a_loop,
    "branches": branches,
    "fills a diagonal": fills_a_diagonal,
    "imports inside": imports_inside,
    "by type": by_type,
    "bound method": Base().drift,
    "callable with super": Derived(0.3),
    "partial": functools.partial(lambda y, t, p: p.level - p.rate * y, p=Pair(2.0, 1.0)),
    "namespaces": lambda y, t: -Settings.rate * RATES["decay"] * gain * y,
    "products": lambda y, t: MATRIX @ y + 0.1 * (y @ MATRIX) - 0.1 * np.dot(y, y) * MATRIX.dot(y),
    "einsum and cross": lambda y, t: np.einsum("ij,j", MATRIX, y) + np.cross(y, [0, 0, 1]),
    "math": lambda y, t: np.array([math.sin(t), exp(-abs(y[0])), math.atan2(float(y[1]), 2)]) - y,
    "builtins": lambda y, t: np.array([max(y[0], 0), min(y), sum(y > 0) + round(t)]) / 2 - y,
    "kinks": lambda y, t: np.clip(-y, -0.4, 0.6) - np.abs(y) * np.maximum(y, 0) - 0.1 * np.sign(y),
    "interp": lambda y, t: (
        np.interp(t, [0.5, 1, 1.5], LEVELS) - np.interp(y, [-1, 0, 0.2], [-1, 0, 3])
    ),
    "row by time": lambda y, t: TABLE[int(t * 32)] + TABLE[-int(t // 0.5) - 1, 1] - y,
    "list by time": lambda y, t: LEVELS[int(t) % 3] + LEVELS[np.searchsorted([0.5, 1.0], t)] - y,
    "reshaped": lambda y, t: (np.kron(np.ones(2), y).reshape(3, 2, order="F").T @ MATRIX).ravel()[
        3:
    ],
    "joined": lambda y, t: (
        np.concatenate([y[1:], [0]]) - np.r_[y[0], 2 * y[1:]] - np.hstack([0, np.diff(y)])
    ),
    "network": lambda y, t: np.sin(y - y[:, None]).sum(axis=1) + np.abs(np.mean(np.exp(1j * y))),
    "reductions": lambda y, t: (
        -y * np.linalg.norm(y) + y.max() - y.std() - np.cumsum(y) / np.prod(2 + y * y)
    ),
    "masks": lambda y, t: y[y > 0].sum() / 4 - y - (y < 0).astype(float),
    "special": lambda y, t: scipy.special.expit(y) - scipy.special.erf(y) + cmath.exp(1j * t).real,
    "operator": lambda y, t: functools.reduce(
        operator.add, (x for x in [y, -2 * y, np.ones_like(y)])
    ),
    "constant matrices": lambda y, t: np.linalg.solve(MATRIX, np.ones(3)) - np.full(3, t) * y,
}


def edits_its_argument(y, t):
    y[y < 0.2] += 0.01
    return -y


def edits_in_a_branch(y, t):
    if y[0] < 0.5:
        y[0] = 0.5
    return -y


def catches(y, t):
    try:
        return math.sqrt(y[0] - 0.6) - y
    except (ValueError, TypeError):
        return 1 - y


def truncates(y, t):
    out = np.array([0, 0, 0])
    out[0] = 3 * y[1]
    return out - y


def counts_globally(y, t):
    global gain
    gain += 1e-3
    return -gain * y


def impure():
    """Functions with state, made afresh, each with a way to read that state."""
    log, count, ticks, stream = [], 0, itertools.count(), random.Random(1)
    total, generator, owner = np.zeros(3), np.random.default_rng(1), Base()

    def logs_late(y, t):
        if t > 1:
            log.append(y[0])
        return -y

    def counts(y, t):
        nonlocal count
        count += 1
        return np.sin(count) - y

    def accumulates(y, t):
        np.add(total, y, out=total)
        return -y

    def remembers(y, t, memory=RATES | {"last": 0.0}):
        memory["last"], before = y[0], memory["last"]
        return before - y

    def retunes(y, t):
        owner.rate *= 1.001
        return owner.drift(y, t)

    spline = scipy.interpolate.BarycentricInterpolator([0, 1, 2], LEVELS)
    functions = {
        "logs late": logs_late,
        "counts": counts,
        "accumulates": accumulates,
        "remembers": remembers,
        "retunes": retunes,
        "counts globally": counts_globally,
        "iterates": lambda y, t: next(ticks) % 3 - y,
        "draws": lambda y, t: generator.normal(size=3) + stream.random() - y,
        "edits its argument": edits_its_argument,
        "edits in a branch": edits_in_a_branch,
        "through its dict": lambda y, t: owner.__dict__.update(rate=owner.rate + 1e-3) or -y,
        "through a key": lambda y, t, keys={logs_late: 1}: sum(f(y, t) for f in keys),
        "catches": catches,
        "truncates": truncates,
        "single precision": lambda y, t: (MATRIX @ y).astype(np.float32),
        "time in a set": lambda y, t: (t in {0.5, 1.0}) - y,
        "spline": lambda y, t: spline(t) - y,
    }
    return functions, lambda: [
        *log,
        count,
        *total,
        owner.rate,
        gain,
        next(ticks),
        generator.random(),
    ]


@pytest.fixture(autouse=True)
def compile_short_runs(monkeypatch, caplog):
    monkeypatch.setattr(budgets, "DROP_IN_LEAST_CALLS", 0)
    monkeypatch.setattr(budgets, "DROP_IN_FREE_OPERATIONS", 5000)
    caplog.set_level(logging.INFO, "kst.sdeint")


def run(module, f, G=noise, y0=(0.9, -0.3, 0.4), solver="itoint"):
    return getattr(module, solver)(f, G, y0, TIMES, generator=np.random.default_rng(3))


def assert_same(*args, **options):
    expected, found = (run(module, *args, **options) for module in (sdeint, kst.sdeint))
    assert_allclose(found, expected, rtol=1e-9, atol=1e-12, strict=True)


@pytest.mark.parametrize("name", TRACEABLE)
@pytest.mark.lowest
def test_pure_habits_compile(name, caplog):
    assert_same(TRACEABLE[name])
    assert "took 64 of 64" in caplog.text


@pytest.mark.parametrize("solver", ["itoint", "itoEuler", "stratHeun"])
@pytest.mark.parametrize("name", impure()[0])
def test_other_habits_are_called_as_sdeint_calls_them(name, solver, caplog, monkeypatch):
    outcomes = []
    for module in sdeint, kst.sdeint:
        monkeypatch.setitem(globals(), "gain", 1.0)
        functions, state = impure()
        outcomes.append(np.append(run(module, functions[name], solver=solver), state()))
    assert_allclose(outcomes[1], outcomes[0], rtol=1e-9, atol=1e-12)
    assert "Running in Python" in caplog.text


def test_legacy_random_numbers_are_drawn_in_the_same_order():
    outcomes = []
    for module in sdeint, kst.sdeint:
        np.random.seed(4)  # noqa: NPY002
        outcomes.append(run(module, lambda y, t: np.random.randn(3) - y))  # noqa: NPY002
    assert_allclose(*outcomes, rtol=1e-9)


@pytest.mark.parametrize(
    ("f", "G", "y0"),
    [
        (lambda y, t: y * (1 - y), lambda y, t: 0.2 * y, 0.4),
        (lambda y, t: 1, lambda y, t: 2, 0),
        (lambda y, t: -y, lambda y, t: np.array([[0.1, 0.2 * y[0] if np.ndim(y) else 0]]), 1.0),
        (lambda y, t: -y / 2, lambda y, t: np.diag([0, 1, y[0]]), np.array([3, -1, 0])),
        (lambda y, t: -y, [lambda y, t: 0.1 * y[::-1], lambda y, t: np.array([0, t])], [1, 0.5]),
        (
            lambda z, t: (2j - abs(z) ** 2) * z + z.real / 5,
            lambda z, t: np.outer(z.conj(), [0.1, 0.2j]),
            [1j, 1],
        ),
    ],
)
def test_forms_of_the_equation_compile(f, G, y0, caplog):
    assert_same(f, G, y0, solver="stratint")
    assert "took 64 of 64" in caplog.text


def test_no_trace_goes_stale(monkeypatch):
    owner, matrix = Base(), MATRIX.copy()
    for value in (0.5, 1.0, 0.0, -0.2):
        owner.rate, matrix[0, 2] = value, value
        monkeypatch.setitem(globals(), "gain", 2 * value)
        assert_same(lambda y, t, value=value: owner.drift(y, t) + matrix @ y + gain + value * t)


def test_tracing_leaves_no_mark():
    names, functions, owner = dict(globals()), (np.zeros, np.array, math.sin), Base()
    run(kst.sdeint, lambda y, t: filled_in(y, t) + owner.drift(MATRIX @ y, t))
    assert all(globals()[name] is value for name, value in names.items())
    assert (functions, vars(owner)) == ((np.zeros, np.array, math.sin), {"rate": 0.5})
    assert MATRIX.flags.writeable


def guarded(y, t):
    if y[0] < 0:
        raise RuntimeError("the level is negative")
    return -1 + 0 * y


@pytest.mark.parametrize(
    ("f", "error"),
    [
        (lambda y, t: 0 * math.sqrt(y[0]) - 1 + 0 * y, ValueError),
        (lambda y, t: np.where(y > 9, math.log(y[0]), -1.0), ValueError),
        (lambda y, t: LEVELS[int(2 * t)] - y, IndexError),
        (guarded, RuntimeError),
    ],
)
def test_an_exception_in_mid_run_has_the_users_traceback(f, error, caplog):
    with pytest.raises(error) as raised:
        run(kst.sdeint, f)
    assert raised.traceback[-1].frame.code.raw is f.__code__
    assert "Compiled code took" in caplog.text
