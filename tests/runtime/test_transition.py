"""A new rule or source is one class, which every backend runs as it stands."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kst
from kst.api.arguments import job_of
from kst.api.results.dataset import to_dataset
from kst.choosing.default import choose
from kst.noise.grid import Grid
from kst.noise.source import Source
from kst.step.carry import Saved, Slot
from kst.step.rules.rule import Rule
from kst.tasks.paths.eager import eagerly

WALK, TIMES = kst.SDE(lambda y, t: 0, lambda y, t: 1), np.linspace(0, 1, 17)

pytestmark = pytest.mark.parametrize("backend", ["compiled", "python"])


def run(backend, **changes):
    job = replace(
        job_of(WALK, 0.0, Grid(TIMES), scheme="euler", paths=5, seed=1, backend=backend), **changes
    )
    return to_dataset(job, eagerly(choose(job), 1, False), {})


class Records(Rule):
    def slots(self, code):
        return [Slot("highest", Saved.AT_EACH_TIME), Slot("records", Saved.AT_THE_END)]

    def apply(self, step, carry):
        if carry.y[0] <= carry.highest:
            return carry
        return carry.replace(highest=carry.y[0], records=carry.records + 1)


def test_a_rule_brings_its_own_slots_and_variables(backend):
    result = run(backend, rules=(Records(),))
    highest = np.maximum.accumulate(result.y.values[..., 0], axis=1)
    assert_array_equal(result.highest, highest)
    assert_array_equal(result.records, (np.diff(highest) > 0).sum(axis=1))
    assert result.records.dims == ("path",)


class Ramp(Source):
    """Every number of path `p` is `p`."""

    def numbers(self, stream, paths, steps, slots):
        return np.ones((len(steps), slots, 1)) * paths


def test_a_source_needs_one_method(backend):
    assert_allclose(run(backend, source=Ramp()).y[:, -1, 0], np.arange(5) * 16 * 0.25)
