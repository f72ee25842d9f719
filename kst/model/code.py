"""The part of an equation on which machine code depends. Runs that share it share a kernel."""

from typing import NamedTuple

from kst.engine.ir.operations import Shape
from kst.engine.tracing.common import Borrowed
from kst.engine.tracing.layout import BY_ELEMENT, Form, Layout
from kst.engine.tracing.pattern import Pattern
from kst.engine.tracing.program import Program

# The buffer of the matrix that correlates the noises. If that depends on
# parameters, it travels among them under this name too.
MIXING = "the mixing of the noises"
HISTORY = "the states of an earlier result"  # which travel likewise
OUR_OWN = MIXING, HISTORY


class Splitting(NamedTuple):
    """A value of `Scheme.splits`, and what such a scheme solves exactly at any step."""

    name: str = ""
    solves_roots: bool = False
    solves_friction: bool = False
    solves_linear_part: bool = False


ROOTS = Splitting("roots", solves_roots=True)
MOMENTA = Splitting("momenta", solves_friction=True)
LINEAR_PART = Splitting("linear part", solves_linear_part=True)
SPLITTINGS = {x.name: x for x in (ROOTS, MOMENTA, LINEAR_PART)}


class Split(NamedTuple):
    """What has been found out for a scheme that splits the equation. Bytes are flags, by state."""

    by: Splitting = Splitting()
    walls: tuple[bytes, ...] = ()  # below, and above
    momenta: bytes = b""
    shape: Shape = ()  # of the state
    periodic_axes: Shape = ()


class VariedParameter(NamedTuple):
    """A parameter to differentiate by or to change. All functions read it from its own buffer."""

    name: str
    is_swept: bool
    places: tuple[tuple[str, int], ...]  # the roles that take it, and as which of their parameters


class ModelCode(NamedTuple):
    """A function's role is its name in the call: "drift", "diffusion", or that of a rule."""

    n: int
    m: int
    is_complex: bool
    calculus: str
    stores_diagonal: bool  # whether the diffusion's program gives just the diagonal
    programs: tuple[tuple[str, Program], ...]  # by role, for the functions that could be traced
    swept: tuple[str, ...] = ()  # the roles whose parameters differ between paths, and MIXING
    form: Form = BY_ELEMENT
    is_correlated: bool = False
    noise_grid: Shape = ()  # if they are so by a convolution on a periodic grid
    is_elementwise: bool = False  # a stored diagonal, as far as its program alone cannot tell
    extras: tuple[tuple[str, tuple[str, ...]], ...] = ()  # by role, what kst gives it by keyword
    pattern: Pattern | None = None  # if the diffusion's program gives a sparse matrix's entries
    clear_of_roots: tuple[bytes, bytes] | None = None  # a box, from `roots.clear_of_roots`
    split: Split = Split()
    inputs: tuple[VariedParameter, ...] = ()
    keeps_past: bool = False
    borrowed: Borrowed = Borrowed()  # by the diffusion from the drift

    @property
    def state(self) -> Layout:
        return Layout((self.n,), self.is_complex).on(self.form)

    @property
    def native_calculus(self) -> str:
        """That of the simplest scheme with the right limit. At a root's zero it is always Itô's."""
        return "ito" if self.clear_of_roots else self.calculus

    @property
    def has_derivatives(self) -> bool:
        return self.is_traced("drift") and self.is_traced("diffusion")

    def is_traced(self, role: str) -> bool:
        return role in dict(self.programs)

    def extras_of(self, role: str) -> dict[str, Layout]:
        """They are the inputs of its program that follow the state and the time."""
        return dict(
            zip(dict(self.extras).get(role, ()), self.program(role).arguments[2:], strict=False)
        )

    def program(self, role: str) -> Program:
        return dict(self.programs)[role]


def numbers_buffer(role: str) -> str:
    """Where a function's tables and constants are read from."""
    return f"numbers of {role}"


def parameters_buffer(role: str) -> str:
    return f"parameters of {role}"


def input_buffer(name: str) -> str:
    return f"input {name}"
