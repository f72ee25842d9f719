"""The equations on which plugins are tried, and what all checks share."""

from typing import Unpack

import numpy as np

from kst.api.solve import solve
from kst.model.sde import SDE
from kst.study.bench import MethodOptions
from kst.types import Reals


def drift(y: Reals, t: float) -> Reals:
    return np.sin(2 * y[::-1] + t) - y


def additive(y: Reals, t: float) -> Reals:
    return np.array([[0.7, 0.2 * np.cos(t)], [0.0, 0.6]])


def one_noise(y: Reals, t: float) -> Reals:
    return np.array([[0.6 + 0.4 * np.cos(y[0])], [0.5 * np.sin(y[0] + y[1] + t)]])


def diagonal(y: Reals, t: float) -> Reals:
    return np.diag(0.6 + 0.4 * np.cos(y + t))


def two_noises(y: Reals, t: float) -> Reals:
    return np.array([[0.8 * np.sin(y[1]), 0.6], [0.5, 0.8 * np.cos(y[0] + t)]])


def langevin_drift(y: Reals, t: float) -> Reals:
    return np.array([y[1], np.sin(2 * y[0] + t) - (1 + 0.5 * np.cos(y[0])) * y[1]])


def langevin_noise(y: Reals, t: float) -> Reals:
    return np.array([[0.0], [0.6 + 0.4 * np.cos(y[0])]])


Y0 = (0.3, -0.4)


def require(holds: object, message: str) -> None:
    if not holds:  # not `assert`, which `python -O` removes
        raise AssertionError(message)


def check_backends_agree(
    subject: str, sde: SDE, may_not_compile: bool = False, **method: Unpack[MethodOptions]
) -> bool:
    plain, compiled = (
        solve(sde, Y0, [0, 0.25], dt=1 / 16, paths=3, seed=1, backend=backend, **method)
        for backend in ("python", "auto")
    )
    reason = compiled.attrs.get("backend_reason")
    keeps_state = "assigns to" in str(reason)  # which would leak from one path into the next
    require(
        compiled.backend == "compiled" or (may_not_compile and not keeps_state),
        f"{subject} does not compile: {reason}.",
    )
    gap = float(abs(plain.y - compiled.y).max())
    require(gap < 1e-10, f"{subject} gives numbers that differ by {gap:.1e} when compiled.")
    return bool(compiled.backend == "compiled")
