"""The runs on which a derivative is taken: levels on common paths, and a base of further ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from kst.noise.source import Source
from kst.tasks.means.blocks import power_of_two
from kst.tasks.means.levels import own_noise
from kst.tasks.means.question import Answer, Question
from kst.tasks.means.sample import Sample
from kst.types import Array, Reals

LEAST_WORK = 2e8  # operations. Few paths may meet a tolerance, and too few of them lie near a jump.
LONG_WORK, LEAST_SHARE = 3e10, 0.25  # Past that work they get down to this share of the paths.
FEWEST_PATHS, LOOK = 32, 256


class Runs(NamedTuple):
    sample: Sample
    weights: Sequence[float]
    paths: int
    base_source: Source
    base_paths: int  # of the first level alone
    value: Array  # of the means
    tipped: Reals  # what one more path that a shift tips over a jump adds to a central difference
    unusual: Reals  # for each point, the share of the paths whose value is not the usual one
    may_grow: bool  # whether the paths are kst's to choose

    @classmethod
    def of(cls, question: Question, answer: Answer) -> Self:
        """The answer's own."""
        tally, may_grow = answer.tally, answer.bias is not None
        size = 0.5 * question.may_jump * tally.one_more_hit(True) * tally.paths
        tipped = np.where(tally.is_constant & ~question.unseen(tally), 0.0, size)
        base = (answer.base[0] if answer.base else answer.sample).own_jobs[0].source
        runs = cls(
            answer.sample, answer.weights, tally.paths, base, answer.base_paths,
            answer.estimate.value, tipped, tally.hits[-1].max(axis=0) / tally.paths, may_grow,
        )  # fmt: skip
        return runs._thinned() if may_grow else runs

    @property
    def all_paths(self) -> int:
        return self.paths + self.base_paths

    @property
    def work(self) -> float:
        steps = [job.grid.steps for job in self.sample.jobs]
        return self.sample.cost * (self.paths + self.base_paths * steps[0] / sum(steps))

    def paths_for(self, is_rough: bool) -> int:
        least = power_of_two(LEAST_WORK / self.sample.cost) * (is_rough and self.may_grow)
        return max(self.paths, least)

    def without_base(self) -> Self:
        return self._replace(base_paths=0)

    def with_more_paths(self, factor: int) -> Self:
        paths = factor * self.paths_for(is_rough=True)
        return self._replace(paths=paths, base_paths=factor * self.base_paths)

    def _thinned(self) -> Self:
        """A path's slope costs several times its value, and no tolerance covers it."""
        fewer = power_of_two(self.work / LONG_WORK, 1, round(1 / LEAST_SHARE))
        paths = max(self.paths // fewer, min(self.paths, FEWEST_PATHS))
        return self._replace(paths=paths, base_paths=self.base_paths // fewer)

    def with_room_for_the_gaps(self, question: Question, most_work: float) -> Self:
        """Where the levels part from one another, they need as many paths as the base."""
        tally = question.workers.tally(self.sample, range(min(self.paths, LOOK)))
        of_gaps, of_values = (tally.estimate(x).error for x in ([-1, 0, 1], [0, 0, 1]))
        # The ratio is not squared, since slopes part further than values.
        share = np.nan_to_num(of_gaps / of_values, posinf=1).max()
        wanted = min(4 * share * self.base_paths, most_work / self.sample.cost)
        return self._replace(paths=max(self.paths, power_of_two(wanted, 1, self.base_paths)))

    def finer(self, question: Question, factors: tuple[int, int], work: float) -> Self:
        """With two levels whose steps are so much shorter, on the paths that this work pays for.

        The runs so far become the base, which those correct. A lag moves by whole steps of that.
        """
        levels = self.sample.own_jobs
        first, last = levels[0 if self.base_paths and not levels[0].delay else -1], levels[-1]
        base_source = self.base_source if self.base_paths else first.source
        grids = first.grid, *map(last.grid.refined, factors)
        source = own_noise(last, 3)
        sample = question.sample([replace(last, grid=x, source=source) for x in grids])
        base_paths = self.base_paths or self.paths
        if self.base_paths and first is last and self.may_grow:  # The base has grown dearer.
            affordable = 4 * work / sample.cost * sum(x.steps for x in grids) / first.grid.steps
            base_paths = power_of_two(affordable, FEWEST_PATHS, base_paths)
        most = base_paths if self.may_grow else last.ensemble.shape[-1]
        fewest = most if last.ensemble.varies_by_path else FEWEST_PATHS
        return self._replace(
            sample=sample,
            weights=self.weights if len(levels) == len(grids) else [0, 0, 1],
            paths=power_of_two(work / sample.cost, fewest, most),
            base_source=base_source,
            base_paths=base_paths,
        )
