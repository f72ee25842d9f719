"""Any two features work together, or are refused in words.

Six states obey ``dy = (1 - y) dt + dW / 4``, from 2, so each mean is ``1 + exp(-t)``. Each feature
acts on a state of its own, and has its own expected value. Chunks and files keep every bit.
"""

import itertools
import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import sparse

import kst
from kst.api import arguments
from standard import untraceable

SEED, PATHS, TIMES = 5, 32, [0, 1, 2]
SOME = 1 if "KST_SEEDS" in os.environ else 16  # `tox -e campaigns` tries every pair
FREE, WALLED, PROJECTED, KICKED, TWIN, SPARE = range(6)
USUAL, VARIANCE = 1 + np.exp(-1), (1 - np.exp(-2)) / 32  # at the time 1
MEASURES = "free walled projected kicked spare spread gap start running".split()


def measures(y, running):
    y = np.ravel(y)
    squares = (y[FREE] - USUAL) ** 2, (y[FREE] - y[TWIN]) ** 2, (y[SPARE] - 2) ** 2
    return np.array([y[FREE], y[WALLED], y[PROJECTED], y[KICKED], y[SPARE], *squares, running])


def at(state, y):
    """Here and below, `y` may have a last axis of paths."""
    return y[divmod(state, 2)] if len(y) == 3 else y[state]


def only(state, y):
    shape = (3, 2) if len(y) == 3 else (len(y),)
    return np.arange(np.prod(shape)).reshape(shape + (1,) * (y.ndim - len(shape))) == state


def event(change, **how):
    return {"events": [kst.Event("e", then=lambda y, t: y + change * only(KICKED, y), **how)]}


def near(name, expected, margin, time=1):
    return lambda found: abs(found.means[name][time] - expected) < margin


def follows_the_path(found):
    """The exact solution is a weighted sum of the increments."""
    path = found.call["brownian"]
    W = kst.solve(WALK, np.zeros(found.n), np.linspace(0, 1, 65), brownian=path).y.values
    exact = USUAL + np.diff(W[..., found.own_noise]) @ np.exp(-np.linspace(1, 0, 64)) / 4
    return np.abs(found.paths[:, 1, FREE] - exact).max() < 0.04


def shrinks_with_sigma(found):
    return abs(found.means_at(1)["gap"][1] / found.means["gap"][1] - 0.16) < 0.02


def has_scheme(name):
    return {"scheme": name}, lambda found: found.ds.scheme == name


WALK = kst.SDE(lambda y, t: 0 * y, lambda y, t: 1.0, noise="diagonal")
DROP = kst.Running("max", lambda y, t: 2 - at(FREE, y))
LATE = kst.Running("sum", lambda y, t: at(FREE, y), since=0.7)
# Each has its arguments, and what must then hold.
OF_THE_EQUATION = {
    "shape": ({"shape": (3, 2)}, lambda found: found.ds.sizes.get("state_1", 2) == 2),
    "large": ({"shape": (40,)}, lambda found: found.ds.sizes.get("state_0", 40) == 40),
    "correlation": ({"correlation": True}, near("gap", 0.02 * VARIANCE, 0.02 * VARIANCE)),
    "sparse": ({"sparse": True}, near("gap", 2 * VARIANCE, 1.5 * VARIANCE)),
    "bounds": ({"bounds": True, "reflection": "normal"}, near("walled", 1.84, 0.03)),
    "project": (
        {"project": lambda y, t: np.where(only(PROJECTED, y), 3, y)},
        near("projected", 3, 1e-9),
    ),
    "level": (
        event(0.5, when=lambda y, t: at(KICKED, y) - 1.5, keep=30),
        near("kicked", 1.72, 0.1),
    ),
    "dates": (event(1, at=[0.3]), near("kicked", USUAL + np.exp(-0.7), 0.1)),
    "rate": (event(0.5, rate=2, keep=30), near("kicked", 2, 0.25)),
    # Its spare state has the noise 0.8 y, and so the Itô drift 1 - 0.68 y.
    "stratonovich": ({"calculus": "stratonovich"}, near("spare", 1.739, 0.2)),
    "untraceable": ({"untraceable": True}, lambda found: found.ds.backend == "python"),
    "vectorized": (
        {"untraceable": True, "vectorized": True},
        lambda found: found.ds.backend != "compiled",
    ),
}
OF_THE_CALL = {
    "sweep": ({"params": {"sigma": xr.DataArray([0.25, 0.1], dims="sigma")}}, shrinks_with_sigma),
    "random start": ({"y0": True}, near("start", 0.09, 0.06, time=0)),
    "stop": (
        {"stop": lambda y, t: at(FREE, y) - 1.33 + 100 * (1.1 - t)},
        near("free", 1 + np.exp(-1.1), 0.09, time=2),
    ),
    "running": ({"observe": {"running": DROP}}, near("running", 0.70, 0.08)),
    "since": (
        {"observe": {"running": LATE}},
        near("running", 0.3 + np.exp(-0.7) - np.exp(-1), 0.03),
    ),
    "no state": (
        {"observe": {"seen": lambda y, t: y}, "save_state": False},
        lambda found: "y" not in found.ds,
    ),
    "noise": (
        {"save_noise": True, "brownian": False},
        lambda found: abs(found.ds.W.sel(time=1).std() - 1) < 0.4,
    ),
    "implicit": has_scheme("implicit-1.5"),
    "midpoint": has_scheme("midpoint"),
    "stabilized": has_scheme("stabilized"),
    "weak": has_scheme("weak-2.0"),
    "tolerance": ({"atol": 0.05, "dt": None}, lambda found: {"error", "bias"} & {*found.ds}),
    "brownian": ({"brownian": True}, follows_the_path),
    "expect": ({"expect": True}, near("spread", VARIANCE, 0.75 * VARIANCE)),
    "wrt": (
        {"expect": True, "wrt": "sigma"},
        lambda found: abs(found.slopes["gap"][1] / found.means["gap"][1] - 8) < 0.01,
    ),
}
FEATURES = OF_THE_EQUATION | OF_THE_CALL
# The reasons that a pair may be given
REFUSALS = "cannot be traced|derivatives|stabilized"


def is_possible(pair):
    """Not if both set one argument, or if `expect` has no such argument."""
    first, second = (FEATURES[name][0] for name in pair)
    both = first.keys() | second.keys()
    is_for_paths = both & {"brownian", "save_state"}
    return first.keys().isdisjoint(second) and not (
        ("expect" in both and is_for_paths) or {"sparse", "vectorized"} <= both
    )


PAIRS = list(filter(is_possible, itertools.combinations(FEATURES, 2)))
NAMED = [("rate", "sweep"), ("bounds", "implicit"), ("shape", "expect")]
NAMED += [("untraceable", "stabilized")]
PICKED = [PAIRS[k] for k in np.random.default_rng(SEED).permutation(len(PAIRS))[::SOME]]


class Found:
    """A run with some features, and its measures over the paths."""

    def __init__(self, names, **more):
        stated = {k: v for x in names if x in OF_THE_EQUATION for k, v in FEATURES[x][0].items()}
        call = {k: v for x in names if x in OF_THE_CALL for k, v in FEATURES[x][0].items()}
        shape = stated.get("shape", (6,))
        self.n, self.own_noise = int(np.prod(shape)), int("sparse" in stated)
        is_spare = only(SPARE, np.ones(shape))
        y0 = np.full(shape, 2.0)
        y0 = (lambda rng: 2 + is_spare * rng.normal(0, 0.3)) if call.pop("y0", None) else y0
        paths = 8 * PATHS if "calculus" in stated else 4 * PATHS if "expect" in call else PATHS
        self.call = call = {"dt": 1 / 16, "paths": paths, "seed": SEED, **call, **more}
        if call.pop("brownian", False):
            path = kst.BrownianPath(np.linspace(0, 2, 513), self.n, paths=paths, seed=SEED)
            call |= {"brownian": path, "seed": None}
        sde = self._equation(stated, shape)
        if not call.pop("expect", False):
            self.ds = kst.solve(sde, y0, TIMES, **call).compute()
            return
        has_running = "observe" in call
        of = (
            (lambda y, t, running: measures(y, running))
            if has_running
            else lambda y, t: measures(y, at(FREE, y))
        )
        self.ds = kst.expect(
            sde, y0, TIMES, of, **call | ({"paths": None} if "atol" in call else {})
        )

    def _equation(self, stated, shape):
        n = self.n
        drift = (
            untraceable(lambda y, t: 1 - y) if stated.pop("untraceable", 0) else lambda y, t: 1 - y
        )
        if "correlation" in stated:
            twins = np.isin(np.arange(n), [FREE, TWIN])
            stated["correlation"] = lambda rho: np.maximum(np.eye(n), rho * np.outer(twins, twins))
        if "bounds" in stated:
            stated["bounds"] = np.where(only(WALLED, np.ones(shape)), 1.8, -np.inf), None
        params = {"sigma": 0.25} | ({"rho": 0.99} if "correlation" in stated else {})

        def amplitudes(y, t, sigma):
            return np.where(only(SPARE, y), 0.8 * y, sigma) if "calculus" in stated else sigma

        def shifted(y, t, sigma):
            """The state k has the noise k + 1."""
            entries = np.ravel(amplitudes(y, t, sigma) + 0 * y)
            return sparse.csr_array((entries, (np.arange(n), (np.arange(n) + 1) % n)), (n, n))

        if not stated.pop("sparse", False):
            return kst.SDE(drift, amplitudes, noise="diagonal", params=params, **stated)
        if correlation := stated.get("correlation"):
            stated["correlation"] = lambda rho: np.roll(correlation(rho), 1, (0, 1))
        return kst.SDE(drift, shifted, params=params, **stated)

    def _at(self, point):
        return self.ds.isel(sigma=point, missing_dims="ignore")

    def paths_at(self, point):
        states = self._at(point)["seen" if "seen" in self.ds else "y"].values
        return states.reshape(*states.shape[:2], -1)

    def means_at(self, point):
        ds = self._at(point)
        if "value" in ds:
            return dict(zip(MEASURES, ds.value.values.T, strict=True))
        paths = self.paths_at(point)
        running = ds.running.values if "running" in ds else 0 * paths[..., 0]
        each = [list(map(measures, *path)) for path in zip(paths, running, strict=True)]
        return dict(zip(MEASURES, np.mean(each, axis=0).T, strict=True))

    paths = property(lambda self: self.paths_at(0))
    means = property(lambda self: self.means_at(0))
    slopes = property(lambda self: dict(zip(MEASURES, self._at(0).d_sigma.values.T, strict=True)))


@pytest.mark.parametrize("pair", list(dict.fromkeys(NAMED + PICKED)), ids=" + ".join)
@pytest.mark.thinned(3)
def test_a_pair_works_with_chunks_and_files(pair):
    warnings.simplefilter("ignore", kst.SpeedWarning)
    try:
        found = Found(pair)
    except (ValueError, kst.TraceError) as error:
        with pytest.raises(type(error), match=REFUSALS):
            raise
        assert "implicit" in pair or pair == ("large", "midpoint")
        return
    assert near("free", USUAL, 0.1)(found)
    for name in pair:
        is_overruled = name == "sparse" and "correlation" in pair
        assert is_overruled or FEATURES[name][1](found), (name, found.means)

    compare = xr.testing.assert_allclose if "vectorized" in pair else xr.testing.assert_equal
    compare(Found(pair, chunks=16).ds, found.ds)
    with tempfile.TemporaryDirectory() as folder:
        found.ds.to_netcdf(Path(folder, "a.nc"))
        xr.testing.assert_identical(xr.load_dataset(Path(folder, "a.nc")), found.ds)


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("bounds", "Walls"), ("project", "Project"), ("level", "Events"), ("dates", "Events"),
        ("rate", "Events"), ("stop", "Events"), ("since", "Events"), ("since", "Continuous"),
        ("running", "Extreme"), ("no state", "HideState"), ("no state", "Observe"),
        ("noise", "SaveNoise"),
    ],
)  # fmt: skip
def test_a_feature_fails_without_its_rule(name, rule, monkeypatch):
    def holds():
        found = Found([name], scheme="euler", backend="python")
        return near("free", USUAL, 0.1)(found) and FEATURES[name][1](found)

    def without(*args, every=arguments.rules_of):
        return tuple(x for x in every(*args) if type(x).__name__ != rule)

    assert holds()
    monkeypatch.setattr(arguments, "rules_of", without)
    with pytest.raises((AssertionError, AttributeError, KeyError)):
        assert holds()
