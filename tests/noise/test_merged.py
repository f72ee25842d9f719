"""Noise for longer or shorter steps lies on the same Brownian path."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kst
from kst.api.arguments import job_of
from kst.noise.grid import Grid
from kst.noise.merged import Divided, Merged
from kst.noise.streams import Stream

BASIS = job_of(kst.SDE(lambda y, t: y, lambda y, t: y), 0.0, Grid([0, 1])).method.basis
PATHS, NOISES, STRIDE = np.arange(4000), 2, 4


def integrals(source, steps):
    """W(1), and the integral of t dW, from so many steps over [0, 1]."""
    modes = source.numbers(Stream.MODES, PATHS, range(steps), 4 * NOISES)
    assert_allclose(np.cov(modes.reshape(-1, len(PATHS))), np.eye(modes[..., 0].size), atol=0.08)
    dW, slope = np.split(modes[:, : 2 * NOISES] / steps**0.5, 2, axis=1)
    middles = (np.arange(steps)[:, None, None] + 0.5) / steps
    return dW.sum(axis=0), (middles * dW + slope / (steps * 12**0.5)).sum(axis=0)


@pytest.mark.parametrize("kind", ["merged", "divided"])
def test_both_are_standard_and_have_the_same_integrals(kind):
    plain = Merged(7, 1, NOISES, BASIS)
    if kind == "merged":
        long, short = Merged(7, STRIDE, NOISES, BASIS), plain
    else:
        long, short = plain, Divided(plain, STRIDE, NOISES, BASIS)
    assert_allclose(integrals(long, 3), integrals(short, 3 * STRIDE), atol=1e-12)
