"""What an equation's traces show about it. What is not proved is taken not to hold."""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kst import budgets
from kst.engine.ir.graph import variables_in
from kst.engine.ir.operations import NoRule
from kst.engine.tracing.layout import BY_ELEMENT
from kst.engine.tracing.program import TracedFunction
from kst.engine.transform.cost import count_operations
from kst.engine.transform.dependence import is_elementwise
from kst.engine.transform.derivative import Derivative
from kst.engine.transform.smoothness import Flaw, flaws
from kst.model import commutation
from kst.model.code import ModelCode
from kst.model.fields import Fields
from kst.types import Buffers, Flags

EVERY_FLAW = frozenset(Flaw)


class Structure(NamedTuple):
    """The fields are quick to find. The properties may take a proof."""

    code: ModelCode
    is_additive: bool = False
    is_decoupled: bool = False  # each state has its own noise, whose size depends on no other state
    noiseless: frozenset[int] = frozenset()  # the states that no noise drives directly
    flaws: frozenset[Flaw] = EVERY_FLAW  # of drift and diffusion, in the state or the time
    drift_flaws: frozenset[Flaw] = EVERY_FLAW  # in the state
    noise_flaws: frozenset[Flaw] = EVERY_FLAW  # in the state
    steady: frozenset[str] = frozenset()  # the roles whose functions do not switch in time
    euler_operations: int = 0  # in one of Euler's steps, the cheapest that there is
    commutes_by_constants: bool = False

    @property
    def is_diagonal(self) -> bool:
        return self.is_decoupled and not self.code.is_correlated

    def flaws_of(self, role: str) -> frozenset[Flaw]:
        """Of any function, in the state and in what kst gives it."""
        return _flaws_of(self.code, role) if self.code.is_traced(role) else EVERY_FLAW

    @property
    def is_still(self) -> bool:
        """Whether drift and noise are certainly zero, so that only events move the state."""
        roles = "drift", "diffusion"
        return all(self.code.is_traced(role) and _is_zero(self.code, role) for role in roles)

    @property
    def clocks(self) -> list[int]:
        """The states that have no noise, and a drift that reads neither state nor time."""
        is_real = self.code.is_traced("drift") and not self.code.state.is_complex
        if not (self.noiseless and is_real) or self.code.state.is_whole:
            return []
        return sorted(self.noiseless & _steady_rates(self.code))

    def reads_the_state(self, role: str) -> bool:
        return not self.code.is_traced(role) or _reads_the_state(self.code, role)

    def reads_the_time(self, role: str) -> bool:
        return not self.code.is_traced(role) or _reads_the_time(self.code, role)

    @property
    def brackets(self) -> commutation.NoisePairs:
        """The pairs of noises that may not commute."""
        if self.is_additive or self.is_decoupled or self.code.m == 1:
            return frozenset()
        return commutation.brackets(self.code)

    @property
    def noises_commute(self) -> bool:
        return self.brackets == frozenset()

    @property
    def all_commute(self) -> bool:
        """The drift commutes too, so that only W at the end of a step matters."""
        if self.commutes_by_constants:
            return True
        return self.noises_commute and commutation.drift_commutes(self.code)


@lru_cache(256)
def _flaws_of(code: ModelCode, role: str) -> frozenset[Flaw]:
    fields = Fields.anywhere(code, math.inf)
    values = fields.call(role, fields.y, fields.t).value
    return flaws(values, variables_in(values) & ~fields.t.uses)


@lru_cache(256)
def _reads_the_state(code: ModelCode, role: str) -> bool:
    fields = Fields.anywhere(code, math.inf)
    return bool(variables_in(fields.call(role, fields.y, fields.t).value) & variables_in(fields.y))


@lru_cache(256)
def _reads_the_time(code: ModelCode, role: str) -> bool:
    fields = Fields.anywhere(code, math.inf)
    values, raises = fields.call(role, fields.y, fields.t)
    return bool(variables_in([*values, raises]) & fields.t.uses)


@lru_cache(256)
def _steady_rates(code: ModelCode) -> frozenset[int]:
    fields = Fields.anywhere(code, math.inf)
    drift = fields.call("drift", fields.y, fields.t).value
    moving = variables_in([*fields.y, fields.t])
    return frozenset(k for k, x in enumerate(drift) if not x.uses & moving)


@lru_cache(256)
def _is_zero(code: ModelCode, role: str) -> bool:
    fields = Fields.anywhere(code, math.inf)
    zero, values = fields.graph.zero, fields.call(role, fields.y, fields.t).value
    return all(x is zero or (x.op == "multiply" and any(a is zero for a in x.args)) for x in values)


@lru_cache(256)
def is_linear(code: ModelCode, role: str) -> bool:
    """Whether a function certainly is, in the state."""
    fields = Fields.anywhere(code, math.inf)
    along = Derivative(dict(zip(fields.y, code.state.variables(fields.graph), strict=True)))
    with suppress(NoRule):
        values = fields.call(role, fields.y, fields.t).value if code.is_traced(role) else []
        is_unbroken = values and not _flaws_of(code, role)
        return bool(is_unbroken) and not variables_in(map(along, values)) & variables_in(fields.y)
    return False


@lru_cache(64)
def read_structure(code: ModelCode) -> Structure:
    fields = Fields.anywhere(code, math.inf)
    values = {role: fields.call(role, fields.y, fields.t).value for role, _ in code.programs}
    state, time = variables_in(fields.y), fields.t.uses
    steady = frozenset(role for role in values if flaws(values[role], time) <= {Flaw.SINGULARITY})
    if "diffusion" not in values:
        return Structure(code, is_decoupled=code.is_elementwise, steady=steady)

    drift, noise, products = values.get("drift", []), fields.diffusion, fields.columns.layout.size
    is_decoupled, noiseless = code.is_elementwise, frozenset[int]()
    if columns := fields.columns.listed:
        parts = code.state.parts
        entries = [(k // parts, j, x) for j, each in enumerate(columns) for k, x in each.items()]
        own = [variables_in(fields.y[i * parts : (i + 1) * parts]) for i in range(code.n)]
        noise, products = [x for _, _, x in entries], len(entries)
        is_diagonal = all(i == j and not x.uses & state & ~own[i] for i, j, x in entries)
        is_decoupled = is_diagonal and code.n == code.m
        noiseless = frozenset(range(code.n)) - {i for i, _, _ in entries}
    if code.noise_grid:
        products += 8 * code.m * code.m.bit_length()  # a Fourier transform there and back
    elif code.is_correlated:
        products += code.m * (code.m + 1) // 2
    return Structure(
        code,
        is_additive=not variables_in(noise) & state,
        is_decoupled=is_decoupled,
        noiseless=noiseless,
        flaws=flaws(drift + noise, state | time) if drift else EVERY_FLAW,
        drift_flaws=flaws(drift, state) if drift else EVERY_FLAW,
        noise_flaws=flaws(noise, state),
        steady=steady,
        euler_operations=count_operations(drift + noise, state | time) + products + 3 * code.n + 7,
    )


def halves(count: int) -> Iterator[Flags]:
    """Sets of so many states, by each bit of their numbers. For any two, one has just the first."""
    for bit in range((count - 1).bit_length()):
        has_it = np.arange(count) >> bit & 1 == 1
        yield from (~has_it, has_it)


def with_dependence(code: ModelCode, buffers: Buffers) -> ModelCode:
    """For a large stored diagonal, note whether each entry depends on its own state alone."""
    if not (code.stores_diagonal and (fields := _with_unlisted_columns(code))):
        return code
    return code._replace(is_elementwise=is_elementwise(fields.diffusion, fields.y, buffers))


@lru_cache(64)
def _with_unlisted_columns(code: ModelCode) -> Fields | None:
    fields = Fields.anywhere(code, math.inf)
    return None if fields.columns.listed else fields


def with_constants(
    structure: Structure, drift: TracedFunction, diffusion: TracedFunction
) -> Structure:
    """For a tiny equation, try `all_commute` with the functions' constants, never their parameters.

    An Itô drift often commutes only through those, as in dy = y**3 / 4 dt + y**2 / 2 dW.
    """
    size = sum(len(f.program.instructions) + len(f.numbers) for f in (drift, diffusion))
    is_tiny = size + structure.code.m <= budgets.PROOF_WITH_CONSTANTS + 1
    is_tiny &= structure.code.form == BY_ELEMENT
    if not is_tiny or structure.is_additive or structure.code.calculus != "ito":
        return structure
    if structure.all_commute or not structure.noises_commute:
        return structure
    constants = tuple(drift.numbers), tuple(diffusion.numbers)
    commutes = commutation.drift_commutes(structure.code, constants)
    return structure._replace(commutes_by_constants=commutes)
