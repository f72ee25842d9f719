"""A scheme with its integrals: all that decides the arithmetic of a step."""

from functools import cache
from typing import Any, NamedTuple

from kst import registry
from kst.equation.structure import Structure
from kst.errors import positive_number
from kst.integrals.basis import Basis
from kst.integrals.cuts import Cuts, Request
from kst.integrals.generator import CALCULI, IteratedIntegralGenerator
from kst.step.noise import Expansions
from kst.step.scheme import Scheme


@cache
def _named_scheme(name: str) -> Scheme:
    return _checked(registry.get_scheme(name))


@cache
def _named_basis(name: str) -> Basis:
    return Basis(registry.get_generator(name))


def _checked(scheme: Scheme) -> Scheme:
    what = f"of the scheme {type(scheme).__name__}"
    positive_number(f"The `order` {what}", getattr(scheme, "order", None))
    if getattr(scheme, "calculus", None) not in CALCULI:
        raise ValueError(f"The `calculus` {what} must be one of {CALCULI}.")
    return scheme


class Method(NamedTuple):
    """Plugins given by name stay names, so that a method can be a key and travel to a worker."""

    scheme_choice: str | Scheme
    generator_choice: str | IteratedIntegralGenerator
    q: Request
    resolution: float
    is_seeded: bool

    @property
    def scheme(self) -> Scheme:
        choice = self.scheme_choice
        return _named_scheme(choice) if isinstance(choice, str) else _checked(choice)

    @property
    def is_named(self) -> bool:
        """An instance may have changed since it was last used, so only names are cached."""
        return isinstance(self.scheme_choice, str) and isinstance(self.generator_choice, str)

    def expansions(self, m: int, structure: Structure) -> Expansions:
        choice: Any = self.generator_choice
        basis = _named_basis(choice) if isinstance(choice, str) else Basis(choice)
        commuting = structure.noises_commute, structure.all_commute
        cuts = Cuts(self.q, self.scheme.order, self.resolution, *commuting)
        return Expansions(basis, cuts, m, structure.brackets if self.is_seeded else frozenset())
