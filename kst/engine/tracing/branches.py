"""Run a function once for each way through its `if` statements, and merge the outcomes."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Generic, NamedTuple, TypeVar

from kst import budgets
from kst.engine.ir.arrays import anywhere
from kst.engine.ir.graph import Graph, Node, TraceError

T = TypeVar("T")


class Branch:
    """One way through a function, on which the first decisions are forced.

    Code that writes to memory takes the `token` from here, and puts back a later one.
    """

    def __init__(self, graph: Graph, forced: list[bool], token: Node):
        self.graph, self.forced, self.token = graph, forced, token
        self.decisions: dict[Node, bool] = {}
        self.raises = graph.false
        self.promises: list[Callable[[], None]] = []  # checks to make when the function returns

    def decide(self, condition: Node) -> bool:
        if condition.op == "invert":
            return not self.decide(condition.args[0])
        if condition not in self.decisions:
            count = len(self.decisions)
            if count == budgets.DECISIONS_IN_A_ROW:
                raise TraceError(f"it makes more than {count} decisions in a row")
            self.decisions[condition] = self.forced[count] if count < len(self.forced) else True
        return self.decisions[condition]

    def raise_if(self, condition: Node) -> None:
        """Note where plain Python would raise, and the graph's values mean nothing."""
        self.raises |= anywhere(condition)


_branch: ContextVar[Branch] = ContextVar("branch")
current_branch = _branch.get


def is_tracing() -> bool:
    return _branch.get(None) is not None


def is_large(size: int) -> bool:
    """Whether an array of this size is traced whole, and not element by element."""
    return size > current_branch().graph.unrolled


class Outcome(NamedTuple, Generic[T]):
    """What a function returns, and the condition under which it raises instead."""

    value: T
    raises: Node


def explore(graph: Graph, call: Callable[[], T], merge: Callable[[Node, T, T], T]) -> Outcome[T]:
    """Follow every branch of `call`. `merge(condition, a, b)` joins two of its values.

    The writes of all branches happen, so each must be harmless where its branch is not taken.
    """
    outer = _branch.get(None)
    caller = outer if outer and outer.graph is graph else Branch(graph, [], graph.beginning)
    tokens: list[Node] = []
    errors: list[Exception] = []
    outcomes = 0

    def follow(forced: list[bool]) -> Outcome[T | None]:
        nonlocal outcomes
        outcomes += 1
        if outcomes > (most := budgets.BRANCH_OUTCOMES):
            raise TraceError(f"its branches have more than {most} outcomes; try np.where")
        outcome: Outcome[T | None]
        entered = _branch.set(branch := Branch(graph, forced, caller.token))
        try:
            try:
                outcome = Outcome(call(), branch.raises)
                tokens.append(branch.token)
            except (TraceError, RecursionError, MemoryError):
                raise
            except Exception as error:  # whatever the traced code raises on this branch
                errors.append(error)
                outcome = Outcome(None, graph.true)
            conditions, taken = list(branch.decisions), list(branch.decisions.values())
            for k in reversed(range(len(forced), len(taken))):
                outcome = join(conditions[k], outcome, follow([*taken[:k], False]))
            return outcome
        finally:
            _branch.reset(entered)

    def join(condition: Node, a: Outcome[T | None], b: Outcome[T | None]) -> Outcome[T | None]:
        raises = condition.select(a.raises, b.raises)
        if a.value is None or b.value is None:
            return Outcome(b.value if a.value is None else a.value, raises)
        return Outcome(merge(condition, a.value, b.value), raises)

    value, raises = follow([])
    if value is None:
        raise errors[0]
    caller.token = graph.after(*tokens)
    return Outcome(value, raises)


def straight_through(graph: Graph, call: Callable[[], T]) -> Outcome[T]:
    """Trace code that leaves no branch open."""

    def refuse(condition: Node, a: T, b: T) -> T:
        raise TraceError("it has a branch that cannot be joined")

    return explore(graph, call, refuse)
