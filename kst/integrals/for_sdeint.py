"""Double integrals for given increments, in the form that sdeint's solvers take."""

import math

import numpy as np

from kst.engine.ir.effects import load_lanes, store, store_lanes
from kst.engine.ir.graph import Graph, Node
from kst.engine.ir.loops import Loop
from kst.engine.target.kernel import Kernel, register_lanes
from kst.errors import positive_number
from kst.integrals.double import Banded, Dense
from kst.integrals.modes import Modes
from kst.noise.normals import TOGETHER, fill
from kst.types import Reals


class DoubleIntegrals:
    """Called as sdeint's `Ikpw` is. Returns the Lévy areas and the integrals, both (N, m, m)."""

    def __init__(self, coefficients: Banded | Dense, is_ito: bool):
        self.coefficients, self.is_ito = coefficients, is_ito
        self.kernel: Kernel | None = None

    def __call__(
        self, dW: Reals, h: float, generator: np.random.Generator | None = None
    ) -> tuple[Reals, Reals]:
        h = positive_number("h", h)
        dW = np.ascontiguousarray(dW, dtype=float)
        if dW.ndim < 2 or dW.shape[2:] not in ((), (1,)):
            raise ValueError(f"dW must have shape (steps, noises); got {dW.shape}.")
        (steps, m), random = dW.shape[:2], generator or np.random.default_rng()
        key = int.from_bytes(random.bytes(8), "little", signed=True)
        area, integrals = np.empty((2, steps, m, m))
        if steps and m > 1:
            self.kernel = kernel = self.kernel or _kernel(self.coefficients)
            kernel(
                key=key, steps=steps, blocks=-(-steps // kernel.lanes), m=m, dW=dW, area=area,
                scale=np.array([h, 1 / math.sqrt(h)]), integrals=integrals,
                noise=np.empty((self.coefficients.size * m + TOGETHER) * kernel.lanes),
            )  # fmt: skip
        for i, w in enumerate(dW.reshape(steps, m).T):
            area[:, i, i], integrals[:, i, i] = 0, (w * w - h * self.is_ito) / 2
        return area, integrals

    def __reduce__(self) -> tuple[object, ...]:
        return DoubleIntegrals, (self.coefficients, self.is_ito)


def _kernel(coefficients: Banded | Dense) -> Kernel:
    """Fills all but the diagonals, with a step in each lane."""
    graph, lanes = Graph(), 2 * register_lanes()
    block, noise, row, column = (Loop(graph) for _ in range(4))
    m, last = graph.argument("m"), graph.argument("steps") - 1
    step = block.index * lanes + graph.lane
    step = (step < last).select(step, last)

    first = graph.load("dW", step * m + noise.index) * graph.load("scale", 1)
    ready = [noise.repeat(m, [store_lanes("noise", noise.index * lanes, first)])]
    if coefficients.size > 1:
        count, start = m * (coefficients.size - 1), graph.constant(0, "int")
        ready.append(fill(step, 0, start, count, 1, lambda k, _: (m + k) * lanes))

    def zeta(i: Node) -> Modes:
        size, token = coefficients.size, graph.after(*ready)
        return Modes(graph, size, lambda j: load_lanes("noise", i * lanes + m * lanes * j, token))

    i, j, h = row.index, row.index + column.index + 1, graph.load("scale", 0)
    symmetric = zeta(i).entry(0) * zeta(j).entry(0) * (h / 2)
    area = coefficients.between(zeta(i), zeta(j)) * h - symmetric
    writes = []
    for place, part in (i * m + j, area), (j * m + i, -area):
        place = step * (m * m) + place
        writes += [store("area", place, part), store("integrals", place, symmetric + part)]
    done = row.repeat(m - 1, [column.repeat(m - 1 - i, writes)])
    return Kernel(block.repeat(graph.argument("blocks"), [done]), lanes)
