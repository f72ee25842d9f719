"""`vectorized=True` is checked, whether or not a function can be traced."""

import numpy as np
import pytest
import xarray as xr

import kst


def mixing(y, t):
    return np.mean(y, axis=-1, keepdims=True) - y


def equation(drift=lambda y, t: -y, diffusion=lambda y, t: 1 + 0 * y, **options):
    return kst.SDE(drift, diffusion, noise="diagonal", vectorized=True, **options)


CALLS = [
    lambda sde: kst.solve(sde, [0.0], [0, 1], paths=9),
    lambda sde: kst.solve(sde, [0.0], [0, 1], backend="python", chunks=1),
    lambda sde: kst.expect(sde, [0.0], [0, 1], atol=0.1),
    lambda sde: kst.Stepper(sde, [0.0], dt=0.1),
    lambda sde: kst.likelihood(sde, [0.0], [0, 1], [0, 0], lambda y, t, seen: -y, dt=0.1),
]


@pytest.mark.parametrize("call", CALLS)
def test_every_call_refuses_a_drift_that_mixes_the_paths(call):
    with pytest.raises(ValueError, match="`drift` gives other numbers on many paths"):
        call(equation(mixing))


@pytest.mark.parametrize(
    "options",
    [
        {"diffusion": mixing},
        {"events": [kst.Event("e", rate=lambda y, t: 1 + mixing(y, t))]},
        {"drift": lambda y, t: t * mixing(y, t)},
        {
            "drift": lambda y, t, k: k * mixing(y, t),
            "params": {"k": xr.DataArray([0.0, 1.0], dims="k")},
        },
    ],
)
def test_so_is_mixing_elsewhere(options):
    with pytest.raises(ValueError, match="vectorized=True"):
        CALLS[0](equation(**options))
