"""Run a function once for each way through its `if` statements, and merge the outcomes."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import Generic, NamedTuple, TypeVar

from kst import budgets
from kst.engine.arrays import anywhere
from kst.engine.graph import Graph, Node, TraceError

T = TypeVar("T")


class Run:
    """One pass through a function, in which the first decisions are forced."""

    def __init__(self, graph: Graph, forced: list[bool]):
        self.graph, self.forced = graph, forced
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


_run: ContextVar[Run] = ContextVar("run")
current_run = _run.get


def is_tracing() -> bool:
    return _run.get(None) is not None


def is_large(size: int) -> bool:
    """Whether an array of this size is traced whole, and not element by element."""
    return size > current_run().graph.unrolled


class Outcome(NamedTuple, Generic[T]):
    """What a function returns, and the condition under which it raises instead."""

    value: T
    raises: Node


def explore(graph: Graph, call: Callable[[], T], merge: Callable[[Node, T, T], T]) -> Outcome[T]:
    """Follow every branch of `call`. `merge(condition, a, b)` joins two of its values."""
    errors: list[Exception] = []
    outcomes = 0

    def follow(forced: list[bool]) -> Outcome[T | None]:
        nonlocal outcomes
        outcomes += 1
        if outcomes > (most := budgets.BRANCH_OUTCOMES):
            raise TraceError(f"its branches have more than {most} outcomes; try np.where")
        outcome: Outcome[T | None]
        token = _run.set(run := Run(graph, forced))
        try:
            try:
                outcome = Outcome(call(), run.raises)
            except (TraceError, RecursionError, MemoryError):
                raise
            except Exception as error:
                errors.append(error)
                outcome = Outcome(None, graph.true)
            conditions, taken = list(run.decisions), list(run.decisions.values())
            for k in reversed(range(len(forced), len(taken))):
                outcome = join(conditions[k], outcome, follow([*taken[:k], False]))
            return outcome
        finally:
            _run.reset(token)

    def join(condition: Node, a: Outcome[T | None], b: Outcome[T | None]) -> Outcome[T | None]:
        raises = condition.select(a.raises, b.raises)
        if a.value is None or b.value is None:
            return Outcome(b.value if a.value is None else a.value, raises)
        return Outcome(merge(condition, a.value, b.value), raises)

    value, raises = follow([])
    if value is None:
        raise errors[0]
    return Outcome(value, raises)


def straight_through(graph: Graph, call: Callable[[], T]) -> Outcome[T]:
    """Trace code that leaves no branch open."""

    def refuse(condition: Node, a: T, b: T) -> T:
        raise TraceError("it has a branch that cannot be joined")

    return explore(graph, call, refuse)
