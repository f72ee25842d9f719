"""Any two features work together, or are refused in words.

The equation is ``dy = (1 - y) dt + dW / 4``, from 2, so each mean is ``1 + exp(-t)``. No feature
moves that mean, so each must keep it. Chunks and files must keep every bit as well.
"""

import itertools
import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import kst
from standard import untraceable

SEED, PATHS = 5, 32
SOME = 1 if "KST_SEEDS" in os.environ else 16  # `tox -e campaigns` tries every pair


def event(**how):
    return {"events": [kst.Event("e", then=lambda y, t, rng: y + rng.normal(0, 0.01), **how)]}


def path(noises):
    return kst.BrownianPath(np.linspace(0, 1, 257), noises, paths=PATHS, seed=SEED)


OF_THE_EQUATION = {
    "shape": {"shape": (2, 1)},
    "large": {"shape": (40,)},
    "correlation": {"correlation": True},
    "bounds": {"bounds": (-1, 4)},
    "project": {"project": lambda y, t: np.minimum(y, 4)},
    "level": event(when=lambda y, t: y[0] - 1.7, keep=30),
    "dates": event(at=[0.3]),
    "rate": event(rate=2, keep=30),
    "stratonovich": {"calculus": "stratonovich"},
    "untraceable": {"untraceable": True},
    "vectorized": {"untraceable": True, "vectorized": True},
}
OF_THE_CALL = {
    "sweep": {"params": {"sigma": xr.DataArray([0.25, 0.1], dims="sigma")}},
    "random start": {"y0": "random"},
    "stop": {"stop": lambda y, t: y[0] + 1},
    "running": {"observe": {"top": kst.Running("max", lambda y, t: y[0])}},
    "no state": {"observe": {"seen": lambda y, t: y}, "save_state": False},
    "implicit": {"scheme": "implicit-1.5"},
    "midpoint": {"scheme": "midpoint"},
    "stabilized": {"scheme": "stabilized"},
    "weak": {"scheme": "weak-2.0"},
    "tolerance": {"atol": 0.05, "dt": None},
    "brownian": {"brownian": True},
    "expect": {"expect": True},
    "wrt": {"expect": True, "wrt": "sigma"},
}
FEATURES = OF_THE_EQUATION | OF_THE_CALL
# The reasons that a pair may be given
REFUSALS = "cannot be traced|derivatives|stabilized"


def is_possible(pair):
    """Not if both set one argument, or if `expect` has no such argument."""
    first, second = (FEATURES[name] for name in pair)
    both = first.keys() | second.keys()
    return first.keys().isdisjoint(second) and not (
        "expect" in both and both & {"brownian", "save_state"}
    )


PAIRS = list(filter(is_possible, itertools.combinations(FEATURES, 2)))
NAMED = [("rate", "sweep"), ("bounds", "implicit"), ("shape", "expect")]
NAMED += [("untraceable", "stabilized")]
PICKED = [PAIRS[k] for k in np.random.default_rng(SEED).permutation(len(PAIRS))[::SOME]]


def run(pair, **more):
    stated = {k: v for name in pair for k, v in OF_THE_EQUATION.get(name, {}).items()}
    call = {k: v for name in pair for k, v in OF_THE_CALL.get(name, {}).items()}
    shape = stated.get("shape", (2,))
    n, drift = int(np.prod(shape)), lambda y, t: 1 - y
    if stated.pop("untraceable", False):
        drift = untraceable(drift)
    if "correlation" in stated:
        stated["correlation"] = 0.5 + 0.5 * np.eye(n)
    sde = kst.SDE(
        drift, lambda y, t, sigma: sigma, noise="diagonal", params={"sigma": 0.25}, **stated
    )
    y0 = (lambda rng: rng.normal(2, 0.01, shape)) if call.pop("y0", None) else np.full(shape, 2.0)
    call = {"dt": 1 / 16, "paths": PATHS, "seed": SEED, **call, **more}
    if call.pop("brownian", False):
        call |= {"brownian": path(n), "seed": None}
    if not call.pop("expect", False):
        return kst.solve(sde, y0, [0, 0.5, 1], **call).compute()
    return kst.expect(sde, y0, [0, 0.5, 1], **call | ({"paths": None} if "atol" in call else {}))


@pytest.mark.parametrize("pair", list(dict.fromkeys(NAMED + PICKED)), ids=" + ".join)
def test_a_pair_works_with_chunks_and_files(pair):
    warnings.simplefilter("ignore", kst.SpeedWarning)
    try:
        found = run(pair)
    except (ValueError, kst.TraceError) as error:
        with pytest.raises(type(error), match=REFUSALS):
            raise
        assert "implicit" in pair or pair == ("large", "midpoint")
        return
    name = next(name for name in ("value", "seen", "y") if name in found)
    assert abs(found[name].sel(time=1).mean() - 1 - np.exp(-1)) < 0.1

    compare = xr.testing.assert_allclose if "vectorized" in pair else xr.testing.assert_equal
    compare(run(pair, chunks=16), found)
    with tempfile.TemporaryDirectory() as folder:
        found.to_netcdf(Path(folder, "a.nc"))
        xr.testing.assert_identical(xr.load_dataset(Path(folder, "a.nc")), found)
