"""Delays, beside Numba loops with a ring buffer, the same scheme and the same interpolation."""

import warnings
from functools import partial

import numba
import numpy as np

import kst
from benchmarks.tools import duration, one_core, publish, seconds, table, times_faster

RANDOM, N = np.random.default_rng(0), 68
PLACES = 35 * RANDOM.normal(size=(N, 3))
DISTANCE = np.linalg.norm(PLACES[:, None] - PLACES, axis=2)
C = np.exp(-DISTANCE / 25) * RANDOM.lognormal(size=(N, N)) * (1 - np.eye(N))
C, OMEGA, LAGS = C / C.sum(axis=1).max(), 2 * np.pi * RANDOM.normal(10, 0.3, N), DISTANCE / 5000


def brain(z, t, past):
    coupling = (C * (past(LAGS) - z[:, None])).sum(axis=1)
    return (-5 + 1j * OMEGA - abs(z) ** 2) * z + 20 * coupling


@numba.njit(fastmath=True, inline="always")
def brain_drift(ring, head, whole, shares, C, out):
    for i in range(N):
        z, real, imaginary = ring[head & 63, i], 0.0, 0.0
        for j in range(N):
            later, earlier = (
                ring[(head - whole[i, j]) & 63, j],
                ring[(head - whole[i, j] - 1) & 63, j],
            )
            real += C[i, j] * (later.real + shares[i, j] * (earlier.real - later.real) - z.real)
            imaginary += C[i, j] * (
                later.imag + shares[i, j] * (earlier.imag - later.imag) - z.imag
            )
        out[i] = complex(-5 - z.real**2 - z.imag**2, OMEGA[i]) * z + 20 * complex(real, imaginary)


@numba.njit(fastmath=True)
def brain_by_hand(paths, steps, dt, is_heun, C, random):
    whole, ends = (LAGS / dt).astype(np.int64), np.empty((paths, N), np.complex128)
    shares, (first, second) = LAGS / dt - whole, np.empty((2, N), np.complex128)
    for path in range(paths):
        ring = np.zeros((64, N), np.complex128)
        for k in range(steps):
            brain_drift(ring, k, whole, shares, C, first)
            for i in range(N):
                dW = dt**0.5 * complex(random.standard_normal(), random.standard_normal())
                ring[(k + 1) & 63, i] = ring[k & 63, i] + first[i] * dt + 0.05 * dW
            if is_heun:
                brain_drift(ring, k + 1, whole, shares, C, second)
                for i in range(N):
                    ring[(k + 1) & 63, i] += (second[i] - first[i]) * (dt / 2)
        ends[path] = ring[steps & 63]
    return ends


def mackey_glass(x, t, past):
    return 0.2 * past(17) / (1 + past(17) ** 10) - 0.1 * x


@numba.njit(fastmath=True)
def mackey_glass_by_hand(paths, random):
    """Its lag is 170 steps, so it needs no interpolation."""
    ends = np.empty(paths)
    for path in range(paths):
        x, ring = 1.2, np.full(256, 1.2)
        for k in range(10_000):
            old, ring[k & 255] = ring[(k - 170) & 255], x
            x += (
                0.2 * old / (1 + old**10) - 0.1 * x
            ) * 0.1 + 0.01 * x * 0.1**0.5 * random.standard_normal()
        ends[path] = x
    return ends


def row(job, ours, theirs):
    sizes = np.abs(ours().y[:, -1]).mean().item(), np.abs(theirs()).mean()
    assert np.isclose(*sizes, rtol=0.3), sizes
    own, peer = seconds(ours, theirs, repeats=3)
    return [job, duration(own), duration(peer), times_faster(own, peer)]


def rows():
    sde, options = kst.SDE(brain, lambda z, t: 0.05, noise="complex"), {"seed": 1, "workers": 1}
    for scheme in "euler", "heun":
        for paths, end in (1, 60), (16, 6):
            start = np.zeros(N, complex)
            ours = partial(
                kst.solve, sde, start, [0, end], dt=1e-3, paths=paths, scheme=scheme, **options
            )
            theirs = partial(brain_by_hand, paths, 1000 * end, 1e-3, scheme == "heun", C, RANDOM)
            yield row(f"`delayed_brain`, {scheme}, {paths} × {end} s", ours, theirs)
    sde = kst.SDE(mackey_glass, lambda x, t: 0.01 * x)
    ours = partial(kst.solve, sde, 1.2, [0, 1000], dt=0.1, paths=2000, scheme="euler", **options)
    yield row(
        "`mackey_glass`, euler, 2,000 paths", ours, partial(mackey_glass_by_hand, 2000, RANDOM)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", kst.AccuracyWarning)  # Euler's step heats the oscillators.
    with one_core():
        found = list(rows())
    publish("delays", table(["model", "kst", "Numba", "kst is faster by"], found), peers=["numba"])
