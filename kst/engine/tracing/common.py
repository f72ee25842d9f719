"""What two traced functions both compute, such as the rates in a drift and in its noise.

Each reads its own numbers, so a graph cannot see that. It can once the second borrows the first's.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from kst.engine.ir.operations import COMMUTATIVE, COSTS
from kst.engine.tracing.program import TracedFunction

COSTLY = {*COSTS, "divide", "sqrt"}  # Less is not worth new machine code, should a constant change.
Pairs = tuple[tuple[int, int], ...]  # a place in the second function, and one in the first


class Borrowed(NamedTuple):
    inputs: Pairs = ()
    numbers: Pairs = ()


def borrowed(functions: Sequence[TracedFunction], inputs: Sequence[list[Hashable]]) -> Borrowed:
    """What goes into the costly values that both have. Equal `inputs` have equal names."""
    if not all(any(x.op in COSTLY for x in f.program.instructions) for f in functions):
        return Borrowed()
    table: dict[Hashable, int] = {}
    first, second = (_value_numbers(*each, table) for each in zip(functions, inputs, strict=True))
    place_in_first = {value: place for place, value in enumerate(first)}
    originals, instructions = (f.program.instructions for f in functions)
    is_wanted, numbers = [False] * len(second), {}
    for place, x in reversed(list(enumerate(instructions, len(inputs[1])))):
        if is_wanted[place] or (x.op in COSTLY and second[place] in place_in_first):
            for operand in x.operands:
                is_wanted[operand] = True
            if x.op == "number":
                numbers[x.value] = originals[place_in_first[second[place]] - len(inputs[0])].value
    wanted = (place for place in range(len(inputs[1])) if is_wanted[place])
    pairs = ((place, place_in_first[second[place]]) for place in wanted)
    return Borrowed(tuple(pairs), tuple(sorted(numbers.items())))


def _value_numbers(
    function: TracedFunction, inputs: list[Hashable], table: dict[Hashable, int]
) -> list[int]:
    """For each input and instruction. Those with the same number certainly have the same value."""
    found = [table.setdefault(("input", name), len(table)) for name in inputs]
    for op, places, value, kind in function.program.instructions:
        operands = [found[place] for place in places]
        if op == "number":
            value = function.numbers[value]
        elif op == "constant":
            value = repr(value)  # which tells -0.0 from 0.0
        elif op == "load":  # Tables are not compared.
            value = object()
        key = op, *(sorted(operands) if op in COMMUTATIVE else operands), value, kind
        found.append(table.setdefault(key, len(table)))
    return found
