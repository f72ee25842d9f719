"""An equation made ready for one run: its sizes, its traced functions and its structure."""

from collections.abc import Collection, Hashable, Mapping
from copy import copy
from typing import cast

import numpy as np

from kst import budgets
from kst.engine.trace import nearby
from kst.engine.tracing.common import Borrowed, borrowed
from kst.engine.tracing.layout import BY_ARRAY, BY_ELEMENT
from kst.engine.tracing.program import TracedFunction
from kst.model.code import MIXING, ModelCode, Split, Splitting, VariedParameter, input_buffer
from kst.model.correlation import Circulant, Mixing
from kst.model.fingerprint import identity_of
from kst.model.function import Function, Role, Start, Tracing, examine
from kst.model.roots import clear_of_roots
from kst.model.sde import SDE, mentioned, mixing_of
from kst.model.structure import halves, read_structure, with_constants, with_dependence
from kst.types import Array, Buffers, Parameters, Reals

SMALL = Tracing(BY_ELEMENT, budgets.UNROLLED_OPERATIONS)
LOOPED = Tracing(BY_ARRAY)
UNROLLED = Tracing(BY_ELEMENT)


class Model:
    """Checks the shapes. If `obstacle` is not empty, the equation cannot be compiled.

    `others` are the functions that the run's rules call, by role. Unless told `how` to trace them,
    it unrolls a small equation, and makes loops for a large one.
    """

    unfit: Mapping[str, Function] = {}  # as they were traced, before a run showed that to be wrong

    def __init__(
        self, sde: SDE, others: Mapping[str, Role], start: Start, how: Tracing | None = None
    ):
        self.start, self.n, self.is_vectorized = start, len(start.y), sde.vectorized
        self.declares_diagonal = sde.noise != "general"
        self.sde, self._others = copy(sde), others
        self.splits: dict[Splitting, Model] = {}  # those that have been made of it
        if self.n > budgets.STATES:
            raise ValueError(f"y0 has {self.n:,} states, and the limit is {budgets.STATES:,}.")
        self._examine(how or (SMALL if self.n <= budgets.UNROLLED_STATES else LOOPED))
        if not how and self._how is SMALL and any(f.is_too_large for f in self.functions.values()):
            self._examine(LOOPED)
        self.is_complex = np.iscomplexobj(self.start.y)
        if self.is_complex and start.box:
            raise ValueError("A complex state cannot have `bounds`. Use `project` instead.")
        self.obstacle = next((f.obstacle for f in self.functions.values() if f.obstacle), "")
        self.pattern = self.functions["diffusion"].pattern
        self.m = (self.pattern or self.functions["diffusion"].result).shape[-1]
        self.shape = tuple(sde.shape.values()) if sde.shape else (self.n,)
        self._mixture = self._checked_mixture()
        self.mixing = self.mixing_at(self.start.params)
        self.code = self._code()
        self.structure = read_structure(self.code)
        drift, diffusion = self.functions["drift"].traced, self.functions["diffusion"].traced
        if drift and diffusion:
            self.structure = with_constants(self.structure, drift, diffusion)

    @property
    def identity(self) -> object:
        """Only its traces hold all that the functions read."""
        numbers = identity_of(None) if self.obstacle else self.buffers(self.start.params, {})
        return self.sde, repr(self.code), numbers

    def traced_otherwise(self, how: Tracing) -> "Model":
        return Model(self.sde, self._others, self.start, how)

    def started_otherwise(self, start: Start) -> "Model":
        return Model(self.sde, self._others, start, self._how)

    def with_split(self, split: Split) -> "Model":
        other = copy(self)
        other.code, other.splits = self.code._replace(split=split), {}
        other.structure = self.structure._replace(code=other.code)
        return other

    def with_inputs(self, names: Collection[str], like: "Model") -> "Model":
        """Traced as that other is, with these parameters as symbols, whatever their size."""
        functions, start = self.functions.values(), self.start._replace(inputs=frozenset(names))
        are_symbols = all(x in f.symbolic for f in functions for x in f.call.names if x in names)
        if not are_symbols or like._how != self._how:
            return Model(self.sde, self._others, start, like._how)
        model = copy(self)
        model.start = start
        return model

    def with_functions(self, functions: Mapping[str, Function], start: Start) -> "Model":
        """With further or other functions for the rules, and a start that has their parameters."""
        other = copy(self)
        other.functions, other.start, other.splits = self.functions | dict(functions), start, {}
        other.code = other._code()
        other.structure = read_structure(other.code)._replace(
            commutes_by_constants=self.structure.commutes_by_constants
        )
        return other

    def _examine(self, how: Tracing) -> None:
        sde, start, self._how = self.sde, self.start, how
        roles = {"drift": Role(sde.drift), "diffusion": Role(sde.diffusion), **self._others}
        self.functions: dict[str, Function] = {}
        for role, given in roles.items():
            offered = given.offers(self.functions) if given.offers else {}
            self.functions[role] = examine(role, given, offered, sde, start, how)
        fields = self.functions["drift"], self.functions["diffusion"]
        if any(f.result.is_complex for f in fields) and not np.iscomplexobj(start.y):
            self.start = start._replace(y=start.y.astype(complex))
            self._examine(how)

    def examined(self, role: str, given: Role, offered: Parameters, **own: object) -> Function:
        """A further function of this equation's state, perhaps with parameters of its `own`."""
        how = LOOPED if self._how is LOOPED else UNROLLED._replace(refusal=self._how.refusal)
        start = self.start._replace(params={**self.start.params, **own})
        return examine(role, given, offered, self.sde, start, how)

    def _checked_mixture(self) -> Reals | None:
        """The numbers of `mixing`."""
        sde = self.sde
        if sde.correlation is None:
            return None
        if callable(sde.correlation):
            mixture = cast(Reals, self.start.params[MIXING])
        else:
            mixture = mixing_of(sde, sde.correlation)
        (rows, columns), parts = mixture.shape, 2 if sde.noise == "complex" else 1
        given = columns // parts if rows == columns else columns
        if given != self.m // parts:
            raise ValueError(
                f"`correlation` is for {given} noises, but `diffusion` has {self.m // parts}."
            )
        return mixture

    def _mixture_at(self, params: Parameters) -> Reals | None:
        return cast(Reals | None, params.get(MIXING, self._mixture))

    @property
    def correlation_names(self) -> list[str]:
        """The parameters that a function for the correlation takes."""
        function = self.sde.correlation
        return mentioned(function, self.start.params, after=0) if callable(function) else []

    def mixture_for(self, params: Parameters) -> Reals:
        """From that function."""
        assert callable(self.sde.correlation)
        own = {name: params[name] for name in self.correlation_names}
        return mixing_of(self.sde, self.sde.correlation(**own))

    def mixing_at(self, params: Parameters) -> Mixing | None:
        mixture = self._mixture_at(params)
        if mixture is None or len(mixture) == self.m:
            return mixture
        return Circulant(mixture[0], self.shape, self.m)

    def _code(self) -> ModelCode:
        functions = self.functions.items()
        swept = [role for role, f in functions if self.start.swept & {*f.call.names}]
        code = ModelCode(
            self.n,
            self.m,
            self.is_complex,
            self.sde.calculus,
            stores_diagonal=len(self.functions["diffusion"].result.shape) == 1 and not self.pattern,
            programs=tuple((role, f.traced.program) for role, f in functions if f.traced),
            swept=(*swept, *self.start.swept & {MIXING}),
            form=self._how.form,
            is_correlated=self.mixing is not None,
            noise_grid=self.shape if isinstance(self.mixing, Circulant) else (),
            extras=tuple((role, tuple(f.call.extras)) for role, f in functions if f.call.extras),
            pattern=self.pattern,
            clear_of_roots=self._clear_of_roots(),
            inputs=tuple(map(self._input, sorted(self.start.inputs))),
            keeps_past=self.start.keeps_past or any(f.looks_back for _, f in functions),
            borrowed=self._borrowed(),
        )
        if not code.stores_diagonal:
            return code
        if not code.is_traced("diffusion"):
            y = nearby(self.start.y)
            return code._replace(
                is_elementwise=all(self.acts_elementwise(k * y) for k in (1, 30, -3))
            )
        return with_dependence(code, self.buffers(self.start.params, {}))

    def _borrowed(self) -> Borrowed:
        fields = self.functions["drift"], self.functions["diffusion"]
        traces = [f.traced for f in fields if f.traced and not f.call.extras]
        if len(traces) < 2 or traces[0].program.arguments[0] != traces[1].program.arguments[0]:
            return Borrowed()

        def inputs(function: Function, traced: TracedFunction) -> list[Hashable]:
            each = zip([0, 1, *function.symbolic], traced.program.arguments, strict=True)
            return [(name, x, k) for name, x in each for k in range(x.node_count)]

        return borrowed(traces, list(map(inputs, fields, traces)))

    def _input(self, name: str) -> VariedParameter:
        takers = {role: [*f.symbolic] for role, f in self.functions.items() if name in f.symbolic}
        places = tuple((role, names.index(name)) for role, names in takers.items())
        return VariedParameter(name, name in self.start.swept, places)

    def _clear_of_roots(self) -> tuple[bytes, bytes] | None:
        start = self.start
        if self.sde.calculus == "ito" or not start.box:
            return None
        box = clear_of_roots(start.box, start.y, self.noise_sizes, start.t_end - start.t)
        return box and (box.low.tobytes(), box.high.tobytes())

    def by_state(self, diffusion: Array) -> Array:
        """A result of `diffusion`, with a row for each state. A sparse row becomes its length."""
        if self.pattern:
            return np.sqrt(self.pattern.row_sums(np.abs(diffusion) ** 2))[:, None]
        return diffusion.reshape(self.n, -1)

    def noise_sizes(self, y: Array) -> Reals:
        """Of each state, by a probe."""
        return np.hypot.reduce(np.abs(self.by_state(self._diffusion_at(y))), axis=1)

    def probe(self, role: str, y: Array) -> Array:
        """At the first time."""
        return self.functions[role].probe(y, self.start.t, self.start.params)

    def _diffusion_at(self, y: Array) -> Array:
        return self.probe("diffusion", y)

    def acts_elementwise(self, y: Array) -> bool:
        """Probe an untraced diagonal. Only a difference between two numbers tells against it."""
        base = self._diffusion_at(y)
        if not np.array_equal(base, self._diffusion_at(y), equal_nan=True):  # it is random
            return True
        moved = ((kept, self._diffusion_at(np.where(kept, y, 0.97 * y))) for kept in halves(self.n))
        return not any(np.any(np.abs(x[kept] - base[kept]) > 0) for kept, x in moved)

    def acts_additive(self) -> bool:
        """Whether the diffusion ignores the state: by its trace, or else by probing."""
        if self.code.is_traced("diffusion"):
            return self.structure.is_additive
        base, y = self._diffusion_at(self.start.y), nearby(self.start.y)
        return all(np.array_equal(self._diffusion_at(k * y), base) for k in (1, 0.5, 30, -1, -30))

    def buffers(self, params: Parameters, swept: Mapping[str, Array]) -> Buffers:
        each = (function.buffers(params, swept) for function in self.functions.values())
        found = {name: array for buffers in each for name, array in buffers.items()}
        for name in self.start.inputs & params.keys():
            values = np.asarray(swept.get(name, params[name]))
            found[input_buffer(name)] = values.astype(np.result_type(values, float), "C").ravel()
        mixing = swept.get(MIXING, self._mixture_at(params))
        return found if mixing is None else found | {MIXING: np.ascontiguousarray(mixing).ravel()}
