"""Equations that heed the clock at times off every even grid, and their orders of convergence.

Each is dy = (push(t) - sin y) dt + size(t) cos y ∘ dW, perhaps with a dose on some dates. The true
solution comes from Runge-Kutta steps along the same Brownian path, whose cells end at the breaks.
"""

from typing import NamedTuple

import numpy as np

import kst

BREAKS = np.array([0.1371, 0.3089, 0.5527, 0.7243, 0.9011])
HEIGHTS = np.array([0.0, 3.0, -2.0, 4.0, -1.0])
STEPS, PATHS = (8, 16, 32, 64, 128), 256
CELLS = 32  # of the path, in a step


class Clocked(NamedTuple):
    push: object = lambda t: 0.0
    size: object = lambda t: 0.5
    dose: float = 0.0

    def sde(self):
        events = [kst.Event("dose", at=BREAKS, then=lambda y, t: y + self.dose)]
        return kst.SDE(
            lambda y, t: self.push(t) - np.sin(y), lambda y, t: self.size(t) * np.cos(y),
            calculus="stratonovich", events=events if self.dose else [],
        )  # fmt: skip

    def true_end(self, cells, dW):
        y = np.ones(len(dW))
        for t, end, dw in zip(cells[:-1], cells[1:], dW.T, strict=True):
            h = end - t

            def move(y, share, t=t, h=h, dw=dw):
                inside = t + h * np.clip(share, 1e-6, 1 - 1e-6)
                return (self.push(inside) - np.sin(y)) * h + self.size(inside) * np.cos(y) * dw

            a = move(y, 0)
            b = move(y + a / 2, 0.5)
            c = move(y + b / 2, 0.5)
            y = y + (a + 2 * b + 2 * c + move(y + c, 1)) / 6 + self.dose * (end in BREAKS)
        return y


CASES = {
    "nothing": Clocked(),
    "switches in the drift": Clocked(push=lambda t: 2.0 * (np.searchsorted(BREAKS, t) % 2)),
    "switches in the noise": Clocked(size=lambda t: 0.2 + 0.5 * (np.searchsorted(BREAKS, t) % 2)),
    "a table in the drift": Clocked(push=lambda t: np.interp(t, BREAKS, HEIGHTS)),
    "a table in the noise": Clocked(size=lambda t: 0.5 + np.interp(t, BREAKS, HEIGHTS) / 10),
    "dates": Clocked(dose=0.5),
}


def measure(case, scheme, has_breaks=True):
    """The order, and the root-mean-square error at the end with the most `STEPS`."""
    pieces = np.r_[0, BREAKS, 1]
    ends = pieces if has_breaks else np.array([0.0, 1.0])
    breaks = None if not has_breaks else BREAKS if case == Clocked() else "auto"
    taken, errors = [], []
    for steps in STEPS:
        counts = np.ceil(np.diff(ends) * steps).astype(int)
        fine = [np.linspace(*ends[k : k + 2], CELLS * n + 1) for k, n in enumerate(counts)]
        cells = np.unique(np.concatenate([*fine, pieces]))
        dW = np.random.default_rng(0).normal(size=(PATHS, len(cells) - 1)) * np.diff(cells) ** 0.5
        path = kst.BrownianPath.from_increments(cells, dW[..., None])
        run = kst.solve(
            case.sde(), 1.0, [0, 1], dt=1 / steps, scheme=scheme, brownian=path, breaks=breaks
        )
        taken.append(counts.sum())
        errors.append(np.sqrt(np.mean((run.y.values[:, -1, 0] - case.true_end(cells, dW)) ** 2)))
    return -np.polyfit(np.log(taken), np.log(errors), 1)[0], errors[-1]
