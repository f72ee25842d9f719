"""What the two backends that run in Python share."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from kst.noise.grid import BREAK
from kst.runtime.backend import PLAIN_CALL, PLAIN_ELEMENT, VECTORIZED_CALL, Backend
from kst.runtime.carried import Carries, first_carry
from kst.runtime.job import Job
from kst.runtime.outputs import Outputs
from kst.runtime.past.ring import Ring
from kst.runtime.plain.past import PlainPast
from kst.runtime.plain.random_streams import PlainStreams
from kst.step.carry import STEPS_TAKEN, Carry
from kst.step.equation import BoundEquation, Evaluator
from kst.step.noise import Noise
from kst.step.rules.rule import Log, Step
from kst.step.split_equation import kind_for


class Interpreted(Backend):
    calls_functions = True

    def __init__(self, job: Job):
        self.job, self._scheme = job, job.method.scheme
        self.expansions = job.method.expansions(job.model.structure, job.source.has_area_tail)

    @property
    def step_cost(self) -> float:
        """By a rough count of the calls of the user's functions."""
        scheme, model = self._scheme, self.job.model
        calls = 4 * scheme.order + 2 * (scheme.calculus != model.code.calculus)
        if scheme.order == 1.0 and not (
            model.structure.is_decoupled or model.structure.is_additive
        ):
            calls += 2 * model.m
        calls *= scheme.passes * (model.n + 1 if scheme.is_implicit else 1)  # for a Jacobian
        one_call = VECTORIZED_CALL if self.takes_many_paths else PLAIN_CALL
        return calls * (one_call + PLAIN_ELEMENT * model.n)

    def _carried_in(self, rows: range, out: Outputs) -> Carries | None:
        """From an earlier leg, or from an earlier run in which paths have ended."""
        if out.carried:
            return out.carried.before
        if (ends := self.job.ensemble.ends_of(rows)) is None:
            return None
        return first_carry([*self.job.slots, STEPS_TAKEN], self.job.ensemble.rows(rows)[0], ends)

    def _ring(self, rows: range, out: Outputs) -> tuple[Ring, PlainPast] | tuple[None, None]:
        if not self.job.delay:
            return None, None
        ring, state = Ring(self.job, rows, out, len(rows)), self.job.model.code.state
        return ring, PlainPast(ring, state.size, state.is_complex)

    def _equation(self, evaluator: Evaluator) -> BoundEquation:
        grid, structure, calculus = self.job.grid, self.job.model.structure, self._scheme.calculus
        last, dt = grid.last_time, grid.lengths[0]
        return kind_for(structure.code)(evaluator, structure, calculus, last, grid.margin, dt)

    def _steps(
        self,
        sde: BoundEquation,
        noise: Callable[[int, float], Noise],
        streams: PlainStreams,
        log: Log,
    ) -> Iterator[tuple[Callable[[Carry], Step], int]]:
        """The start, which has no length, and then each step, with the number of its output."""
        grid, step = self.job.grid, partial(Step, sde, streams=streams, log=log)
        first = grid.times[0]
        yield partial(step, t=first, dt=0.0, end=first, noise=noise(grid.first_step, 0.0)), 0
        for number, (t, dt, end, output) in enumerate(grid.each_step(), grid.first_step):
            if isinstance(sde.past, PlainPast):
                sde.past.move_to(number, t)
            streams.step, flags = number, {"is_output": output > 0, "is_break": output == BREAK}
            yield partial(step, t=t, dt=dt, end=end, noise=noise(number, dt), **flags), output


def without_warnings() -> AbstractContextManager[None]:
    """Silence NumPy, unless it was told to raise. Failed paths get one warning, at the end."""
    quiet = {kind: "ignore" for kind, mode in np.geterr().items() if mode == "warn"}
    return np.errstate(**quiet)  # type: ignore[arg-type]
