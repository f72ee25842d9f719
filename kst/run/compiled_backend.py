"""Drive the fused loop: groups of paths on threads, in calls short enough to be interrupted."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from itertools import accumulate
from typing import Any

import numpy as np

from kst.engine.kernel import Kernel, aligned, register_lanes
from kst.engine.normals import draw, filled_up
from kst.noise.streams import Stream
from kst.run.fused import FIRST_STATE, MAX_NODES, STATUS, STEPS_DONE, STOP_TIME, Recipe, fused_loop
from kst.run.job import Job
from kst.run.outcome import Arrays, Status
from kst.run.python_backend import PythonBackend

CALL_NANOSECONDS = 2e7
THREAD_NANOSECONDS = 5e5  # less work than this does not repay a thread
TASK_NANOSECONDS = 4e6  # more than this repays another task
WINDOW = 2**11  # numbers drawn at once inside the loop: they fit the first-level cache
FILLED_WINDOW = 2**17  # numbers drawn at once outside it
SMALL_STEP, LARGE_STEP = 1_500, 8_000  # operations
COMPILE_NANOSECONDS = 1e4  # of running, that repay compiling one operation with more care
MAX_GROUP, MAX_FILLED_GROUP = 2**13, 2**8  # paths


class CompiledBackend:
    """Raises `TraceError` if the step cannot be traced within `max_nodes`."""

    name = "compiled"

    def __init__(self, job: Job, max_nodes: int = MAX_NODES):
        is_one_path = len(job.ensemble) == 1
        equation = job.model.form, job.model.structure
        recipe = Recipe(*equation, job.method, job.saves_noise, is_one_path, max_nodes)
        self.job, self.loop = job, fused_loop(recipe)
        self.expansions, self.slots = self.loop.expansions, sum(self.loop.slots.values())
        # A rough cost of one step of one path. It decides how work is cut up, never a number.
        work = self.loop.operations + sum(map(len, self.loop.graph.tables))
        self.nanoseconds = work / (4 if is_one_path else 15) + 2 * self.slots
        # Two registers of paths run faster than one, and optimised code faster still. For a large
        # step, only a long run repays compiling them.
        total, size = self.nanoseconds * job.grid.steps * len(job.ensemble), self.loop.operations
        is_wide = size < SMALL_STEP or total > size * COMPILE_NANOSECONDS
        self.optimise = size < LARGE_STEP or total > 4 * size * COMPILE_NANOSECONDS
        self.lanes = 1 if is_one_path else register_lanes() * (1 + (is_wide and size < LARGE_STEP))

    def run(self, out: Arrays, workers: int, advance: Callable[[int], None]) -> None:
        kernel, cancelled = self.loop.kernel(self.lanes, self.optimise), threading.Event()
        has_spare_core = workers > 1 and len(out.y) == 1
        workers, groups = self._share_out(len(out.y), workers)

        def run_group(rows: range) -> None:
            part = out.part(slice(rows.start, rows.stop))
            state = self._step_group(kernel, rows, part, advance, cancelled, has_spare_core)
            self._record_endings(state, part)

        if workers == 1:
            for group in groups:
                run_group(group)
        else:
            with ThreadPoolExecutor(workers) as pool:
                try:
                    list(pool.map(run_group, groups))
                finally:
                    cancelled.set()
        # Plain Python raises the user's own exception, or else finishes the path.
        if raising := np.flatnonzero(out.status == Status.RAISES).tolist():
            plain = PythonBackend(self.job)
            for row in raising:
                plain.run_path(row, out.part(slice(row, row + 1)), lambda steps: None)

    def _share_out(self, rows: int, workers: int) -> tuple[int, list[range]]:
        """The threads that are worth starting, and groups of whole blocks of paths."""
        per_path = self.nanoseconds * self.job.grid.steps
        workers = max(min(workers, int(rows * per_path / THREAD_NANOSECONDS)), 1)
        most: float = MAX_GROUP if self.loop.recipe.draws_inside else MAX_FILLED_GROUP
        most = min(most, CALL_NANOSECONDS / (16 * self.nanoseconds))
        if workers > 1:  # many short tasks keep all threads busy, even if one core is slower
            most = min(most, max(TASK_NANOSECONDS / per_path, rows / (16 * workers)))
        count = workers * math.ceil(rows / workers / max(most, self.lanes))
        size = self.lanes * math.ceil(rows / (count * self.lanes))
        groups = [range(k, min(k + size, rows)) for k in range(0, rows, size)]
        return min(workers, len(groups)), groups

    def _step_group(
        self,
        kernel: Kernel,
        rows: range,
        out: Arrays,
        advance: Callable[[int], None],
        cancelled: threading.Event,
        draws_ahead: bool,
    ) -> Any:
        """Take all the steps, and return the kernel's last state."""
        job, grid, slots = self.job, self.job.grid, self.loop.slots
        starts, swept, paths = job.ensemble.rows(rows)
        out.y[:, 0], out.W[:, 0] = starts, 0
        state = np.zeros((len(rows), self.loop.columns))
        state[:, FIRST_STATE:][:, : job.model.form.state.size] = out.y[:, 0].view(float)
        offsets = zip(slots, accumulate(slots.values(), initial=0), strict=False)
        inputs = {stream.name: offset for stream, offset in offsets} | {
            "state": state, "paths": paths, "y": out.y, "W": out.W, "outputs": len(grid.times),
            "times": grid.times, "lengths": grid.lengths, "counts": grid.counts,
            "key": job.source.key, "slots": self.slots,
            **job.model.buffers(job.model.start.params, swept),
        }  # fmt: skip
        items, first = np.arange(len(rows)), 0
        ahead: Any = None
        with ThreadPoolExecutor(1) if draws_ahead else nullcontext() as helper:
            while first < grid.steps and len(items) and not cancelled.is_set():
                running = filled_up(paths[items], self.lanes)
                steps = self._next_steps(first, len(running))
                window, ahead = ahead.result() if ahead else self._window(running, steps), None
                if helper and steps.stop < grid.steps:  # one path leaves a core free to draw on
                    ahead = helper.submit(self._window, running, self._next_steps(steps.stop, 1))
                gap, place = map(int, grid.locate(first))
                span = np.array([grid.times[gap] + place * grid.lengths[gap], grid.times[-1]])
                kernel(
                    **inputs, **window, items=items, count=len(items), gap=gap, place=place,
                    blocks=len(running) // self.lanes, batches=-(-len(steps) // window["batch"]),
                    first=first, last=steps.stop, span=span,
                )  # fmt: skip
                advance(len(rows) * len(steps))
                items, first = np.flatnonzero(state[:, STATUS] == Status.FINISHED), steps.stop
        advance(len(rows) * (grid.steps - first))
        return state

    def _next_steps(self, first: int, paths: int) -> range:
        """An even number of steps, since normal numbers come in pairs of steps."""
        count = CALL_NANOSECONDS / (self.nanoseconds * paths)
        if not self.loop.recipe.draws_inside:
            room = FILLED_WINDOW / (max(self.slots, 1) * paths)
            count = min(count, room, self.job.source.steps_at_once(paths))
        elif self.loop.recipe.form.stop:  # come back often, to close the gaps in the lanes
            count = min(count, max(32, first // 8))
        return range(first, min(first + max(int(count) // 2 * 2, 2), self.job.grid.steps))

    def _window(self, paths: Any, steps: range) -> dict[str, Any]:
        """The buffer of normal numbers: room for the kernel to draw them, or else drawn here."""
        slots, source = self.loop.slots, self.job.source
        if self.loop.recipe.draws_inside or not self.slots:
            size = max(self.slots, 1) * self.lanes
            batch = max(WINDOW // size // 2 * 2, 2)
            return {"batch": batch, "noise": aligned(batch * size)}
        modes = slots[Stream.MODES] // self.job.model.m
        parts = [source.modes(paths, steps, self.expansions.basis, modes)]
        for stream in (Stream.AREA_TAILS, Stream.BRIDGE):
            if slots[stream]:
                parts.append(draw(source.key, stream, paths, steps, slots[stream]))
        noise = np.hstack(parts) if len(parts) > 1 else np.ascontiguousarray(parts[0])
        return {"batch": len(steps), "noise": noise, "width": len(paths)}

    def _record_endings(self, state: Any, out: Arrays) -> None:
        if not len(rows := np.flatnonzero(state[:, STATUS])):
            return
        ended, grid = state[rows], self.job.grid
        out.status[rows], done = ended[:, STATUS], ended[:, STEPS_DONE].astype(int)
        is_stopped = out.status[rows] == Status.STOPPED
        out.end_time[rows] = np.where(is_stopped, ended[:, STOP_TIME], grid.start_of(done))
        y, W = np.hsplit(ended[:, FIRST_STATE:], [self.job.model.form.state.size])
        out.hold(rows, grid.locate(done - 1)[0] + 1, y.copy().view(out.y.dtype), W)
