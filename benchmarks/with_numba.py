"""The Euler loops that an expert would write in Numba."""

import numba
import numpy as np


@numba.njit(fastmath=True)
def double_well(paths, steps, random):
    ends, dt = np.empty((paths, 2)), 1 / steps
    root = np.sqrt(dt)
    for path in range(paths):
        x, v = 1.0, 0.0
        for _ in range(steps):
            x, v = x + v * dt, v + (x - x**3 - v) * dt + root * random.standard_normal()
        ends[path] = x, v
    return ends


@numba.njit(fastmath=True)
def two_noise(paths, steps, random):
    ends, dt = np.empty((paths, 2)), 1 / steps
    root = np.sqrt(dt)
    for path in range(paths):
        u, v = 1.0, 1.5
        for _ in range(steps):
            a, b = root * random.standard_normal(), root * random.standard_normal()
            u, v = (
                u - 5 * u * dt + 0.5 * np.sin(u) * a + v * b,
                v - 5 * v * dt + v * a + 0.5 * np.cos(u) * b,
            )
        ends[path] = u, v
    return ends


def euler(name, paths, steps):
    """A warm call, with the quickest of NumPy's bit generators."""
    loop, random = globals()[name], np.random.Generator(np.random.SFC64(0))
    loop(1, 1, random)
    return lambda: loop(paths, steps, random)
