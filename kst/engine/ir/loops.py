"""Loops, as nodes of a graph.

The operands of a loop are all that its body reads from outside. So a pass treats it like any other
operation, by one rule that recurses into the body. What does not change from pass to pass is an
operand, and is computed once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from kst.engine.ir.graph import Graph, Node, substitute, variables_in, walk
from kst.engine.ir.operations import Shape

UNTIL_DONE = -1  # the count of a loop that only `proceed` ends, nearly always after one pass
WIDTH = 8  # of most parallel loops. Sums depend on it, so it is the same on any processor.


@dataclass(eq=False)
class Body:
    """The `value` of a loop node. That node is also the token for the end of its effects.

    One with a `width` is parallel, and may take so many passes side by side. They may come in any
    order, and more than once. All that it may carry are flags, each updated as ``flag | found``.
    """

    passes: Node  # the most, and at least one
    enter: Node  # the loop is skipped if this holds in no lane
    before: Node  # the token at its start
    initial: Sequence[Node]

    counter: Node  # these three are its variables
    token: Node
    carried: Sequence[Node]

    updates: Sequence[Node]  # and these what one pass gives
    effect: Node
    proceed: Node

    width: int = 0
    shape = ()

    @property
    def variables(self) -> list[Node]:
        return [self.counter, self.token, *self.carried]

    @property
    def outputs(self) -> list[Node]:
        return [*self.updates, self.effect, self.proceed]

    @property
    def parts(self) -> list[Node]:
        return [self.passes, self.enter, self.before, *self.initial, *self.outputs]

    @cached_property
    def nodes(self) -> list[Node]:
        """Those that each pass computes, in order. Then `inputs` is known too."""
        bound, self.inputs = variables_in(self.variables), dict[Node, None]()

        def is_an_input(node: Node) -> bool:
            if not node.uses & bound:
                self.inputs[node] = None
            return not node.uses & bound

        variables = set(self.variables)
        return [node for node in walk(self.outputs, is_an_input) if node not in variables]

    def close(self) -> Node:
        graph, _ = self.counter.graph, self.nodes
        if not variables_in(self.outputs) & self.token.uses:
            self.before = graph.beginning
        self.operands = (self.passes, self.enter, self.before, *self.initial, *self.inputs)
        return graph.node("loop", self.operands, self, "effect")

    def results(self, loop: Node) -> list[Node]:
        return [loop.graph.result(loop, k, x.kind, x.shape) for k, x in enumerate(self.carried)]

    def mapped(self, new: Callable[[Node], Node]) -> Body:
        """With each of its `parts` and `variables` replaced."""
        return Body(
            new(self.passes), new(self.enter), new(self.before), list(map(new, self.initial)),
            new(self.counter), new(self.token), list(map(new, self.carried)),
            list(map(new, self.updates)), new(self.effect), new(self.proceed), self.width,
        )  # fmt: skip

    def substituted(self, known: dict[Node, Node]) -> Body:
        """As by `substitute`. It keeps its variables, and so must take the place of this one."""
        return self.mapped(lambda x: substitute([x], known)[0])

    def apply(self, graph: Graph, *operands: Node) -> Node:
        """The same loop on other operands. It gets variables of its own."""
        known = dict(zip(self.operands, operands, strict=True))
        known |= {x: graph.variable(x.kind, x.is_varying, x.shape) for x in self.variables}
        substitute(self.outputs, known)
        return self.mapped(known.__getitem__).close()

    def carrying(self, carried: list[Node], initial: list[Node], updates: list[Node]) -> Body:
        """With further values."""
        return replace(
            self,
            carried=[*self.carried, *carried],
            initial=[*self.initial, *initial],
            updates=[*self.updates, *updates],
        )


class Loop:
    """Under construction: write its body with `index`, `token` and `carry`, then `close` it."""

    def __init__(self, graph: Graph, width: int = 0):
        self.graph, self.width, self.initial = graph, width, dict[Node, Node]()
        self.index, self.token = graph.variable("int"), graph.variable("effect")

    def carry(self, initial: Node, varying: bool = True, shape: Shape = ()) -> Node:
        """A value that each pass hands to the next."""
        variable = self.graph.variable(initial.kind, varying, shape)
        self.initial[variable] = initial
        return variable

    def close(
        self,
        count: Node | int,
        updates: Sequence[Node] = (),
        effects: Sequence[Node] = (),
        proceed: Node | None = None,
        enter: Node | None = None,
        before: Node | None = None,
    ) -> list[Node]:
        """Run the body `count` times, at least once, but only while `proceed` holds in a lane.

        If `enter` is given and holds in no lane, the loop is skipped. The first pass has the token
        `before`. Returns the last carried values. The token for its end is then `node`.
        """
        graph = self.graph
        body = Body(
            graph.as_node(count, "int"), enter or graph.true, before or graph.beginning,
            list(self.initial.values()), self.index, self.token, list(self.initial),
            updates, graph.after(*effects), proceed or graph.true, self.width,
        )  # fmt: skip
        self.node = body.close()
        return body.results(self.node)

    def repeat(self, count: Node | int, effects: Sequence[Node]) -> Node:
        """Close a loop that carries nothing."""
        self.close(count, effects=effects)
        return self.node


def rewritten(
    root: Node,
    new: dict[Node, Node],
    rule: Callable[[Node, list[Node]], Node | None] = lambda node, operands: None,
) -> Node:
    """With the keys of `new` replaced, in loops too. `rule` may give a node from its new operands.

    The loops keep their variables, so the result must take the place of `root`.
    """
    graph = root.graph
    with graph.exactly():
        for node in walk([root], new.__contains__, enters_loops=True):
            if node.op == "loop":
                new[node] = node.value.mapped(lambda x: new.get(x, x)).close()
            else:
                operands = [new[x] for x in node.args]
                new[node] = rule(node, operands) or graph.rebuild(node, tuple(operands))
    return new[root]


def for_each(graph: Graph, count: int, effect: Callable[[Node], Node]) -> Node:
    """A parallel loop."""
    loop = Loop(graph, WIDTH)
    return loop.repeat(count, [effect(loop.index)])


def only_if(condition: Node, effects: Callable[[Node], Sequence[Node]]) -> Node:
    """Effects, made from a token, that happen only under a condition that all lanes share."""
    once = Loop(condition.graph)
    once.close(1, effects=effects(once.token), enter=condition)
    return once.node


def in_whole_vectors(count: int, width: int = WIDTH) -> int:
    return -(-count // width) * width


def in_any_lane(condition: Node) -> Node:
    """A condition that all lanes share."""
    return condition.graph.node("any_lane", (condition,), "", "bool")
