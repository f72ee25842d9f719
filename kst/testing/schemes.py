"""`check_scheme`: measure what a scheme declares."""

import math
import warnings

import numpy as np

from kst import defaults, registry
from kst.api.solve import solve
from kst.errors import AccuracyWarning
from kst.integrals.cuts import UserCuts
from kst.model.sde import SDE
from kst.noise.brownian import BrownianPath
from kst.step.scheme import Scheme, has_last_resort
from kst.step.whole_path import runs_whole_paths
from kst.study.bench import Bench
from kst.testing.trials import (
    Y0,
    additive,
    check_backends_agree,
    diagonal,
    drift,
    langevin_drift,
    langevin_noise,
    one_noise,
    require,
    two_noises,
)
from kst.testing.weak_order import check_weak_order

ORDER_SLACK = 0.25
COMPILED_PATHS, PLAIN_PATHS = 256, 24
STEPS, FINE_STEPS = (16, 32, 64, 128), (128, 256, 512, 1024)


def check_scheme(scheme: str | Scheme | type[Scheme]) -> None:
    """Check a scheme's limit, orders and stability, and that compiling does not change its numbers.

    One that cannot be traced is checked in Python, on fewer paths.

    The order is measured against a much finer Taylor run on the same path: in full with additive
    noise and with one noise, and up to 1.0 with noises that do not commute. There the truncation of
    the areas hides any higher order, so that is measured against the Taylor scheme of order 3.0
    with the same steps and the same truncation. A declared `weak_order` is measured against the
    backward equation, if the scheme compiles. One that `splits` by momenta is checked for its
    strong order alone, on Langevin dynamics.

    Raises
    ------
    AssertionError
    """
    choice = registry.checked(registry.SCHEMES, scheme)
    instance, name = registry.instance(registry.SCHEMES, choice), registry.label(choice)
    for attribute in ("name", "order", "calculus"):
        require(hasattr(instance, attribute), f"{name} lacks the class attribute `{attribute}`.")
    trials = [("additive noise", additive, instance.order)]
    if not instance.needs_additive_noise:
        trials.append(("one noise", one_noise, instance.order))
        trials.append(("two noises", two_noises, min(instance.order, 1.0)))
    if instance.needs_diagonal_noise:
        trials = [trials[1], ("diagonal noise", diagonal, instance.order)]
    is_for_langevin, paths = instance.splits == "momenta", PLAIN_PATHS
    if is_for_langevin:
        trials = [("Langevin dynamics", langevin_noise, instance.order)]
    elif instance.stability is not None:
        _check_stability(choice, name, instance.stability)
    for kind, diffusion, order in trials:
        sde = SDE(langevin_drift if is_for_langevin else drift, diffusion)
        if not runs_whole_paths(instance):
            subject = f"{name}, with {kind},"
            compiles = check_backends_agree(subject, sde, may_not_compile=True, scheme=choice, q=2)
            paths = COMPILED_PATHS if compiles else PLAIN_PATHS
        # A scheme that splits its longest steps is more accurate there than its order suggests.
        counts = np.array(STEPS) * (2 if has_last_resort(instance) else 1)
        bench = Bench(sde, Y0, [0, 1], 1 / counts, range(0), paths, seed=1, workers=None)
        bench.find_truth(None)
        errors = {}
        for steps, grid in zip(bench.steps, bench.grids, strict=True):
            # Areas that are cut ever later keep the truncation's own error at order 1.0.
            q: UserCuts = {(0, 0): steps // 4} if diffusion is two_noises else "auto"
            squares = bench.measure(grid, bench.as_solve_would(grid, scheme=choice, q=q))
            errors[steps] = math.sqrt(squares[:, -1].mean())
        _check_slope(instance, name, kind, errors, order)
        if order < instance.order < registry.get_scheme(defaults.TO_CHECK_SCHEMES).order:
            _check_slope(instance, name, kind, _gaps_to_taylor(sde, choice, paths), instance.order)
    if instance.weak_order and paths == COMPILED_PATHS and not is_for_langevin:
        check_weak_order(choice, instance, name)


def _check_stability(scheme: str | Scheme, name: str, limit: float) -> None:
    for rate in np.geomspace(min(limit, 10) / 10, min(limit, 1e6) * 0.99, 8):
        sde = SDE(lambda y, t, rate: -rate * y, lambda y, t: 0.0, params={"rate": rate})
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            sizes = abs(solve(sde, 1.0, np.arange(101), scheme=scheme).y.values)
        require(
            sizes[0, 80:].max() <= 1.001 * sizes[0, :20].max(),
            f"{name} declares the stability {limit}, but grows on dy = -y dt with steps of "
            f"{rate:.3g}.",
        )


def _gaps_to_taylor(sde: SDE, scheme: str | Scheme, paths: int) -> dict[int, float]:
    """By number of steps, the distance from the best Taylor scheme with the same truncation."""
    path = BrownianPath(np.linspace(0, 1, max(FINE_STEPS) + 1), 2, paths=paths, seed=1)
    gaps = {}
    for steps in FINE_STEPS:
        ours, best = (
            solve(sde, Y0, [0, 1], dt=1 / steps, scheme=each, q=2, brownian=path).y.values[:, -1]
            for each in (scheme, defaults.TO_CHECK_SCHEMES)
        )
        gaps[steps] = math.sqrt(np.mean((ours - best) ** 2))
    return gaps


def _check_slope(
    scheme: Scheme, name: str, kind: str, errors: dict[int, float], order: float
) -> None:
    with np.errstate(all="ignore"):
        logarithms = np.nan_to_num(np.log(list(errors.values())), nan=0)
        slope = -np.polyfit(np.log(list(errors)), logarithms, 1)[0]
    listed = ", ".join(f"{error:.1e}" for error in errors.values())
    evidence = f"its errors at {min(errors)} to {max(errors)} steps are {listed}"
    require(
        slope > 0.25,
        f"{name} does not converge to the solution with {kind}: {evidence}. Check its signs, and "
        f"that it is for {scheme.calculus} equations.",
    )
    require(
        slope > order - ORDER_SLACK,
        f"{name} claims order {scheme.order}, but measures {slope:.2f} with {kind}: {evidence}. "
        "A term is wrong or missing.",
    )
