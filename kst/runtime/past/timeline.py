"""The times of a run's records: those of the history, and then the ends of the steps."""

import math
from functools import cached_property

import numpy as np

from kst.errors import gigabytes
from kst.machine import memory
from kst.model.delays.delay import Delay
from kst.noise.grid import ALIKE, Grid
from kst.step.past import RingForm
from kst.types import Integers, Reals

SPARE_RECORDS = 4
GROUP_BYTES = 2**23  # of the rings of the paths that run together
FINEST_HISTORY = 4096  # records, past which a short first step does not make it finer


class Timeline:
    """In gaps of equal steps, as a grid is. Record k is that of the start of step k.

    Attributes
    ----------
    edges, firsts, lengths : arrays
        For each gap: its start, the number of the record there, and the length of its steps.
    newest : int
        The number of the record at which the run, or the leg, begins.
    entries : int
        Of a ring that holds all the records that a step may need.
    """

    def __init__(self, grid: Grid, delay: Delay, size: int, has_resets: bool):
        self.reach, self.margin, self.newest = delay.reach, grid.margin, grid.first_step
        self.spacing = grid.span / (grid.steps - grid.first_step)
        lattice = grid.edges[0] + grid.firsts * self.spacing
        is_even = np.abs(grid.edges - lattice).max() <= ALIKE * self.spacing + grid.margin
        if grid.earlier is None:
            finest = max(grid.lengths[0], delay.reach / FINEST_HISTORY)
            length = self.spacing if is_even else min(grid.longest_step, finest)
            count = max(math.ceil(min(delay.reach / length, 1e300) - 1e-6), 1)
            # A record holds one jump, so another record lies between two that are close.
            jumps, start = np.unique(delay.jump_times), grid.edges[0]
            between = ((jumps[1:] + jumps[:-1]) / 2)[np.diff(jumps) < length]
            edges = np.r_[start - count * length, between, start]
            counts = np.ceil(np.diff(edges) / length - 1e-6).clip(1) if len(between) else [count]
            self.edges = np.append(edges[:-1], grid.edges)
            self.firsts = np.append(-np.cumsum(counts[::-1], dtype=float)[::-1], grid.firsts)
        else:
            self.edges = np.append(grid.earlier, grid.edges[-1])
            self.firsts = np.append(np.arange(1.0 - len(grid.earlier), 1) + self.newest, grid.steps)
        self.lengths = np.append(np.diff(self.edges) / np.diff(self.firsts), 1.0)

        ends = np.append(self.edges, self.edges + self.reach).clip(grid.times[0], grid.times[-1])
        self.entries = math.ceil(np.max(self.record_at(ends) - self.record_at(ends - self.reach)))
        self.entries += SPARE_RECORDS
        has_jumps = has_resets or bool(delay.jump_times) or grid.is_endless
        has_short_lags = delay.shortest < grid.longest_step * (1 + ALIKE) or grid.is_endless
        self.form = RingForm(has_jumps, bool(has_short_lags), 0)
        self.record_size = size * self.form.states_in_a_record
        self.check_memory(1)
        if has_jumps or not is_even:
            self.form = self.form._replace(halvings=self._halvings(grid.is_endless))

    @property
    def bytes_for_one_path(self) -> int:
        return 16 * self.entries * self.record_size

    @property
    def paths_at_once(self) -> int:
        return max(GROUP_BYTES // self.bytes_for_one_path, 1)

    def check_memory(self, paths: int) -> None:
        """A ring is filled from as much again."""
        if (size := 2 * paths * self.bytes_for_one_path) > (limit := memory()):
            raise ValueError(
                f"A lag of {self.reach:g} is {self.entries:.3g} steps. To keep their states takes "
                f"{gigabytes(size)}, of the {gigabytes(limit)} of memory here. Take longer steps, "
                "and check the units of the lag and of `max_lag`."
            )

    def record_at(self, times: Reals) -> Reals:
        """With a fraction, between two."""
        return np.interp(times, self.edges, self.firsts)

    def time_of(self, records: Integers | Reals | int) -> Reals:
        return np.asarray(np.interp(records, self.firsts, self.edges))

    def last_records(self) -> Integers:
        """Those that a further leg may need."""
        oldest = math.floor(self.record_at(self.edges[-1:] - self.reach)[0]) - 1
        return np.arange(max(oldest, int(self.firsts[0])), int(self.firsts[-1]) + 1)

    # Machine code finds a time's gap from its bucket, of which there are several for each gap.

    @property
    def buckets_in_a_unit(self) -> float:
        return float(2 * len(self.edges) / (self.edges[-1] - self.edges[0]))

    @cached_property
    def gap_of_bucket(self) -> Integers:
        """The first in which a time of that bucket may lie."""
        of_edges = np.floor((self.edges - self.edges[0]) * self.buckets_in_a_unit)
        return (np.searchsorted(of_edges, np.arange(2 * len(self.edges) + 3)) - 1).clip(0)

    def _halvings(self, is_endless: bool) -> int:
        """A power of two, so that few kernels are compiled, and mostly one for all legs."""
        needed = int(np.diff(self.gap_of_bucket).max()).bit_length()
        return max(1 << (needed - 1).bit_length(), 8 if is_endless else 1)
