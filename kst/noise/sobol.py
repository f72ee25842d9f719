"""Sobol points under several independent scramblings, as normal or exponential numbers.

The scrambling is Owen's, by a hash of Laine and Karras's kind, in which each bit depends only on
those below it. So the points are held with their bits reversed until they have been scrambled.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import TypeVar

import numpy as np
from scipy.special import ndtri

from kst.engine.ir.effects import load_lanes, store_lanes
from kst.engine.ir.graph import Graph, Node
from kst.engine.ir.loops import Loop
from kst.engine.target.elementary import log_of_normal, polynomial
from kst.engine.target.kernel import Kernel, register_lanes
from kst.noise.normals import LOW_WORD
from kst.types import Integers, Reals

SCRAMBLINGS, BITS = 16, 32
FEWEST_BITS = 14  # of a point's number, that tables cover. Each further one doubles their cost.
MIXERS = 0x3D20ADEA, 0x05526C56, 0x53A22864  # even, so that a product changes only higher bits
QUANTILE_DEGREE, QUANTILE_SHIFT = 18, 4.0

Bits = TypeVar("Bits", Integers, Node)


def _reversed(x: Bits) -> Bits:
    masks = {1: 0x55555555, 2: 0x33333333, 4: 0x0F0F0F0F, 8: 0x00FF00FF, 16: 0x0000FFFF}
    for shift, mask in masks.items():
        x = (x >> shift) & mask | (x & mask) << shift
    return x


def directions(dimensions: int, bits: int) -> Integers:
    """The first so many direction numbers, then zeros. The k-th is the point 2**(k + 1) - 1."""
    from scipy.stats import qmc

    points, found = qmc.Sobol(dimensions, scramble=False, bits=BITS), np.zeros((dimensions, BITS))
    points.random()
    for k in range(bits):
        found[:, k] = points.fast_forward(2**k - 1).random()[0] * 2**BITS
    return found.astype(np.int64)


@lru_cache(16)
def _tables(dimensions: int, bits: int) -> Integers:
    """What each value of each byte of a point's number adds to it: (4, dimensions, 256)."""
    by_byte = _reversed(directions(dimensions, bits)).reshape(dimensions, 4, 8).swapaxes(0, 1)
    tables = np.zeros((4, dimensions, 1), np.int64)
    for bit in range(8):
        tables = np.concatenate([tables, tables ^ by_byte[..., bit, None]], axis=-1)
    return tables


def _points(dimensions: Integers, numbers: Integers) -> Integers:
    """For rising numbers. Their higher bytes seldom change."""
    bits = max(int(numbers[-1]).bit_length(), FEWEST_BITS)
    low, *higher = _tables(int(dimensions.max()) + 1, bits)
    pages, counts = np.unique(numbers >> 8, return_counts=True)
    a, b, c = (table[dimensions[:, None], pages >> 8 * k & 255] for k, table in enumerate(higher))
    return np.take(low[dimensions], numbers & 255, axis=1) ^ np.repeat(a ^ b ^ c, counts, axis=1)


def _scrambled(x: Node, seed: Node) -> Node:
    """A number between 0 and 1. Adding the seed makes it exactly uniform."""
    x = (x ^ x * MIXERS[0]) + seed & LOW_WORD
    x = x * (seed >> 32 & LOW_WORD | 1) & LOW_WORD
    for mixer in MIXERS[1:]:
        x = (x ^ x * mixer) & LOW_WORD
    return (_reversed(x) << 20 | 1 << 19 | 1023 << 52).apply("from_bits") - 1


def normal(u: Node) -> Node:
    """Its quantile, over ``2u - 1``, is a smooth function of the logarithm of ``4u(1 - u)``."""

    def ratio(root: Reals) -> Reals:
        product = np.exp(QUANTILE_SHIFT - root**2)
        centred = np.sqrt(1 - product)
        return -ndtri(product / (2 + 2 * centred)) / centred

    low, high = math.sqrt(QUANTILE_SHIFT), math.sqrt(QUANTILE_SHIFT + BITS * math.log(2))
    fit = np.polynomial.Chebyshev.interpolate(ratio, QUANTILE_DEGREE, (low, high))
    root = (QUANTILE_SHIFT - log_of_normal(4 * u * (1 - u))).apply("sqrt")
    place = (root - (high + low) / 2) * (2 / (high - low))
    return (2 * u - 1) * polynomial(place, np.polynomial.chebyshev.cheb2poly(fit.coef).tolist())


def exponential(u: Node) -> Node:
    return -log_of_normal(u)


@cache
def _kernel(law: Callable[[Node], Node]) -> Kernel:
    """Two short passes keep the processor busier than one long one."""
    graph, lanes = Graph(), 2 * register_lanes()
    dimension, points = Loop(graph), graph.argument("points")
    first = dimension.index * points * SCRAMBLINGS

    block, point = Loop(graph), Loop(graph)
    column = block.index * lanes
    seed = load_lanes("seeds", dimension.index * SCRAMBLINGS + column).apply("to_bits")
    bits = graph.load("bits", dimension.index * points + point.index, "int")
    place = first + point.index * SCRAMBLINGS + column
    with graph.exactly():
        uniform = store_lanes("out", place, _scrambled(bits, seed))
    uniforms = block.repeat(SCRAMBLINGS // lanes, [point.repeat(points, [uniform])])

    block = Loop(graph)
    place = first + block.index * lanes
    with graph.exactly():
        number = store_lanes("out", place, law(load_lanes("out", place, uniforms)))
    numbers = block.repeat(points * (SCRAMBLINGS // lanes), [number])
    return Kernel(dimension.repeat(graph.argument("dimensions"), [numbers]), lanes)


@lru_cache(16)
def _seeds(key: int, dimensions: int) -> Integers:
    return np.random.PCG64(key % 2**64).random_raw((dimensions, SCRAMBLINGS)).view(np.int64)


def draw(key: int, law: Callable[[Node], Node], dimensions: Integers, cases: range) -> Reals:
    """With shape (dimensions, cases). Case k is point k // 16, under the scrambling k % 16.

    The cases start and stop at multiples of 16.
    """
    out = np.empty((len(dimensions), len(cases)))
    if out.size:
        bits = _points(dimensions, np.arange(cases.start, cases.stop, SCRAMBLINGS) // SCRAMBLINGS)
        seeds = _seeds(key, int(dimensions.max()) + 1)[dimensions]
        _kernel(law)(bits=bits, seeds=seeds, out=out, dimensions=len(bits), points=bits.shape[1])
    return out
