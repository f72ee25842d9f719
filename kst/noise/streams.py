"""Which normal number goes where. These definitions are fixed: stored seeds depend on them."""

import hashlib
import secrets
from enum import IntEnum

import numpy as np

from kst.errors import whole_number
from kst.types import Seed

MAX_COUNT = 2**32  # of paths, and of steps: each is one word of the counter


class Stream(IntEnum):
    MODES = 0  # slot = mode * noises + noise
    AREA_TAILS = 1  # slot = j (j - 1) / 2 + i, for noises i < j
    BRIDGE = 2
    CELLS = 3  # of a BrownianPath, with the slots of MODES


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
