"""Which noises commute. The proofs are made only when a scheme asks, and within a budget.

Two noises commute if the order in which they act makes no difference. Their Lévy area, the costly
part of a step, then drops out. What is not proved is taken not to hold.
"""

import itertools
from contextlib import suppress
from functools import lru_cache

from kst import budgets
from kst.engine.ir.graph import TraceError
from kst.engine.transform.proofs import Prover
from kst.model.code import ModelCode, numbers_buffer
from kst.model.fields import Fields

NoisePairs = frozenset[tuple[int, int]] | None  # i < j, counted from 1. None stands for all.
Constants = tuple[float, ...]


@lru_cache(64)
def brackets(code: ModelCode) -> NoisePairs:
    """The pairs of noises that may not commute."""
    if code.is_traced("diffusion") and _is_worth_a_proof(code):
        fields, prover = Fields.anywhere(code, budgets.PROOF_OPERATIONS), Prover()
        pairs = itertools.combinations(range(1, code.m + 1), 2)
        with suppress(TraceError):
            return frozenset(pair for pair in pairs if not _commute(fields, prover, *pair))
    return None


@lru_cache(128)
def drift_commutes(code: ModelCode, constants: tuple[Constants, Constants] | None = None) -> bool:
    """Whether the drift commutes with every noise, perhaps through the functions' constants."""
    if not code.has_derivatives or (code.state.is_whole and not _is_worth_a_proof(code)):
        return False
    names = numbers_buffer("drift"), numbers_buffer("diffusion")
    prover = Prover(dict(zip(names, constants, strict=True)) if constants else None)
    fields = Fields.anywhere(code, budgets.PROOF_OPERATIONS)
    with suppress(TraceError):
        return all(_commute(fields, prover, 0, i) for i in range(1, code.m + 1))
    return False


def _is_worth_a_proof(code: ModelCode) -> bool:
    return code.m <= (
        budgets.PROOF_NOISES_ON_LOOPS if code.state.is_whole else budgets.PROOF_NOISES
    )


def _commute(fields: Fields, prover: Prover, i: int, j: int) -> bool:
    forth, back, zero = fields.word((i, j)), fields.word((j, i)), fields.graph.zero
    return all(prover.is_zero(forth.get(k, zero) - back.get(k, zero)) for k in forth | back)
