"""A choice depends on neither the seed nor the paths, so a loop over those makes it once."""

from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")
REMEMBERED = 32


class Memory(Generic[T]):
    def __init__(self) -> None:
        self._known: dict[str, T] = {}

    def clear(self) -> None:
        self._known.clear()

    def recall(self, fingerprint: str, find: Callable[[], T]) -> T:
        """Or find it now. What has been unused for longest is forgotten."""
        self._known[fingerprint] = found = self._known.pop(fingerprint, None) or find()
        for old in list(self._known)[:-REMEMBERED]:
            self._known.pop(old, None)
        return found
