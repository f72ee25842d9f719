"""Named schemes on given increments keep the numbers of 0.3.0, which `data` holds, to rounding.

Those that also draw numbers of their own are left out.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import kst

RELEASED = Path(__file__).parents[1] / "data" / "released_numbers.json"
ADDITIVE = kst.SDE(
    lambda y, t: np.array([y[1], np.sin(t) - y[0] ** 3 - y[1]]), lambda y, t: np.array([[0], [0.5]])
)
GENERAL = kst.SDE(
    lambda y, t: np.cos(y[::-1] + t), lambda y, t: 0.3 * np.array([[1, np.sin(y[1])], [y[0], 1]])
)


def ends(scheme):
    is_additive = scheme in ("sra-1.5", "sri-1.5", "baoab", "taylor-3.0", "guarded-3.0")
    sde, noises = (ADDITIVE, 1) if is_additive else (GENERAL, 2)
    dW = np.sin(np.arange(2 * 64 * noises) ** 2).reshape(2, 64, noises) / 8
    path = kst.BrownianPath.from_increments(np.linspace(0, 1, 65), dW)
    return kst.solve(sde, [1, 0.5], [0, 1], dt=1 / 8, scheme=scheme, q=1, brownian=path).y.values[
        :, -1
    ]


@pytest.mark.filterwarnings("ignore::kst.AccuracyWarning")
@pytest.mark.thinned(3)
@pytest.mark.parametrize(("scheme", "released"), json.loads(RELEASED.read_text()).items())
def test_they_are_as_released(scheme, released):
    np.testing.assert_allclose(ends(scheme), released, rtol=1e-11)
