"""Run a job as machine code: find or trace its schedule, and share its paths out among threads."""

from concurrent.futures import Future, ThreadPoolExecutor, wait
from copy import copy
from functools import lru_cache, partial
from typing import NamedTuple, Self, TypeVar

import numpy as np

from kst import budgets
from kst.engine.ir.graph import TraceError
from kst.model.structure import Structure
from kst.noise.normals import FEW_SLOTS
from kst.noise.source import Presets
from kst.runtime.backend import NORMAL_NUMBER, SPLITS_IF_ROUGH, Backend, Progress
from kst.runtime.compiled.driver import Driver
from kst.runtime.compiled.noise import TracedNoise
from kst.runtime.compiled.schedule import Schedule
from kst.runtime.compiled.tuning import Tuning, takes_lanes
from kst.runtime.job import Job
from kst.runtime.method import Method
from kst.runtime.outputs import Outputs
from kst.runtime.past.ring import Ring
from kst.runtime.plain.backend import PlainBackend
from kst.step.carry import Status
from kst.step.expansions import Expansions
from kst.step.past import RingForm
from kst.step.rules.rule import Rule
from kst.step.transition import Transition

LONGEST_RING_IN_LANES = 2**23  # bytes
LONGEST_WAIT = 0.1  # seconds
USUAL_JUMPS = 200  # of a path, whatever its first rates

S = TypeVar("S", bound=Schedule)


class KernelKey(NamedTuple):
    """All on which the machine code of a job depends."""

    structure: Structure
    method: Method
    rules: tuple[Rule, ...]
    has_area_tail: bool
    knows_halves: bool
    is_drawn_in_kernel: bool
    presets: Presets
    is_even: bool
    ring: RingForm | None
    budget: int

    @classmethod
    def of(cls, job: Job, in_lanes: bool, budget: int) -> Self:
        method, source = job.method, job.source
        has_many_noises = job.model.m > FEW_SLOTS
        return cls(
            job.model.structure,
            method,
            job.rules,
            source.has_area_tail,
            source.knows_halves,
            # With too few paths and noises for the lanes, they are drawn beforehand, along time.
            source.takes_a_drawing_kernel and (in_lanes or job.grid.is_endless or has_many_noises),
            source.presets,
            # Only a scheme that splits has enough to gain, for a second kernel.
            bool(method.scheme.splits) and job.grid.is_even,
            job.timeline.form if job.timeline else None,
            budget,
        )


def traced(key: KernelKey, kind: type[S]) -> tuple[S, Expansions]:
    expansions = key.method.expansions(key.structure, key.has_area_tail)
    transition = Transition(key.method.scheme, key.rules)
    graph = key.structure.code.form.graph(key.budget)
    noise = partial(TracedNoise, expansions, key.knows_halves)
    details = key.is_drawn_in_kernel, key.presets, key.is_even, key.ring
    schedule = kind(graph, key.structure, transition, noise, *details)
    return schedule, expansions


def _trace(key: KernelKey) -> tuple[Schedule, Expansions] | TraceError:
    """A refusal is returned, not raised, so that it is remembered too."""
    try:
        return traced(key, Schedule)
    except TraceError as error:
        return copy(error)  # without its traceback, which holds the graph


_remembered_trace = lru_cache(64)(_trace)


def _wait_for(tasks: list[Future[None]]) -> None:
    """In short waits, since Ctrl-C cannot end a long one on every system."""
    for task in tasks:
        while not wait([task], LONGEST_WAIT).done:
            pass
        task.result()


class CompiledBackend(Backend):
    """Raises `TraceError` if the step cannot be traced within `budget` operations."""

    name, calls_functions, takes_many_paths = "compiled", False, True

    def __init__(self, job: Job, budget: int = budgets.STEP_OPERATIONS):
        paths = len(job.ensemble)
        in_lanes = takes_lanes(job.model.code, paths)
        if job.timeline:
            in_lanes &= job.timeline.bytes_for_one_path < LONGEST_RING_IN_LANES
        key = KernelKey.of(job, in_lanes, budget)
        found = _remembered_trace(key) if job.method.is_named else _trace(key)
        if isinstance(found, TraceError):
            raise copy(found)
        self.job, (self.schedule, self.expansions) = job, found
        self._in_lanes = in_lanes

    def tuning(self, paths: int, steps: int, workers: int) -> Tuning:
        return Tuning.of(self.schedule, paths, steps, self._in_lanes, self._passes, workers)

    @property
    def _passes(self) -> float:
        """Through its loop in one step. Jumps go by their rates at the start, which may rise."""
        job = self.job
        if not (job.events and job.goes_by_jumps):
            return 1.0
        rates = (job.model.probe(x.units.role, job.model.start.y) for x in job.events.at_rates)
        jumps = float(np.nan_to_num(sum(map(np.sum, rates)), posinf=0)) * job.grid.longest_step
        return 1 + max(jumps, 0 if job.grid.is_endless else USUAL_JUMPS / job.grid.steps)

    @property
    def step_cost(self) -> float:
        scheme, schedule = self.job.method.scheme, self.schedule
        is_rough = scheme.halvings and self.job.model.structure.flaws and not scheme.is_implicit
        operations = (
            schedule.operations
            * self._passes
            * scheme.passes
            * (SPLITS_IF_ROUGH if is_rough else 1)
        )
        return operations + NORMAL_NUMBER * schedule.window.numbers_per_step

    def rehearse(self) -> None:
        """Tracing has done it."""

    def run(self, out: Outputs, workers: int, advance: Progress) -> None:
        job, is_drawn_in_kernel = self.job, self.schedule.window.is_drawn_in_kernel
        steps = job.grid.steps - job.grid.first_step
        tuning = self.tuning(len(out), steps, workers)
        driver = Driver(self.schedule, tuning, job.grid, job.source, self.expansions.modes, advance)
        self.schedule.kernel(tuning.variant)  # here, Ctrl-C can be seen

        def run_group(rows: range) -> None:
            y0, swept, paths = job.ensemble.rows(rows)
            own, buffers = out.part(rows), job.model.buffers(job.model.start.params, swept)
            ring = Ring(job, rows, own, tuning.lanes) if job.timeline else None
            driver.run(own, y0, paths, buffers, ring, job.ensemble.ends_of(rows))

        takes_no_room = is_drawn_in_kernel or job.source.is_held
        threads, groups = tuning.share_out(len(out), steps, workers, takes_no_room)
        if job.timeline:
            size = tuning.lanes * max(job.timeline.paths_at_once // tuning.lanes, 1)
            groups = [group[k : k + size] for group in groups for k in range(0, len(group), size)]
            job.timeline.check_memory(threads * tuning.lanes)
        with ThreadPoolExecutor(threads) as pool:  # it starts a thread only when given work
            if len(out) == 1 and workers > 1 and not job.goes_by_jumps:
                driver.helper = pool
            try:
                if threads > 1 or job.goes_by_jumps:  # whose step may take any time
                    _wait_for([pool.submit(run_group, group) for group in groups])
                else:
                    list(map(run_group, groups))
            finally:
                driver.cancelled[0] = 1
                pool.shutdown(cancel_futures=True)
        self._rerun_where_python_raises(out)

    def _rerun_where_python_raises(self, out: Outputs) -> None:
        """Plain Python raises the user's own exception, or else finishes the path."""
        if rows := np.flatnonzero(out.status == Status.RAISES).tolist():
            plain = PlainBackend(self.job)
            for row in rows:
                plain.run_path(row, out)
