"""Check `vectorized=True` before a run.

A function that mixes the paths means another equation for each path alone, on any backend.
"""

import numpy as np

from kst import budgets
from kst.engine.trace import nearby
from kst.model.problem import Problem
from kst.runtime.batched.evaluator import BatchedEvaluator


def check_promise(problem: Problem) -> None:
    """Near the start, at a few points of a sweep."""
    model, points = problem.model, problem.ensemble.points()
    # The axis of paths must not pass for another.
    taken = model.m, *model.functions["drift"].call.shape
    count = next(k for k in range(3, 99) if k not in taken)
    states = [model.start.y]
    while len(states) < count:
        states.append(nearby(states[-1]))
    for row in points.spread(budgets.FEW_POINTS if points.swept else 1):
        evaluator = BatchedEvaluator(model, points.row(row)[1])
        for t in model.start.t, (2 * model.start.t + model.start.t_end) / 3:
            with np.errstate(all="ignore"):
                evaluator.check_promise(np.array(states).T, t)
