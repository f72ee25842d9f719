"""A scheme with its integrals: all that decides the arithmetic of a step."""

from functools import lru_cache
from typing import NamedTuple, Self

from kst import budgets, registry
from kst.errors import positive_number, whole_number
from kst.integrals.basis import Basis
from kst.integrals.cuts import Cuts, Request, area_cut
from kst.integrals.generator import CALCULI, IteratedIntegralGenerator
from kst.model.code import SPLITTINGS
from kst.model.commutation import NoisePairs
from kst.model.structure import Structure
from kst.runtime.editions import edition as edition_of
from kst.step.expansions import Expansions
from kst.step.scheme import Scheme, areas_cancel


@lru_cache(64)
def _named_scheme(name: str, edition: str) -> Scheme:
    return _checked(registry.get_scheme(name))


@lru_cache(16)
def _named_basis(name: str, edition: str) -> Basis:
    return Basis(registry.get_generator(name))


def _checked(scheme: Scheme) -> Scheme:
    what = f"of the scheme {type(scheme).__name__}"
    positive_number(f"The `order` {what}", getattr(scheme, "order", None))
    whole_number(f"The `halvings` {what}", scheme.halvings, most=budgets.HALVINGS)
    whole_number(f"The `memory` {what}", scheme.memory)
    if getattr(scheme, "calculus", None) not in CALCULI:
        raise ValueError(f"The `calculus` {what} must be one of {CALCULI}.")
    if scheme.splits and not (scheme.splits in SPLITTINGS and scheme.needs_derivatives):
        raise ValueError(
            f"`splits` {what} must be one of {[*SPLITTINGS]}, with `needs_derivatives`."
        )
    return scheme


class Method(NamedTuple):
    """Plugins given by name stay names, so that a method can be a key and travel to a worker.

    An edition tells a named plugin from what it was before someone edited its class.
    """

    generator_choice: str | IteratedIntegralGenerator
    generator_edition: str
    q: Request
    resolution: float  # see `cuts.resolution`
    scheme_choice: str | Scheme = "auto"
    scheme_edition: str = ""

    @classmethod
    def without_scheme(
        cls, generator: str | IteratedIntegralGenerator, q: Request, resolution: float
    ) -> Self:
        return cls(generator, _edition(registry.GENERATORS, generator), q, resolution)

    def with_scheme(self, scheme: str | Scheme) -> Self:
        edition = _edition(registry.SCHEMES, scheme)
        return self._replace(scheme_choice=scheme, scheme_edition=edition)

    @property
    def is_auto(self) -> bool:
        """Whether the scheme is still to be chosen."""
        return self.scheme_choice == "auto"

    @property
    def label(self) -> str:
        return registry.label(self.scheme_choice)

    @property
    def scheme(self) -> Scheme:
        if isinstance(choice := self.scheme_choice, str):
            return _named_scheme(choice, self.scheme_edition)
        return _checked(choice)

    @property
    def basis(self) -> Basis:
        if isinstance(choice := self.generator_choice, str):
            return _named_basis(choice, self.generator_edition)
        return Basis(choice)

    @property
    def is_named(self) -> bool:
        """An instance may have changed since it was last used, so only names are cached."""
        return isinstance(self.scheme_choice, str) and isinstance(self.generator_choice, str)

    def expansions(self, structure: Structure, has_area_tail: bool) -> Expansions:
        """Only a scheme that promises so goes without the areas of noises that commute."""
        needs_all_areas = not areas_cancel(self.scheme)

        def tails() -> NoisePairs:
            if not has_area_tail:
                return frozenset()
            return None if needs_all_areas else structure.brackets

        cuts = Cuts(self.q, self.scheme.order, self.resolution, structure)
        if needs_all_areas and not has_area_tail and structure.code.m > 1:
            cuts = cuts._replace(least_area=area_cut(1.0, self.resolution))
        return Expansions(self.basis, cuts, structure.code.m, tails)


def _edition(group: registry.Group[object], choice: object) -> str:
    return edition_of(registry.plugin_class(group, choice)) if isinstance(choice, str) else ""
