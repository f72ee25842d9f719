"""Names for the kinds of value that travel through kst."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

# Real or complex numbers. While a step is traced, a stand-in with the same arithmetic takes the
# place of each `Array` and each `float`, so code with these types runs both traced and plain.
Array = NDArray[np.inexact]

# What a user may return or pass as a parameter is known only when it is called.
UserFunction = Callable[..., Any]
Parameters = Mapping[str, object]

Seed = int | str | np.random.Generator | None
Buffers = dict[str, NDArray[np.generic]]  # the arrays that machine code reads and writes, by name
Axes = dict[Hashable, NDArray[np.generic]]  # the labels along each dimension of a result
ChunkSize = int | tuple[int, ...]
Chunks = int | str | Mapping[Hashable, ChunkSize]
