"""Has a wall moved states other than its own, though nothing that is conserved calls for that?"""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack
from scipy.sparse.linalg import lsmr, norm

from kst.choosing.points import Point, start_point
from kst.model.correlation import as_matrix
from kst.runtime.job import Job

MOST_STATES = 3  # that are looked into
SLIGHT = 0.02  # a correlation, below which a push moves the other state by too little to matter
SMALL = 1e-6


def needless_push(job: Job, states: list[int], points: Iterable[Point]) -> str | None:
    """The walls of these `states` have pushed."""
    visited = [*points, start_point(job)]
    for state in states[:MOST_STATES]:
        with suppress(Exception):  # a probe may leave the domain
            if _moves_others(visited, state) and not _is_in_a_total(visited, state):
                name = job.ensemble.states[state] if job.ensemble.states else state
                return (
                    f"The wall of the state {name!r} pushes along the noise, and so has moved "
                    'other states too. Pass SDE(reflection="normal") to move that state alone, or '
                    'reflection="noise" if this is meant.'
                )
    return None


def _diffusion(point: Point) -> csr_array:
    model = point.job.model
    written = model.functions["diffusion"].call(point.y.copy(), point.t, point.params) * 1.0
    if pattern := model.pattern:
        matrix = csr_array((written, (pattern.rows, pattern.columns)), pattern.shape)
    else:
        matrix = csr_array(diags_array(written) if written.ndim == 1 else written)
    mixing = model.mixing_at(point.params)
    return matrix if mixing is None else csr_array(matrix @ as_matrix(mixing))


def _moves_others(points: list[Point], state: int) -> bool:
    for point in points:
        g = _diffusion(point)
        correlations = (g @ g[[state]].T).toarray().ravel() / (point.noise * point.noise[state])
        if np.count_nonzero(np.abs(correlations) > SLIGHT) > 1:
            return True
    return False


def _is_in_a_total(points: list[Point], state: int) -> bool:
    """If so, no sum of the moves that the equation makes changes this state alone."""
    root = points[0].job.grid.span ** 0.5
    moves = hstack([x for p in points for x in (_diffusion(p), csr_array(root * p.drift[:, None]))])
    sizes = norm(moves, axis=1)
    in_own_units = diags_array(1 / np.where(sizes > 0, sizes, 1)) @ moves
    alone = 1.0 * (np.arange(len(sizes)) == state)
    miss = lsmr(in_own_units, alone, atol=1e-12, btol=1e-12, maxiter=20 * len(sizes) + 100)[3]
    return bool(miss > SMALL)
