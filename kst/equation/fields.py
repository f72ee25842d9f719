"""A traced equation as vector fields in a graph, with their iterated derivatives."""

from functools import cached_property
from typing import NamedTuple

from kst.engine.derivative import Derivative
from kst.engine.graph import Graph, Node
from kst.engine.proofs import plain_zeros
from kst.engine.tracing.branches import Outcome
from kst.engine.tracing.trace import Layout
from kst.equation.function import FunctionForm

Field = dict[int, Node]  # the components that are not zero, by their place in the real state


class EquationForm(NamedTuple):
    """All of an equation on which machine code depends. An untraced function is None."""

    n: int
    m: int
    is_complex: bool
    calculus: str
    is_declared_diagonal: bool
    drift: FunctionForm | None
    diffusion: FunctionForm | None
    stop: FunctionForm | None

    @property
    def state(self) -> Layout:
        return Layout((self.n,), self.is_complex)


class Fields:
    """V_0 = d/dt + (Stratonovich drift) . grad and V_i = (column i) . grad, at `y` and `t`."""

    def __init__(self, form: EquationForm, y: list[Node], t: Node, row: Node | int = 0):
        self.form, self.graph, self.y, self.t, self.row = form, t.graph, y, t, row
        self._derivatives: dict[int, Derivative] = {}
        self._words: dict[tuple[int, ...], tuple[Field, int]] = {}

    @classmethod
    def anywhere(cls, form: EquationForm, limit: float) -> "Fields":
        graph = Graph(limit)
        return cls(form, [graph.variable() for _ in range(form.state.size)], graph.variable())

    def call(self, role: str, y: list[Node], t: Node) -> Outcome:
        """One of the user's functions. Its value is complex if the state is, except for `stop`."""
        function: FunctionForm = getattr(self.form, role)
        first = self.row * function.parameters if function.is_swept else 0
        parameters = [
            self.graph.load(f"{role}_parameters", first + k) for k in range(function.parameters)
        ]
        values, raises = function.form.replay(self.graph, [*y, t, *parameters], f"{role}_numbers")
        if self.form.is_complex and not function.form.result.is_complex and role != "stop":
            values = [part for value in values for part in (value, self.graph.zero)]
        return Outcome(values, raises)

    @cached_property
    def raises(self) -> Node:
        return (
            self.call("drift", self.y, self.t).raises
            | self.call("diffusion", self.y, self.t).raises
        )

    @cached_property
    def columns(self) -> list[Field]:
        values, parts = self.call("diffusion", self.y, self.t).value, 1 + self.form.is_complex
        zeros = plain_zeros(values)
        columns: list[Field] = [{} for _ in range(self.form.m)]
        for place, value in enumerate(values):
            if value not in zeros:
                entry, part = divmod(place, parts)
                i, j = (
                    (entry, entry) if self.form.is_declared_diagonal else divmod(entry, self.form.m)
                )
                columns[j][i * parts + part] = value
        return columns

    @cached_property
    def ito_excess(self) -> list[Node]:
        """The Itô drift less the Stratonovich drift."""
        total = [self.graph.zero] * len(self.y)
        for i in range(1, self.form.m + 1):
            for place, value in self.word((i, i)).items():
                total[place] += value
        return [0.5 * value for value in total]

    @cached_property
    def stop_loadings(self) -> list[Node]:
        """How much each noise moves the value of `stop`."""
        value = self.call("stop", self.y, self.t).value[0]
        return [self.along(i)(value) for i in range(1, self.form.m + 1)]

    def along(self, letter: int) -> Derivative:
        if letter not in self._derivatives:
            direction = {self.y[place]: value for place, value in self.word((letter,)).items()}
            time = {} if letter else {self.t: self.graph.one}
            self._derivatives[letter] = Derivative(direction | time)
        return self._derivatives[letter]

    def word(self, letters: tuple[int, ...]) -> Field:
        """V_w1 ... V_wk applied to the state."""
        return self._word(letters)[0]

    def dense_word(self, letters: tuple[int, ...]) -> list[Node]:
        """`word`, with a node for every place in the real state."""
        field = self.word(letters)
        return [field.get(place, self.graph.zero) for place in range(len(self.y))]

    def _word(self, letters: tuple[int, ...]) -> tuple[Field, int]:
        if letters in self._words:
            return self._words[letters]
        if len(letters) > 1:
            (inner, uses), along = self._word(letters[1:]), self.along(letters[0])
            if not uses & along.moving:
                return {}, 0
            field = {place: along(value) for place, value in inner.items()}
        elif letters[0]:
            field = self.columns[letters[0] - 1]
        else:
            field = dict(enumerate(self.call("drift", self.y, self.t).value))
            if self.form.calculus == "ito":
                field = {place: value - self.ito_excess[place] for place, value in field.items()}
        field, uses = {place: x for place, x in field.items() if not x.is_constant(0)}, 0
        for value in field.values():
            uses |= value.uses
        self._words[letters] = field, uses
        return field, uses
