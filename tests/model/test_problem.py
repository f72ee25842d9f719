"""A problem's fingerprint, and its parameters."""

import json
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kst
from kst.api.arguments import job_of
from kst.model.fingerprint import fingerprint
from kst.noise.grid import Grid


def fingerprint_of(pull=1.0, table=1.0, y0=1.0, times=(0, 1), dt=0.5, of_sde=(), **options):
    values = pd.Series([0.0, table], [0.0, 1.0])
    sde = kst.SDE(
        lambda y, t, past, a: a - pull * past(1.0) + np.interp(t, values.index, values),
        lambda y, t: 0.1 * y,
        params={"a": 1.0},
        **dict(of_sde),
    )
    return job_of(sde, y0, Grid(times, dt), **{"seed": 1} | options).fingerprint()


def dose(at):
    return {"events": [kst.Event("dose", at=[at], then=lambda y, t: y + 1)]}


CHANGES = [
    {},
    *({"pull": 2.0}, {"table": 2.0}, {"y0": 2.0}, {"times": (0, 2)}, {"dt": 0.25}, {"paths": 2}),
    *({"y0": lambda rng: rng.normal()}, {"y0": lambda rng: rng.normal(1)}),
    *({"params": {"a": 2.0}}, {"params": {"a": xr.DataArray([1.0, 2.0], dims="a")}}),
    *({"history": 1.0}, {"history": 2.0}, {"history": np.cos}, {"history": np.sin}),
    *({"history": xr.DataArray([0, 0, k], {"time": [-1.0, -0.5, 0.0]})} for k in (1.0, 2.0)),
    *({"stop": lambda y, t: y}, {"stop": lambda y, t: y - 0.5}),
    *({"observe": {"x": kst.Running(how, lambda y, t: y)}} for how in ("min", "max")),
    *({"breaks": [0.3]}, {"breaks": "auto"}, {"seed": 2}, {"scheme": "euler"}, {"q": 3}),
    *({"backend": "python"}, {"save_noise": True}, {"save_state": False}),
    *({"of_sde": x} for x in ({"calculus": "stratonovich"}, {"bounds": (0, None)})),
    *({"of_sde": x} for x in ({"max_lag": 3.0}, dose(0.3), dose(0.4))),
]


def test_each_change_has_a_fingerprint_of_its_own_and_keeps_it():
    first, again = ([fingerprint_of(**change) for change in CHANGES] for _ in range(2))
    assert len(set(first)) == len(CHANGES) and first == again


@pytest.mark.parametrize("name", ["history", "y0", "stop"])
def test_a_function_without_a_trace_equals_no_other(name):
    def hidden(x, t=0):
        return 1.0 + 0 * len(repr(x))

    assert fingerprint_of(**{name: hidden}) != fingerprint_of(**{name: hidden})


def test_a_new_field_counts_without_being_listed():
    @dataclass
    class Extended:
        new: object

    assert fingerprint(Extended(1)) == fingerprint(Extended(1)) != fingerprint(Extended(2))
    assert fingerprint(unread := Extended(object())) != fingerprint(unread)


@pytest.mark.parametrize("unused", ["error", "sigma_obs", "sigma2", "K"])
def test_a_parameter_may_be_for_another_call(unused):
    sde = kst.SDE(
        lambda y, t, k: k, lambda y, t, sigma: 0 * sigma, params={"k": 1, "sigma": 1, unused: 2}
    )
    assert kst.solve(sde, 0.0, [0, 1]).y[0, -1] == pytest.approx(1)


@pytest.mark.parametrize("unused", ["sigmma", "Sigma", "simga", "sigma_1"])
def test_a_slip_for_a_declared_name_is_refused(unused):
    sde = kst.SDE(lambda y, t: 0.0, lambda y, t, sigma=0.2: sigma, params={unused: 2.0})
    with pytest.raises(ValueError, match="Did you mean 'sigma'"):
        kst.solve(sde, 0.0, [0, 1])


def test_the_attr_params_is_json():
    params = {"a": np.int64(2), "cap": np.inf, "Infinity": np.float32(0.5), "none": np.nan}
    sde = kst.SDE(
        lambda y, t, a, cap, **_: -a * np.minimum(y, cap), lambda y, t: 0.1, params=params
    )
    text = kst.solve(sde, 1.0, [0, 1], dt=0.1).attrs["params"]
    expected = {"a": 2, "cap": np.inf, "Infinity": 0.5, "none": None}
    assert json.loads(text, parse_constant=pytest.fail) == expected


def test_fits_in_threads_leave_later_warnings_alone():
    def fit(k):
        sde = kst.SDE(lambda y, t, a: -a * y, lambda y, t: 0.1, params={"a": 1.0})
        return kst.calibrate(
            sde, 1.0, [0, 1], None, [0.5 + k / 99], fit=["a"], dt=0.1, paths=256, seed=1
        )

    with pytest.warns(UserWarning, match="later"), ThreadPoolExecutor(4) as pool:
        list(pool.map(fit, range(8)))
        warnings.warn("later", stacklevel=1)
