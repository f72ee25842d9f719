"""What any plugin should show, with nothing but kst's public API."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import kst
from kst.testing import check_generator, check_scheme

SDE, Y0 = kst.examples.noncommutative()[:2]


def solve(**options):
    return kst.solve(SDE, Y0, [0, 0.25], dt=1 / 64, seed=1, paths=4, q=1, **options)


def takes_any_noise_and_basis(name):
    scheme = kst.get_scheme(name)
    return not (
        scheme.splits == "momenta"
        or scheme.needs_additive_noise
        or scheme.needs_diagonal_noise
        or scheme.halvings
    )


@pytest.mark.parametrize("backend", ["compiled", "python"])
def test_two_steps_are_right_on_uneven_steps_and_restart_after_an_event(backend):
    dose = kst.Event("dose", at=[0.4321], then=lambda y, t: y + 5)
    sde = kst.SDE(lambda y, t: -y, lambda y, t: 0.0, events=[dose])
    errors = []
    for steps in 60, 240:
        times = np.cumsum([0, *np.tile([1, 3, 2], steps // 3)]) / (2 * steps)
        end = kst.solve(sde, 1.0, times, scheme="adams", backend=backend).y[0, -1, 0]
        errors.append(abs(end - np.exp(-1) - 5 * np.exp(0.4321 - 1)))
    assert errors[1] < min(errors[0] / 10, 3e-5)


def test_both_pass_the_checks():
    check_scheme("platen-1.0")
    check_scheme("adams")
    check_generator("haar")


def test_the_error_of_the_area_is_that_of_linear_pieces():
    assert kst.get_generator("haar").mse((0, 0), 7, (1, 2)) == pytest.approx(1 / (4 * 8))


def test_both_are_listed():
    listing = subprocess.check_output([sys.executable, "-I", "-m", "kst", "list"], text=True)
    assert {"haar", "platen-1.0"} <= set(listing.split())


@pytest.mark.parametrize(
    ("scheme", "integrals"),
    [(name, "haar") for name in kst.list_schemes() if takes_any_noise_and_basis(name)]
    + [("platen-1.0", name) for name in kst.list_generators() if name != "haar"],
)
def test_they_work_with_every_other_plugin(scheme, integrals):
    result = solve(scheme=scheme, integrals=integrals)
    assert result.backend == ("python" if scheme.startswith("sdeint") else "compiled")
    np.testing.assert_allclose(result.y, solve(scheme="taylor-1.5").y, atol=0.15)


def test_both_appear_in_compare():
    example = kst.examples.ornstein_uhlenbeck()
    result = kst.compare(example.sde, example.y0, [0, 1], dt=[1 / 16], paths=8, seed=1)
    assert result.error.sel(scheme=["platen-1.0", "taylor-1.5 (haar)"]).max() < 0.05


def test_both_run_on_dask_workers():
    options = {"scheme": "platen-1.0", "integrals": "haar"}
    with Client(n_workers=1, host="127.0.0.1", dashboard_address=None):
        xr.testing.assert_identical(solve(chunks=2, **options).compute(), solve(**options))
