"""The normal numbers, and Brownian paths."""

import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import kst
from kst.engine.ir.graph import Graph
from kst.engine.target.singles import in_both_halves
from kst.engine.transform.evaluation import evaluate
from kst.integrals.basis import Basis
from kst.noise.grid import Grid
from kst.noise.normals import draw, draw_at, exponential, normal, philox
from kst.noise.projected import Projected
from kst.noise.streams import Stream, key_of
from standard import EQUATIONS

TWO_NOISE = EQUATIONS["two_noise"]


def numbers(seed=1, stream=Stream.MODES, paths=512, steps=256, slots=16):
    return draw(key_of(seed, 0.0), stream, np.arange(paths), range(steps), slots)


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # the known answers that Philox's authors publish
        ("0 0 0 0", 0, "6627e8d5 e169c58d bc57ac4c 9b00dbd8"),
        ("ffffffff " * 4, 2**64 - 1, "408f276d 41c83b0e a20bc7c6 6d5451fd"),
        (
            "243f6a88 85a308d3 13198a2e 03707344",
            0x299F31D0_A4093822,
            "d16cfe09 94fdcceb 5001e420 24126ea1",
        ),
    ],
)
def test_philox(counter, key, expected):
    words = philox([int(word, 16) for word in counter.split()], key)
    assert " ".join(f"{word % 2**32:08x}" for word in words) == expected


@pytest.mark.parametrize("paths", [3, 32])
@pytest.mark.lowest
def test_compiled_numbers_follow_their_definition(paths):
    found = draw(-12345, Stream.CELLS, np.arange(paths), range(5, 11), 3)
    waits = draw_at(-12345, Stream.CELLS, np.arange(paths), 1, 3, exponential)
    for row, slot, path in np.ndindex(found.shape):
        counter, place = divmod(5 + row, 4)
        a, b, c, d = (x % 2**32 for x in philox([path, counter, slot, 3], 2**64 - 12345))
        u, v = (b, d) if place < 2 else (a, c)
        uniform = (u % 2**31 * 2**9 + v % 2**9 + 0.5) / 2**40
        radius = np.sqrt(-2 * np.log(uniform)) * (-1) ** (u >> 31)
        angle = ((v // 2**9 + 0.5) / 2**23 - 0.5) * np.pi
        expected = radius * (np.sin(angle) if place % 2 else np.cos(angle))
        rounding = 2e-6 + 2.0**-23 / abs(radius)  # The second is from a uniform number near 1.
        assert abs(found[row, slot, path] - expected) < rounding
        if counter == 1:
            assert_allclose(waits[slot, path], -np.log(1 - (a % 2**20 * 2**32 + b) / 2**52), 1e-14)


@pytest.mark.parametrize(("word", "radius"), [(0, np.sqrt(82 * np.log(2))), (2**31 - 1, 3.45e-4)])
def test_the_ends_of_the_radius_and_the_meaning_of_its_operations(word, radius):
    graph = Graph()
    u, v = (graph.constant(in_both_halves(x), "int").apply("from_bits") for x in (word, 0))
    a, b, *_ = evaluate(normal(u, v), {}, {})
    assert np.hypot(a, b) == pytest.approx(radius, rel=1e-3)


def test_distribution_and_tails():
    z = numbers(paths=2048).ravel()
    assert stats.kstest(z[:2_000_000], "norm").pvalue > 0.001
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert abs((z**power).mean() - mean) < 4 * np.sqrt(variance / z.size)
    for edge in (3, 4, 4.5):
        expected = z.size * stats.norm.sf(edge)
        assert all(abs((x > edge).sum() - expected) < 4 * np.sqrt(expected) for x in (z, -z))


@pytest.mark.parametrize(
    "neighbours",
    {
        "paths": lambda z: (z[..., 1:], z[..., :-1]),
        "steps of one pair": lambda z: (z[::2], z[1::2]),
        "pairs of one counter": lambda z: (z[::4], z[2::4]),
        "counters": lambda z: (z[4:], z[:-4]),
        "noises": lambda z: (z[:, 1:], z[:, :-1]),
        "modes": lambda z: (z[:, 2:], z[:, :-2]),
        "seeds": lambda z: (z, numbers(seed=2)),
        "streams": lambda z: (z, numbers(stream=Stream.AREA_TAILS)),
    }.items(),
    ids=lambda item: item[0],
)
def test_independence(neighbours):
    a, b = (x.ravel() for x in neighbours[1](numbers()))
    edges = stats.norm.ppf(np.arange(1, 8) / 8)
    table = np.bincount(8 * np.digitize(a, edges) + np.digitize(b, edges)).reshape(8, 8)
    assert stats.chi2_contingency(table).pvalue > 0.001
    assert max(abs(np.corrcoef(a**k, b**k)[0, 1]) for k in (1, 2)) < 4 / np.sqrt(len(a))


def saved_noise(times=(0, 0.5, 1), **options):
    return kst.solve(TWO_NOISE.sde(), TWO_NOISE.y0, times, save_noise=True, **options).W.values


def test_a_seed_a_start_and_a_grid_fix_the_noise():
    common = {"dt": 1 / 16, "seed": 7, "paths": 3}
    W = saved_noise(scheme="euler", **common)
    assert_allclose(W[:, 1], numbers(7, paths=3, steps=8, slots=2).sum(axis=0).T / 4)
    assert_array_equal(W, saved_noise(scheme="taylor-1.5", q=5, **common))
    assert_array_equal(W, saved_noise(scheme="srk-1.0", integrals="trigonometric", **common))
    assert_array_equal(W[:, ::2], saved_noise((0, 1), scheme="heun", backend="python", **common))
    assert not np.isclose(W, saved_noise((1, 1.5, 2), scheme="euler", **common))[:, 1:].any()


@pytest.mark.parametrize(
    "cells", [np.linspace(0, 1, 1025), np.union1d(np.arange(33) / 32, np.linspace(0, 1, 90) ** 2)]
)
def test_a_brownian_path_is_the_same_for_every_method(cells):
    path = kst.BrownianPath(cells, 2, paths=5, seed=1)
    W = saved_noise(dt=1 / 32, scheme="euler", brownian=path)
    for options in [
        {"dt": 1 / 16, "scheme": "taylor-1.5", "q": 9},
        {"dt": 1 / 8, "scheme": "srk-1.0", "q": 4, "integrals": "trigonometric"},
        {"dt": 1 / 8, "scheme": "sdeint-sri2"},
    ]:
        assert_allclose(
            saved_noise(brownian=pickle.loads(pickle.dumps(path)), **options), W, atol=1e-13
        )


@pytest.mark.parametrize("name", ["legendre", "trigonometric"])
def test_coarse_coordinates_are_independent_standard_normals(name):
    path = kst.BrownianPath([0, 0.1, 0.35, 0.5, 0.6, 1], 2, paths=20_000, seed=1)
    source = Projected(path, Grid([0, 0.5, 1]), 2, Basis(kst.get_generator(name)))
    zeta = source.numbers(Stream.MODES, np.arange(20_000), range(2), 2 * 9).reshape(-1, 20_000)
    assert_allclose(zeta @ zeta.T / 20_000, np.eye(36), atol=0.04)
    assert stats.kstest(zeta.ravel(), "norm").pvalue > 0.001
    assert source.lost_variance(9) < 1e-12


def test_memory_follows_the_output_and_not_the_steps():
    def peak(**options):
        kst.solve(TWO_NOISE.sde(), TWO_NOISE.y0, [0, 1], scheme="euler", workers=1, **options)
        tracemalloc.start()
        kst.solve(TWO_NOISE.sde(), TWO_NOISE.y0, [0, 1], scheme="euler", workers=1, **options)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(dt=1e-6, paths=16, seed=1) < 300_000
    path = kst.BrownianPath(np.linspace(0, 1, 2**16 + 1), 2, paths=512, seed=1)
    assert peak(dt=1 / 16, brownian=path) < 16e6  # the increments alone would take 537 MB


@pytest.mark.parametrize("q", [0, 1, "auto"])
@pytest.mark.parametrize("scheme", ["auto", "srk-1.0"])
def test_levy_area_has_its_exact_variance_at_any_cut(scheme, q):
    sde = kst.SDE(
        lambda y, t: 0 * y, lambda y, t: np.array([[1, 0], [0, 1], [-y[1] / 2, y[0] / 2]])
    )
    area = kst.solve(sde, [0, 0, 0], [0, 1], scheme=scheme, q=q, paths=100_000, seed=1).y[:, 1, 2]
    assert abs(area.var() - 1 / 4) < 0.006
    path = kst.BrownianPath([0, 1], 2, paths=100_000, seed=1)
    pathwise = kst.solve(sde, [0, 0, 0], [0, 1], scheme=scheme, q=1, brownian=path).y[:, 1, 2]
    assert abs(pathwise.var() - 1 / 6) < 0.006


def test_too_few_pieces_warn():
    path = kst.BrownianPath.from_increments(np.linspace(0, 1, 17), np.zeros((1, 16, 1)))
    sde = EQUATIONS["scalar"].sde()
    with pytest.warns(kst.AccuracyWarning, match="as few as 1 linear pieces"):
        kst.solve(sde, 0.3, path.times, scheme="taylor-2.5", brownian=path)
    assert kst.solve(sde, 0.3, path.times, brownian=path).order <= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dt": 1 / 6}, "not on the grid"),
        ({"dt": 1 / 64}, "64 steps, but `brownian` has 16 cells"),
        ({"times": [0, 2]}, "t = 2.0 is not on the grid"),
        ({"seed": 1}, "not both"),
        ({"paths": 9}, "only 2"),
        ({"brownian": kst.BrownianPath([0, 0.5, 1], 3)}, "2 noises, but `brownian` has 3"),
    ],
)
def test_bad_use_of_a_path(options, message):
    with pytest.raises(ValueError, match=message):
        saved_noise(**{"brownian": kst.BrownianPath(np.linspace(0, 1, 17), 2, paths=2), **options})
