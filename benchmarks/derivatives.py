"""Derivatives and fits, beside a hand-written adjoint, JAX, and Andersen's QE scheme."""

import tracemalloc
from functools import partial

import numba
import numpy as np
from scipy.optimize import least_squares
from scipy.special import ndtr

import kst
from benchmarks.tools import duration, one_core, publish, seconds, table, times_faster
from tests import known_means as known

RANDOM, STEPS, PATHS = np.random.default_rng(0), 36, 2**16
OPTIONS = {"seed": 1, "workers": 1, "progress": False}
GRID = known.volatility_grid()
NODES, STRIKES = GRID.sde.params["nodes"], known.STRIKES


@numba.njit(fastmath=True)
def adjoint(nodes, paths, random):
    """Euler's steps forwards, and their adjoint backwards."""
    vegas, dt, width = np.zeros_like(nodes), 1 / STEPS, 1.6 / 9
    cells, shares = np.empty(STEPS, np.int64), np.empty(STEPS)
    pulls, slopes = np.empty(STEPS), np.empty(STEPS)
    for _ in range(paths):
        x = 0.0
        for k in range(STEPS):
            row, late = k // 4, k % 4 / 4
            place = min(max((x + 0.8) / width, 0.0), 9.0)
            cell = cells[k] = min(int(place), 8)
            low = (1 - late) * nodes[row, cell] + late * nodes[row + 1, cell]
            high = (1 - late) * nodes[row, cell + 1] + late * nodes[row + 1, cell + 1]
            shares[k], slopes[k] = place - cell, (high - low) / width * (abs(x) < 0.8)
            sigma, dW = low + shares[k] * (high - low), np.sqrt(dt) * random.standard_normal()
            pulls[k] = dW - sigma * dt
            x += sigma * (dW - 0.5 * sigma * dt)
        weight = 100 * np.exp(x)
        for k in range(STEPS - 1 if x > 0 else -1, -1, -1):
            row, late, cell, own = k // 4, k % 4 / 4, cells[k], weight * pulls[k]
            vegas[row, cell] += own * (1 - late) * (1 - shares[k])
            vegas[row, cell + 1] += own * (1 - late) * shares[k]
            vegas[row + 1, cell] += own * late * (1 - shares[k])
            vegas[row + 1, cell + 1] += own * late * shares[k]
            weight += own * slopes[k]
    return vegas / paths


def with_diffrax():
    """The increments are drawn beforehand, within the call, which is quicker than its own tree."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    times = jnp.linspace(0, 1, STEPS + 1)

    def volatility(t, x, nodes):
        row = jnp.minimum((9 * t + 1e-9).astype(int), 8)
        return jnp.interp(
            x, known.LEVELS, nodes[row] + (9 * t - row) * (nodes[row + 1] - nodes[row])
        )

    def payoff(nodes, W):
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda *point: -(volatility(*point) ** 2) / 2),
            diffrax.ControlTerm(volatility, diffrax.LinearInterpolation(times, W)),
        )
        options = {"max_steps": STEPS, "adjoint": diffrax.RecursiveCheckpointAdjoint(STEPS)}
        [end] = diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0, 1, 1 / STEPS, 0.0, nodes, **options
        ).ys
        return jnp.maximum(100 * jnp.exp(end) - 100, 0)

    def price(nodes):
        dW = jax.random.normal(jax.random.key(0), (PATHS, STEPS)) / STEPS**0.5
        return jax.vmap(partial(payoff, nodes))(jnp.pad(dW.cumsum(1), [(0, 0), (1, 0)])).mean()

    both = jax.jit(jax.value_and_grad(price))
    return lambda: np.asarray(both(NODES)[1])


def vegas():
    exact, rows = known.local_vegas(NODES), []
    euler = {"dt": 1 / STEPS, "paths": PATHS, "scheme": "euler"}
    for label, options in [("to 0.002", {"atol": 0.002}), ("36 Euler steps", euler)]:
        price = partial(GRID.expect, **options, **OPTIONS)
        found, _ = price(wrt="nodes").isel(time=-1), price()
        ours, alone = seconds(partial(price, wrt="nodes"), price, repeats=3)
        miss = np.abs(found.d_nodes - exact).max().item() / exact.max()
        job = (
            f"`volatility_grid`, 100 vegas, {label} (the worst is off by {miss:.1%} of the largest)"
        )
        rows.append(
            [
                job,
                duration(ours),
                "the price alone",
                duration(alone),
                f"{ours / alone:.1f} times as long",
            ]
        )

    scatter = np.var([adjoint(NODES, 2**12, RANDOM) for _ in range(64)], axis=0).sum()
    paths = int(2**12 * scatter / (found.d_nodes_standard_error**2).sum())
    through_jax = with_diffrax()
    assert np.allclose(through_jax(), found.d_nodes, atol=0.1 * exact.max())
    by_hand, jax = seconds(partial(adjoint, NODES, paths, RANDOM), through_jax, repeats=2)
    for peer, theirs in [
        ("an adjoint in Numba, at the same error", by_hand),
        ("`jax.grad` of diffrax", jax),
    ]:
        rows.append(
            ["the same", duration(ours), peer, duration(theirs), times_faster(ours, theirs)]
        )
    return rows


def brain(n=80):
    random = np.random.default_rng(0)
    C, omega = random.uniform(0, 1 / n, (n, n)), random.uniform(0.2, 0.5, n)

    def drift(z, t, C):
        return (-0.02 + 1j * omega - abs(z) ** 2) * z + C @ z - C.sum(axis=1) * z

    def mean(end=20, **options):
        sde = kst.SDE(drift, lambda z, t: 0.02, noise="diagonal", params={"C": C})
        power = lambda z, t: (abs(z) ** 2).mean()  # noqa: E731
        kst.expect(
            sde, np.full(n, 0.1 + 0j), [0, end], power, dt=0.1, paths=512, **OPTIONS, **options
        )

    def peak(end):
        tracemalloc.start()
        mean(end, wrt="C")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    ours, alone = seconds(partial(mean, wrt="C"), mean, repeats=3)
    growth = f"{peak(200) / peak(20):.1f} times the memory for 10 times the steps"
    job = f"`hopf_brain`, by 6,400 couplings ({growth})"
    return [
        job,
        duration(ours),
        "the mean alone",
        duration(alone),
        f"{ours / alone:.1f} times as long",
    ]


@numba.njit(fastmath=True)
def calls_by_qe(x, normals, uniforms):
    """For each path, with 16 steps in a year."""
    (kappa, theta, xi, rho, v0), dt = x, 1 / 16
    fade, payoffs = np.exp(-kappa * dt), np.empty((len(normals), 35))
    k0, k1, k2 = -rho * kappa * theta * dt / xi, dt / 2 * (kappa * rho / xi - 0.5), rho / xi
    for path in range(len(normals)):
        v, log_price, column = v0, 0.0, 0
        for step in range(32):
            mean = theta + (v - theta) * fade
            psi = xi**2 * (1 - fade) / kappa * (v * fade + theta * (1 - fade) / 2) / mean**2
            if psi < 1.5:
                b2 = 2 / psi - 1 + np.sqrt(2 / psi * (2 / psi - 1))
                after = mean / (1 + b2) * (np.sqrt(b2) + normals[path, step, 0]) ** 2
            else:
                p, u = (psi - 1) / (psi + 1), uniforms[path, step]
                after = 0.0 if u <= p else np.log((1 - p) / (1 - u)) * mean / (1 - p)
            spread = np.sqrt((1 - rho**2) * dt / 2 * (v + after))
            log_price += k0 + k1 * (v + after) + k2 * (after - v) + spread * normals[path, step, 1]
            v = after
            if step == 3 or step % 8 == 7:
                price = 100 * np.exp(log_price)
                for strike in STRIKES:
                    payoffs[path, column] = max(price - strike, 0.0)
                    column += 1
    return payoffs


def heston():
    """QE draws its numbers once, and takes the paths that give `kappa` the same standard error."""
    problem, truth = known.heston_to_fit(), np.array([*known.HESTON.values()])
    normals = RANDOM.standard_normal((2**15, 32, 2))
    uniforms, ours, theirs, worst = ndtr(normals[..., 0]), [], [], 0

    def residuals(x):
        return calls_by_qe(x, normals, uniforms).mean(axis=0) - problem[-1].ravel()

    def by_qe(guess):
        bounds = [0, 0, 0, -1, 0], [np.inf, np.inf, np.inf, 1, np.inf]
        return least_squares(
            residuals,
            [*guess.values()],
            bounds=bounds,
            diff_step=0.01,
            ftol=1e-2,
            xtol=1e-3,
            x_scale="jac",
        )

    fit = partial(kst.calibrate, *problem, fit=known.LIMITS, dt=1 / 16, paths=2**18, **OPTIONS)
    error = fit().kappa_standard_error.item()
    pull = np.linalg.pinv(by_qe(known.GUESS).jac)[0]
    paths = (calls_by_qe(truth, normals, uniforms) @ pull).var() / error**2
    for guess in known.GUESS, *known.OTHER_GUESSES:
        found = []
        ours.append(seconds(lambda: found.append(fit(params=guess)), repeats=1))  # noqa: B023
        worst = max(worst, np.abs([found[0][name] for name in known.HESTON] / truth - 1).max())
        theirs.append(seconds(partial(by_qe, guess), repeats=1) * paths / len(normals))
    ours, theirs = np.mean(ours), np.mean(theirs)
    job = f"`heston_to_fit`, from six guesses (the worst parameter is off by {worst:.1%})"
    return [
        job,
        duration(ours),
        "QE in Numba, with differences",
        duration(theirs),
        times_faster(ours, theirs),
    ]


if __name__ == "__main__":
    with one_core():
        rows = [*vegas(), brain(), heston()]
    header = ["job", "kst", "peer", "its time", "kst against it"]
    publish("derivatives", table(header, rows), peers=["numba", "jax", "diffrax"])
