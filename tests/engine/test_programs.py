"""Random NumPy programs, over dtypes, views, branches and reductions, against NumPy itself.

A program may be refused, or hand a point back to Python. It may never give other numbers. Set
KST_PROGRAMS for a longer campaign.
"""

import math
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from kst.engine import trace as tracing
from kst.engine.ir.effects import store
from kst.engine.ir.graph import Graph, TraceError
from kst.engine.ir.loops import Loop
from kst.engine.target.kernel import Kernel
from kst.engine.tracing.layout import Form
from kst.engine.transform.lowering import lowered

PROGRAMS, POINTS, LANES = int(os.environ.get("KST_PROGRAMS", 150)), 8, 2

# Each makes an array of shape (n,) from two others, `a` and `b`. Some are views, and some write.
LINES = """
a + b | a - b | a * b | a / b | a // 2 | a % 3 | -a | abs(a) | a**2 | a > b | a <= 0.5 | a == b
a & b | a ^ b | ~a | np.maximum(a, b) | np.minimum(a, 1) | np.where(a, b, 1)
np.where(a > 0, 1, 0) | np.sign(a) | np.floor(a) | np.round(a) | np.sin(a) | np.clip(a, -1, 1)
np.logical_or(a, b) | a.astype(int) | a.astype(bool) | a.astype(float) | a.astype(complex)
a.astype(np.float32) | a + 1j * b | a.real | a.imag | np.real(a) | a.conj() | np.asarray(a)
np.array(a) | a.copy() | a[::-1] | np.roll(a, 1) | a[order] | a.reshape(2, -1).T.ravel()
a.reshape(2, -1)[::-1].reshape(-1) | np.flip(a) | np.concatenate([a[1:], b[:1]])
np.append(np.diff(a), b[0]) | np.stack([a, b])[1] | np.pad(a[1:-1], 1) | np.diag(np.diag(a))
np.tile(a[:2], n // 2) | np.cumsum(a) | np.array([a, b]).sum(0) | b + a.sum() | b * a.any()
b + np.all(a[:1]) | b + a.max() | b - a.mean() | b + a @ b | b + np.prod(a[:3]) | M @ a | a @ M
(a > 0) @ (M > 0) | band @ a | (a[:, None] - b).max(axis=1) | np.einsum("ij,j,i->i", M, a, b)
a + np.tile(a.reshape(-1, 2).sum(0), n // 2) | a - np.repeat(b.reshape(2, -1).min(1), n // 2)
np.outer(a, b).sum(axis=0) | np.bincount(order, a, n) | np.convolve(a, [1, 2, 3], "same")
np.zeros(n) | np.zeros(n, complex) | np.zeros_like(a) | np.arange(n) | np.full(n, a[0]) | a + t
a if t > 0.5 else b | a if b[0] > 0 else -1.0 * a | a + int(t * 3) | a + float(b[0]) ** 1.5
a + (float(t) > 0.5) + (t > 0.2) | a + ((float(t) > 0.5) + (float(t) > 0.2))
a + ~(float(t) > 0.5) | a + max(b[0], 0) | a + ((b[0] > 0) + (b[1] > 0)) | a + M[int(t * 2)]
a + math.floor(b[0]) / 2 | a * isinstance(b[0], float) | a + 1 / round(3 * t) | a + (b[0] is True)
np.int8(100) * (a > 0) * 2 | put(a, 0, b[1]) | put(a, slice(1, None), b[:-1]) | put(a, b > 0, 0.5)
put(a, order, b) | add(a, b) | add(a, 0.5) | add(a[::-1], 1) | add_at(a, b)
"""
LINES = [line.strip() for row in LINES.strip().splitlines() for line in row.split(" | ")]


def put(array, index, value):
    array[index] = value
    return array


def add(array, value):
    array += value
    return array


def program(lines, n):
    order, M = np.arange(n) ** 2 % n, np.cos(np.arange(n * n) ** 2).reshape(n, n)
    names = {"np": np, "math": math, "put": put, "add": add, "n": n, "order": order, "M": M}
    names["band"] = np.eye(n, k=1) - 2 * np.eye(n)
    text = ["def add_at(a, b):", " np.add.at(a, order, b)", " return a"]
    text += ["def f(y, t):", " v = [1.5 * y, y[::-1] > 0]"]
    for line, i, j in lines:
        text += [f" a, b = v[{i} % len(v)], v[{j} % len(v)]", f" v.append({line})"]
    text.append(" return sum((k + 1.0) * x for k, x in enumerate(v))")
    exec("\n".join(text), names)
    return names["f"]


def run_compiled(traced, states, times, lanes=LANES):
    """The values at each point, and whether Python would have to take over there."""
    graph, (state, _), result = Graph(), traced.program.arguments, traced.program.result
    loop = Loop(graph)
    row = loop.index * graph.lanes + graph.lane
    y = [graph.load("y", row * state.size + k) for k in state.places(graph)]
    values, raises = traced.program.replay(graph, [*y, graph.load("t", row)], "numbers")
    writes = [
        store("out", row * result.size + k, x)
        for k, x in zip(result.places(graph), values, strict=True)
    ]
    writes.append(store("raises", row, raises.apply("to_real")))
    out, handed_back = np.empty((POINTS, result.size)), np.empty(POINTS)
    along_elements = lanes == 1
    program = lowered(loop.repeat(POINTS // lanes, writes), lanes, along_elements)
    kernel = Kernel(program, lanes, False, along_elements)
    kernel(y=states, t=times, numbers=traced.numbers, out=out, raises=handed_back)
    return out.view(complex) if result.is_complex else out, handed_back > 0


LINE = st.tuples(st.sampled_from(LINES), *[st.sampled_from([-1, -1, -2, 0, 1, 2, 3])] * 2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("n", "unrolled"), [(4, math.inf), (6, 4), (20, 16), (44, 16)])
def test_random_programs_give_numpys_numbers(n, unrolled, monkeypatch):
    monkeypatch.setattr(tracing, "first_mismatch", lambda *args: None)  # no net
    random, compared = np.random.default_rng(n), []

    @settings(max_examples=PROGRAMS)
    @given(st.lists(LINE, min_size=1, max_size=6))
    def check(lines):
        f = program(lines, n)
        states, times = random.normal(size=(POINTS, n)), random.uniform(size=POINTS)
        try:
            traced = tracing.trace(f, [{0: states[0], 1: times[0]}], form=Form(unrolled))
        except TraceError:
            return
        values, handed_back = run_compiled(traced, states, times)
        if n > unrolled:  # The lanes may then run along the elements, which changes no bit.
            assert_array_equal(run_compiled(traced, states, times, lanes=1)[0], values)
        for y, t, value in zip(
            states[~handed_back], times[~handed_back], values[~handed_back], strict=True
        ):
            expected = f(y, t)
            if np.isfinite(expected).all():
                assert_allclose(value, expected, rtol=1e-7, atol=1e-9 * abs(expected).max())
        compared.append(not handed_back.all())

    check()
    assert sum(compared) > PROGRAMS / 3
