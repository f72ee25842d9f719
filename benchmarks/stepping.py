"""`Stepper` and `likelihood`, beside loops in Numba and a filter in JAX. All take Euler's steps."""

import tracemalloc
from functools import partial

import numba
import numpy as np
from scipy import stats

import kst
from benchmarks.tools import duration, one_core, publish, seconds, table, times_faster

DT, PATHS, CALLS, RANDOM = 0.02, 1000, 20_000, np.random.default_rng(0)
OPTIONS = {"dt": DT, "scheme": "euler", "seed": 1, "workers": 1}


def drift(y, t, current):
    v, w = y
    return np.array([v - v**3 / 3 - w + current, 0.08 * (v + 0.7 - 0.8 * w)])


NEURON = kst.SDE(
    drift, lambda y, t: np.array([0.3, 0.02]), noise="diagonal", params={"current": 0.5}
)
TIMES = np.cumsum([0, *RANDOM.uniform(0.1, 0.9, 199)])
SEEN = kst.solve(NEURON, [-1, 1], TIMES, dt=DT, seed=0).y[0, :, 0].values + RANDOM.normal(
    0, 0.2, 200
)
COUNTS = np.ceil(np.diff(TIMES) / DT).astype(int)


@numba.njit(fastmath=True)
def one_step(y, current, random):
    v, w = y
    return np.array([
        v + (v - v**3 / 3 - w + current) * DT + 0.3 * DT**0.5 * random.standard_normal(),
        w + 0.08 * (v + 0.7 - 0.8 * w) * DT + 0.02 * DT**0.5 * random.standard_normal(),
    ])  # fmt: skip


def advances():
    stepper, y = kst.Stepper(NEURON, [-1, 1], **OPTIONS), np.array([-1.0, 1.0])

    def ours(params, calls=CALLS):
        start = stepper.t
        for k in range(1, calls + 1):
            stepper.advance(start + k * DT, params)

    def theirs():
        for _ in range(CALLS):
            one_step(y, 0.5, RANDOM)

    for job, params in [("one step of one path", None), ("with a new parameter", {"current": 0.5})]:
        ours(params, 1)
        own, peer = (x / CALLS for x in seconds(partial(ours, params), theirs))
        yield [f"`advance`: {job}", duration(own), "Numba, with its generator", duration(peer),
               f"{own / peer:.1f} times as long"]  # fmt: skip
    tracemalloc.start()
    ours({"current": 0.5}, 10**6)
    print(f"A million advances keep {tracemalloc.get_traced_memory()[0]:,} bytes.")
    tracemalloc.stop()


@numba.njit(fastmath=True)
def filter_in_numba(random):
    v, w, total = np.full(PATHS, -1.0), np.full(PATHS, 1.0), 0.0
    moments, picks = np.empty((len(TIMES), 4)), np.empty(PATHS, np.int64)
    for k in range(len(TIMES)):
        for _ in range(COUNTS[k - 1] if k else 0):
            dt = (TIMES[k] - TIMES[k - 1]) / COUNTS[k - 1]
            for i in range(PATHS):
                a, b = v[i], w[i]
                v[i] += (a - a**3 / 3 - b + 0.5) * dt + 0.3 * dt**0.5 * random.standard_normal()
                w[i] += 0.08 * (a + 0.7 - 0.8 * b) * dt + 0.02 * dt**0.5 * random.standard_normal()
        weights = np.exp(-(((v - SEEN[k]) / 0.2) ** 2) / 2) / (0.2 * (2 * np.pi) ** 0.5)
        total += np.log(weights.mean())
        weights /= weights.sum()
        moments[k] = weights @ v, weights @ w, weights @ v**2, weights @ w**2
        tooth, path, reached = random.random(), 0, weights[0] * PATHS
        for i in range(PATHS):
            while reached < i + tooth and path < PATHS - 1:
                path += 1
                reached += weights[path] * PATHS
            picks[i] = path
        v, w = v[picks], w[picks]
    return total


def filter_in_jax():
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def row(carry, given):
        (count, dt, seen), (y, key) = given, carry

        def step(k, y):
            v, w = y
            dW = jnp.sqrt(dt) * jax.random.normal(jax.random.fold_in(key, k + 2), (2, PATHS))
            return (v + (v - v**3 / 3 - w + 0.5) * dt + 0.3 * dW[0],
                    w + 0.08 * (v + 0.7 - 0.8 * w) * dt + 0.02 * dW[1])  # fmt: skip

        v, w = jax.lax.fori_loop(0, count, step, y)
        weights = jax.scipy.stats.norm.pdf(seen, v, 0.2)
        teeth = (jnp.arange(PATHS) + jax.random.uniform(jax.random.fold_in(key, 1))) / PATHS
        picks = jnp.searchsorted(weights.cumsum() / weights.sum(), teeth)
        return ((v[picks], w[picks]), jax.random.fold_in(key, 0)), jnp.log(weights.mean())

    rows = np.append(0, COUNTS), np.append(0, np.diff(TIMES) / COUNTS), SEEN
    start = jnp.full(PATHS, -1.0), jnp.full(PATHS, 1.0)
    run = jax.jit(lambda key: jax.lax.scan(row, (start, key), rows)[1].sum())
    return lambda: float(run(jax.random.key(0)))


def filters():
    def log_density(y, t, seen):
        return stats.norm.logpdf(seen, y[0], 0.2)

    def ours(paths=PATHS):
        found = kst.likelihood(NEURON, [-1, 1], TIMES, SEEN, log_density, paths=paths, **OPTIONS)
        return found.log_likelihood

    each = ours, partial(filter_in_numba, RANDOM), filter_in_jax()
    assert np.ptp([run() for run in each]) < 4
    own, *peers = seconds(*each)
    for name, peer in zip(["Numba", "JAX"], peers, strict=True):
        job = "`likelihood` of `fitzhugh_nagumo`, 1,000 particles"
        yield [job, duration(own), f"a filter in {name}", duration(peer), times_faster(own, peer)]
    for paths in 10**4, 10**5:
        tracemalloc.start()
        ours(paths)
        print(
            f"{paths:,} particles take {tracemalloc.get_traced_memory()[1] / paths:.0f} bytes each."
        )
        tracemalloc.stop()


if __name__ == "__main__":
    with one_core():
        rows = [*advances(), *filters()]
    header = ["job", "kst", "peer", "its time", "kst against it"]
    publish("stepping", table(header, rows), peers=["numba", "jax"])
