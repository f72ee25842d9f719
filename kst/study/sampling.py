"""Samples of iterated integrals, for people who write their own integrator."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from kst import defaults, registry
from kst.api.results.dataset import storable
from kst.errors import one_of, positive_number, whole_number
from kst.integrals import cuts
from kst.integrals.generator import CALCULI, IteratedIntegralGenerator, check_fits
from kst.integrals.words import Weights, integrals_of_order
from kst.noise.normals import draw
from kst.noise.streams import Stream, checked_seed, key_of
from kst.step.scheme import Scheme
from kst.types import Seed

DEFAULT_Q = 8


def sample_integrals(
    which: str | Scheme | Sequence[int] | Iterable[Sequence[int]],
    noises: int,
    *,
    dt: float = 1.0,
    q: int | str | Mapping[Weights, int] = DEFAULT_Q,
    samples: int = 1000,
    integrals: registry.GeneratorChoice = defaults.GENERATOR,
    calculus: str = "stratonovich",
    seed: Seed = None,
) -> xr.Dataset:
    """Draw joint samples of truncated iterated integrals over one step.

    Parameters
    ----------
    which : weights, a list of weights, or a scheme
        A scheme, by name or as an instance, stands for all the integrals of its order.
    noises : int
    dt : float
    q : int or mapping from weights to int
        A mapping, such as `truncation` returns, cuts the others at 8.
    samples : int
        A sample does not depend on how many are drawn.
    integrals : str or IteratedIntegralGenerator
    calculus : {"stratonovich", "ito"}
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.Dataset
        A variable such as ``I_01(sample, i1, i2)`` for each integral, with the innermost index
        first and noises counted from 1, and the coordinates ``zeta(sample, noise, mode)``.
    """
    choice = registry.checked(registry.GENERATORS, integrals)
    generator, request = registry.instance(registry.GENERATORS, choice), cuts.parse(q)
    m, count = whole_number("noises", noises, 1), whole_number("samples", samples, 1)
    dt, calculus = positive_number("dt", dt), one_of("calculus", calculus, CALCULI)
    chosen = {
        weights: request if isinstance(request, int) else dict(request).get(weights, DEFAULT_Q)
        for weights in _weights_of(which)
    }
    size, seed = max(chosen.values()) + 1, checked_seed(seed)
    check_fits(count * max(m * size, sum(m ** len(weights) for weights in chosen)))
    zeta = draw(key_of(seed, 0.0), Stream.MODES, np.zeros(1, np.int64), range(count), size * m)
    zeta = zeta.reshape(count, size, m).swapaxes(1, 2)

    variables = {"zeta": xr.Variable(("sample", "noise", "mode"), zeta)}
    for weights, cut in chosen.items():
        name = "I_" + ("_" if max(weights) > 9 else "").join(map(str, weights))
        dims = ["sample", *(f"i{k + 1}" for k in range(len(weights)))]
        values = generator.expand(weights, zeta[..., : cut + 1], dt, calculus)
        variables[name] = xr.Variable(dims, values, {"long_name": cuts.name(weights), "q": cut})
    indices = ["noise", *(f"i{k + 1}" for k in range(max(map(len, chosen))))]
    coords = {"sample": np.arange(count), "mode": np.arange(size)}
    attrs = {"integrals": registry.label(choice), "calculus": calculus, "dt": dt, "seed": seed}
    return xr.Dataset(variables, coords | dict.fromkeys(indices, np.arange(m) + 1), storable(attrs))


def _weights_of(which: Any) -> list[Weights]:
    if isinstance(which, str | Scheme):
        scheme = registry.instance(registry.SCHEMES, registry.checked(registry.SCHEMES, which))
        return integrals_of_order(scheme.order)
    listed = list(which) if np.iterable(which) else which
    is_many = isinstance(listed, list) and listed and np.iterable(listed[0])
    return [IteratedIntegralGenerator.checked(x, 0)[0] for x in (listed if is_many else [listed])]
