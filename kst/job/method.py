"""A scheme with its integrals: all that decides the arithmetic of a step."""

from functools import cache
from typing import NamedTuple

from kst import registry
from kst.equation.structure import Structure
from kst.errors import positive_number
from kst.integrals.basis import Basis
from kst.integrals.cuts import Cuts, Request
from kst.integrals.generator import CALCULI, IteratedIntegralGenerator
from kst.step.expansions import Expansions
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
    resolution: float  # see `cuts.resolution`

    @property
    def scheme(self) -> Scheme:
        choice = self.scheme_choice
        return _named_scheme(choice) if isinstance(choice, str) else _checked(choice)

    @property
    def is_named(self) -> bool:
        """An instance may have changed since it was last used, so only names are cached."""
        return isinstance(self.scheme_choice, str) and isinstance(self.generator_choice, str)

    @property
    def basis(self) -> Basis:
        choice = self.generator_choice
        return _named_basis(choice) if isinstance(choice, str) else Basis(choice)

    def expansions(self, m: int, structure: Structure, has_area_tail: bool) -> Expansions:
        commuting = structure.noises_commute, structure.all_commute
        cuts = Cuts(self.q, self.scheme.order, self.resolution, *commuting)
        return Expansions(self.basis, cuts, m, structure.brackets if has_area_tail else frozenset())
