"""The states that linear totals tie together, and that a wall must therefore push together.

The weights of a total are orthogonal to every move: to the drift, and to each column of the
diffusion. The moves at some points propose them, and those at further points must confirm them.

A *mass balance* counts too: a sum of bounded states that the noise conserves, whatever the drift
adds or takes. Otherwise the least leak in a reaction would let its walls make mass.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from kst.model.bounds import Box
from kst.model.correlation import Mixing, row_times
from kst.model.model import Model
from kst.types import Array, Flags, Integers, Parameters, Reals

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


def sharing_totals(model: Model, y0: Array, sweep: Sequence[Parameters]) -> list[Flags]:
    """The groups of states, which must hold with each of these sets of parameters."""
    each = [_at_one_point(model, y0, params) for params in sweep]
    if len({_members(groups, model.n).tobytes() for groups in each}) > 1:
        raise ValueError(
            "The equation conserves a total at some points of the sweep and not at others, so its "
            'walls have no one default. Pass SDE(reflection="noise") to keep that total, or '
            '"normal" to move only the state at the wall.'
        )
    groups = [group for group in _joined([x for own in each for x in own]) if group.sum() > 1]
    return groups if len(groups) <= MOST_GROUPS else [np.any(groups, axis=0)]


def has_totals(model: Model, y0: Array, params: Parameters) -> bool:
    """Of several states."""
    if model.n == 1 or model.is_complex:
        return False
    return any(group.sum() > 1 for group in _groups(_totals(_moves(model, y0, params))))


def rest_on_the_drift(model: Model, y0: Array, params: Parameters) -> bool:
    """Whether the noise conserves more than mass balances, so that the drift decides."""
    of_noise = _totals(x._replace(drift=0 * x.drift) for x in _moves(model, y0, params))
    is_balanced = _members(_balances(model, y0, params), model.n)
    return bool(np.any(of_noise.any(axis=0) & ~is_balanced))


def _at_one_point(model: Model, y0: Array, params: Parameters) -> list[Flags]:
    balances = _balances(model, y0, params)
    if _members(balances, model.n).all():
        return balances
    return [*balances, *_groups(_totals(_moves(model, y0, params)))]


def _balances(model: Model, y0: Array, params: Parameters) -> list[Flags]:
    """A sum may be conserved only where it is as at the start, as one of frequencies is."""
    assert model.start.box
    [bounded] = np.nonzero(np.isfinite(model.start.box).any(axis=0))
    points = _moves(model, y0, params, bounded)
    own = _totals(Moves(0 * x.drift[bounded], x.diffusion[bounded], x.mixing) for x in points)
    weights = np.zeros((len(own), model.n))
    weights[:, bounded] = own
    nearest_to_a_sum = weights.sum(axis=1) @ weights
    return [group for group in _groups(weights) if np.all(nearest_to_a_sum[group] > SMALL)]


def _totals(points: Iterator[Moves]) -> Reals:
    """A row of weights for each, in the states' own units."""
    seen = [next(points)]
    count, most = len(seen[0].drift), MOST_NUMBERS // (seen[0].diffusion.size + len(seen[0].drift))
    plain_sum, is_large = np.ones((1, count)), not isinstance(seen[0].diffusion, np.ndarray)
    while True:
        units = _units(seen)
        weights = _some_weights(seen, units) if is_large else _all_weights(seen, units)
        if not (len(weights) or is_large):
            return weights
        seen += itertools.islice(points, max(len(seen), FEWEST_CHECKS))
        is_last = len(seen) > min(most, MOST_POINTS)
        if (is_large or is_last) and all(x.keep(plain_sum) for x in seen):
            return plain_sum
        if all(x.keep(weights / units) for x in seen):
            return weights
        if is_last:
            return weights[:0]


def _moves(
    model: Model, y0: Array, params: Parameters, keeping_their_sum: Integers | None = None
) -> Iterator[Moves]:
    """At states and times that are scattered about the start, near and far."""
    start, random = model.start, np.random.default_rng(0)
    box = start.box or Box(np.full(model.n, -np.inf), np.full(model.n, np.inf))
    reach = np.abs(y0) + np.nan_to_num(model.noise_sizes(y0)) * (start.t_end - start.t) ** 0.5
    reach = np.where(reach > 0, reach, reach.max() or 1.0)
    while True:
        far = reach * 4.0 ** random.uniform(-1, 1)
        y = random.uniform(box.clip(y0 - far).real, box.clip(y0 + far).real)
        if (own := keeping_their_sum) is not None and y0[own].sum() > 0 and y[own].min() > 0:
            y[own] *= y0[own].sum() / y[own].sum()
        t = random.uniform(start.t, start.t_end)
        values = (model.functions[role].probe(y, t, params) for role in ("drift", "diffusion"))
        drift, diffusion = (np.nan_to_num(1.0 * x, posinf=0, neginf=0) for x in values)
        yield Moves(drift, _as_matrix(model, diffusion), model.mixing_at(params))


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
    return rest[None] if rest.any() else np.empty((0, len(rest)))


def _groups(weights: Reals) -> list[Flags]:
    return _joined(
        list(np.abs(weights.T @ weights) > SMALL) if len(weights) > 1 else list(weights != 0)
    )


def _members(groups: list[Flags], states: int) -> Flags:
    """Whether each state is in any of them."""
    return np.any([np.zeros(states, bool), *groups], axis=0)


def _joined(groups: list[Flags]) -> list[Flags]:
    """Those that overlap become one."""
    joined: list[Flags] = []
    for group in filter(np.any, groups):
        overlapping = [x for x in joined if np.any(x & group)]
        joined = [x for x in joined if not np.any(x & group)]
        joined.append(np.any([group, *overlapping], axis=0))
    return joined
