"""The audit of a slope that was taken along the paths: a difference on common paths.

The mean of the paths' slopes is that of the mean only if no rare path carries it. A hop between two
wells does, and so does a jump that the trace does not show as one. A difference sees both.
"""

import numpy as np

from kst.choosing.points import generic
from kst.precision import LAST_DIGITS
from kst.tasks.derivatives import differences
from kst.tasks.derivatives.bumps import Bump, few_paths
from kst.tasks.derivatives.formula import Sensitivity
from kst.tasks.derivatives.inputs import Input
from kst.tasks.derivatives.runs import Runs
from kst.tasks.means.question import Question
from kst.tasks.means.tally import Scattered
from kst.types import Reals

GROWTH = 8  # of the paths
SUSPECT, REFUTED = 2.0, 3.5  # standard errors
NARROW = 0.25  # of the width, at which a refutation must stand too
NEGLIGIBLE = 0.005  # of a slope


def is_refuted(question: Question, runs: Runs, bump: Bump, exact: Sensitivity) -> bool:
    along = Scattered(
        np.einsum("tekp,k->tep", exact.value, bump.direction),
        np.einsum("tekpb,k->tepb", exact.shares, bump.direction),
    )
    paths = 2 * few_paths(runs)
    limit = REFUTED + np.log(along.value.size) / 2  # Of many cells, some lie far out by chance.
    while SUSPECT < (surprise := _surprise(question, runs, bump, along, paths)) < limit + 2:
        if paths >= runs.all_paths:
            break
        paths *= GROWTH
    if surprise <= limit:
        return False
    narrow = bump.narrowed(np.full(len(bump.widths), NARROW))  # The width may be at fault.
    return _surprise(question, runs, narrow, along, GROWTH * paths) > SUSPECT


def all_at_once(given: Input) -> Reals:
    """A direction in all the elements."""
    sizes = np.abs(given.values).reshape(-1, given.size).max(axis=0)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    return sizes * generic(given.size) / (3 * sizes.max())


def _surprise(question: Question, runs: Runs, bump: Bump, exact: Scattered, paths: int) -> float:
    """In standard errors, in the worst cell. Both have the same steps, and so their bias."""
    found = differences.of_means(question, runs, [bump], min(paths, runs.all_paths))
    value, bias, error = (x[:, :, 0] for x in (found.value, found.width_bias, found.error))
    rounding = LAST_DIGITS * np.abs(runs.value) / bump.widths
    allowed = 2 * bias + NEGLIGIBLE * np.abs(value) + rounding
    excess = (np.abs(value - exact.value) - allowed)[1:]
    surprise = np.where(excess > 0, excess / np.hypot(error, exact.error)[1:], 0)
    return float(np.nan_to_num(surprise).max())
