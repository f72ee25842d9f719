"""What an equation's traces prove about it. What is not proved is taken not to hold."""

import itertools
import math
from functools import lru_cache
from typing import Any, NamedTuple

from kst.engine.graph import TraceError
from kst.engine.proofs import is_zero, roughness
from kst.equation.fields import EquationForm, Fields

MAX_NODES = 120_000
MAX_STEPS = 60  # of a program that is examined anew whenever its constants change
MAX_NOISES = 64  # past it, there are too many pairs to examine


class Structure(NamedTuple):
    is_additive: bool
    is_diagonal: bool
    brackets: frozenset[tuple[int, int]] | None  # noises i < j that may not commute; None is all
    all_commute: bool = False  # the drift too, so that only W at the end of a step matters
    rough_drift: str | None = None  # an operation that may lack derivatives
    rough_diffusion: str | None = None

    @property
    def noises_commute(self) -> bool:
        return self.brackets == frozenset()

    @property
    def kind(self) -> str:
        if self.is_additive or self.is_diagonal:
            return "additive" if self.is_additive else "diagonal"
        return "commutative" if self.noises_commute else "general"


@lru_cache(64)
def read_structure(form: EquationForm) -> Structure:
    is_diagonal = form.is_declared_diagonal
    unknown = Structure(False, is_diagonal, frozenset() if is_diagonal or form.m == 1 else None)
    if form.diffusion is None:
        return unknown
    try:
        return _prove(Fields.anywhere(form, MAX_NODES))
    except TraceError:
        return unknown


def with_constants(
    structure: Structure, form: EquationForm, drift: Any, diffusion: Any
) -> Structure:
    """Try again for `all_commute`, with the functions' own constants but never their parameters.

    An Itô drift often commutes only through those, as in dy = y**3 / 4 dt + y**2 / 2 dW.
    """
    if structure.all_commute or not structure.noises_commute or form.calculus != "ito":
        return structure
    steps = sum(len(trace.form.program.steps) for trace in (drift, diffusion))
    if structure.is_additive or steps + len(drift.numbers) + len(diffusion.numbers) > MAX_STEPS:
        return structure
    constants = tuple(drift.numbers), tuple(diffusion.numbers)
    return structure._replace(all_commute=_drift_commutes(form, *constants))


@lru_cache(64)
def _drift_commutes(form: EquationForm, drift: Any, diffusion: Any) -> bool:
    fields = Fields.anywhere(form, math.inf)
    buffers = {"drift_numbers": drift, "diffusion_numbers": diffusion}
    return all(_commute(fields, 0, i, buffers) for i in range(1, form.m + 1))


def _prove(fields: Fields) -> Structure:
    form, parts = fields.form, 1 + fields.form.is_complex
    state = sum(x.uses for x in fields.y)
    entries = [
        (j, place // parts, x) for j, c in enumerate(fields.columns) for place, x in c.items()
    ]
    own = [sum(x.uses for x in fields.y[i * parts : (i + 1) * parts]) for i in range(form.n)]
    is_additive = not any(x.uses & state for _, _, x in entries)
    is_diagonal = form.n == form.m and all(
        i == j and not x.uses & state & ~own[i] for j, i, x in entries
    )
    pairs = [] if is_additive or is_diagonal else itertools.combinations(range(1, form.m + 1), 2)
    drift = fields.call("drift", fields.y, fields.t).value if form.drift else []
    rough = [roughness(f, state | fields.t.uses) for f in (drift, [x for _, _, x in entries])]
    if not (is_additive or is_diagonal) and form.m > MAX_NOISES:
        return Structure(False, False, None, False, *rough)
    brackets = frozenset(pair for pair in pairs if not _commute(fields, *pair))
    with_drift = (_commute(fields, 0, i) for i in range(1, form.m + 1))
    all_commute = bool(drift) and not brackets and all(with_drift)
    return Structure(is_additive, is_diagonal, brackets, all_commute, *rough)


def _commute(fields: Fields, i: int, j: int, buffers: Any = None) -> bool:
    forth, back, zero = fields.word((i, j)), fields.word((j, i)), fields.graph.zero
    return all(is_zero(forth.get(k, zero) - back.get(k, zero), buffers) for k in forth | back)
