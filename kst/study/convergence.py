"""How the strong error of one method falls with the step."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from kst import defaults, registry
from kst.backends.backend import Backend
from kst.equation.sde import SDE
from kst.integrals.cuts import UserCuts, as_text
from kst.job.ensemble import InitialState
from kst.registry import GeneratorChoice, SchemeChoice
from kst.run.choice import choose
from kst.run.dataset import storable
from kst.run.progress import checked, progress_bar
from kst.study.bench import MARGIN, Bench, Error, MethodOptions
from kst.types import Flags, Reals, Seed, UserFunction

RESAMPLES = 400


def convergence(
    sde: SDE,
    y0: InitialState,
    times: ArrayLike,
    *,
    scheme: SchemeChoice = "auto",
    integrals: GeneratorChoice = defaults.GENERATOR,
    q: UserCuts = "auto",
    dt: ArrayLike | None = None,
    exact: UserFunction | None = None,
    paths: int | None = None,
    seed: Seed = None,
    workers: int | None = None,
    progress: bool | str = "auto",
) -> xr.Dataset:
    """Measure the root-mean-square error at the last time against the step, on one Brownian path.

    Parameters
    ----------
    sde, y0, scheme, integrals, q, seed, workers, progress
        As in `solve`.
    times : array
        Only the first and the last count.
    dt : sequence of float, optional
        By default the span is cut into 16 to 256 steps, or more if the drift is fast.
    exact : callable, optional
        ``exact(t, W)`` is the state, shape ``(n,)``, from the change of the Wiener processes since
        the start, shape ``(m,)``. Without it the reference is a much finer run.
    paths : int, optional
        By default 160, or 40 if the equation cannot be compiled.

    Returns
    -------
    xarray.Dataset
        ``error(dt)`` and the fitted ``order``, with 95% intervals in ``*_low`` and ``*_high``.
        The fit takes the steps where ``resolved(dt)`` is true. The attr ``limit`` says if the
        reference or the truncation limits what was measured.
    """
    progress = checked(progress)
    bench = Bench(sde, y0, times, dt, range(5), paths, seed, workers)
    method: MethodOptions = {"scheme": scheme, "integrals": integrals, "q": q}
    method["scheme"] = choose(bench.job(bench.steps[-1], **method)).backend.job.method.scheme_choice
    with progress_bar(len(bench.steps) + 2, progress, " runs") as advance:
        bench.find_truth(exact)
        advance(1)
        runs = []
        for steps in bench.steps:
            runs.append(bench.measure(steps, **method))
            advance(1)
        squares, finest = np.array([each for each, _ in runs]), runs[-1][1]
        with np.errstate(all="ignore"):
            errors = np.array([Error.of(row) for row in squares])
        resolved = np.isfinite(errors[:, 0]) & (errors[:, 0] > MARGIN * bench.floor)
        limits = _limits(bench, errors[:, 0], resolved, finest, method)

    fit = _fit(bench.dt[resolved], squares[resolved])
    variables: dict[str, object] = {"resolved": ("dt", resolved)}
    for k, suffix in enumerate(["", "_low", "_high"]):
        variables["error" + suffix], variables["order" + suffix] = ("dt", errors[:, k]), fit[k]
    attrs = {
        "scheme": registry.label(method["scheme"]),
        "claimed_order": float(finest.job.method.scheme.order),
        "integrals": registry.label(finest.job.method.generator_choice),
        "q": as_text(finest.expansions.used),
        "limit": " ".join(limits) or "none",
    }
    coords = {"dt": bench.dt, "steps": ("dt", bench.steps)}
    return xr.Dataset(variables, coords, storable(attrs | bench.attrs))


def _fit(dt: Reals, squares: Reals) -> list[float]:
    """The slope, and its interval by resampling whole paths, since all steps share them."""
    if len(dt) < 2:
        return [np.nan] * 3
    picks = np.random.default_rng(0).integers(squares.shape[1], size=(RESAMPLES, squares.shape[1]))
    means = np.column_stack(
        [squares.mean(axis=1), *(squares[:, pick].mean(axis=1) for pick in picks)]
    )
    slopes = np.polyfit(np.log(dt), np.log(np.maximum(means, 1e-300)) / 2, 1)[0]
    return [slopes[0], *np.percentile(slopes[1:], [2.5, 97.5])]


def _limits(
    bench: Bench, errors: Reals, resolved: Flags, finest: Backend, method: MethodOptions
) -> list[str]:
    limits = []
    if not np.isfinite(errors).all():
        limits.append(f"Paths fail at dt = {bench.dt[~np.isfinite(errors)].min():.3g}.")
    if (hidden := np.isfinite(errors) & ~resolved).any():
        limits.append(
            f"The reference limits the measurement: it is good to about {bench.floor:.1e}, "
            f"which is too close to the error at dt = {bench.dt[hidden].max():.3g}."
        )
    if resolved[-1] and (share := _share_of_truncation(bench, errors[-1], finest, method)) > 0.5:
        limits.append(
            f"The truncation limits the order: at dt = {bench.dt[-1]:.3g} it causes about "
            f"{min(share, 1):.0%} of the squared error. Raise q."
        )
    return limits


def _share_of_truncation(
    bench: Bench, error: float, finest: Backend, method: MethodOptions
) -> float:
    """That part falls as 1 / (2q + 1), so one run with other cuts shows it."""
    cuts = {weights: q for weights, q in finest.expansions.used.items() if len(weights) > 1}
    if not cuts:
        return 0.0
    largest = max(cuts, key=cuts.__getitem__)
    other = {w: q // 4 if cuts[largest] > 16 else 3 * q + 2 for w, q in cuts.items()}
    changed = Error.of(bench.measure(bench.steps[-1], **method | MethodOptions(q=other))[0]).value
    return ((changed / error) ** 2 - 1) / ((2 * cuts[largest] + 1) / (2 * other[largest] + 1) - 1)
