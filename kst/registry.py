"""Find schemes and generators through entry points. Only the one that is asked for is imported."""

import inspect
from collections import defaultdict
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from kst.errors import fold, one_of, warn
from kst.integrals.generator import IteratedIntegralGenerator
from kst.step.scheme import Scheme

SCHEMES, GENERATORS = "kst.schemes", "kst.generators"
KINDS = {SCHEMES: ("scheme", Scheme), GENERATORS: ("generator", IteratedIntegralGenerator)}
OUR_DISTRIBUTION = "kst-sde"


class PluginError(ImportError):
    """An installed plugin cannot be used."""


def _distribution(entry: EntryPoint) -> str:
    return entry.dist.name if entry.dist else "an unknown distribution"


@cache
def _entries(group: str) -> dict[str, EntryPoint]:
    claims = defaultdict(list)
    for entry in entry_points(group=group):
        claims[fold(entry.name)].append(entry)
    for rivals in (rivals for rivals in claims.values() if len(rivals) > 1):
        rivals.sort(key=lambda e: (_distribution(e) != OUR_DISTRIBUTION, _distribution(e)))
        for loser in rivals[1:]:
            warn(
                f"The {KINDS[group][0]} {loser.name!r} from {_distribution(loser)} is ignored: "
                f"{_distribution(rivals[0])} has that name. Rename it, or uninstall one of them.",
                RuntimeWarning,
            )
    return {rivals[0].name: rivals[0] for _, rivals in sorted(claims.items())}


def known_name(group: str, name: Any) -> str:
    return one_of(KINDS[group][0], name, _entries(group))


def _load(group: str, name: str) -> Any:
    (kind, base), entry = KINDS[group], _entries(group)[known_name(group, name)]
    culprit = f"The {kind} {entry.name!r} from {_distribution(entry)}"
    try:
        plugin = entry.load()
        if inspect.isclass(plugin) and issubclass(plugin, base):
            return plugin()
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise PluginError(f"{culprit} failed to load ({cause}). Repair or uninstall it.") from error
    raise PluginError(f"{culprit} must be a subclass of kst.{base.__name__}: {entry.value} is not.")


def get_scheme(name: str) -> Scheme:
    """Return a new instance of the scheme with this name, in any case."""
    return _load(SCHEMES, name)


def get_generator(name: str) -> IteratedIntegralGenerator:
    """Return a new instance of the generator of integrals with this name, in any case."""
    return _load(GENERATORS, name)


def list_schemes() -> list[str]:
    """Return the names of the installed schemes."""
    return list(_entries(SCHEMES))


def list_generators() -> list[str]:
    """Return the names of the installed generators of integrals."""
    return list(_entries(GENERATORS))


def checked(group: str, choice: Any) -> Any:
    """A user's choice as a known name or an instance."""
    base = KINDS[group][1]
    if inspect.isclass(choice) and issubclass(choice, base):
        return choice()
    return choice if isinstance(choice, base) else known_name(group, choice)


def instance(group: str, choice: Any) -> Any:
    return _load(group, choice) if isinstance(choice, str) else choice


def label(choice: Any) -> str:
    return choice if isinstance(choice, str) else getattr(choice, "name", type(choice).__name__)
