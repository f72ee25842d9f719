"""What an equation's traces prove about it. What is not proved is taken not to hold.

Two noises commute if the order in which they act makes no difference. Their Lévy area, the costly
part of a step, then drops out.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

from kst import budgets
from kst.engine.graph import TraceError
from kst.engine.proofs import is_zero, roughness
from kst.engine.tracing.program import TracedFunction
from kst.equation.code import ModelCode, numbers_buffer
from kst.equation.fields import Fields

Constants = tuple[float, ...]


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
def read_structure(code: ModelCode) -> Structure:
    is_diagonal = code.is_declared_diagonal
    unknown = Structure(False, is_diagonal, frozenset() if is_diagonal or code.m == 1 else None)
    if not code.is_traced("diffusion"):
        return unknown
    try:
        return _prove(Fields.anywhere(code, budgets.PROOF_OPERATIONS))
    except TraceError:
        return unknown


def with_constants(
    structure: Structure, code: ModelCode, drift: TracedFunction, diffusion: TracedFunction
) -> Structure:
    """Try again for `all_commute`, with the functions' own constants but never their parameters.

    An Itô drift often commutes only through those, as in dy = y**3 / 4 dt + y**2 / 2 dW.
    """
    if structure.all_commute or not structure.noises_commute or code.calculus != "ito":
        return structure
    size = sum(len(f.program.instructions) + len(f.numbers) for f in (drift, diffusion))
    if structure.is_additive or size > budgets.PROOF_WITH_CONSTANTS:
        return structure
    constants = tuple(drift.numbers), tuple(diffusion.numbers)
    return structure._replace(all_commute=_drift_commutes(code, *constants))


@lru_cache(64)
def _drift_commutes(code: ModelCode, drift: Constants, diffusion: Constants) -> bool:
    fields = Fields.anywhere(code, math.inf)
    buffers = {numbers_buffer("drift"): drift, numbers_buffer("diffusion"): diffusion}
    return all(_commute(fields, 0, i, buffers) for i in range(1, code.m + 1))


def _prove(fields: Fields) -> Structure:
    code, parts = fields.code, 1 + fields.code.is_complex
    state = sum(x.uses for x in fields.y)
    entries = [
        (j, place // parts, x) for j, c in enumerate(fields.columns) for place, x in c.items()
    ]
    own = [sum(x.uses for x in fields.y[i * parts : (i + 1) * parts]) for i in range(code.n)]
    is_additive = not any(x.uses & state for _, _, x in entries)
    is_diagonal = code.n == code.m and all(
        i == j and not x.uses & state & ~own[i] for j, i, x in entries
    )
    pairs = [] if is_additive or is_diagonal else itertools.combinations(range(1, code.m + 1), 2)
    drift = fields.call("drift", fields.y, fields.t).value if code.is_traced("drift") else []
    rough = [roughness(f, state | fields.t.uses) for f in (drift, [x for _, _, x in entries])]
    if not (is_additive or is_diagonal) and code.m > budgets.PROOF_NOISES:
        return Structure(False, False, None, False, *rough)
    brackets = frozenset(pair for pair in pairs if not _commute(fields, *pair))
    with_drift = (_commute(fields, 0, i) for i in range(1, code.m + 1))
    all_commute = bool(drift) and not brackets and all(with_drift)
    return Structure(is_additive, is_diagonal, brackets, all_commute, *rough)


def _commute(fields: Fields, i: int, j: int, buffers: dict[str, Constants] | None = None) -> bool:
    forth, back, zero = fields.word((i, j)), fields.word((j, i)), fields.graph.zero
    return all(is_zero(forth.get(k, zero) - back.get(k, zero), buffers) for k in forth | back)
