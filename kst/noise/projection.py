"""Turn the modes of a Brownian path's fine cells into the modes of a step that spans them.

That is a matrix product, with the overlaps of the two sets of functions as the matrix.
"""

from functools import cache

import numpy as np

from kst.engine.ir.effects import load_lanes, store_lanes
from kst.engine.ir.graph import Graph
from kst.engine.ir.loops import Loop
from kst.engine.target.kernel import Kernel, register_lanes
from kst.integrals.generator import IteratedIntegralGenerator, check_fits
from kst.integrals.quadrature import Quadrature, legendre_basis
from kst.types import Reals

TOLERANCE = 1e-13
ROWS = 5  # sums that the kernel keeps in registers


def overlaps(generator: IteratedIntegralGenerator, size: int, edges: Reals, most: int) -> Reals:
    """The integrals of each cell's polynomials against the basis, shape (cells, degrees, size).

    The cells lie between `edges` in [0, 1]. Degrees that add nothing are left out.
    """
    widths = np.diff(edges)[:, None]
    points, panels = generator.quadrature(size - 1, 2)
    panels = 2 ** max(int(np.ceil(np.log2(panels * widths.max()) - 1e-9)), 0)
    degrees, limit = 8, max(min(2 * points * panels, 4 * size), 8)
    check_fits(int(3 * len(widths) * panels * size * min(limit, size * widths.max() ** 0.5)))
    while True:
        check_fits(3 * len(widths) * degrees * panels * size)
        rule = Quadrature(degrees, panels)
        values = generator.basis(size - 1, (edges[:-1, None] + widths * rule.nodes).ravel())
        tests = legendre_basis(degrees - 1, rule.nodes) * rule.weights
        found = tests @ values.reshape(size, len(widths), -1).transpose(1, 2, 0)
        found *= np.sqrt(widths)[:, None]
        needed = np.flatnonzero(np.abs(found).max(axis=(0, 2)) > TOLERANCE).max() + 1
        if needed <= degrees - 2 or degrees >= limit:
            return found[:, : min(needed, most)]
        degrees = min(2 * degrees, limit)


def piece_overlaps(size: int, depth: int, edges: Reals, most: int) -> Reals:
    """Like `overlaps`, against `size` Legendre modes on each half, each quarter, and so on."""
    levels = []
    for count in 2 ** np.arange(1, depth + 1):
        inner = [x for x in np.arange(1, count) / count if edges[0] < x < edges[-1]]
        cuts = np.union1d(edges, inner)
        # A cell's series is endless, and a piece that ends inside the cell sees all of it.
        degrees = min(size if len(cuts) == len(edges) else 2 * size + 16, most)
        rule, middles = Quadrature((degrees + size + 1) // 2), (cuts[1:] + cuts[:-1]) / 2
        cell = np.clip(np.searchsorted(edges, middles) - 1, 0, len(edges) - 2)
        piece = np.minimum((middles * count).astype(int), count - 1)
        lengths, widths = np.diff(cuts)[:, None], np.diff(edges)[cell, None]
        s = cuts[:-1, None] + lengths * rule.nodes
        own = legendre_basis(degrees - 1, (s - edges[cell, None]) / widths)
        theirs = legendre_basis(size - 1, s * count - piece[:, None])
        theirs = theirs * rule.weights * lengths * np.sqrt(count / widths)
        check_fits(len(edges) * degrees * int(count) * size * 4)
        level = np.zeros((len(edges) - 1, min(2 * size + 16, most), count, size))
        level[cell, :degrees, piece] = own.transpose(1, 0, 2) @ theirs.transpose(1, 2, 0)
        levels.append(level.reshape(*level.shape[:2], -1))
    found = np.concatenate(levels, axis=2)
    return found[:, : np.flatnonzero(np.abs(found).max(axis=(0, 2)) > TOLERANCE).max() + 1]


@cache
def _kernel() -> Kernel:
    """BLAS would round a path differently for different numbers of paths; this does not."""
    graph, lanes = Graph(), 2 * register_lanes()
    terms, groups, width = map(graph.argument, ["terms", "groups", "width"])
    step, block, group, term = (Loop(graph) for _ in range(4))
    first, column = (step.index * groups + group.index) * ROWS, block.index * lanes
    places = [(first + k) * width + column for k in range(ROWS)]
    sums = [term.carry(load_lanes("out", place)) for place in places]
    x = load_lanes("source", (step.index * terms + term.index) * width + column)
    factors = (
        graph.load("matrix", (group.index * terms + term.index) * ROWS + k) for k in range(ROWS)
    )
    sums = term.close(terms, [total + x * a for total, a in zip(sums, factors, strict=True)])
    done = group.repeat(groups, list(map(store_lanes, ["out"] * ROWS, places, sums)))
    done = block.repeat(graph.argument("blocks"), [done])
    return Kernel(step.repeat(graph.argument("steps"), [done]), lanes)


def packed(matrix: Reals) -> Reals:
    """Overlaps in the order in which the kernel reads them: (groups, cells, degrees, ROWS)."""
    matrix = np.concatenate([matrix, np.zeros((*matrix.shape[:2], -matrix.shape[2] % ROWS))], 2)
    return np.ascontiguousarray(np.moveaxis(matrix.reshape(*matrix.shape[:2], -1, ROWS), 2, 0))


def accumulate(out: Reals, matrix: Reals, source: Reals) -> None:
    """Add to `out` (steps, rows, width) the product of a packed matrix and the cells' numbers."""
    (steps, _, width), (groups, cells, degrees, _), kernel = out.shape, matrix.shape, _kernel()
    sizes = {"steps": steps, "groups": groups, "terms": cells * degrees, "width": width}
    source = np.ascontiguousarray(source)
    kernel(out=out, matrix=matrix, source=source, blocks=width // kernel.lanes, **sizes)


def product(matrix: Reals, source: Reals) -> Reals:
    """``matrix.T @ source``, for a source (steps, rows, width) whose width is whole blocks."""
    (steps, _, width), size = source.shape, matrix.shape[1]
    out = np.zeros((steps, size + -size % ROWS, width))
    accumulate(out, packed(matrix[None]), source)
    return out[:, :size]
