"""Traced Fourier transforms give what NumPy's and SciPy's give."""

import warnings

import numpy as np
import pytest
import scipy.fft
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import kst


def one_step(function, y0, backend):
    """Of Euler's scheme without noise, which adds the function's value."""
    sde = kst.SDE(lambda y, t: function(y), lambda y, t: 0.0, noise="diagonal", shape=y0.shape)
    return kst.solve(sde, y0, [0, 1], scheme="euler", backend=backend, seed=0).y.values[0, -1] - y0


def check(function, y0):
    with warnings.catch_warnings(action="ignore", category=kst.AccuracyWarning):
        found = one_step(function, y0, "compiled")
    expected = function(y0)
    np.testing.assert_allclose(found, expected, atol=1e-13 * np.abs([expected, y0]).max())


def field(shape, is_complex=False):
    values = np.random.default_rng(0).normal(size=(2, *shape))
    return values[0] + 1j * values[1] if is_complex else values[0]


@pytest.mark.parametrize("n", [2, 7, 16, 24, 33, 64, 67, 128, 182, 300])
def test_lengths(n):
    weights = np.linspace(1, 2, n)
    check(lambda z: np.fft.fft(z) + np.fft.ifft(weights * z), field((n,), True))
    check(lambda u: np.fft.irfft(1j * weights[: n // 2 + 1] * np.fft.rfft(u * u), n), field((n,)))


@pytest.mark.parametrize("module", [np.fft, scipy.fft])
@pytest.mark.parametrize("shape", [(6, 8), (4, 5, 6)])
def test_several_dimensions(module, shape):
    def real(u):
        k = module.rfftfreq(shape[-1])
        return module.irfftn(k * module.rfftn(u)) + module.irfft2(1j * module.rfft2(u))

    def whole(z):
        return module.fftshift(module.fftn(z)) + module.ifftshift(module.ifft2(z), axes=0)

    check(real, field(shape))
    check(whole, field(shape, True))


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    shape=st.lists(st.integers(2, 9), min_size=2, max_size=3).map(tuple),
    axis=st.integers(-2, 1),
    n=st.integers(2, 19),
    norm=st.sampled_from([None, "backward", "ortho", "forward"]),
)
def test_options(shape, axis, n, norm):
    def function(u):
        there = scipy.fft.rfft(u, n, axis, norm, workers=1)
        back = np.fft.irfft(there * (1 + 2j), shape[axis], axis)
        padded = np.fft.fftn(u, (n, 3), (0, 1), norm)
        return back + np.fft.ifft2(padded, shape[:2], (0, 1)).imag

    check(function, field(shape))


# The periodic form of `correlation`


def bell(shape, width=2.0):
    """A Gaussian with its periodic images, which has a positive spectrum."""
    along = [
        sum(np.exp(-((np.arange(n) + k * n) ** 2) / width) for k in range(-3, 4)) for n in shape
    ]
    found = np.prod(np.meshgrid(*along, indexing="ij"), axis=0)
    return found / found.flat[0]


def pure_noise(shape, noise="diagonal", **options):
    return kst.SDE(lambda u, t: 0 * u, lambda u, t: 1.0, noise=noise, shape=shape, **options)


def correlations_with_the_first(fields):
    axes = tuple(range(1, fields.ndim))
    return (
        np.fft.ifftn(abs(np.fft.fftn(fields, axes=axes)) ** 2, axes=axes).real.mean(0)
        / fields[0].size
    )


@pytest.mark.parametrize("shape", [(9,), (48,), (7, 7), (3, 4, 5)])
def test_a_periodic_correlation_is_that_of_the_noise(shape):
    sde = pure_noise(shape, correlation=bell(shape))
    W = kst.solve(sde, np.zeros(shape), [0, 1], paths=4000, seed=1, backend="compiled").y[:, -1]
    np.testing.assert_allclose(correlations_with_the_first(W.values), bell(shape), atol=0.04)


def test_a_periodic_correlation_of_complex_noise_and_of_a_swept_width():
    shape, widths = (40,), [1.0, 9.0]
    sde = pure_noise(
        shape, "complex", correlation=lambda width: bell(shape, width), params={"width": 1.0}
    )
    ds = kst.solve(
        sde, np.zeros(shape, complex), [0, 1], params={"width": xr.DataArray(widths, dims="width")},
        paths=2000, seed=1,
    )  # fmt: skip
    for W, width in zip(ds.y.isel(time=-1).values, widths, strict=True):
        for part in W.real, W.imag:
            np.testing.assert_allclose(
                correlations_with_the_first(part), bell(shape, width), atol=0.04
            )
        assert abs(np.mean(W.real * W.imag)) < 0.03


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "splitting-2.0"},
        {"scheme": "srk-1.0"},
        {"scheme": "srk-1.0", "backend": "python"},
    ],
)
def test_every_scheme_sees_the_same_periodic_noise(options):
    shape, common = (6, 6), {"dt": 0.01, "seed": 3}
    W = kst.solve(pure_noise(shape, correlation=bell(shape)), np.zeros(shape), [0, 1], **common)
    sde = kst.SDE(
        lambda u, t: 0 * u, lambda u, t: 0.3 * u, noise="diagonal", shape=shape,
        correlation=bell(shape),
    )  # fmt: skip
    ds = kst.solve(sde, np.ones(shape), [0, 1], **common, **options)
    np.testing.assert_allclose(ds.y[0, -1], np.exp(0.3 * W.y[0, -1] - 0.045), rtol=5e-3)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (np.exp(-np.arange(40.0)), "round the grid"),
        (2 * bell((40,)), "must start with 1"),
        (1.0 * (bell((40,)) > 0.1), "spectrum is negative"),
        (bell((41,)), "is for 41 noises"),
    ],
)
def test_a_bad_periodic_correlation_is_refused(correlation, message):
    with pytest.raises(ValueError, match=message):
        kst.solve(pure_noise(None, correlation=correlation), np.zeros(40), [0, 1])


class OneColumn(kst.Scheme):
    name, order, calculus = "one column", 0.5, "ito"

    def step(self, sde, y, t, dt, noise):
        return y + sde.column(9, y, t)


def test_a_column_of_a_periodic_noise():
    shape = (6, 7)
    sde = pure_noise(shape, correlation=bell(shape))
    root = np.fft.ifft2(np.fft.fft2(bell(shape)).real ** 0.5).real
    for backend in "compiled", "python":
        y = kst.solve(sde, np.zeros(shape), [0, 1], scheme=OneColumn(), backend=backend).y[0, -1]
        np.testing.assert_allclose(y, np.roll(root, (1, 2), (0, 1)), atol=1e-14)
