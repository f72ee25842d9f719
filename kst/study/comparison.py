"""The error and the cost of several methods on one equation."""

from collections.abc import Iterable
from typing import NamedTuple, TypeVar, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from kst import defaults, registry
from kst.api.results.dataset import storable
from kst.choosing.default import choose
from kst.errors import warn
from kst.integrals.cuts import UserCuts
from kst.model.ensemble.start import InitialState, labels
from kst.model.sde import SDE
from kst.progress import checked, progress_bar
from kst.registry import GeneratorChoice, SchemeChoice
from kst.study.bench import MARGIN, PYTHON_PATHS, Bench, MethodOptions, RmsError
from kst.types import Seed, UserFunction

T = TypeVar("T")


class Entrant(NamedTuple):
    method: MethodOptions
    paths: int | None  # if it is measured on fewer than all


class AllBut(frozenset[str]):
    """In the place of some schemes: the usual ones, without these."""


def compare(
    sde: SDE,
    y0: InitialState,
    times: ArrayLike,
    *,
    schemes: Iterable[SchemeChoice] | None = None,
    integrals: Iterable[GeneratorChoice] | None = None,
    q: UserCuts = "auto",
    dt: ArrayLike | None = None,
    exact: UserFunction | None = None,
    paths: int | None = None,
    seed: Seed = None,
    workers: int | None = None,
    progress: bool | str = "auto",
) -> xr.Dataset:
    """Measure the error at the last time, and the time it takes, for several methods.

    Parameters
    ----------
    sde, y0, times, q, exact, paths, seed, workers, progress
        As in `convergence`. Uncompiled schemes take the first 40 of a compiled equation's paths.
    schemes : sequence of str or Scheme, optional
        By default the installed schemes that suit the equation, with two of sdeint's.
    integrals : sequence of str or IteratedIntegralGenerator, optional
        Each scheme runs with each. By default all run with Legendre, and if `schemes` is not given
        either, "taylor-1.5" also runs with each other installed generator.
    dt : sequence of float, optional
        By default the span is cut into 8, 32 and 128 steps, or more if the drift is fast.

    Returns
    -------
    xarray.Dataset
        ``error``, ``error_low``, ``error_high``, ``resolved`` and ``seconds``, over ``scheme`` and
        ``dt``. ``error_by_time`` has every output time. Errors are those of seeded runs, coupled to
        one Brownian path. Seconds are for one path among many on one
        core, from seeded runs, without compilation. For sdeint's solvers they include kst's checks
        of each call, which can double them. The attr ``skipped`` explains absent schemes.
    """
    progress = checked(progress)
    bench = Bench(sde, y0, times, dt, range(-1, 4, 2), paths, seed, workers)
    schemes = AllBut() if schemes is None else schemes
    is_strict = not isinstance(schemes, AllBut)
    methods, skipped = _usable(bench, _candidates(schemes, integrals), q, is_strict)
    table = np.empty((len(methods), len(bench.steps), 4))
    by_time = []
    with progress_bar(table[..., 0].size + 1, progress, " runs") as advance:
        bench.find_truth(exact)
        advance(1)
        for row, (method, count) in zip(table, methods.values(), strict=True):
            for cell, grid in zip(row, bench.grids, strict=True):
                with np.errstate(all="ignore"):
                    squares = bench.measure(grid, bench.as_solve_would(grid, **method), count)
                    cell[:] = *RmsError.of(squares[:, -1]), bench.seconds(grid, **method)
                    by_time.append(np.sqrt(squares.mean(axis=0)))
                advance(1)

    dims, names = ("scheme", "dt"), ["error", "error_low", "error_high", "seconds"]
    variables: dict[str, object] = {name: (dims, table[..., k]) for k, name in enumerate(names)}
    variables["resolved"] = dims, table[..., 0] > MARGIN * bench.floor
    variables["error_by_time"] = (*dims, "output_time"), np.reshape(by_time, (*table.shape[:2], -1))
    coords = {
        "scheme": labels(methods),
        "dt": bench.dt,
        "steps": ("dt", bench.steps),
        "output_time": bench.times,
    }
    attrs = {**bench.attrs, "skipped": " ".join(skipped) or "none"}
    return xr.Dataset(variables, coords, storable(attrs))


def _listed(choices: Iterable[T]) -> list[T]:
    """One name or plugin may stand for a list of it."""
    is_one = isinstance(choices, str) or not isinstance(choices, Iterable)
    return [cast(T, choices)] if is_one else list(choices)


def _candidates(
    schemes: Iterable[SchemeChoice], integrals: Iterable[GeneratorChoice] | None
) -> list[tuple[SchemeChoice, GeneratorChoice]]:
    is_usual = isinstance(schemes, AllBut)
    if is_usual:
        left_out = {*defaults.NOT_COMPARED, *schemes}
        schemes = [name for name in registry.list_schemes() if name not in left_out]
    generators = _listed([defaults.GENERATOR] if integrals is None else integrals)
    pairs = [(s, g) for s in _listed(schemes) for g in generators]
    if is_usual and integrals is None:
        others = (name for name in registry.list_generators() if name != defaults.GENERATOR)
        pairs += [(defaults.TO_COMPARE_GENERATORS, name) for name in others]
    return pairs


def _usable(
    bench: Bench, pairs: list[tuple[SchemeChoice, GeneratorChoice]], q: UserCuts, strict: bool
) -> tuple[dict[str, Entrant], list[str]]:
    """By label, each method and the paths to measure it on. Also the reasons for the others."""
    methods: dict[str, Entrant] = {}
    skipped = []
    for scheme, generator in pairs:
        method: MethodOptions = {"scheme": scheme, "integrals": generator, "q": q}
        try:
            backend = choose(bench.job(bench.grids[0], paths=2, **method))
        except (ValueError, TypeError, registry.PluginError) as error:
            if strict:
                raise
            if isinstance(error, registry.PluginError):
                warn(str(error), RuntimeWarning)
            skipped.append(str(error))
            continue
        label, basis = registry.label(scheme), registry.label(backend.job.method.generator_choice)
        label += "" if basis == defaults.GENERATOR else f" ({basis})"
        is_slow = not (backend.takes_many_paths or bench.model.obstacle)
        while label in methods:
            label += "'"
        methods[label] = Entrant(method, min(bench.paths, PYTHON_PATHS) if is_slow else None)
    if not methods:
        raise ValueError(f"There is no scheme to compare. {' '.join(skipped)}")
    return methods, skipped
