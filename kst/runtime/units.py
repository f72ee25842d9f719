"""Probe a function with many values, to learn which states each of them depends on."""

from collections.abc import Callable
from functools import partial

import numpy as np

from kst import budgets
from kst.engine.trace import nearby
from kst.errors import SpeedWarning, warn
from kst.model.model import Model
from kst.step.rules.units import FEW, Units
from kst.types import Array, Flags, Integers

Probe = Callable[[Flags], Flags]  # from the states that are moved to the values that change


def units_of(model: Model, role: str, count: int) -> Units:
    """For many values, with the one state of each, if each has its own."""
    if count <= FEW or model.is_complex:
        return Units(role, count)
    changed_by, states = _probe(model, role), np.zeros(count, np.int64)
    for bit in range((model.n - 1).bit_length()):
        has_bit = np.arange(model.n) >> bit & 1 == 1
        changed = changed_by(has_bit)
        if (changed == changed_by(~has_bit)).any():
            return Units(role, count)
        states += changed << bit
    return Units(role, count, states.tobytes() if len(np.unique(states)) == count else None)


def units_of_a_level(model: Model, role: str, count: int) -> Units:
    """Many that have no states of their own get groups of noises in their place."""
    units = units_of(model, role, count)
    if units.states or not units.are_many:
        return units
    groups = _groups_of_noises(model, role, count)
    if groups.max() >= budgets.GROUPS_OF_NOISES:
        warn(
            f"Each step calls `{role}` {2 * (groups.max() + 1):,} more times, to learn how the "
            "noises move its values, which is slow. It is quick if the noise is diagonal and "
            "uncorrelated, and each value depends on a few states.",
            SpeedWarning,
        )
    return Units(role, count, groups=groups.tobytes())


def _groups_of_noises(model: Model, role: str, count: int) -> Integers:
    """By greedy colouring, as for a sparse Jacobian (Curtis, Powell and Reid, 1974)."""
    is_own = model.code.stores_diagonal or model.structure.is_decoupled
    if not is_own or model.code.is_correlated:
        return np.arange(model.m, dtype=np.int64)
    changed_by, groups = _probe(model, role), np.zeros(model.m, np.int64)
    is_moved = np.zeros((1, count), bool)  # by each group. The last is still empty.
    for state in np.setdiff1d(np.arange(model.n), list(model.structure.noiseless)):
        changed = changed_by(np.arange(model.n) == state)
        groups[state] = is_moved[:, changed].any(axis=1).argmin()
        is_moved[groups[state]] |= changed
        if is_moved[-1].any():
            is_moved = np.vstack([is_moved, np.zeros(count, bool)])
    return groups


def _probe(model: Model, role: str) -> Probe:
    y = nearby(model.start.y)
    y = model.start.box.clip(y) if model.start.box else y
    values: Callable[[Array], Array] = partial(model.probe, role)
    base, move = values(y), (np.abs(y) + 1) / 64

    def changed_by(moved: Flags) -> Flags:
        each_way = [values(np.where(moved, y + way * move, y)) != base for way in (1, -1)]
        return np.any(each_way, axis=0).ravel()

    return changed_by
