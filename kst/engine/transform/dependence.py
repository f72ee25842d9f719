"""Does each element of an array depend on no other element of an input than its own?"""

from collections.abc import Sequence

import numpy as np

from kst.engine.ir.arrays import Reduce, Take
from kst.engine.ir.fourier import Fourier
from kst.engine.ir.graph import Node, variables_in, walk
from kst.engine.ir.operations import Value
from kst.engine.transform.evaluation import evaluate
from kst.types import Buffers

NONE, SEVERAL = -1, -2  # beside the flat index of the one element on which a number depends


def is_elementwise(outputs: Sequence[Node], inputs: Sequence[Node], buffers: Buffers) -> bool:
    """`inputs` are flat arrays of one size: the real and imaginary parts of one array."""
    own, moving = np.arange(inputs[0].size), variables_in(inputs)
    sources: dict[Node, Value] = dict.fromkeys(inputs, own)
    for node in walk(outputs, lambda node: node in inputs or not node.uses & moving):
        found = [sources.get(arg, NONE) for arg in node.args]
        if isinstance(node.value, Reduce):
            lowest, highest = (f(found[0], node.value.axes) for f in (np.min, np.max))
            sources[node] = np.where(lowest == highest, lowest, SEVERAL)
        elif isinstance(node.value, Fourier):
            sources[node] = np.full(node.shape, SEVERAL)
        elif isinstance(node.value, Take):
            sources[node] = node.value.evaluate(found[0], *evaluate([node.args[1]], {}, buffers))
        elif node.op == "array":
            sources[node] = node.value.evaluate(*found)
        else:
            sources[node] = np.broadcast_to(_merged(found), node.shape)
    last = _merged([sources.get(node, NONE) for node in outputs])
    return bool(np.all((last == NONE) | (last == own)))


def _merged(sources: list[Value]) -> Value:
    first = sources[0]
    for other in sources[1:]:
        agree = (first == other) | (other == NONE)
        first = np.where(agree, first, np.where(first == NONE, other, SEVERAL))
    return first
