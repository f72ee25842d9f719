"""A Brownian bridge, built coarsest first: the whole span, then its halves, and so on.

In units of its deviation, the increment over a span and one fresh normal number turn into those
over its two parts by a rotation. So the bridge is built in place.
"""

from collections import deque
from functools import cache

import numpy as np

from kst.engine.ir.effects import load_lanes, store_lanes
from kst.engine.ir.graph import Graph
from kst.engine.ir.loops import Loop
from kst.engine.target.kernel import Kernel, register_lanes
from kst.types import Reals


class BrownianBridge:
    """Over segments of these lengths. `ranks` says how early each one's own number is used."""

    def __init__(self, lengths: Reals):
        self.ranks = np.zeros(len(lengths), np.int64)
        pairs, shares = [], []
        pending = deque([(0, len(lengths))])
        while pending:
            start, stop = pending.popleft()
            if stop - start > 1:
                middle = (start + stop) // 2
                pairs.append((start, middle))
                shares.append(lengths[start:middle].sum() / lengths[start:stop].sum())
                self.ranks[middle] = len(pairs)
                pending += [(start, middle), (middle, stop)]
        self._pairs = np.array(pairs, np.int64)
        self._roots = np.sqrt([(share, 1 - share) for share in shares])

    def build(self, normals: Reals) -> None:
        """Turn them into the increments. They have a row for each segment, of whole blocks."""
        kernel, width = _kernel(), normals[0].size
        if len(self._pairs):
            sizes = {"rotations": len(self._pairs), "width": width, "blocks": width // kernel.lanes}
            kernel(normals=normals, pairs=self._pairs, roots=self._roots, **sizes)


@cache
def _kernel() -> Kernel:
    graph, lanes = Graph(), 2 * register_lanes()
    rotation, block = Loop(graph), Loop(graph)
    entries = 2 * rotation.index, 2 * rotation.index + 1
    rows = (graph.load("pairs", entry, "int") for entry in entries)
    places = [row * graph.argument("width") + block.index * lanes for row in rows]
    cosine, sine = (graph.load("roots", entry) for entry in entries)
    whole, fresh = (load_lanes("normals", place) for place in places)
    parts = [cosine * whole + sine * fresh, sine * whole - cosine * fresh]
    both_read = graph.after(*parts)
    writes = [store_lanes("normals", *each, both_read) for each in zip(places, parts, strict=True)]
    done = block.repeat(graph.argument("blocks"), writes)
    return Kernel(rotation.repeat(graph.argument("rotations"), [done]), lanes)
