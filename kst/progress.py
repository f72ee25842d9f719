"""A progress bar that appears only when a run is long and someone is watching."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

DELAY = 1.5  # seconds


def checked(progress: bool | str) -> bool | str:
    if progress not in ("auto", True, False):
        raise ValueError(f'progress must be "auto", True or False, not {progress!r}.')
    return progress


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def progress_bar(total: int, progress: bool | str, unit: str) -> Iterator[Callable[[int], None]]:
    """Give a function that any thread may call with the work that it has done."""
    if not (_is_watched() if progress == "auto" else progress):
        yield lambda amount: None
        return
    due, lock = time.monotonic() + (DELAY if progress == "auto" else 0), threading.Lock()
    bar, done = None, 0

    def advance(amount: int) -> None:
        nonlocal bar, done
        with lock:
            if bar is None and time.monotonic() >= due:
                from tqdm.auto import tqdm

                bar = tqdm(
                    total=total, initial=done, unit=unit, unit_scale=total > 999, leave=False
                )
            done += amount
            if bar is not None:
                bar.update(amount)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
