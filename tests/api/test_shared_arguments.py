"""Every call heeds every argument that it shares with another, on every backend.

Each call is made to give the mean of the state at t = 1. Each case has an argument that decides
that mean, whose value is known by hand, or else an argument that shows in the attrs.
"""

import inspect
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest

import kst
from kst.api.results.attrs import attrs_of
from kst.model import function

pytestmark = pytest.mark.filterwarnings("ignore::kst.AccuracyWarning")


def by_solve(sde, **options):
    found = kst.solve(sde, 0.0, [0, 1], **options)
    return found.y[:, -1].mean().item(), {**found.attrs, "paths": found.sizes["path"]}


def by_expect(sde, of=None, **options):
    found = kst.expect(sde, 0.0, [0, 1], of, **options)
    return found.value[-1].item(), found.attrs


def by_calibrate(sde, of=lambda y, t, shift: y - shift, params=(), **options):
    params = {"shift": 0.3, **dict(params)}
    found = kst.calibrate(sde, 0.0, [0, 1], of, [0.0], fit=["shift"], params=params, **options)
    return found["shift"].item(), found.attrs


def by_stepper(sde, **options):
    stepper = kst.Stepper(sde, 0.0, **options)
    y = stepper.advance(1.0)
    return y.mean(), {**attrs_of(stepper._run.backend), "dt": stepper.dt, "paths": len(y)}


def by_likelihood(sde, **options):
    found = kst.likelihood(sde, 0.0, [0, 1], [np.nan, 0], lambda y, t, seen: 0 * y, **options)
    return found["mean"][-1].item(), found.attrs


CALLS = {
    kst.solve: by_solve,
    kst.expect: by_expect,
    kst.calibrate: by_calibrate,
    kst.Stepper: by_stepper,
    kst.likelihood: by_likelihood,
}
USUAL = {"dt": 0.5, "paths": 16, "scheme": "euler", "seed": 1}


class Case(NamedTuple):
    value: object
    drift: object = lambda y, t: 1 + 0 * y
    mean: float | None = None  # or else the value shows in the attrs


def ramp(y, t):
    return t + 0 * y


CASES = {
    "dt": Case(0.25, ramp, 0.375),  # Euler's sum
    "breaks": Case([0.2], ramp, 0.32),  # steps of 0.2, 0.4 and 0.4
    "scheme": Case("heun", ramp, 0.5),
    "params": Case({"rate": 3.0}, lambda y, t, rate: rate + 0 * y, 3.0),
    "stop": Case(lambda y, t: 0.4 - y, mean=0.4),
    "history": Case(lambda t: 7.0, lambda y, t, past: past(2.0), 7.0),
    "seed": Case(5),
    "paths": Case(32),
    "integrals": Case("trigonometric"),
    "q": Case(3),
    "sampling": Case("sobol"),
}
REFUSED = {"workers": 0, "progress": "no", "chunks": 0, "rtol": -1, "atol": -1, "observe": 1}


def takes(call, name):
    return name in inspect.signature(call).parameters


def equation(drift, backend):
    """Only a vectorized function that cannot be traced is run in batches."""

    def diffusion(y, t):
        return 0 * y + 0 * len(repr(y)) if backend == "batched" else 0 * y

    params = {"rate": 1.0} if takes(drift, "rate") else {}
    return kst.SDE(drift, diffusion, noise="diagonal", params=params, vectorized=True)


def test_no_shared_argument_lacks_a_case():
    counts = Counter(name for call in CALLS for name in inspect.signature(call).parameters)
    shared = {name for name in counts if counts[name] > 1} - {"sde", "y0", "times", "of", "backend"}
    assert shared == {*CASES, *REFUSED}


@pytest.mark.parametrize("backend", ["compiled", "python", "batched"])
@pytest.mark.parametrize(
    ("call", "name"), [(call, name) for call in CALLS for name in CASES if takes(call, name)]
)
def test_it_is_heeded(call, name, backend):
    case, asked = CASES[name], "auto" if backend == "batched" else backend
    sde = equation(case.drift, backend)
    mean, attrs = CALLS[call](sde, **USUAL | {name: case.value}, backend=asked)
    assert attrs["backend"] == backend
    mean_without, attrs_without = CALLS[call](sde, **USUAL, backend=asked)
    if case.mean is None:
        assert attrs[name] == case.value != attrs_without[name]
    else:
        assert mean == pytest.approx(case.mean, abs=1e-5)
        assert mean_without != pytest.approx(case.mean, abs=0.01)


@pytest.mark.parametrize(
    ("call", "name"), [(call, name) for call in CALLS for name in REFUSED if takes(call, name)]
)
def test_it_is_checked(call, name):
    with pytest.raises((ValueError, TypeError), match=f"(?i){name[:5]}"):
        CALLS[call](equation(ramp, "compiled"), **USUAL, **{name: REFUSED[name]})


@pytest.mark.parametrize("call", CALLS)
def test_breaks_are_found_unasked(call):
    sde = kst.SDE(lambda y, t: 600.0 * (0.31 <= t < 0.31 + 1 / 60), lambda y, t: 0.0)
    for scheme in "auto", "heun":
        assert CALLS[call](sde, **USUAL | {"scheme": scheme})[0] == pytest.approx(10)
    assert CALLS[call](sde, **USUAL, breaks=None)[0] == pytest.approx(0, abs=1e-5)
    assert CALLS[call](sde, **USUAL | {"scheme": "auto"}, breaks=[0.9])[0] == pytest.approx(10)


@pytest.mark.parametrize("call", [kst.solve, kst.expect, kst.calibrate, kst.likelihood])
def test_python_is_right_where_a_trace_is_wrong(call, monkeypatch):
    """The trace is given another drift for the second half of the run."""
    trace = function.trace

    def spoiled(*args, **options):
        traced = trace(*args, **options)
        return traced._replace(numbers=np.where(traced.numbers == 2.5, 7.0, traced.numbers))

    monkeypatch.setattr(function, "trace", spoiled)
    sde = kst.SDE(lambda y, t: np.where(t < 0.5, 1.5, 2.5), lambda y, t: 0.0)
    options = USUAL | {"scheme": "auto"}
    with pytest.raises(kst.TraceError, match='backend="python"'):
        CALLS[call](sde, **options)
    assert CALLS[call](sde, **options, backend="python")[0] == pytest.approx(2)
