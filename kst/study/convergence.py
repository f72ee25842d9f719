"""How the strong error of one method falls with the step."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from kst import defaults, registry
from kst.api.results.dataset import storable
from kst.choosing.default import choose
from kst.integrals.cuts import UserCuts, as_text
from kst.integrals.words import Weights
from kst.model.ensemble.start import InitialState
from kst.model.sde import SDE
from kst.progress import checked, progress_bar
from kst.registry import GeneratorChoice, SchemeChoice
from kst.runtime.method import Method
from kst.study.bench import MARGIN, Bench, MethodOptions, RmsError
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
    """Measure the root-mean-square error against the step, of what `solve` would run.

    Parameters
    ----------
    sde, y0, scheme, integrals, q, seed, workers, progress
        As in `solve`.
    times : array
        The output times. If they would take over 16,384 steps, only the last is kept.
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
        ``error_by_time(dt, output_time)`` has the error at each of `times`.
        The fit takes the steps where ``resolved(dt)`` is true. The attr ``limit`` says if the
        reference or the truncation limits what was measured.
    """
    progress = checked(progress)
    bench = Bench(sde, y0, times, dt, range(5), paths, seed, workers)
    method: MethodOptions = {"scheme": scheme, "integrals": integrals, "q": q}
    methods = [bench.as_solve_would(grid, **method) for grid in bench.grids]
    with progress_bar(len(bench.steps) + 2, progress, " runs") as advance:
        bench.find_truth(exact)
        advance(1)
        runs = []
        for grid, each in zip(bench.grids, methods, strict=True):
            runs.append(bench.measure(grid, each))
            advance(1)
        squares, finest = np.array(runs)[..., -1], methods[-1]
        with np.errstate(all="ignore"):
            errors = np.array([RmsError.of(row) for row in squares])
        resolved = np.isfinite(errors[:, 0]) & (errors[:, 0] > MARGIN * bench.floor)
        limits = _limits(bench, errors[:, 0], resolved, finest)

    fit = _fit(bench.dt[resolved], squares[resolved])
    variables: dict[str, object] = {
        "resolved": ("dt", resolved),
        "error_by_time": (("dt", "output_time"), np.sqrt(np.mean(runs, axis=1))),
    }
    for k, suffix in enumerate(["", "_low", "_high"]):
        variables["error" + suffix], variables["order" + suffix] = ("dt", errors[:, k]), fit[k]
    attrs = {
        "scheme": registry.label(finest.scheme_choice),
        "claimed_order": float(finest.scheme.order),
        "integrals": registry.label(finest.generator_choice),
        "q": as_text(_cuts(bench, finest)),
        "limit": " ".join(limits) or "none",
    }
    coords = {"dt": bench.dt, "steps": ("dt", bench.steps), "output_time": bench.times}
    return xr.Dataset(variables, coords, storable(attrs | bench.attrs))


def _fit(dt: Reals, squares: Reals) -> list[float]:
    """The slope, and its interval by resampling whole paths, since all steps share them."""
    if len(dt) < 2:
        return [np.nan] * 3
    picks = np.random.default_rng(0).integers(squares.shape[1], size=(RESAMPLES, squares.shape[1]))
    resampled = (squares[:, pick].mean(axis=1) for pick in picks)
    means = np.column_stack([squares.mean(axis=1), *resampled])
    slopes = np.polyfit(np.log(dt), np.log(np.maximum(means, 1e-300)) / 2, 1)[0]
    return [slopes[0], *np.percentile(slopes[1:], [2.5, 97.5])]


def _limits(bench: Bench, errors: Reals, resolved: Flags, finest: Method) -> list[str]:
    limits = []
    if not np.isfinite(errors).all():
        limits.append(f"Paths fail at dt = {bench.dt[~np.isfinite(errors)].min():.3g}.")
    if (hidden := np.isfinite(errors) & ~resolved).any():
        limits.append(
            f"The reference limits the measurement: it is good to about {bench.floor:.1e}, "
            f"which is too close to the error at dt = {bench.dt[hidden].max():.3g}."
        )
    if resolved[-1] and (share := _share_of_truncation(bench, errors[-1], finest)) > 0.5:
        limits.append(
            f"The truncation limits the order: at dt = {bench.dt[-1]:.3g} it causes about "
            f"{min(share, 1):.0%} of the squared error. Raise q."
        )
    return limits


def _cuts(bench: Bench, method: Method) -> dict[Weights, int]:
    if not isinstance(method.q, int):
        return dict(method.q)
    backend = choose(replace(bench.job(bench.grids[0]), method=method))
    backend.rehearse()
    return backend.expansions.used


def _share_of_truncation(bench: Bench, error: float, finest: Method) -> float:
    """One run with much later cuts shows it."""
    cuts = _cuts(bench, finest)
    most = {2: 64, 3: 8}  # by multiplicity. The other integrals keep their cuts.
    later = {w: max(q, min(4 * q + 6, most.get(len(w), 0))) for w, q in cuts.items()}
    if later == cuts:
        return 0.0
    richer = finest._replace(q=tuple(sorted(later.items())))
    return 1 - (RmsError.of(bench.measure(bench.grids[-1], richer)[:, -1]).value / error) ** 2
