"""Arithmetic on tangents, which are the derivatives of nodes along one direction.

On the flat side of a kink a tangent is `select(condition, tangent, 0)`. These functions keep that
guard outermost, so that the zero never meets an infinite slope, as in sqrt(maximum(x, 0)).
"""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kst.engine.ir.graph import Node


def guard_of(tangent: Node) -> Node | None:
    return tangent.args[0] if tangent.op == "select" and tangent.args[2].is_constant(0) else None


def either(condition: Node, if_true: Node, if_false: Node) -> Node:
    if if_true.is_constant(0):
        condition, if_true, if_false = ~condition, if_false, if_true
    if if_false.is_constant(0) and (guard := guard_of(if_true)):
        condition, if_true = condition & guard, if_true.args[1]
    return condition.select(if_true, if_false)


def times(tangent: Node, factor: Node) -> Node:
    if guard := guard_of(tangent):
        return guard.select(tangent.args[1] * factor, 0.0)
    return tangent * factor


def negated(tangent: Node) -> Node:
    if guard := guard_of(tangent):
        return guard.select(-tangent.args[1], 0.0)
    return tangent if tangent.is_constant(0) else -tangent


def plus(a: Node, b: Node) -> Node:
    if (first := guard_of(a)) and (second := guard_of(b)):
        return (first | second).select(a.args[1] + b.args[1] if first is second else a + b, 0.0)
    return a + b
