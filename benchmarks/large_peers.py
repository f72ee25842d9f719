"""The large models as an expert would write them: for a batch in NumPy, and for one path in Numba.

Each NumPy function gives the move of one Euler step, from the states of all paths and `dW`. Each
Numba function writes the drift of one path into `out`.
"""

import numba
import numpy as np
from scipy.interpolate import CubicSpline

from tests import models

fast = numba.njit(fastmath=True)


def numpy_loop(move, y0, noises, dt, steps, paths):
    random, root = np.random.Generator(np.random.SFC64(0)), np.sqrt(dt)

    def run():
        y, dW = np.tile(y0, (paths,) + (1,) * np.ndim(y0)), np.empty((paths, *noises))
        for k in range(steps):
            random.standard_normal(out=dW)
            dW *= root
            y += move(y, k * dt, dt, dW)

    return run


def numba_loop(drift, additive, proportional, y0, dt, steps, paths):
    @fast
    def loop(y0, steps, paths, random):
        root, out = np.sqrt(dt), np.empty_like(y0)
        for _ in range(paths):
            y = y0.copy()
            for _ in range(steps):
                drift(y, out)
                for i in range(len(y)):
                    size = additive + proportional * y[i]
                    y[i] += out[i] * dt + size * root * random.standard_normal()
        return y

    random, start = np.random.Generator(np.random.SFC64(0)), np.ravel(y0)
    loop(start, 1, 1, random)
    return lambda: loop(start, steps, paths, random)


def kuramoto_pairs():
    A, pace = models.dense_links(100), models.frequencies(100)

    def move(x, t, dt, dW):
        return (
            pace + np.einsum("ij,pij->pi", A, np.sin(x[:, None] - x[..., None]))
        ) * dt + 0.5 * dW

    @fast
    def drift(x, out):
        out[:] = pace
        for i in range(len(x)):
            for j in range(i):
                pull = np.sin(x[j] - x[i])
                out[i] += A[i, j] * pull
                out[j] -= A[j, i] * pull

    return move, (drift, 0.5, 0.0)


def _by_products(product, n):
    pace = models.frequencies(n)

    def move(x, t, dt, dW):
        sin, cos = np.sin(x), np.cos(x)
        return (pace + cos * product(sin) - sin * product(cos)) * dt + 0.5 * dW

    return move


def kuramoto_dense():
    A, pace = models.dense_links(500), models.frequencies(500)

    @fast
    def drift(x, out):
        sin, cos = np.sin(x), np.cos(x)
        out[:] = pace + cos * (A @ sin) - sin * (A @ cos)

    return _by_products(lambda x: x @ A.T, 500), (drift, 0.5, 0.0)


def kuramoto_sparse():
    A, pace = models.sparse_links(5000), models.frequencies(5000)
    starts, columns, entries = A.indptr, A.indices.astype(np.uint32), A.data

    @fast
    def drift(x, out):
        sin, cos = np.sin(x), np.cos(x)
        for i in range(len(x)):
            a = b = 0.0
            for k in range(starts[i], starts[i + 1]):
                a, b = a + entries[k] * sin[columns[k]], b + entries[k] * cos[columns[k]]
            out[i] = pace[i] + cos[i] * a - sin[i] * b

    return _by_products(lambda x: (A @ x.T).T, 5000), (drift, 0.5, 0.0)


def hopf_brain():
    C, omega = models.brain_regions(80)
    own, links = -0.02 + 1j * omega - C.sum(axis=1), C.T.astype(complex)

    def move(z, t, dt, dW):
        return ((own - z.real**2 - z.imag**2) * z + z @ links) * dt + 0.02 * dW

    @fast
    def drift(z, out):
        x, y = z.real.copy(), z.imag.copy()
        for i in range(len(z)):
            a = b = 0.0
            for j in range(len(z)):
                a, b = a + C[i, j] * x[j], b + C[i, j] * y[j]
            out[i] = (own[i] - x[i] ** 2 - y[i] ** 2) * z[i] + complex(a, b)

    return move, (drift, 0.02, 0.0)


def lorenz96():
    def move(x, t, dt, dW):
        wide = np.concatenate([x[:, -2:], x, x[:, :1]], axis=1)
        return ((wide[:, 3:] - wide[:, :-3]) * wide[:, 1:-2] - x + 8) * dt + 0.1 * x * dW

    @fast
    def drift(x, out):
        n = len(x)
        for i in range(2, n - 1):
            out[i] = (x[i + 1] - x[i - 2]) * x[i - 1] - x[i] + 8
        for i in (0, 1, n - 1):
            out[i] = (x[(i + 1) % n] - x[i - 2]) * x[i - 1] - x[i] + 8

    return move, (drift, 0.0, 0.1)


def allen_cahn():
    def move(u, t, dt, dW):
        around = np.roll(u, 1, 1) + np.roll(u, -1, 1) + np.roll(u, 1, 2) + np.roll(u, -1, 2)
        return (10.24 * around + u * (1 - 40.96 - u * u)) * dt + 0.1 * dW

    @fast
    def drift(u, out):
        for k in range(4096):
            row = k & ~63
            around = u[(k + 64) & 4095] + u[(k - 64) & 4095]
            around += u[row + ((k + 1) & 63)] + u[row + ((k - 1) & 63)]
            out[k] = 10.24 * around + u[k] * (1 - 40.96 - u[k] * u[k])

    return move, (drift, 0.1, 0.0)


def particles():
    def move(x, t, dt, dW):
        gap = x[:, :, None] - x[:, None]
        gap -= 3.9 * np.round(gap * (1 / 3.9))
        inverse = 1 / (np.einsum("pijk,pijk->pij", gap, gap) + np.eye(27))
        cube = inverse * inverse * inverse
        return np.einsum("pij,pijk->pik", (48 * cube - 24) * cube * inverse, gap) * dt + dW

    @fast
    def drift(x, out):
        out[:] = 0
        for i in range(0, 81, 3):
            for j in range(0, i, 3):
                a, b, c = x[i] - x[j], x[i + 1] - x[j + 1], x[i + 2] - x[j + 2]
                a = a - 3.9 * np.rint(a / 3.9)
                b = b - 3.9 * np.rint(b / 3.9)
                c = c - 3.9 * np.rint(c / 3.9)
                inverse = 1 / (a * a + b * b + c * c)
                cube = inverse * inverse * inverse
                force = (48 * cube - 24) * cube * inverse
                for k, gap in enumerate((a, b, c)):
                    out[i + k] += force * gap
                    out[j + k] -= force * gap

    return move, (drift, 1.0, 0.0)


def cavity():
    a = np.diag(np.sqrt(np.arange(1.0, 10)), 1).astype(complex)
    K = -0.5j * (a + a.T) - 0.5 * a.T @ a

    def move(rho, t, dt, dW):
        lowered, half = a @ rho, K @ rho
        kick = lowered + lowered.conj().swapaxes(1, 2)
        kick -= np.einsum("pii->p", kick)[:, None, None] * rho
        return (half + half.conj().swapaxes(1, 2) + lowered @ a.T) * dt + kick * dW[..., None]

    @fast
    def loop(start, dt, steps, paths, random):
        """It knows that the operators are banded. A frame of zeros spares the tests at the edge."""
        root, r = np.sqrt(dt), np.sqrt(np.arange(12.0))
        for _ in range(paths):
            rho, new = np.zeros((12, 12), np.complex128), np.zeros((12, 12), np.complex128)
            rho[1:11, 1:11] = start
            for _ in range(steps):
                dW, mean = root * random.standard_normal(), 0.0
                for i in range(1, 10):
                    mean += 2 * r[i] * rho[i + 1, i].real
                for i in range(1, 11):
                    for j in range(1, 11):
                        down, right = r[i] * rho[i + 1, j], r[j] * rho[i, j + 1]
                        turn = down + r[i - 1] * rho[i - 1, j] - right - r[j - 1] * rho[i, j - 1]
                        loss = r[i] * r[j] * rho[i + 1, j + 1] - 0.5 * (i + j - 2) * rho[i, j]
                        kick = down + right - mean * rho[i, j]
                        new[i, j] = rho[i, j] + (loss - 0.5j * turn) * dt + kick * dW
                rho, new = new, rho
        return rho

    return move, loop


def basket():
    sigma = models.volatilities(50)
    mix = np.ascontiguousarray((sigma[:, None] * np.linalg.cholesky(models.correlations(50))).T)

    @fast
    def loop(start, dt, steps, paths, random):
        root, kick = np.sqrt(dt), np.empty(50)
        for _ in range(paths):
            S = start.copy()
            for _ in range(steps):
                kick[:] = 1 + 0.03 * dt
                for j in range(50):
                    dW = root * random.standard_normal()
                    for i in range(50):
                        kick[i] += mix[j, i] * dW
                S *= kick
        return S

    return lambda S, t, dt, dW: S * (0.03 * dt + dW @ mix), loop


def local_volatility():
    rate, surface = models.market_curves()
    levels = np.linspace(20, 300, 60)
    width = levels[1] - levels[0]

    @fast
    def step_all(S, growth, cubics, root, random):
        for p in range(len(S)):
            x = min(max(S[p], 20.0), 300.0) - 20
            cell = min(int(x / width), 58)
            x, c = x - cell * width, cubics[cell]
            sigma = ((c[0] * x + c[1]) * x + c[2]) * x + c[3]
            S[p] *= growth + sigma * root * random.standard_normal()

    def loop(start, dt, steps, paths, random):
        """It slices the surface once for each time, as a cubic spline on its even grid."""
        times, S = dt * np.arange(steps), np.full(paths, start)
        slices = CubicSpline(levels, surface(times, levels), axis=1).c.transpose(2, 1, 0).copy()
        for growth, cubics in zip(1 + rate(times) * dt, slices, strict=True):
            step_all(S, growth, cubics, np.sqrt(dt), random)

    return lambda S, t, dt, dW: S * (rate(t) * dt + surface.ev(t, S) * dW), loop


def loops(name, model, paths):
    """The NumPy loop and the Numba loop."""
    move, compiled = globals()[name]()
    steps, random = round(model.end / model.dt), np.random.Generator(np.random.SFC64(0))
    noises = (1,) if name == "cavity" else np.shape(model.y0)
    with_numpy = numpy_loop(move, model.y0, noises, model.dt, steps, paths)
    if isinstance(compiled, tuple):
        return with_numpy, numba_loop(*compiled, model.y0, model.dt, steps, paths)
    compiled(model.y0, model.dt, 2, 1, random)
    return with_numpy, lambda: compiled(model.y0, model.dt, steps, paths, random)
