"""How the functions of a call depend on the time, and the breaks that this calls for."""

import dis
import inspect
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from kst.choosing import policy
from kst.choosing.survey.clocks import with_clocks
from kst.choosing.survey.scan import Scan
from kst.choosing.survey.signals import may_be_forced, signals
from kst.errors import warn
from kst.model.function import Function
from kst.noise.grid import Grid, nearest
from kst.noise.projected import fitted_to, has_equal_cells, is_off_the_grid
from kst.runtime.job import Job
from kst.step.events.event import STOP_TIME
from kst.step.rules.rule import Reading
from kst.step.whole_path import runs_whole_paths
from kst.types import Reals, UserFunction

RESOLVING = 4  # steps in a cell, which then pass over nothing
CLOCK_SLIP = 1e-10  # of the span: the rounding that a clock among the states may gather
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
        Of the events and the running values, one lag after a jump that is known beforehand, and
        on both sides of a switch that a clock times.
    doubts : list of str
        What could not be established.
    """

    def __init__(
        self, job: Job, others: Sequence[Function] = (), blind_points: int = policy.BLIND_SCAN
    ):
        self.scans, self.doubts = list[Scan](), list[str]()
        for function in forced_functions(job, others):
            found, is_all = signals(job, function)
            points = _points(job, function, blind_points)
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
        self._echo(job)
        # A clock's rounding may put the end of a step on either side of its switch.
        slip = max(CLOCK_SLIP * job.grid.span, 8 * job.grid.margin)
        for scan in (scan for scan in self.scans if scan.signal.function.clocks):
            self.dates = np.r_[self.dates, scan.switches - slip, scan.switches + slip]

    def _echo(self, job: Job) -> None:
        """What the forcing does to the state comes back one lag later."""
        lags, start, end = job.delay.known, *job.grid.times[[0, -1]]
        if not 0 < len(lags) * sum(len(x.edges) for x in self.cells) <= policy.MOST_ECHOES:
            return
        for cells, lag in itertools.product(self.cells, lags):
            edges = np.unique(np.r_[start, (cells.edges[1:-1] + lag).clip(max=end), end])
            self.cells.append(Cells(edges, np.maximum(cells.on(edges - lag), 1)))

    @property
    def switches(self) -> Reals:
        return np.concatenate([self.dates, *(scan.switches for scan in self.scans)])


def switches_of(job: Job) -> Reals:
    with np.errstate(all="ignore"):
        return Forcing(job).switches


def _points(job: Job, function: Function, blind_points: int) -> int:
    """Of the first look. Landmarks do most of the finding, even those of a trace that is unfit."""
    if function.traced:
        return int(np.clip(2**22 // function.result.size, policy.GLANCE, policy.SCAN))
    if _leaves_the_time_unread(function.call.function):
        return policy.GLANCE
    unfit = job.model.unfit.get(function.call.role)
    return min(policy.SCAN, blind_points) if unfit and unfit.traced else blind_points


def _leaves_the_time_unread(function: UserFunction) -> bool:
    """By its code. `numexpr`, `eval` and their like may find an argument without naming it."""
    if not inspect.isfunction(function) or (code := function.__code__).co_argcount < 2:
        return False
    may_look_it_up = not {"locals", "vars", "eval", "evaluate"}.isdisjoint(code.co_names)
    if may_look_it_up or STOP_TIME.name in code.co_varnames:
        return False
    named = (x.argval if isinstance(x.argval, tuple) else (x.argval,) for x in dis.Bytecode(code))
    return not any(code.co_varnames[1] in names for names in named)


def forced_functions(job: Job, others: Sequence[Function] = ()) -> list[Function]:
    """What is called only at the outputs can miss nothing, unless a path stops before one."""
    stops = any(rule.stops_paths for rule in job.rules)
    own = [*job.model.functions.values(), *(x for x in job.model.unfit.values() if x.traced)]
    functions = [x for x in own if stops or job.reads.get(x.call.role) is not Reading.AT_OUTPUTS]
    functions += others if stops else []
    return [*filter(may_be_forced, functions), *with_clocks(job, functions)]


def with_breaks(job: Job, others: Sequence[Function] = ()) -> Job:
    """A run without a tolerance, with the breaks that were given or are to be found."""
    for doubt in off_the_given_path(job, job.breaks.times):
        warn(doubt)
    if not job.breaks.are_sought:
        return job.with_grid(grid_with_breaks(job, None))
    with np.errstate(all="ignore"):
        forcing = Forcing(job, others)
        takes_breaks = job.method.is_auto or not runs_whole_paths(job.method.scheme)
        grid = grid_with_breaks(job, forcing if takes_breaks else None)
        missed = filter(None, (_passed_over(job, grid, scan) for scan in forcing.scans))
        for doubt in forcing.doubts or itertools.islice(missed, 1):
            warn(doubt)
    return job.with_grid(grid)


def grid_with_breaks(job: Job, forcing: Forcing | None) -> Grid:
    """At every switch and date, and where the forcing is too quick for steps that are kst's own."""
    breaks, path = job.breaks, job.given_path
    times = np.append(breaks.times, forcing.switches if forcing else [])
    scans = forcing.scans if forcing and breaks.may_shorten_steps and not path else []
    quick = [cells for scan in scans for cells in _too_quick(scan, job.grid)]
    if not (len(times) or quick):
        return job.grid
    if path and not has_equal_cells(path):  # on which no other steps can be expected to fit
        times = np.append(times, job.grid.start_of(np.arange(job.grid.steps)))
    grid = job.grid.with_breaks(on_the_given_path(job, times, [cells.edges for cells in quick]))
    counts = grid.counts[:-1].copy()
    for cells in quick:
        counts = np.maximum(counts, whole(cells.on(grid.edges)))
    np.maximum.at(counts, (nearest(grid.edges, breaks.times) - 1).clip(0), breaks.fewest_steps)
    grid = grid if np.array_equal(counts, grid.counts[:-1]) else grid.with_counts(counts)
    return fitted(job, grid) if len(grid.breaks) else grid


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


def _passed_over(job: Job, grid: Grid, scan: Scan) -> str | None:
    """A warning, if steps that are the caller's own pass over forcing that matters."""
    signal, role = scan.signal, scan.signal.function.call.role
    are_ours = job.breaks.may_shorten_steps and not job.given_path
    if are_ours or job.reads.get(role) not in (Reading.BY_HEIGHT, Reading.BY_INTEGRAL):
        return None
    if not len(scan.corners) and np.diff(scan.edges).min() > RESOLVING * grid.longest_step:
        return None
    sizes = scan.deviations @ scan.weights if job.reads[role] is Reading.BY_HEIGHT else scan.sizes
    scale = sizes[: signal.values].max(axis=1)
    if role == "drift":  # what is lost in the noise does not matter
        noise = np.repeat(signal.start.noise, signal.function.result.parts)[:, None, None]
        scale += signal.grouped(noise)[:, 0, 0] * math.sqrt(grid.span)
    if (t := scan.passed_over(grid, scale)) is None:
        return None
    return next(iter(off_the_given_path(job, scan.switches)), None) or (
        f"The step from t={t:.6g} passes over a switch or a quick change in `{role}`, so the "
        "result may be far off. Take shorter steps there, or leave them to kst: name no scheme."
    )
