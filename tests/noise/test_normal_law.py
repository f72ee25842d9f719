"""The law of the normal numbers, on as many as `KST_NORMALS` says. A campaign takes 1e10."""

import os
from collections import Counter

import numpy as np
from scipy import stats

from kst.noise.normals import draw
from kst.noise.streams import Stream, key_of

NUMBERS = float(os.environ.get("KST_NORMALS", 2e7))
STEPS, NOISES, MODES, PATHS = 32, 2, 4, 256  # of a block
EDGES = 1, 2, 3, 4, 5, 5.5, 6
ERRORS = 4  # standard errors, which one of these 40 figures passes in 400 runs

# In a flat block, the distance to each kind of neighbour
SLOT, STEP = PATHS, NOISES * MODES * PATHS
NEIGHBOURS = {"path": 1, "noise": SLOT, "mode": NOISES * SLOT}
NEIGHBOURS |= {f"step {k}": k * STEP for k in (1, 2, 3, 4)}


def block(number, seed=1, stream=Stream.MODES):
    """The blocks spread over both the steps and the paths."""
    first, paths = number % 400 * STEPS, number // 400 * PATHS + np.arange(PATHS)
    return draw(
        key_of(seed, 0.0), stream, paths, range(first, first + STEPS), NOISES * MODES
    ).ravel()


def figures(z, others):
    """Each with its sum, and the variance of that if the numbers are independent and normal."""
    excess = z * z - 1
    yield "mean", z.sum(), len(z)
    yield "variance", excess.sum(), 2 * len(z)
    yield "skewness", z @ (excess - 2), 6 * len(z)
    yield "kurtosis", excess @ (excess - 4) - 2 * len(z), 24 * len(z)
    for name, k in NEIGHBOURS.items():
        yield f"values by {name}", z[k:] @ z[:-k], len(z) - k
        yield f"squares by {name}", excess[k:] @ excess[:-k], 4 * (len(z) - k)
    for name, other in others.items():
        yield f"values by {name}", z @ other, len(z)
        yield f"squares by {name}", excess @ (other * other - 1), 4 * len(z)


def test_moments_tails_and_independence():
    sums, variances, beyond, count = Counter(), Counter(), Counter(), 0
    for number in range(round(NUMBERS / (STEPS * STEP))):
        z = far = block(number)
        others = {"seed": block(number, seed=2), "stream": block(number, stream=Stream.AREA_TAILS)}
        for name, total, variance in figures(z, others):
            sums[name] += total
            variances[name] += variance
        for edge in EDGES:
            far = np.extract(abs(far) > edge, far)
            beyond.update({edge: np.count_nonzero(far > 0), -edge: np.count_nonzero(far < 0)})
        count += len(z)

    scores = {name: sums[name] / variances[name] ** 0.5 for name in sums}
    for edge, seen in beyond.items():
        law = stats.binom(count, stats.norm.sf(abs(edge)))
        scores[f"beyond {edge}: {seen}"] = stats.norm.ppf(law.cdf(seen) - law.pmf(seen) / 2)
    print(f"{count:.3g} numbers", *(f"{name} {x:+.2f}" for name, x in scores.items()), sep="\n")
    assert max(map(abs, scores.values())) < ERRORS
