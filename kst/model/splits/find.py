"""Make a model ready for a scheme that splits it. Only the equation and its start count."""

from functools import partial

import numpy as np

from kst import budgets
from kst.engine.ir.graph import TooLarge
from kst.engine.trace import nearby
from kst.model.code import LINEAR_PART, MOMENTA, ROOTS, Split, Splitting
from kst.model.model import LOOPED, UNROLLED, Model
from kst.model.splits.linear import Probe, periodic_axes
from kst.model.splits.momenta import find_momenta
from kst.types import Array, Flags


def split(model: Model, by: Splitting) -> Model:
    """Raises `NotLangevin`, or `TooLarge`."""
    if model.code.split.by == by:
        return model
    if by not in model.splits:
        with np.errstate(all="ignore"):
            model.splits[by] = WAYS[by](model)
    return model.splits[by]


def _by_roots(model: Model) -> Model:
    code = model.code
    takes_all_at_once = code.stores_diagonal and code.state.is_whole and not code.is_complex
    is_few = model.m <= budgets.NOISES_IN_TURN and not code.is_elementwise
    if code.form != UNROLLED.form and (is_few or not takes_all_at_once):
        is_small = (
            model.n <= budgets.MOST_UNROLLED_STATES and model.m <= budgets.MOST_NOISES_IN_TURN
        )
        unrolled = model.traced_otherwise(UNROLLED) if is_small else None
        if unrolled and not unrolled.obstacle:
            model = unrolled
        elif not takes_all_at_once:
            raise TooLarge(
                f"The equation is too large to take its {model.m:,} noises in turn, and they are "
                'not diagonal. Use scheme="auto".'
            )
    return model.with_split(Split(ROOTS))


def _by_momenta(model: Model) -> Model:
    y = _near_the_start(model)
    momenta = find_momenta(
        partial(model.probe, "drift"),
        lambda y: model.by_state(model.probe("diffusion", y)),
        y,
        _has_noise(model, y),
    )
    return model.with_split(Split(MOMENTA, _walls(model), momenta.tobytes()))


def _near_the_start(model: Model) -> Array:
    """Without its zeros and symmetries. In small units, a state must be moved by far less."""
    start, box = model.start.y, model.start.box
    for share in 1e-4 ** np.arange(8):
        y = start + share * (nearby(start) - start)
        y = box.clip(y) if box else y
        if np.isfinite(model.probe("drift", 1.1 * y)).all():
            break
    return y


def _has_noise(model: Model, y: Array) -> Flags:
    """By the trace if that shows it, since a sweep may start at zero temperature."""
    if noiseless := model.structure.noiseless:
        return ~np.isin(np.arange(model.n), list(noiseless))
    return model.noise_sizes(y) > 0


def _by_linear_part(model: Model) -> Model:
    start, found = model.start, Split(LINEAR_PART, _walls(model), shape=model.shape)
    probe = Probe(model.with_split(found).code, model.buffers(start.params, {}), start.t)
    axes = periodic_axes(probe, start.y.reshape(model.shape))
    if axes and model.code.form != LOOPED.form and model.n > budgets.UNROLLED_AMONG_LOOPS:
        looped = model.traced_otherwise(LOOPED)  # which has a fast Fourier transform
        model = model if looped.obstacle else looped
    return model.with_split(found._replace(periodic_axes=axes))


def _walls(model: Model) -> tuple[bytes, ...]:
    return tuple(np.isfinite(side).tobytes() for side in model.start.box or ())


WAYS = {ROOTS: _by_roots, MOMENTA: _by_momenta, LINEAR_PART: _by_linear_part}
