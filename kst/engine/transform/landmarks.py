"""Where an expression of one variable has something to show, however narrow that is.

A landmark is a node that is constant over a stretch of the variable and then changes. Bisection
finds each change exactly. Two changes that are close together belong to different landmarks, as the
two ends of a pulse do, so neither hides the other.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from kst.engine.ir.graph import Node, walk
from kst.engine.ir.operations import SINGULAR, SMOOTH, SMOOTH_IF_POSITIVE, STEPWISE, NoRule, Value
from kst.engine.transform.derivative import Derivative
from kst.engine.transform.evaluation import evaluate, evaluate_in_order
from kst.types import Buffers, Reals

PERIODIC = {"sin", "cos", "tan"}
CURVED = (SMOOTH | SMOOTH_IF_POSITIVE | SINGULAR) - {"sin", "cos"}
POINTS_IN_A_ROUND = 1024  # of bisection. With few changes to find, it cuts into more than two.


class Landmarks(NamedTuple):
    switches: list[Node]  # they change at a jump or a kink
    turns: list[Node]  # they change where a smooth peak or ramp may lie
    phases: list[Node]  # the arguments of periodic functions
    is_pointwise: bool  # whether `Along` can evaluate all of the expression


def landmarks(roots: Sequence[Node], x: Node) -> Landmarks:
    """Those behind an operation that moves or combines elements are left out."""
    switches, turns, phases, hidden = [], [], [], set[Node]()
    slope = Derivative({x: x.graph.one})
    for node in walk(roots, lambda node: not node.uses & x.uses):
        if node.op == "array" or not hidden.isdisjoint(node.args):
            hidden.add(node)
            continue
        if switch := _switch(node):
            switches.append(switch)
        if node.op in PERIODIC:
            phases.append(node.args[0])
        if (argument := _delicate_argument(node)) and argument.uses & x.uses:
            turns.append(argument < 0)
            with suppress(NoRule):
                turns.append(slope(argument) < 0)
    switches, turns = ([n for n in dict.fromkeys(k) if n.uses & x.uses] for k in (switches, turns))
    return Landmarks(switches, turns, phases, is_pointwise=not hidden)


def _switch(node: Node) -> Node | None:
    if node.op in STEPWISE | {"less", "less_equal"}:
        return node
    if node.op in ("maximum", "minimum"):
        return node.args[0] < node.args[1]
    if node.op in ("absolute", "copysign"):
        return node.args[-1] < 0
    if node.op == "fmod":
        dividend, divisor = node.args
        return ((dividend - node) / divisor).apply("rint")
    return None


def _delicate_argument(node: Node) -> Node | None:
    """That at whose zeros and extremes the operation may do something sudden."""
    if node.op in ("less", "less_equal", "maximum", "minimum"):
        return node.args[0] - node.args[1]
    if node.op == "divide":
        return node.args[1]
    return node.args[0] if node.op in CURVED | STEPWISE else None


class Along:
    """Evaluates nodes at many values of `x` at once, in a few cases of the other variables."""

    def __init__(
        self, nodes: list[Node], x: Node, cases: Sequence[dict[Node, Value]], buffers: Buffers
    ):
        self.nodes, self.x, self.cases, self.buffers = nodes, x, len(cases), buffers
        self.rows = sum(node.size for node in nodes)
        self._order = walk(nodes, lambda node: node is x or not node.uses & x.uses)
        needed = [*nodes, *(arg for node in self._order for arg in node.args)]
        fixed = [node for node in dict.fromkeys(needed) if not node.uses & x.uses]
        by_case = zip(*(evaluate(fixed, case, buffers) for case in cases), strict=True)
        self._fixed: Mapping[Node, Value] = dict(
            zip(fixed, map(_side_by_side, by_case), strict=True)
        )

    def __call__(self, points: Reals) -> Reals:
        """With shape (rows, cases, points): a row for each number in each node."""
        known = {**self._fixed, self.x: points}
        evaluate_in_order(self._order, known, self.buffers)
        values, first = np.empty((self.rows, self.cases, len(points))), 0
        for node in self.nodes:
            values[first : first + node.size].reshape(*node.shape, self.cases, -1)[...] = known[
                node
            ]
            first += node.size
        return values


def _side_by_side(values: Sequence[Value]) -> Value:
    """With an axis for the cases, unless one number serves all, and one for the points."""
    is_one_number = np.ndim(values[0]) == 0 and all(value == values[0] for value in values)
    return values[0] if is_one_number else np.stack(values, axis=-1)[..., None]


def changes(
    marks: Callable[[Reals], Reals], points: Reals, width: float, most: int
) -> Reals | None:
    """The first point after each change of any mark, to within `width`, or None if over `most`."""
    found, grid = [np.empty(0)], points[None]
    while len(grid):
        values = np.nan_to_num(marks(grid.ravel())).reshape(-1, *grid.shape)
        has_changed = (values[..., 1:] != values[..., :-1]).any(axis=0)
        low, high = grid[:, :-1][has_changed], grid[:, 1:][has_changed]
        is_found = high - low <= width
        found.append(high[is_found])
        low, high = low[~is_found], high[~is_found]
        if len(low) + sum(map(len, found)) > most:
            return None
        parts = max(POINTS_IN_A_ROUND // max(len(low), 1), 2)
        grid = np.linspace(low, high, parts + 1, axis=-1)
    return np.sort(np.concatenate(found))
