"""One part of the noise, as a splitting scheme sees it."""

from collections.abc import Callable

from kst.engine.ir.graph import Node
from kst.engine.tracing.layout import Layout
from kst.model.splits.roots import Part
from kst.types import Array

ValueOf = Callable[[list[Node], Array, float, Layout], Array]


class NoisePart:
    """The noise ``sqrt(u**power) * direction * dW``. `Equation.noise_parts` lists them.

    In a large system with diagonal noise it stands for one such noise in each state. Each number
    below is then an array of shape ``(n,)``.

    Attributes
    ----------
    is_straight : bool
        Whether the direction stays as it is, while this noise moves the state.
    is_square_root : bool
        Whether the power is certainly 1.
    degree : {0, 1, 2}
        Whether `u` then stays as it is, changes linearly, or may do anything.
    """

    def __init__(
        self, part: Part, value_of: ValueOf, state: Layout, correlated: Callable[[Array], Array]
    ):
        self._part, self._value_of = part, value_of
        self._state, self._correlated = state, correlated
        self.is_straight = all(x.is_constant(0) for x in part.turn)
        self.is_square_root = part.root.power.is_constant(1)
        self.degree = 0 if part.slope.is_constant(0) else 1 if part.bend.is_constant(0) else 2

    def increment(self, y: Array, t: float, dW: Array) -> Array:
        """Return its own ``dW``, from that of the independent noises, which has shape ``(m,)``."""
        sign, shares = self._number(self._part.root.sign, y, t), self._part.shares
        if shares is None:
            return sign * self._correlated(dW)
        return sign * sum(self._number(share, y, t) * dW[k] for k, share in shares.items())

    def under_root(self, y: Array, t: float) -> tuple[Array, Array, Array]:
        """Return `u`, with its first and second derivatives as the state follows the direction."""
        part = self._part
        u, slope, bend = (self._number(x, y, t) for x in (part.root.base, part.slope, part.bend))
        return u, slope, bend

    def power(self, y: Array, t: float) -> Array:
        """Return the power, which does not depend on the state."""
        return self._number(self._part.root.power, y, t)

    def direction(self, y: Array, t: float) -> Array:
        """Return the direction, with shape ``(n,)``."""
        return self._value_of(self._part.direction, y, t, self._state)

    def turn(self, y: Array, t: float) -> Array:
        """Return the derivative of the direction along itself, with shape ``(n,)``."""
        return self._value_of(self._part.turn, y, t, self._state)

    def _number(self, node: Node, y: Array, t: float) -> Array:
        if self._part.shares is None:
            return self._value_of([node], y, t, self._state)
        return self._value_of([node], y, t, Layout((1,)))[0]
