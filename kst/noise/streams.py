"""Which normal number goes where. A change here changes every seeded run."""

import hashlib
import secrets
from enum import IntEnum
from typing import TypeVar

import numpy as np

from kst.engine.ir.graph import Node
from kst.errors import whole_number
from kst.types import Seed

Whole = TypeVar("Whole", int, Node)

MAX_COUNT = 2**32  # of paths, and of steps: each is one word of the counter


class Stream(IntEnum):
    MODES = 0  # slot = mode * noises + noise
    AREA_TAILS = 1  # slot = j (j - 1) / 2 + i, for noises i < j
    CELLS = 3  # of a BrownianPath, with the slots of MODES
    SPLIT_MODES = 4  # these two are drawn for each piece of a step that is split
    SPLIT_TAILS = 5
    STRETCH_MODES = 6  # these three are for a part of a step that an event has divided
    STRETCH_TAILS = 7
    STRETCH_ENDS = 8
    CROSSINGS = 9
    WALLS = 10
    EXTREMES = 11
    WAITS = 12  # these two count an event's firings in place of steps
    DRAWS = 13
    STARTS = 14
    FURTHER = 15  # for a scheme's own use
    HIGHER_MODES = 16  # of a step whose increment is shared with other runs
    CROSSING_TIMES = 17


SPLITTING = {Stream.MODES: Stream.SPLIT_MODES, Stream.AREA_TAILS: Stream.SPLIT_TAILS}


OF_A_STRETCH = {Stream.MODES: Stream.STRETCH_MODES, Stream.AREA_TAILS: Stream.STRETCH_TAILS}

# The counter's word is: stream + OWNER * (a piece, or a rule) + STRETCH * (its number in a step)
OWNER, STRETCH = 2**8, 2**17


def stream_of_piece(stream: Stream, piece: Whole) -> Whole:
    """The stream that splits a piece. The first two numbers of counter k halve it in step k."""
    return piece * OWNER + int(SPLITTING[stream])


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
