"""The registry, and the checks that plugin authors run."""

import subprocess
import sys

import numpy as np
import pytest

import kst
from kst.testing import check_generator, check_scheme
from kst_classic import SRK10, Euler
from kst_legendre import Legendre
from kst_taylor import Taylor15
from kst_trigonometric import Trigonometric

QUICK = "euler", "weak-2.0", "taylor-1.5"


@pytest.mark.parametrize(
    "name",
    [pytest.param(x, marks=[] if x in QUICK else pytest.mark.slow) for x in kst.list_schemes()],
)
def test_our_schemes_pass(name):
    assert kst.get_scheme(name).name == name
    check_scheme(name)


@pytest.mark.parametrize("name", kst.list_generators())
def test_our_generators_pass(name):
    check_generator(name)


class WrongSign(Euler):
    def step(self, sde, y, t, dt, noise):
        return y + sde.drift(y, t) * dt - sde.diffusion(y, t) @ noise.dW


class Overstated(SRK10):
    order = 1.5


class WrongArea(Taylor15):
    def step(self, sde, y, t, dt, noise):
        if sde.m < 2:
            return super().step(sde, y, t, dt, noise)
        bracket = sde.derivative((1, 2), y, t) - sde.derivative((2, 1), y, t)
        return super().step(sde, y, t, dt, noise) - bracket * (noise.J((1, 2)) - noise.J((2, 1)))


class WrongTriple(Taylor15):
    """Only noises that do not commute show this, and only past order 1.0."""

    def step(self, sde, y, t, dt, noise):
        if sde.m < 2:
            return super().step(sde, y, t, dt, noise)
        swap = noise.J((2, 1, 1)) - noise.J((1, 1, 2))
        return super().step(sde, y, t, dt, noise) + sde.derivative((1, 1, 2), y, t) * swap


class WeaklyOverstated(SRK10):
    weak_order = 2.0


class KeepsState(Euler):
    def step(self, sde, y, t, dt, noise):
        self.last = y
        return super().step(sde, y, t, dt, noise)


class Boastful(Euler):
    stability = 3.0


class Sorting(Euler):
    def step(self, sde, y, t, dt, noise):
        return super().step(sde, y, t, dt, noise) + 0 * np.sort(y)


class SortingWrongly(Sorting):
    order = 1.0


def test_a_scheme_that_cannot_be_traced_is_checked_too():
    check_scheme(Sorting)


class Unnormalised(Trigonometric):
    def basis(self, q, s):
        return super().basis(q, s) / np.sqrt(1 + (np.arange(q + 1) > 0))[:, None]


class CosinesOnly(Trigonometric):
    def basis(self, q, s):
        return super().basis(2 * q, s)[::2]


class WrongBands(Legendre):
    def bands(self, weights, q):
        return {-offset: band for offset, band in super().bands(weights, q).items()}


@pytest.mark.parametrize(
    ("check", "plugin", "message"),
    [
        (check_scheme, WrongSign, "does not converge to the solution.*signs"),
        (check_scheme, Overstated, r"claims order 1.5, but measures (0\.9|1\.[01])"),
        (check_scheme, WrongArea, r"measures 0\.[3-6]\d with two noises"),
        (check_scheme, WrongTriple, r"claims order 1.5, but measures 1\.[0-2]\d with two noises"),
        (check_scheme, WeaklyOverstated, r"claims weak order 2.0, but measures (0\.9|1\.[01])"),
        (check_scheme, KeepsState, "does not compile.*assigns"),
        (check_scheme, Boastful, "declares the stability 3.0, but grows"),
        (check_scheme, SortingWrongly, "claims order 1.0"),
        (check_generator, Unnormalised, "not orthonormal.*is 0.5, and must be 1"),
        (check_generator, CosinesOnly, "not complete"),
        (check_generator, WrongBands, r"coefficients.*\(0, 0\).*signs"),
    ],
)
@pytest.mark.thinned(2)
def test_the_checks_catch_faults(check, plugin, message):
    with pytest.raises(AssertionError, match=message):
        check(plugin)


def test_a_scheme_may_treat_a_large_diagonal_diffusion_as_any_matrix():
    class Roundabout(Euler):
        def step(self, sde, y, t, dt, noise):
            g = sde.diffusion(y, t)
            half = (dt * (g + g) / (4 * dt)) @ noise.dW
            return y + sde.drift(y, t) * dt + half + noise.dW @ g.T[:, :] / 2

    sde = kst.SDE(lambda y, t: -y, lambda y, t: np.cos(y), noise="diagonal")
    runs = [(Roundabout(), "compiled"), (Roundabout(), "python"), ("euler", "compiled")]
    *ours, plain = (
        kst.solve(sde, np.ones(20), [0, 0.1], scheme=s, backend=b, seed=1).y for s, b in runs
    )
    np.testing.assert_allclose(ours, [plain, plain])


def test_a_faulty_plugin_is_named_and_the_others_work(tmp_path):
    info = tmp_path / "acme_sde-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: acme-sde\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[kst.schemes]\nabsent = no_such_module:Scheme\nwrong = fractions:Fraction\n"
        "Euler = kst_classic:Heun\n"
    )
    program = f"""if True:
        import sys
        sys.path.insert(0, {str(tmp_path)!r})
        import kst, kst.cli.main
        assert type(kst.get_scheme("euler")).__name__ == "Euler"
        assert "kst_taylor" not in sys.modules
        kst.cli.main.main(["list"])"""
    done = subprocess.run(
        [sys.executable, "-I", "-c", program], capture_output=True, text=True, check=True
    )
    assert "'Euler' from acme-sde is ignored: kst-sde has that name" in done.stderr
    assert "'absent' from acme-sde failed to load (ModuleNotFoundError" in done.stdout
    assert "'wrong' from acme-sde must be a subclass of kst.Scheme" in done.stdout
    assert "taylor-2.5" in done.stdout
