"""Drive the fused loop: groups of paths on threads, in calls short enough to be interrupted."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from kst.engine.kernel import aligned, register_lanes
from kst.engine.normals import draw, filled_up
from kst.noise.streams import Stream
from kst.run.fused import FIRST_STATE, MAX_NODES, STATUS, STEPS_DONE, STOP_TIME, Recipe, fused_loop
from kst.run.job import Job
from kst.run.outcome import Arrays, Status
from kst.run.python_backend import PythonBackend

CALL_NANOSECONDS = 2e7
THREAD_NANOSECONDS = 5e5  # less work than this does not repay a thread
TASK_NANOSECONDS = 4e6
WINDOW = 2**11  # numbers drawn at once inside the loop: they fit the first-level cache
FILLED_WINDOW = 2**17  # numbers drawn at once outside it
SMALL_STEP, LARGE_STEP = 1_500, 8_000  # operations
COMPILE_NANOSECONDS = 1e4  # of running, that repay compiling one operation with more care
MAX_GROUP = 2**13


class CompiledBackend:
    """Raises `TraceError` if the step cannot be traced within `max_nodes`."""

    name = "compiled"

    def __init__(self, job: Job, max_nodes: int = MAX_NODES):
        is_one_path = len(job.ensemble) == 1
        recipe = Recipe(job.model.form, job.method, job.saves_noise, is_one_path, max_nodes)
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
        rows, lanes = len(out.y), self.lanes
        self.loop.kernel(lanes, self.optimise)  # compile here, where Ctrl-C is seen
        per_path = self.nanoseconds * self.job.grid.steps
        workers = max(min(workers, int(rows * per_path / THREAD_NANOSECONDS)), 1)
        most = min(CALL_NANOSECONDS / (16 * self.nanoseconds), MAX_GROUP)
        if not self.loop.recipe.draws_inside:
            most = min(most, 256)
        if workers > 1:  # many short tasks keep all threads busy, even if one core is slower
            most = min(most, max(TASK_NANOSECONDS / per_path, rows / (16 * workers)))
        count = workers * int(np.ceil(rows / workers / max(most, lanes)))
        size = lanes * -(-rows // (count * lanes))
        groups = [range(k, min(k + size, rows)) for k in range(0, rows, size)]
        cancelled = threading.Event()

        def run_group(group: range) -> None:
            self._run_group(group, out.part(slice(group.start, group.stop)), advance, cancelled)

        if min(workers, len(groups)) == 1:
            for group in groups:
                run_group(group)
        else:
            with ThreadPoolExecutor(workers) as pool:
                try:
                    list(pool.map(run_group, groups))
                finally:
                    cancelled.set()
        # Plain Python raises the user's own exception, or else finishes the path.
        for row in np.flatnonzero(out.status == Status.RAISES).tolist():
            PythonBackend(self.job).run_path(row, out.part(slice(row, row + 1)), lambda steps: None)

    def _run_group(
        self, rows: range, out: Arrays, advance: Callable[[int], None], cancelled: threading.Event
    ) -> None:
        job, grid, kernel = self.job, self.job.grid, self.loop.kernel(self.lanes, self.optimise)
        starts, swept, paths = job.ensemble.rows(rows)
        out.y[:, 0], out.W[:, 0] = starts, 0
        last_state = FIRST_STATE + job.model.form.state.size
        state = np.zeros((len(rows), self.loop.columns))
        state[:, FIRST_STATE:last_state] = out.y[:, 0].view(float)
        offsets = dict(
            zip(self.loop.slots, np.cumsum([0, *self.loop.slots.values()]), strict=False)
        )
        inputs = {stream.name: int(offset) for stream, offset in offsets.items()} | {
            "state": state, "paths": paths, "y": out.y, "W": out.W, "outputs": len(grid.times),
            "times": grid.times, "lengths": grid.lengths, "counts": grid.counts,
            "key": job.source.key, "slots": self.slots,
            **job.model.buffers(job.model.start.params, swept),
        }  # fmt: skip
        items, first = np.arange(len(rows)), 0
        while first < grid.steps and len(items) and not cancelled.is_set():
            steps, window = self._window(paths[items], first)
            gap, place = map(int, grid.locate(first))
            span = np.array([grid.times[gap] + place * grid.lengths[gap], grid.times[-1]])
            kernel(
                **inputs, **window, items=items, count=len(items), first=first, last=steps.stop,
                blocks=-(-len(items) // kernel.lanes), batches=-(-len(steps) // window["batch"]),
                gap=gap, place=place, span=span,
            )  # fmt: skip
            advance(len(rows) * len(steps))
            items, first = np.flatnonzero(state[:, STATUS] == Status.FINISHED), steps.stop
        advance(len(rows) * (grid.steps - first))

        if len(items) < len(rows):
            out.status[:] = state[:, STATUS]
            ended = np.flatnonzero(out.status)
            done, is_stopped = (
                state[ended, STEPS_DONE].astype(int),
                out.status[ended] == Status.STOPPED,
            )
            out.end_time[ended] = np.where(is_stopped, state[ended, STOP_TIME], grid.start_of(done))
            y = np.ascontiguousarray(state[ended, FIRST_STATE:last_state]).view(out.y.dtype)
            out.hold(ended, grid.locate(done - 1)[0] + 1, y, state[ended, last_state:])

    def _window(self, paths: Any, first: int) -> tuple[range, dict[str, Any]]:
        """The steps of the next call, and the buffer that will hold their normal numbers."""
        loop, source, lanes, slots = self.loop, self.job.source, self.lanes, max(self.slots, 1)
        paths = filled_up(paths, lanes)
        count = CALL_NANOSECONDS / (self.nanoseconds * len(paths))
        if not loop.recipe.draws_inside:
            count = min(
                count, FILLED_WINDOW / (slots * len(paths)), source.steps_at_once(len(paths))
            )
        elif loop.recipe.form.stop:  # come back often, to close the gaps that stopped paths leave
            count = min(count, max(32, first // 8))
        steps = range(first, min(first + max(int(count) // 2 * 2, 2), self.job.grid.steps))
        if loop.recipe.draws_inside:
            batch = max(WINDOW // (slots * lanes) // 2 * 2, 2)
            return steps, {"batch": batch, "noise": aligned(batch * slots * lanes)}
        size = loop.slots[Stream.MODES] // self.job.model.m
        parts = [source.modes(paths, steps, self.expansions.basis, size)] if size else []
        for stream in (Stream.AREA_TAILS, Stream.BRIDGE):
            if loop.slots[stream]:
                parts.append(draw(source.key, stream, paths, steps, loop.slots[stream]))
        noise = (
            np.concatenate(parts, axis=1)
            if len(parts) > 1
            else np.ascontiguousarray(*parts or [0.0])
        )
        return steps, {"batch": len(steps), "noise": noise, "width": len(paths)}
