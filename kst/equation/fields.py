"""The derivatives that a Taylor scheme needs, as nodes of a graph.

The drift and each column of the diffusion are vector fields. Differentiating the state along one
after another gives the coefficient of one iterated integral.
"""

from functools import cached_property

from kst.engine.derivative import Derivative
from kst.engine.graph import Graph, Node, variables_in
from kst.engine.proofs import plain_zeros
from kst.engine.tracing.branches import Outcome
from kst.equation.code import ModelCode, numbers_buffer, parameters_buffer
from kst.integrals.words import Letters

Field = dict[int, Node]  # the components that are not zero, by their place in the real state


class Fields:
    """V_0 = d/dt + (Stratonovich drift) . grad and V_i = (column i) . grad, at `y` and `t`."""

    def __init__(self, code: ModelCode, y: list[Node], t: Node, row: Node | int = 0):
        self.code, self.graph, self.y, self.t, self.row = code, t.graph, y, t, row
        self._derivatives: dict[int, Derivative] = {}
        self._words: dict[Letters, tuple[Field, int]] = {}
        self._loadings: dict[str, list[Node]] = {}

    @classmethod
    def anywhere(cls, code: ModelCode, limit: float) -> "Fields":
        graph = Graph(limit)
        return cls(code, [graph.variable() for _ in range(code.state.size)], graph.variable())

    def call(self, role: str, y: list[Node], t: Node) -> Outcome[list[Node]]:
        """One of the user's functions. A drift or diffusion is complex if the state is."""
        program = self.code.program(role)
        count = program.inputs - len(y) - 1
        first = self.row * count if role in self.code.swept else 0
        parameters = [self.graph.load(parameters_buffer(role), first + k) for k in range(count)]
        values, raises = program.replay(self.graph, [*y, t, *parameters], numbers_buffer(role))
        if self.is_complex(role) and not program.result.is_complex:
            values = [part for value in values for part in (value, self.graph.zero)]
        return Outcome(values, raises)

    def is_complex(self, role: str) -> bool:
        if role in ("drift", "diffusion"):
            return self.code.is_complex
        return self.code.program(role).result.is_complex

    @cached_property
    def raises(self) -> Node:
        return (
            self.call("drift", self.y, self.t).raises
            | self.call("diffusion", self.y, self.t).raises
        )

    @cached_property
    def columns(self) -> list[Field]:
        values, parts = self.call("diffusion", self.y, self.t).value, 1 + self.code.is_complex
        zeros = set() if self.graph.exact else plain_zeros(values)
        columns: list[Field] = [{} for _ in range(self.code.m)]
        for place, value in enumerate(values):
            if value not in zeros:
                entry, part = divmod(place, parts)
                i, j = (
                    (entry, entry) if self.code.is_declared_diagonal else divmod(entry, self.code.m)
                )
                columns[j][i * parts + part] = value
        return columns

    @cached_property
    def ito_excess(self) -> list[Node]:
        """The Itô drift less the Stratonovich drift."""
        total = [self.graph.zero] * len(self.y)
        for i in range(1, self.code.m + 1):
            for place, value in self.word((i, i)).items():
                total[place] += value
        return [0.5 * value for value in total]

    def loadings(self, role: str) -> list[Node]:
        """How much each noise moves the value of a real function."""
        if role not in self._loadings:
            [value] = self.call(role, self.y, self.t).value
            self._loadings[role] = [self.along(i)(value) for i in range(1, self.code.m + 1)]
        return self._loadings[role]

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
        """`word`, with a node for every place in the real state."""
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
            field = self.columns[letters[0] - 1]
        else:
            field = dict(enumerate(self.call("drift", self.y, self.t).value))
            if self.code.calculus == "ito":
                field = {place: value - self.ito_excess[place] for place, value in field.items()}
        field = {place: x for place, x in field.items() if not x.is_constant(0)}
        self._words[letters] = field, variables_in(field.values())
        return self._words[letters]
