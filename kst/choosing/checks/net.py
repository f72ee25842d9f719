"""Compare what a run took from a trace, or from a probe, with plain calls where it has been."""

import numpy as np

from kst import budgets
from kst.choosing.points import Point, scattered_points
from kst.model.function import Inputs
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs

POINTS, POINTS_IF_LARGE = 6, 2


def check_traces(job: Job, out: Outputs, extremes: list[Point]) -> None:
    model = job.model
    count = POINTS_IF_LARGE if model.code.state.is_whole else POINTS
    points = [*extremes[:count], *scattered_points(job, out, count)]
    points = points[:1] if model.n > budgets.STATES_CHECKED_ONCE else points
    for function in model.functions.values():
        function.check_trace([Inputs(x.y.copy(), x.t, x.params) for x in points])


def hidden_coupling(job: Job, extremes: list[Point]) -> str | None:
    """Of an untraced diagonal noise, which a probe at the start took to be decoupled."""
    model = job.model
    if not model.code.is_elementwise or model.code.is_traced("diffusion") or model.n == 1:
        return None
    is_euler = job.method.scheme.order <= 0.5 and job.method.scheme.calculus == model.code.calculus
    if is_euler or all(model.acts_elementwise(np.array(point.y)) for point in extremes):
        return None
    return (
        "The noise of one state depends on another in places, which was not seen at the start, so "
        'the scheme misses its order. Return np.diag(...) from `diffusion`, with noise="general".'
    )
