"""How the functions of a call depend on the time, and the breaks that this calls for."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from kst.choosing import policy
from kst.choosing.survey.scan import Scan
from kst.choosing.survey.signals import may_be_forced, signals
from kst.errors import warn
from kst.model.function import Function
from kst.noise.breaks import Breaks
from kst.noise.grid import Grid, nearest
from kst.noise.projected import fitted_to, has_equal_cells, is_off_the_grid
from kst.runtime.job import Job
from kst.step.events.triggers import AtRate, OnLevel
from kst.step.rules.running import BETTER, Continuous
from kst.types import Reals

UNEVEN = 3  # cells give way to equal steps, if these are no more than so many times as many


class Cells(NamedTuple):
    """Stretches of time, and the fewest steps in each."""

    edges: Reals
    steps: Reals

    def on(self, edges: Reals) -> Reals:
        """The steps that fall to each gap between other edges."""
        return np.diff(np.interp(edges, self.edges, np.r_[0, np.cumsum(self.steps)]))

    @classmethod
    def of(cls, scan: Scan) -> Self:
        """Between two corners, cells of about one width become a number of equal steps."""
        widths = np.diff(scan.edges)
        starts_piece = np.isin(scan.edges[:-1], [scan.edges[0], *scan.corners])
        firsts, piece = np.flatnonzero(starts_piece), np.cumsum(starts_piece) - 1
        equal = np.rint(np.add.reduceat(widths, firsts) / np.minimum.reduceat(widths, firsts))
        is_even = (equal <= UNEVEN * np.bincount(piece))[piece]
        is_kept = starts_piece | ~is_even
        steps = np.where(is_even, equal[piece], 1.0)
        return cls(np.append(scan.edges[:-1][is_kept], scan.edges[-1]), steps[is_kept])


class Forcing:
    """Of all the functions of a call. `others` are those that the job does not hold, as `of`.

    Attributes
    ----------
    dates : array
        Of the events and the running values, and one lag after a jump that is known beforehand.
    doubts : list of str
        What could not be established.
    """

    def __init__(self, job: Job, others: Sequence[Function] = ()):
        self.scans, self.doubts = list[Scan](), list[str]()
        for function in _called_between_outputs(job, others):
            found, is_all = signals(job, function)
            points = _points(function) if function.traced else policy.BLIND_SCAN
            scans = [Scan(signal, points) for signal in found]
            scans = [x for x in scans if len(x.edges) > 2 or len(x.switches) or not x.is_complete]
            if scans and not (is_all and all(scan.is_complete for scan in scans)):
                self.doubts.append(
                    f"`{function.call.role}` changes with the time too often, or in too many ways "
                    "over the sweep, for all of it to be found. Steps may pass over some. Give "
                    "its `breaks` or a `dt` that resolves it, or shorten the span."
                )
            self.scans += scans
        self.cells = [Cells.of(scan) for scan in self.scans]
        self.dates = np.append(job.events.calendar[:-1, 0] if job.events else [], job.echoes)

    @property
    def switches(self) -> Reals:
        return np.concatenate([self.dates, *(scan.switches for scan in self.scans)])


def _points(function: Function) -> int:
    """Fewer for a large function, whose landmarks do most of the finding anyway."""
    return int(np.clip(2**22 // function.result.size, 67, policy.SCAN))


def _called_between_outputs(job: Job, others: Sequence[Function]) -> list[Function]:
    """What is called only at the outputs can miss nothing, unless a path stops before one."""
    stops = bool(job.events and job.events.stops_paths)
    skipped = set() if stops else {slot.name for slot in job.observed_slots}
    functions = [f for role, f in job.model.functions.items() if role not in skipped]
    return list(filter(may_be_forced, [*functions, *(others if stops else [])]))


def with_breaks(job: Job, breaks: Breaks, others: Sequence[Function] = ()) -> Job:
    """A run without a tolerance, with the breaks that were given or are to be found.

    Those are at every switch and date, and where the forcing is too quick for a step.
    """
    if breaks.are_left_out:
        return job
    times, quick, doubts = breaks.times, list[Cells](), list[str]()
    if breaks.are_sought:
        with np.errstate(all="ignore"):
            forcing = Forcing(job, others)
        times, doubts = np.append(times, forcing.switches), forcing.doubts
        quick = [cells for scan in forcing.scans for cells in _too_quick(scan, job.grid)]
    for doubt in doubts + off_the_given_path(job, times):
        warn(doubt)
    grid = job.grid.with_breaks(on_the_given_path(job, times, [cells.edges for cells in quick]))
    counts = grid.counts[:-1].copy()
    for cells in quick:
        counts = np.maximum(counts, whole(cells.on(grid.edges)))
    np.maximum.at(counts, (nearest(grid.edges, breaks.times) - 1).clip(0), breaks.fewest_steps)
    grid = grid if np.array_equal(counts, grid.counts[:-1]) else grid.with_counts(counts)
    return job.with_grid(fitted(job, grid) if len(grid.breaks) else grid)


def _too_quick(scan: Scan, grid: Grid) -> Iterator[Cells]:
    """Between two corners, a single cell is a polynomial already, and needs no more steps."""
    edges, steps = Cells.of(scan)
    is_corner = np.isin(edges, [*edges[[0, -1]], *scan.corners])
    is_smooth_cut = ~(is_corner[:-1] & is_corner[1:]) | (steps > 1)
    given = grid.step_length_at((edges[1:] + edges[:-1]) / 2)
    is_quick = is_smooth_cut & (np.diff(edges) / steps < 2 * given)
    if is_quick.any():
        is_needed = np.r_[is_quick, False] | np.r_[False, is_quick]
        counts = policy.STEPS_IN_A_QUICK_CELL * steps * is_quick
        yield Cells(edges[is_needed], Cells(edges, counts).on(edges[is_needed]))


def whole(steps: Reals) -> Reals:
    """Rounded up, but not for a rounding error."""
    return np.maximum(np.ceil(steps * (1 - 1e-9) - 1e-6), 1)


def on_the_given_path(job: Job, breaks: Reals, roughly: Sequence[Reals] = ()) -> Reals:
    """Without the breaks that a step on a `BrownianPath` cannot end at.

    Those that need only be met `roughly` move to the nearest time of the path.
    """
    path, grid, rough = job.given_path, job.grid, np.concatenate([np.empty(0), *roughly])
    if not path:
        return np.append(breaks, rough)
    kept = np.setdiff1d(breaks, _off_the_path(job, breaks))
    found = path.times[nearest(path.times, np.append(kept, rough))]
    return np.setdiff1d(found, path.times[nearest(path.times, grid.times)])


def off_the_given_path(job: Job, breaks: Reals) -> list[str]:
    """A warning, if one is due."""
    if not len(off := _off_the_path(job, breaks)):
        return []
    return [
        f"The breaks that lie off the grid of `brownian` are left out: {len(off):,} of them, the "
        f"first at t={off[0]:.6g}. Steps pass over what happens there. Put those times into the "
        "path's grid, or use a `seed`."
    ]


def _off_the_path(job: Job, breaks: Reals) -> Reals:
    if not job.given_path:
        return np.empty(0)
    cells, times = job.given_path.times, job.grid.times
    breaks = np.unique(breaks[(breaks > times[0]) & (breaks < times[-1])])
    is_rounding = np.abs(cells[nearest(cells, breaks)] - breaks) <= job.grid.margin
    return breaks[is_off_the_grid(cells, breaks) & ~is_rounding]


def fitted(job: Job, grid: Grid) -> Grid:
    """On a given path, with steps that end on its grid between the breaks too."""
    path = job.given_path
    return fitted_to(path, grid) if path and has_equal_cells(path) else grid


def passed_over(job: Job) -> str | None:
    """A warning, if the given steps pass over forcing that matters.

    It takes a small share of the run's own work, and so looks less closely at a short run.
    """
    grid, work = job.grid, job.grid.steps * len(job.ensemble)
    for role, is_a_level in _acting_at_all_times(job).items():
        function = job.model.functions[role]
        points = _points(function) // 4 if function.traced else _spare_calls(job)
        if not may_be_forced(function) or (points < 2 * grid.steps and not function.traced):
            continue
        found = signals(job, function)[0]
        for signal in found[:: 1 + len(found) // 16]:
            most = 2**12 + work // 64 if function.traced else points // 8
            if (
                function.traced and not signal.is_quick
            ):  # A cell then costs some twenty plain calls.
                most = policy.FIRST_STEPS + work // 2048
            scan = Scan(signal, points, min(most, policy.MOST_CELLS))
            sizes = scan.deviations @ scan.weights if is_a_level else scan.sizes
            scale = sizes[: signal.values].max(axis=1)
            if role == "drift":  # what is lost in the noise does not matter
                noise = np.repeat(signal.start.noise, function.result.parts)[:, None, None]
                scale += signal.grouped(noise)[:, 0, 0] * math.sqrt(grid.span)
            if (t := scan.passed_over(grid, scale)) is not None:
                return (
                    f"The step from t={t:.6g} passes over a switch or a quick change in `{role}`, "
                    'so the result may be far off. Pass breaks="auto", or the times as `breaks`, '
                    "or a tolerance."
                )
    return None


def _spare_calls(job: Job) -> int:
    """Of a function without a trace: a small share of those that the run makes."""
    for_each_step = len(job.ensemble) / 16
    if job.model.is_vectorized:  # The run makes one call for a whole block of paths.
        for_each_step = min(for_each_step, max(for_each_step / 64, 2))
    return min(int(for_each_step * job.grid.steps), policy.BLIND_SCAN)


def _acting_at_all_times(job: Job) -> dict[str, bool]:
    """The roles, and whether each acts by its height, as a barrier does, or by its integral."""
    roles = dict.fromkeys(["drift", "diffusion"], False)
    for event in job.events.events if job.events else ():
        if isinstance(event.trigger, OnLevel | AtRate):
            roles[event.trigger.units.role] = isinstance(event.trigger, OnLevel)
    running = (rule for rule in job.rules if isinstance(rule, Continuous))
    return roles | {rule.slot.name: rule.how in BETTER for rule in running}
