"""Loops and effects under every pass: evaluation, substitution, derivatives and machine code."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose

from kst.engine.ir import arrays
from kst.engine.ir.effects import SCRATCH, Room, add_lanes, load, store
from kst.engine.ir.graph import Graph, substitute
from kst.engine.ir.loops import UNTIL_DONE, Loop, only_if
from kst.engine.ir.operations import NoRule
from kst.engine.target.kernel import Kernel
from kst.engine.transform.derivative import Derivative
from kst.engine.transform.evaluation import evaluate
from kst.engine.transform.forward import pushed_forward
from kst.engine.transform.lowering import lowered
from kst.engine.transform.reverse import TAPE_NEEDED, pulled_back
from kst.engine.transform.tape import CAPACITY, TAPE


def by_numpy(root, x, value, **buffers):
    return evaluate([root], {x: value}, buffers | {SCRATCH: np.zeros(root.graph.scratch)})[0]


def by_machine(root, x, value, **buffers):
    graph, out = root.graph, np.empty(root.shape)
    [root] = substitute([root], {x: graph.load("x", arrays.count(graph, x.shape))})
    program = lowered(store("out", arrays.count(graph, root.shape), root), 1)
    Kernel(program, 1)(x=np.array(value, float), out=out, **buffers)
    return out


def forwards(roots, x):
    values, tangents = pushed_forward(roots, lambda node: {0: x.graph.one} if node is x else {})
    return values, [each.get(0, x.graph.zero) for each in tangents]


def backwards(root, x, capacity=1000):
    """The derivative as it is read back, and the buffers for that."""
    place = x.graph.constant(0, "int")
    done = pulled_back(
        {root: x.graph.one}, [], lambda node: node is x,
        lambda _, cotangent, token: add_lanes("slope", place, cotangent, token),
    )  # fmt: skip
    buffers = {"slope": np.zeros(1), TAPE: np.zeros(capacity + done.longest_record)}
    return load("slope", place, done.done), buffers | {CAPACITY: capacity, TAPE_NEEDED: np.zeros(1)}


def cube(x):
    loop = Loop(x.graph)
    return loop.close(3, [loop.carry(x.graph.one) * x])[0]


def root_by_newton(x):
    loop = Loop(x.graph)
    guess = loop.carry(x.graph.one)
    better = 0.5 * (guess + x / guess)
    return loop.close(UNTIL_DONE, [better], proceed=abs(better - guess) > 1e-14)[0]


def ninth_power(x):
    loop = Loop(x.graph)
    return loop.close(2, [cube(loop.carry(x))])[0]


def handed_along(x):
    """The last carried value comes to depend on `x` only in the third pass."""
    loop = Loop(x.graph)
    first, second, _ = (loop.carry(x.graph.one) for _ in range(3))
    return loop.close(3, [x.apply("sin"), 2 * first, second * second])[2]


def squared_if_above(level):
    def function(x):
        loop = Loop(x.graph)
        y = loop.carry(x)
        return loop.close(1, [y * y], enter=x > level)[0]

    return function


def sum_of_a_carried_array(x):
    loop, weights = Loop(x.graph), arrays.count(x.graph, (5,)).apply("to_real")
    [last] = loop.close(2, [loop.carry(weights, shape=(5,)) * x + 1])
    return arrays.reduce("add", last, (5,))


LOOPS = {  # each with its value and two derivatives, by hand
    "counted": (cube, lambda x: [x**3, 3 * x**2, 6 * x]),
    "until done": (root_by_newton, lambda x: [x**0.5, 0.5 * x**-0.5, -0.25 * x**-1.5]),
    "nested": (ninth_power, lambda x: [x**9, 9 * x**8, 72 * x**7]),
    "handed along": (
        handed_along,
        lambda x: [4 * math.sin(x) ** 2, 4 * math.sin(2 * x), 8 * math.cos(2 * x)],
    ),
    "entered": (squared_if_above(0), lambda x: [x**2, 2 * x, 2]),
    "skipped": (squared_if_above(9), lambda x: [x, 1, 0]),
    "array": (sum_of_a_carried_array, lambda x: [10 * x**2 + 5 * x + 5, 20 * x + 5, 20]),
}


@pytest.mark.parametrize("run", [by_numpy, by_machine])
@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_has_its_value_and_derivatives(name, run):
    function, exact = LOOPS[name]
    x = Graph().variable()
    node = function(x)
    for expected in exact(1.3):
        assert_allclose(run(node, x, 1.3), expected, rtol=1e-12)
        _, [node] = forwards([node], x)


@pytest.mark.parametrize("run", [by_numpy, by_machine])
@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_has_its_derivative_backwards(name, run):
    function, exact = LOOPS[name]
    x = Graph().variable()
    slope, buffers = backwards(function(x), x)
    assert_allclose(run(slope, x, 1.3, **buffers), exact(1.3)[1], rtol=1e-12)
    assert buffers[TAPE_NEEDED] == 0


@pytest.mark.parametrize("run", [by_numpy, by_machine])
def test_a_tape_that_is_too_short_asks_for_enough(run):
    x = Graph().variable()
    slope, buffers = backwards(ninth_power(x), x, capacity=5)
    assert run(slope, x, 1.3, **buffers) == 0
    x = Graph().variable()
    slope, buffers = backwards(ninth_power(x), x, capacity=int(buffers[TAPE_NEEDED][0]))
    assert_allclose(run(slope, x, 1.3, **buffers), 9 * 1.3**8)


@pytest.mark.parametrize("run", [by_numpy, by_machine])
@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_takes_a_substitution_and_keeps_its_old_self(name, run):
    function, exact = LOOPS[name]
    x = Graph().variable()
    node = function(x)
    [moved] = substitute([node], {x: 2 * x})
    assert_allclose(run(moved - node, x, 0.7), exact(1.4)[0] - exact(0.7)[0], rtol=1e-12)


def test_a_loop_that_does_not_take_part_is_a_constant():
    graph = Graph()
    still, other = cube(graph.variable()), graph.variable()
    assert Derivative({other: graph.one})(other * still) is still
    assert substitute([other * still], {other: graph.one}) == [still]


@pytest.mark.parametrize("run", [by_numpy, by_machine])
def test_reads_and_writes_keep_their_order(run):
    x = Graph().variable()
    room = Room.new(x.graph, 1)
    room = room.after(room.write(0, x))
    first = room.read(0)
    room = room.after(first)
    room = room.after(room.write(0, x * x))
    assert run(room.read(0) * 100 + first, x, 3.0) == 903


@pytest.mark.parametrize("run", [by_numpy, by_machine])
@pytest.mark.parametrize(("value", "expected"), [(2.0, 7.0), (-2.0, 5.0)])
def test_a_write_may_have_a_condition(run, value, expected):
    x = Graph().variable()
    place = x.graph.constant(0, "int")
    written = only_if(x > 0, lambda token: [store("cell", place, x.graph.constant(7.0), token)])
    assert run(load("cell", place, written), x, value, cell=np.array([5.0])) == expected


def counting_cube(x):
    """Each pass also adds one to the buffer "count". Returns the token for its end too."""
    loop, place = Loop(x.graph), x.graph.constant(0, "int")
    counted = store("count", place, load("count", place, loop.token) + 1, loop.token)
    [value] = loop.close(3, [loop.carry(x.graph.one) * x], [counted])
    return value, loop.node


@pytest.mark.parametrize("run", [by_numpy, by_machine])
def test_a_derivative_neither_drops_nor_repeats_a_write(run):
    x, count = Graph().variable(), np.zeros(1)
    (value, end), (tangent, _) = forwards(counting_cube(x), x)
    passes = load("count", x.graph.constant(0, "int"), end)
    assert run(value + 100 * tangent + 10_000 * passes, x, 2.0, count=count) == 31_208
    assert count == 3


def test_a_value_that_went_through_memory_has_no_derivative():
    x = Graph().variable()
    room = Room.new(x.graph, 1)
    with pytest.raises(NoRule, match="differentiate"):
        forwards([room.after(room.write(0, x)).read(0)], x)


@dataclass(frozen=True)
class Butterfly(arrays.Opaque):
    """The sums and the differences of an array and its mirror image, as in a Fourier transform."""

    size: int

    @property
    def shapes(self):
        return [(self.size,)] * 2

    def evaluate(self, x):
        return [x + x[::-1], x - x[::-1]]

    def write(self, node, rooms, read):
        def at(place):
            mirrored = arrays.Place(place.shape, self.size - 1 - place.flat)
            a, b = read(node.args[0], place), read(node.args[0], mirrored)
            return [rooms[0].write(place.flat, a + b), rooms[1].write(place.flat, a - b)]

        return [arrays.at_each_place(node.graph, (self.size,), at)]


@pytest.mark.parametrize("run", [by_numpy, by_machine])
def test_an_opaque_operation_with_two_results(run):
    x, values = Graph().variable(shape=(6,)), np.arange(6.0) ** 2
    operation = Butterfly((), 6)
    sums, differences = operation.results(operation.apply(x.graph, x * x))
    assert_allclose(run(sums * differences, x, values), values**4 - values[::-1] ** 4)
    tangent = Derivative({x: x.graph.one})(sums * differences)
    assert_allclose(run(tangent, x, values), 4 * values**3 - 4 * values[::-1] ** 3)
