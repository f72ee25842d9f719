"""The kernel for one function of the user's on many states, apart from any step."""

import math
from functools import lru_cache

from kst.engine.ir.effects import store
from kst.engine.ir.graph import Graph, Node
from kst.engine.ir.loops import Loop
from kst.engine.target.kernel import Kernel, register_lanes
from kst.engine.tracing.common import Borrowed
from kst.engine.tracing.layout import Layout
from kst.engine.transform.lowering import lowered
from kst.model.code import ModelCode
from kst.model.fields import Fields
from kst.model.function import Function
from kst.model.model import Model


def code_of(function: Function, model: Model) -> ModelCode | None:
    """With that function alone, if it is traced."""
    call = function.call
    return function.traced and model.code._replace(
        programs=((call.role, function.traced.program),),
        swept=(call.role,) if model.start.swept & {*call.names} else (),
        extras=((call.role, tuple(call.extras)),),
        inputs=(),
        borrowed=Borrowed(),
    )


def extra_buffer(name: str, code: ModelCode) -> str:
    [(_, names)] = code.extras
    return f"extra {names.index(name)}"


@lru_cache(64)
def kernel_of(code: ModelCode, shared: tuple[str, ...] = ()) -> Kernel:
    """It reads "y" and the extras with the shape (rows, outputs, ...), but those that are `shared`
    without the rows. It writes "values" as (outputs, entries, rows), and "raises".
    """
    [(role, program)], lanes = code.programs, register_lanes()
    graph = Graph()
    block, time, rows = Loop(graph), Loop(graph), graph.argument("rows")
    place = block.index * lanes + graph.lane
    row = (place < rows).select(place, rows - 1)  # spare lanes repeat the last
    entry = row * graph.argument("outputs") + time.index

    def read(buffer: str, layout: Layout, is_shared: bool = False) -> list[Node]:
        first = (time.index if is_shared else entry) * layout.size
        return [graph.load(buffer, first + k) for k in layout.places(graph)]

    y, t = read("y", program.arguments[0]), graph.load("times", time.index)
    each = (read(extra_buffer(k, code), x, k in shared) for k, x in code.extras_of(role).items())
    extras = [node for nodes in each for node in nodes]
    values, raises = Fields(code, y, t, row).call(role, y, t, extras)

    shape, parts = program.result.shape, program.result.parts
    numbers = program.result._replace(is_complex=False).places(graph)
    writes = [store("raises", time.index * rows + row, raises.select(graph.one, graph.zero))]
    for k, value in enumerate(values):
        line = time.index * math.prod(shape) + numbers[k // parts]
        writes.append(store("values", (line * rows + row) * parts + k % parts, value))
    done = block.repeat(graph.argument("blocks"), [time.repeat(graph.argument("outputs"), writes)])
    return Kernel(lowered(done, lanes), lanes)
