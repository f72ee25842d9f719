"""The few points of a sweep at which a pilot looks."""

import itertools
from copy import copy
from dataclasses import replace

import numpy as np

from kst.job.ensemble import Ensemble

MOST_CORNERS, INSIDE = 16, (0.25, 0.5, 0.75)


def few_points(ensemble: Ensemble, paths: int) -> Ensemble:
    """Those where a parameter or the start is extreme, and some inside, each with these paths."""
    varied = [
        np.abs(ensemble.y0).sum(axis=-1),
        ensemble.y0.real.sum(axis=-1),
        *(x.real for x in ensemble.swept.values()),
    ]
    ends: list[set[int]] = [set() for _ in ensemble.dims]
    for values in varied:
        for place in (values.argmin(), values.argmax()):
            for axis, index in enumerate(np.unravel_index(place, values.shape)):
                ends[axis] |= {int(index)} if values.shape[axis] > 1 else set()
    corners = list(itertools.product(*(sorted(each) or [0] for each in ends)))
    sizes = [size if each else 1 for size, each in zip(ensemble.shape, ends, strict=True)]
    inside = [tuple(int(share * size) for size in sizes) for share in INSIDE]
    chosen = dict.fromkeys([*corners[:: -(-len(corners) // MOST_CORNERS)], corners[-1], *inside])
    rows = [int(np.ravel_multi_index(place, ensemble.shape)) for place in chosen]
    fixed = replace(ensemble, random_start=None)
    starts, swept, _ = zip(*(fixed.rows(range(row, row + 1)) for row in rows), strict=True)
    if random_start := copy(ensemble.random_start):
        random_start.key = 0  # so that the choice does not depend on the seed
    return replace(
        ensemble, dims=("point", "path"), shape=(len(rows), paths), coords={}, y0=np.array(starts),
        swept={name: np.array([x[name] for x in swept]) for name in ensemble.swept},
        random_start=random_start, first_path=0,
    )  # fmt: skip
