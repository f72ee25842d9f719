"""The linear totals that an equation conserves, which a wall must not spoil.

The weights of a total are orthogonal to every move: to the drift, and to each column of the
diffusion. The moves at some points propose them, and those at further points must confirm them.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from kst.model.correlation import Mixing, row_times
from kst.model.model import Model
from kst.types import Array, Flags, Parameters, Reals

SMALL = 1e-6  # of a move: what a total may have of it. That allows for single precision.
FEWEST_CHECKS, MOST_POINTS = 8, 256
MOST_NUMBERS = 2**22  # of all the moves that are held
MOST_DENSE = 200  # states
MOST_GROUPS = 8  # Each costs a push of its own.


class Moves(NamedTuple):
    """At one point."""

    drift: Reals
    diffusion: Reals  # of the correlated noises. For many states, it is a sparse matrix.
    mixing: Mixing | None

    def keep(self, totals: Reals) -> bool:
        """Each row is the weights of one."""
        by_noise = np.abs(row_times(totals @ self.diffusion, self.mixing)).max(axis=1)
        return bool(
            np.all(by_noise <= SMALL * (np.abs(totals) @ abs(self.diffusion)).max(axis=1))
            and np.all(np.abs(totals @ self.drift) <= SMALL * np.abs(totals) @ np.abs(self.drift))
        )


def sharing_totals(model: Model, y0: Array, params: Sequence[Parameters]) -> list[Flags]:
    """The groups of states that totals tie together, with each of these sets of parameters."""
    points, is_large = _moves(model, y0, params), model.n > MOST_DENSE
    seen = list(itertools.islice(points, 1))
    most = min(MOST_POINTS, MOST_NUMBERS // (seen[0].diffusion.size + model.n))
    while True:
        units = _units(seen)
        weights = _some_weights(seen, units) if is_large else _all_weights(seen, units)
        if not (len(weights) or is_large):
            return []
        seen += itertools.islice(points, max(len(seen), FEWEST_CHECKS))
        if all(x.keep(np.ones((1, model.n))) for x in seen) and (is_large or len(seen) > most):
            return [np.ones(model.n, bool)]
        if all(x.keep(weights / units) for x in seen):
            return _groups(weights)
        if len(seen) > most:
            return []


def _moves(model: Model, y0: Array, params: Sequence[Parameters]) -> Iterator[Moves]:
    """At states and times that are scattered about the start, near and far."""
    start, random = model.start, np.random.default_rng(0)
    assert start.box
    span = start.t_end - start.t
    reach = np.abs(y0) + np.nan_to_num(model.noise_sizes(y0)) * span**0.5
    reach = np.where(reach > 0, reach, reach.max() or 1.0)
    for own in itertools.cycle(params):
        far = reach * 4.0 ** random.uniform(-1, 1)
        y = random.uniform(start.box.clip(y0 - far).real, start.box.clip(y0 + far).real)
        t = random.uniform(start.t, start.t_end)
        values = (model.functions[role].probe(y, t, own) for role in ("drift", "diffusion"))
        drift, diffusion = (np.nan_to_num(1.0 * x, posinf=0, neginf=0) for x in values)
        yield Moves(drift, _as_matrix(model, diffusion), model.mixing_at(own))


def _as_matrix(model: Model, diffusion: Reals) -> Reals:
    pattern = model.pattern
    if model.n <= MOST_DENSE:
        full = cast(Reals, pattern.dense(diffusion) if pattern else diffusion)
        return np.diag(full) if full.ndim == 1 else full
    from scipy.sparse import csr_array, diags_array

    if pattern:
        return csr_array((diffusion, (pattern.rows, pattern.columns)), pattern.shape)
    return csr_array(diags_array(diffusion) if diffusion.ndim == 1 else diffusion)


def _units(seen: list[Moves]) -> Reals:
    """Of each state: the size of its noise, or else of its drift."""
    noise = sum(abs(x.diffusion).sum(axis=1) for x in seen)
    drift = sum(np.abs(x.drift) for x in seen)
    return np.where(noise > 0, noise, np.where(drift > 0, drift, 1.0))


def _all_weights(seen: list[Moves], units: Reals) -> Reals:
    """An orthonormal row for each total, in these units."""
    columns = [np.column_stack([row_times(x.diffusion, x.mixing), x.drift]) for x in seen]
    moves = np.hstack([*columns, np.zeros((len(units), len(units)))]) / units[:, None]
    lengths = np.linalg.norm(moves, axis=0)
    directions, sizes, _ = np.linalg.svd(moves / np.where(lengths, lengths, 1), full_matrices=False)
    weights = directions.T[sizes <= SMALL / 10]
    return np.where(np.abs(weights) > SMALL / 10, weights, 0.0)


def _some_weights(seen: list[Moves], units: Reals) -> Reals:
    """At most one row, of a total that mixes all others. The correlation is taken to be regular."""
    from scipy.sparse import csr_array, diags_array, hstack
    from scipy.sparse.linalg import lsmr, norm

    columns = [matrix for x in seen for matrix in (x.diffusion, csr_array(x.drift[:, None]))]
    moves = diags_array(1 / units) @ hstack(columns)
    lengths = norm(moves, axis=0)
    moves = moves @ diags_array(1 / np.where(lengths, lengths, 1))
    mixture = np.random.default_rng(0).uniform(1, 2, len(units))
    rest = mixture - moves @ lsmr(moves, mixture, atol=1e-13, btol=1e-13, maxiter=4 * len(units))[0]
    rest[np.abs(rest) < SMALL] = 0
    return rest[None][: int(rest.any())]


def _groups(weights: Reals) -> list[Flags]:
    if len(weights) < 2:
        return list(weights != 0)
    is_tied = np.abs(weights.T @ weights) > SMALL
    for _ in range(len(is_tied).bit_length()):  # Each pass follows chains of twice the length.
        is_tied = is_tied @ is_tied
    groups = [row for row in np.unique(is_tied, axis=0) if row.sum() > 1]
    return groups if len(groups) <= MOST_GROUPS else [np.any(groups, axis=0)]
