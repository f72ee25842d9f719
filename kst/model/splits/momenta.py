"""Tell the momenta of Langevin dynamics from the positions, by moving some and watching all."""

from collections.abc import Callable

import numpy as np

from kst.model.structure import halves
from kst.precision import ROUNDING
from kst.types import Array, Flags

Function = Callable[[Array], Array]  # with a row for each state


class NotLangevin(ValueError):
    """The message is the reason."""


def find_momenta(drift: Function, noise: Function, y: Array, has_noise: Flags) -> Flags:
    """Noise drives momenta, those move positions, and positions pull on further momenta."""
    if np.iscomplexobj(y):
        raise NotLangevin("the state is complex")
    step, usual = 0.03 * y * (2 + np.cos(np.arange(len(y)))), drift(y)
    if not np.isfinite(usual).all():
        raise NotLangevin("the drift is not finite near the start")

    def changed_by(moved: Flags) -> Flags:
        return drift(y + moved * step) != usual

    momenta, positions = has_noise.copy(), np.zeros(len(y), bool)
    while (moved := changed_by(momenta) & ~(momenta | positions)).any():
        positions |= moved
        momenta |= changed_by(positions) & ~positions
    _refuse(~(momenta | positions), "{} is neither driven by noise nor coupled to a state that is")
    if not positions.any():
        raise NotLangevin("every state has noise, so none is a position")
    _refuse(positions & changed_by(positions), "{} has no noise, but changes with a position")
    _refuse(
        (noise(y + momenta * step) != noise(y)).any(axis=1), "the noise on {} depends on a momentum"
    )

    places = np.flatnonzero(momenta)
    for half in halves(len(places)):
        moved = np.isin(np.arange(len(y)), places[half])
        _refuse(momenta & ~moved & changed_by(moved), "the force on {} depends on another momentum")
    forth, back = drift(y + momenta * step), drift(y - momenta * step)
    is_curved = np.abs(forth + back - 2 * usual) > ROUNDING * (np.abs(forth) + np.abs(back))
    _refuse(momenta & is_curved, "the friction on {} is not linear in it")
    return momenta


def _refuse(is_at_fault: Flags, reason: str) -> None:
    if is_at_fault.any():
        raise NotLangevin(reason.format(f"state {is_at_fault.argmax()}"))
