"""Machine code for the host processor, compiled once and called without the interpreter's lock."""

import ctypes
import os
import threading
import weakref
from collections.abc import Mapping
from functools import cache, lru_cache

import llvmlite.binding as llvm
import numpy as np
from numpy.typing import NDArray

from kst.engine.ir.effects import SCRATCH
from kst.engine.ir.graph import Node
from kst.engine.ir.loops import WIDTH
from kst.engine.target.llvm import Module
from kst.engine.target.stack import STACK
from kst.engine.transform.vectorising import vectorised
from kst.types import Reals

CACHED_KERNELS = 64

_compiling = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit LLVM in mid-flight
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling.release,
    )


@cache
def _processor() -> tuple[str, dict[str, bool]]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features()
    if os.environ.get("KST_DISABLE_AVX512"):
        features = {
            name: on and not name.startswith(("avx512", "avx10")) for name, on in features.items()
        }
    return llvm.get_host_cpu_name(), dict(features)


def register_lanes() -> int:
    """How many float64 numbers one vector register holds."""
    features = _processor()[1]
    return 8 if features.get("avx512f") else 4 if features.get("avx") else 2


class _MachineCode:
    """Owns the code and its LLVM context, so that both are freed with it."""

    def __init__(self, text: str, optimise: bool):
        name, features = _processor()
        flags = ",".join(("+" if on else "-") + feature for feature, on in features.items())
        with _compiling:
            context = llvm.create_context()
            machine = llvm.Target.from_default_triple().create_target_machine(
                cpu=name, features=flags, opt=int(optimise), jit=True
            )
            module = llvm.parse_assembly(text, context)
            module.verify()
            engine = llvm.create_mcjit_compiler(module, machine)
            # At exit a thread may still be running the code.
            weakref.finalize(self, _release, engine, context).atexit = False
            engine.finalize_object()
            address = engine.get_function_address("kernel")
        self.function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)


def _release(engine: llvm.ExecutionEngine, context: llvm.ContextRef) -> None:
    """One finalizer holds both, since the collector could otherwise close the context first."""
    with _compiling:
        engine.close()
        context.close()


_machine_code = lru_cache(CACHED_KERNELS)(_MachineCode)


class Kernel:
    """The effects up to a token, compiled. Call it with its arguments and buffers by name.

    It holds a case in each of its `lanes`. With one, the vectors may run `along_elements`.

    Buffers are C-contiguous arrays of 8-byte elements. Nothing checks their bounds. Without
    `optimise`, the numbers are the same, and large code compiles some five times faster.
    """

    def __init__(
        self, program: Node, lanes: int, optimise: bool = True, along_elements: bool = False
    ):
        graph = program.graph
        if along_elements and (in_vectors := vectorised(program)):
            module = Module(in_vectors, WIDTH, register_lanes(), by_loop=True)
        else:
            module = Module(program, lanes, register_lanes())
        self.lanes, self.arguments, self.buffers = lanes, module.arguments, module.buffers
        self.tables = np.concatenate([np.empty(0), *graph.tables])
        self.scratch, self.stack = graph.scratch * lanes, module.stack
        self.code = _machine_code(module.text, optimise)

    def room(self) -> dict[str, Reals]:
        """Memory for its own use, which one call at a time may have."""
        sizes = {SCRATCH: self.scratch, STACK: self.stack}
        return {name: aligned(size) for name, size in sizes.items() if size}

    def __call__(self, **inputs: int | NDArray[np.generic]) -> None:
        Call(self, inputs).run()


class Call:
    """A kernel with its inputs in place. To `run` it again costs next to nothing.

    Meanwhile the buffers may be written to, and so may the `words` that hold the arguments.
    """

    def __init__(self, kernel: Kernel, inputs: Mapping[str, int | NDArray[np.generic]]):
        self._kernel, self._inputs = kernel, {**inputs, "tables": kernel.tables}  # kept alive
        if not {SCRATCH, STACK} & inputs.keys():
            self._inputs |= kernel.room()
        numbers = [int(inputs[name]) for name in kernel.arguments]
        for name in kernel.buffers:
            array = self._inputs[name]
            assert isinstance(array, np.ndarray), name
            assert array.flags.c_contiguous and array.itemsize in (8, 16), name
            numbers.append(array.ctypes.data)
        self.words = (ctypes.c_int64 * (len(numbers) + 1))(*numbers)

    def run(self) -> None:
        self._kernel.code.function(self.words)

    def place(self, argument: str) -> int:
        """Among the `words`. The last is a spare one, for those that the kernel does not read."""
        names = list(self._kernel.arguments)
        return names.index(argument) if argument in names else len(self.words) - 1


def aligned(size: int) -> Reals:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    spare = np.empty(size + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + size]
