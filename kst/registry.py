"""Find schemes and generators through entry points. Only the one that is asked for is imported."""

import inspect
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Generic, TypeVar

from kst.errors import fold, one_of, warn
from kst.integrals.generator import IteratedIntegralGenerator
from kst.step.scheme import Scheme

OUR_DISTRIBUTION = "kst-sde"

Plugin = TypeVar("Plugin", covariant=True)
SchemeChoice = str | Scheme | type[Scheme]
GeneratorChoice = str | IteratedIntegralGenerator | type[IteratedIntegralGenerator]


@dataclass(frozen=True)
class Group(Generic[Plugin]):
    """One kind of plugin."""

    entry_points: str
    noun: str
    base: type[Plugin]


SCHEMES = Group("kst.schemes", "scheme", Scheme)
GENERATORS = Group("kst.generators", "generator", IteratedIntegralGenerator)  # type: ignore[type-abstract]


class PluginError(ImportError):
    """An installed plugin cannot be used."""


def _distribution(entry: EntryPoint) -> str:
    return entry.dist.name if entry.dist else "an unknown distribution"


@cache
def _entries(group: Group[object]) -> dict[str, EntryPoint]:
    claims = defaultdict(list)
    for entry in entry_points(group=group.entry_points):
        claims[fold(entry.name)].append(entry)
    for rivals in (rivals for rivals in claims.values() if len(rivals) > 1):
        rivals.sort(key=lambda e: (_distribution(e) != OUR_DISTRIBUTION, _distribution(e)))
        for loser in rivals[1:]:
            warn(
                f"The {group.noun} {loser.name!r} from {_distribution(loser)} is ignored: "
                f"{_distribution(rivals[0])} has that name. Rename it, or uninstall one of them.",
                RuntimeWarning,
            )
    return {rivals[0].name: rivals[0] for _, rivals in sorted(claims.items())}


def names(group: Group[object]) -> list[str]:
    return list(_entries(group))


def known_name(group: Group[Plugin], name: object) -> str:
    return one_of(group.noun, name, _entries(group))


@contextmanager
def _blaming(group: Group[object], name: str) -> Iterator[EntryPoint]:
    entry = _entries(group)[known_name(group, name)]
    try:
        yield entry
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise PluginError(
            f"{_culprit(group, entry)} failed to load ({cause}). Repair or uninstall it."
        ) from error


def _culprit(group: Group[object], entry: EntryPoint) -> str:
    return f"The {group.noun} {entry.name!r} from {_distribution(entry)}"


def plugin_class(group: Group[Plugin], name: str) -> type[Plugin]:
    with _blaming(group, name) as entry:
        plugin = entry.load()
    if not (inspect.isclass(plugin) and issubclass(plugin, group.base)):
        raise PluginError(
            f"{_culprit(group, entry)} must be a subclass of kst.{group.base.__name__}: "
            f"{entry.value} is not."
        )
    return plugin


def _load(group: Group[Plugin], name: str) -> Plugin:
    plugin = plugin_class(group, name)
    with _blaming(group, name):
        return plugin()


def get_scheme(name: str) -> Scheme:
    """Return a new instance of the scheme with this name, in any case."""
    return _load(SCHEMES, name)


def get_generator(name: str) -> IteratedIntegralGenerator:
    """Return a new instance of the generator of integrals with this name, in any case."""
    return _load(GENERATORS, name)


def list_schemes() -> list[str]:
    """Return the names of the installed schemes."""
    return names(SCHEMES)


def list_generators() -> list[str]:
    """Return the names of the installed generators of integrals."""
    return names(GENERATORS)


def checked(group: Group[Plugin], choice: object) -> str | Plugin:
    """A user's choice as a known name or an instance."""
    base = group.base
    if inspect.isclass(choice) and issubclass(choice, base):
        return choice()
    return choice if isinstance(choice, base) else known_name(group, choice)


def instance(group: Group[Plugin], choice: str | Plugin) -> Plugin:
    return _load(group, choice) if isinstance(choice, str) else choice


def label(choice: object) -> str:
    return choice if isinstance(choice, str) else getattr(choice, "name", type(choice).__name__)
