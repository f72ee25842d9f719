"""Choose how to compile a schedule for a run. This decides speed, and never a number.

A quicker kernel mostly takes longer to compile. So one is made only once it would have repaid that,
over the runs so far and those that are likely to follow. The factors below are rough measurements.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from kst.engine.target.kernel import register_lanes
from kst.runtime.compiled.schedule import Schedule, Variant

# Compiling, in nanoseconds: the loops round a step, and each of its nodes
FOR_ANY_KERNEL, FOR_A_NODE = 15e6, 4e4
NODES_OF_AN_ARRAY, NODES_OF_A_TRANSFORM = 2, 450  # that lowering adds
# Runs to allow for: at first, and for each earlier one that would have gained too
FIRST_RUNS, FURTHER_RUNS = 2, 8

# A step waits for its own results, for about so many nanoseconds, whatever the lanes. For several
# registers of paths: the time of the rest, and the nodes from which on their values do not fit.
LATENCY = 14
REGISTERS = {1: (1.0, math.inf), 2: (0.92, 8_000), 4: (0.88, 1_000), 8: (0.88, 500)}
MOST_LANES = 32
LONG_STATE, STATE_BEYOND_THE_CACHE = 2**7, 2**11  # numbers
FEWEST_BLOCKS, WIDEST_ROW = 4, 2**18  # of lanes or of cells that share a table, and its numbers


@dataclass
class Work:
    """Some steps of the paths that one thread has. `nanoseconds` is for one of each."""

    schedule: Schedule
    paths: int
    steps: int
    nanoseconds: float
    may_take_lanes: bool

    def best_variant(self) -> Variant:
        schedule = self.schedule
        times = {variant: self._running(variant) for variant in self._variants()}
        at_hand = [variant for variant in times if variant in schedule.kernels]
        if not at_hand:
            return min(times, key=lambda x: self._compiling(x) + FIRST_RUNS * times[x])
        best = min(at_hand, key=times.__getitem__)
        surplus = {best: 0.0}
        for variant in (x for x in times if times[x] < times[best]):
            runs, gain = schedule.missed.get(variant, (0, 0.0))
            gain += (FIRST_RUNS + FURTHER_RUNS * runs) * (times[best] - times[variant])
            schedule.missed[variant] = runs + 1, gain
            surplus[variant] = gain - self._compiling(variant)
        if (chosen := max(surplus, key=surplus.__getitem__)) != best:
            schedule.missed.clear()
        return chosen

    def _variants(self) -> Iterator[Variant]:
        schedule, register = self.schedule, register_lanes()
        widths = [k * register for k, (_, most) in REGISTERS.items() if schedule.size < most]
        widths = [x for x in widths if x <= MOST_LANES and self.may_take_lanes]
        widths = widths[:1] if schedule.splits_often else widths  # for which all would wait
        has_elements = schedule.has_arrays or schedule.window.draws_side_by_side
        is_alone = self.paths <= 2 or not widths
        for lanes in [1, *widths] if is_alone or schedule.has_arrays else widths:
            if lanes == register or (lanes == 1 and is_alone):
                yield Variant(lanes, optimise=False)
            yield (variant := Variant(lanes, along_state=lanes == 1 and has_elements))
            if self._can_tabulate(variant):
                yield variant._replace(tabulates=True)

    def _can_tabulate(self, variant: Variant) -> bool:
        is_long = self.nanoseconds * self.steps * self.paths > self._compiling(variant) / 100
        if not is_long or self.paths < FEWEST_BLOCKS * variant.lanes:
            return False
        shared = self.schedule.by_time
        return 0 < shared.width <= WIDEST_ROW and self.paths >= FEWEST_BLOCKS * shared.most_cells

    def _running(self, variant: Variant) -> float:
        lanes, each = variant.lanes, self.nanoseconds * self.slowness(variant)
        if variant.tabulates:  # Four operations take a nanosecond, and four lanes share a gather's.
            shared = self.schedule.by_time
            each = max(each - (shared.by_block / lanes + shared.by_case / 4) / 4, each / lanes)
        return (each * lanes + LATENCY) * self.steps * math.ceil(self.paths / lanes)

    def slowness(self, variant: Variant) -> float:
        """Beside optimised code for one register of paths."""
        schedule, registers = self.schedule, max(variant.lanes // register_lanes(), 1)
        care = 1.0 if variant.optimise else 1.8
        if variant.along_state and schedule.has_arrays:
            is_plain = schedule.states >= LONG_STATE and not schedule.has_products
            return 1.05 if is_plain else 2.0
        if variant.lanes == 1:
            return care * 0.65 * register_lanes()
        if schedule.has_products:  # The paths share the reading of a matrix.
            return care * (0.8 if registers == 2 else registers)
        if schedule.has_arrays:
            waits = schedule.transition.events and schedule.states >= LONG_STATE  # for each other
            crowds = schedule.states >= STATE_BEYOND_THE_CACHE
            return care * registers * (3.0 if waits else 1.2 if crowds else 1.0)
        return care * REGISTERS[registers][0]

    def _compiling(self, variant: Variant) -> float:
        schedule, registers = self.schedule, variant.lanes / register_lanes()
        nodes = schedule.size + NODES_OF_AN_ARRAY * schedule.arrays
        nodes += NODES_OF_A_TRANSFORM * schedule.transforms * (2 if variant.along_state else 1)
        width = 2.5 if variant.along_state else max(1.0, 0.4 + 0.75 * registers)
        return (FOR_ANY_KERNEL + FOR_A_NODE * nodes) * width * (1.0 if variant.optimise else 0.55)
