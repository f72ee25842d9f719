"""A stack of its own for a large kernel, since a thread may have little.

Values that do not fit the registers go to the stack, and in the worst case that is all of them.
"""

from kst.engine.ir.loops import in_whole_vectors

STACK = "stack"  # the buffer
# In numbers of 8 bytes
ON_ANY_STACK = 2**15
FOR_CALLS = 2**14  # of the C library, and of signal handlers
ABOVE_THE_TOP = 8  # which Windows lets a function write to
TEMPORARIES = 4  # that an instruction may need, for each of its lanes


def stack_size(instructions: int, lanes: int) -> int:
    """Zero if the thread's will do."""
    numbers = instructions * lanes
    return in_whole_vectors(TEMPORARIES * numbers + FOR_CALLS) if numbers > ON_ANY_STACK else 0


def entry_point(work: str, place: int, size: int) -> str:
    """It calls `work` on the buffer whose address has that place among the inputs."""
    return f"""
        define void @kernel(ptr %inputs) nounwind "frame-pointer"="all" {{
            %place = getelementptr i64, ptr %inputs, i64 {place}
            %buffer = load ptr, ptr %place
            %top = getelementptr i64, ptr %buffer, i64 {size - ABOVE_THE_TOP}
            %threads = call ptr @llvm.stacksave.p0()
            call void @llvm.stackrestore.p0(ptr %top)
            call void @{work}(ptr %inputs)
            call void @llvm.stackrestore.p0(ptr %threads)
            ret void
        }}
        declare ptr @llvm.stacksave.p0()
        declare void @llvm.stackrestore.p0(ptr)"""
