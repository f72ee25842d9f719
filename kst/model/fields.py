"""The derivatives that a Taylor scheme needs, as nodes of a graph.

The drift and each column of the diffusion are vector fields. Differentiating the state along one
after another gives the coefficient of one iterated integral.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import TypeVar, cast

from kst.engine.ir.arrays import Place
from kst.engine.ir.graph import Node, variables_in
from kst.engine.ir.operations import NoRule
from kst.engine.tracing.branches import Outcome
from kst.engine.tracing.layout import Layout
from kst.engine.tracing.matrices import Columns
from kst.engine.transform.derivative import Derivative, gradient
from kst.integrals.words import Letters
from kst.model.code import MIXING, ModelCode, input_buffer, numbers_buffer, parameters_buffer
from kst.model.delays.past import PAST

LOOP_COST = 200  # operations that take as long to compile as a derivative of whole arrays

Field = dict[int, Node]  # the components that are not zero, by their place among the state's nodes
T = TypeVar("T")


class Fields:
    """V_0 = d/dt + (Stratonovich drift) . grad and V_i = (column i) . grad, at `y` and `t`."""

    def __init__(self, code: ModelCode, y: list[Node], t: Node, row: Node | int = 0):
        self.code, self.graph, self.y, self.t, self.row = code, t.graph, y, t, row
        self._derivatives: dict[int, Derivative] = {}
        self._words: dict[Letters, tuple[Field, int]] = {}
        self._loadings: dict[tuple[str, int], list[Node]] = {}
        self._summed_slopes: dict[str, list[Node]] = {}
        self._derived: dict[object, object] = {}

    @classmethod
    def anywhere(cls, code: ModelCode, limit: float) -> "Fields":
        graph = code.form.graph(limit)
        return cls(code, code.state.variables(graph), graph.variable())

    def call(
        self, role: str, y: list[Node], t: Node, extras: Sequence[Node] | None = None
    ) -> Outcome[list[Node]]:
        """One of the user's functions. A drift or diffusion is complex if the state is."""
        program = self.code.program(role)
        if extras is None:
            each = self.code.extras_of(role).items()
            inputs = ([self.past] if k == PAST else x.variables(self.graph) for k, x in each)
            extras = [node for nodes in inputs for node in nodes]
        arguments = [*y, t, *extras, *self.parameters(role)]
        given = {}
        if role == "diffusion" and any(borrowed := self.code.borrowed):
            of_drift = [*y, t, *self.parameters("drift")]
            for own, other in borrowed.inputs:
                arguments[own] = of_drift[other]
            given = {k: self.graph.load(numbers_buffer("drift"), j) for k, j in borrowed.numbers}
        values, raises = program.replay(self.graph, arguments, numbers_buffer(role), given)
        if self.layout(role).is_complex and not program.result.is_complex:
            values = [part for value in values for part in (value, self.graph.zero)]
        return Outcome(values, raises)

    @cached_property
    def past(self) -> Node:
        """The input of that name. What depends on it has lookups that an evaluator must supply."""
        return self.graph.variable()

    def derived(self, derive: Callable[["Fields"], T]) -> T:
        """``derive(self)``, which is worked out once."""
        if derive not in self._derived:
            self._derived[derive] = derive(self)
        return cast(T, self._derived[derive])

    def parameters(self, role: str) -> list[Node]:
        """Those that are inputs of a function, read from their buffer."""
        layouts = self.code.program(role).arguments[2 + len(self.code.extras_of(role)) :]
        *offsets, count = accumulate((layout.size for layout in layouts), initial=0)
        first = self.row * count if role in self.code.swept else 0
        inputs = {place: x for x in self.code.inputs for own, place in x.places if own == role}
        nodes: list[Node] = []
        for place, (offset, layout) in enumerate(zip(offsets, layouts, strict=True)):
            buffer, start = parameters_buffer(role), first
            if own := inputs.get(place):
                buffer, offset = input_buffer(own.name), 0
                start = self.row * layout.size if own.is_swept else 0
            places = layout.places(self.graph)
            nodes += [self.graph.load(buffer, start + (offset + k)) for k in places]
        return nodes

    def layout(self, role: str) -> Layout:
        result = self.code.program(role).result
        is_field = role in ("drift", "diffusion")
        return result._replace(is_complex=self.code.is_complex) if is_field else result

    @cached_property
    def raises(self) -> Node:
        return (
            self.call("drift", self.y, self.t).raises
            | self.call("diffusion", self.y, self.t).raises
        )

    @cached_property
    def diffusion(self) -> list[Node]:
        return self.call("diffusion", self.y, self.t).value

    @cached_property
    def columns(self) -> Columns:
        """Of the diffusion, as the user wrote it."""
        return Columns(self.diffusion, self.layout("diffusion"), self.code.state, self.code.pattern)

    def _column(self, k: int) -> Field:
        """For the independent noise `k`, which has a share in the correlated ones from `k` on."""
        if not self.code.is_correlated:
            return self.columns[k]
        first = 0 if self.code.noise_grid else k
        return self.columns.weighted_sum(lambda j: self.share(j, k), first)

    def share(self, j: Node | int, k: int) -> Node:
        """Of the independent noise `k` in the correlated noise `j`."""
        if self.code.noise_grid:
            return self._convolving(j, k)
        is_above = isinstance(j, int) and j < k
        return self.graph.zero if is_above else self.mixing(j * self.code.m + k)

    def mixing(self, place: Node | int) -> Node:
        """An entry of the flattened matrix that correlates the noises."""
        size = self.code.n if self.code.noise_grid else self.code.m**2
        return self.graph.load(
            MIXING, (self.row * size if MIXING in self.code.swept else 0) + place
        )

    def _convolving(self, j: Node | int, k: int) -> Node:
        """Its entry (j, k), if it is circulant. A complex noise has a further, last axis."""
        grid, parts = self.code.noise_grid, self.code.m // self.code.n
        ends = (Place((*grid, parts), self.graph.as_node(x, "int")).axes for x in (j, k))
        *apart, other_part = (a - b for a, b in zip(*ends, strict=True))
        wrapped = [(x < 0).select(x + size, x) for x, size in zip(apart, grid, strict=True)]
        return other_part.equals(0).select(self.mixing(Place.at(self.graph, grid, wrapped).flat), 0)

    @cached_property
    def ito_excess(self) -> list[Node]:
        """The Itô drift less the Stratonovich drift."""
        if not variables_in(self.diffusion) & variables_in(self.y):
            return [self.graph.zero] * len(self.y)
        if self.code.is_elementwise:  # no noise depends on another's state, so all move at once
            along = Derivative(dict(zip(self.y, self.diffusion, strict=True)))
            return [0.5 * along(x) for x in self.diffusion]
        self.graph.check_room(self.code.m * (LOOP_COST if self.code.state.is_whole else 1))
        total = [self.graph.zero] * len(self.y)
        for i in range(1, self.code.m + 1):
            for place, value in self.word((i, i)).items():
                total[place] += value
        return [0.5 * value for value in total]

    def loadings(self, role: str, entry: int) -> list[Node]:
        """How much each noise moves one value of a real function."""
        if (role, entry) not in self._loadings:
            self.graph.check_room(self.code.m * (LOOP_COST if self.code.state.is_whole else 1))
            value = self._entry(role, entry)
            self._loadings[role, entry] = [self.along(i)(value) for i in range(1, self.code.m + 1)]
        return self._loadings[role, entry]

    def gradient(self, role: str, entry: int) -> list[Node] | None:
        """Of that value by a real state, if it has a rule, and costs less than `loadings`."""
        if not self.code.state.is_whole or self.code.is_complex:
            return None
        try:
            return gradient(self._entry(role, entry), self.y)
        except NoRule:
            return None

    def summed_slopes(self, role: str) -> list[Node]:
        """Of each value of a real function, by all states."""
        if role not in self._summed_slopes:
            along = Derivative(dict.fromkeys(self.y, self.graph.one))
            self._summed_slopes[role] = list(map(along, self.call(role, self.y, self.t).value))
        return self._summed_slopes[role]

    def _entry(self, role: str, entry: int) -> Node:
        values = self.call(role, self.y, self.t).value
        return self.layout(role).pick(values, range(entry, entry + 1), Layout(()))[0]

    def along(self, letter: int) -> Derivative:
        if letter not in self._derivatives:
            direction = {self.y[place]: value for place, value in self.word((letter,)).items()}
            time = {} if letter else {self.t: self.graph.one}
            self._derivatives[letter] = Derivative(direction | time)
        return self._derivatives[letter]

    def word(self, letters: Letters) -> Field:
        """V_w1 ... V_wk applied to the state."""
        return self._word(letters)[0]

    def dense_word(self, letters: Letters) -> list[Node]:
        """`word`, with a node for each of the state's."""
        field = self.word(letters)
        return [field.get(place, self.graph.zero) for place in range(len(self.y))]

    def _word(self, letters: Letters) -> tuple[Field, int]:
        """The field, and the variables on which it depends."""
        if letters in self._words:
            return self._words[letters]
        if len(letters) > 1:
            (inner, uses), along = self._word(letters[1:]), self.along(letters[0])
            if not uses & along.moving:
                return {}, 0
            field = {place: along(value) for place, value in inner.items()}
        elif letters[0]:
            field = self._column(letters[0] - 1)
        else:
            field = dict(enumerate(self.call("drift", self.y, self.t).value))
            if self.code.calculus == "ito":
                field = {place: value - self.ito_excess[place] for place, value in field.items()}
        field = {place: x for place, x in field.items() if not x.is_constant(0)}
        self._words[letters] = field, variables_in(field.values())
        return self._words[letters]
