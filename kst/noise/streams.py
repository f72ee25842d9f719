"""Which normal number goes where. These definitions are fixed: stored seeds depend on them."""

import hashlib
import secrets
from enum import IntEnum
from typing import TypeVar

import numpy as np

from kst.engine.graph import Node
from kst.errors import whole_number
from kst.types import Seed

Whole = TypeVar("Whole", int, Node)

MAX_COUNT = 2**32  # of paths, and of steps: each is one word of the counter


class Stream(IntEnum):
    MODES = 0  # slot = mode * noises + noise
    AREA_TAILS = 1  # slot = j (j - 1) / 2 + i, for noises i < j
    BRIDGE = 2
    CELLS = 3  # of a BrownianPath, with the slots of MODES
    SPLIT_MODES = 4  # these two are drawn for each piece of a step that is split
    SPLIT_TAILS = 5


SPLITTING = {Stream.MODES: Stream.SPLIT_MODES, Stream.AREA_TAILS: Stream.SPLIT_TAILS}


def stream_of_piece(stream: Stream, piece: Whole) -> Whole:
    """The stream that splits a piece. Its steps 2k and 2k + 1 are for the halves in step k."""
    return piece * 256 + int(SPLITTING[stream])


def checked_seed(seed: Seed) -> int:
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if isinstance(seed, str) and seed.isdecimal():  # as a file stores a wide one
        return int(seed)
    return whole_number("seed", seed)


def key_of(seed: int, start: float) -> int:
    digest = hashlib.sha256(f"{seed:x} {(start + 0.0).hex()}".encode()).digest()
    return int.from_bytes(digest[:8], "little", signed=True)
