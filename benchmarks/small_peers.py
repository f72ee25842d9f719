"""One step of each small model as an expert would write it: Euler's, or Heun's for the spin.

Numba runs it on numbers, with `size=None`, and NumPy on arrays of all paths.
"""

import numba
import numpy as np
from numba.extending import register_jitable


def cir(y, dt, random, size):
    seen = np.maximum(y[0], 0.0)
    return (
        y[0] + 2 * (0.09 - seen) * dt + 0.4 * np.sqrt(seen * dt) * random.standard_normal(size),
    )


def _heston(kappa, theta, xi, rho):
    def step(y, dt, random, size):
        a = random.standard_normal(size)
        b = random.standard_normal(size)
        seen = np.maximum(y[1], 0.0)
        root, mixed = np.sqrt(seen * dt), rho * a + (1 - rho**2) ** 0.5 * b
        return y[0] + y[0] * root * a, y[1] + kappa * (theta - seen) * dt + xi * root * mixed

    return step


heston, heston_at_zero = _heston(2.0, 0.09, 0.4, -0.3), _heston(0.5, 0.04, 1.0, -0.9)


def gene(y, dt, random, size):
    [x] = y
    birth = 2 + 20 * x * x / (25 + x * x)
    return (
        np.abs(x + (birth - x) * dt + np.sqrt((birth + x) * dt) * random.standard_normal(size)),
    )


def sabr(y, dt, random, size):
    a, b, root = random.standard_normal(size), random.standard_normal(size), y[1] * np.sqrt(dt)
    return y[0] + y[0] * root * a, y[1] + 0.4 * root * (0.91**0.5 * b - 0.3 * a)


def slow_and_fast(y, dt, random, size):
    kick = 0.3 * np.sqrt(dt) * np.cos(y[0]) * random.standard_normal(size)
    return y[0] + (np.sin(2 * y[0]) - y[1]) * dt + kick, y[1] + 2000 * dt * (y[0] * y[0] - y[1])


@register_jitable(inline="always")
def _reaction(mean, random, size):
    return mean + np.sqrt(mean) * random.standard_normal(size)


def epidemic(y, dt, random, size):
    falling_ill = np.minimum(_reaction(3e-4 * y[0] * y[1] * dt, random, size), y[0])
    falling_ill = np.maximum(falling_ill, -y[1])
    recovering = np.minimum(_reaction(0.1 * y[1] * dt, random, size), y[1] + falling_ill)
    return y[0] - falling_ill, y[1] + falling_ill - recovering, y[2] + recovering


def dimerisation(y, dt, random, size):
    bind, split = 5 * y[0] * (y[0] - 1) * dt, 1000 * y[1] * dt
    net = bind - split + np.sqrt(bind + split) * random.standard_normal(size)
    decay, loss = _reaction(y[0] * dt, random, size), _reaction(0.1 * y[1] * dt, random, size)
    return y[0] - decay - 2 * net, y[1] + net - loss, y[2] + loss


@register_jitable(inline="always")
def _gate(x, up, down, channels, dt, random, size):
    rise, fall = up * (1 - x) * dt, down * x * dt
    x = x + rise - fall + np.sqrt((rise + fall) / channels) * random.standard_normal(size)
    return 1 - np.abs(1 - np.abs(x))


def hodgkin_huxley(y, dt, random, size):
    V, m, h, n = y
    a, b = -(V + 40) / 10, -(V + 55) / 10
    current = 120 * m * m * m * h * (V - 50) + 36 * (n * n) ** 2 * (V + 77) + 0.3 * (V + 54.4)
    closing = 1 / (1 + np.exp(-(V + 35) / 10))
    return (
        V - current * dt,
        _gate(m, a / np.expm1(a), 4 * np.exp(-(V + 65) / 18), 60, dt, random, size),
        _gate(h, 0.07 * np.exp(-(V + 65) / 20), closing, 60, dt, random, size),
        _gate(n, 0.1 * b / np.expm1(b), 0.125 * np.exp(-(V + 65) / 80), 18, dt, random, size),
    )


@register_jitable(inline="always")
def _cross(a, b):
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@register_jitable(inline="always")
def _turned(start, m, field):
    turn = _cross(m, field)
    drag = _cross(m, turn)
    x, y, z = turn[0] + 0.1 * drag[0], turn[1] + 0.1 * drag[1], turn[2] + 0.1 * drag[2]
    return start[0] - x, start[1] - y, start[2] - z


def spin(m, dt, random, size):
    root = np.sqrt(0.1 / 1.01 * dt)
    a, b = root * random.standard_normal(size), root * random.standard_normal(size)
    field = a, b, dt + root * random.standard_normal(size)
    u, v, w = _turned(m, m, field)
    x, y, z = _turned(m, (u, v, w), field)
    x, y, z = x + u, y + v, z + w
    scale = 1 / np.sqrt(x * x + y * y + z * z)
    return x * scale, y * scale, z * scale


def loops(name, model, paths):
    """The NumPy loop and the Numba loop."""
    step, y0 = globals()[name], tuple(np.ravel(model.y0).tolist())
    steps, random = round(model.end / model.dt), np.random.Generator(np.random.SFC64(0))

    def all_at_once():
        y = [np.full(paths, x) for x in y0]
        for _ in range(steps):
            y = step(y, model.dt, random, paths)

    inlined = numba.njit(fastmath=True, inline="always")(step)

    @numba.njit(fastmath=True)
    def one_by_one(dt, steps, paths, random):
        total = 0.0
        for _ in range(paths):
            y = y0
            for _ in range(steps):
                y = inlined(y, dt, random, None)
            total += sum(y)
        return total

    one_by_one(model.dt, 1, 1, random)
    return all_at_once, lambda: one_by_one(model.dt, steps, paths, random)
