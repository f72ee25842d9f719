"""The noise as parts ``sqrt(u**power) * direction * dW``, in the stages of a splitting."""

from typing import NamedTuple

from kst.engine.ir.graph import Node, variables_in
from kst.engine.transform.derivative import Derivative
from kst.engine.transform.linear import own_slopes
from kst.engine.transform.roots import Factoring, Root
from kst.model.fields import Field, Fields


class Column(NamedTuple):
    """One noise: the terms of its entries, and its share of each of the run's noises."""

    terms: dict[tuple[Root, int], Node]  # by root and place
    shares: dict[int, Node]

    @property
    def roots(self) -> list[Root]:
        return list(dict.fromkeys(root for root, _ in self.terms))

    def plus(self, factor: Node, other: "Column") -> "Column":
        total = Column(dict(self.terms), dict(self.shares))
        for key, x in other.terms.items():
            total.terms[key] = total.terms.get(key, x.graph.zero) + factor * x
        for k, x in other.shares.items():
            total.shares[k] = total.shares.get(k, x.graph.zero) + factor * x
        return total


NOTHING = Column({}, {})


class Part(NamedTuple):
    """In a large system, each state has a part of its own, and these are whole arrays."""

    root: Root
    direction: list[Node]
    turn: list[Node]  # the slope of the direction along itself, or zero if it is held for a step
    slope: Node  # of the root's base, along the direction
    bend: Node
    shares: dict[int, Node] | None


def stages(fields: Fields) -> list[list[Part]]:
    """The parts of one stage act at once. That with the first root comes last."""
    factoring = Factoring(fields.graph, variables_in(fields.y))
    if not fields.columns.listed:
        return [_of_each_state(fields, factoring)]
    written = [
        Column(_terms(factoring, each), {k: fields.graph.one})
        for k, each in enumerate(fields.columns.listed)
    ]
    columns = _mixed(fields, written) if fields.code.is_correlated else written
    if fields.code.is_correlated and any(len(each.roots) > 1 for each in columns):
        # No order of noises that join different roots gains an order, so all act at once.
        groups = [[x._replace(shares=_shares(fields, k)) for k, x in enumerate(written)]]
    else:
        groups = _independent(fields, _rotated(fields, columns))
    return [
        [_part(fields, factoring, root, column) for column in group for root in column.roots]
        for group in groups[::-1]
    ]


def _terms(factoring: Factoring, entries: Field) -> dict[tuple[Root, int], Node]:
    return {(root, i): x for i, entry in entries.items() for root, x in factoring(entry).items()}


def _shares(fields: Fields, j: int) -> dict[int, Node]:
    return {k: x for k in range(fields.code.m) if not (x := fields.share(j, k)).is_constant(0)}


def _mixed(fields: Fields, written: list[Column]) -> list[Column]:
    """The columns for independent noises."""
    columns = [NOTHING] * len(written)
    for j, column in enumerate(written):
        for k, share in _shares(fields, j).items():
            columns[k] = columns[k].plus(share, column)
    return [x._replace(shares={k: fields.graph.one}) for k, x in enumerate(columns)]


def _rotated(fields: Fields, columns: list[Column]) -> list[Column]:
    """By Givens' rotations, so that a state under its own root has one noise: less bias."""
    rotated, rest, state = list[Column](), list(columns), variables_in(fields.y)
    for key in dict.fromkeys(key for column in columns for key in column.terms):
        root, place = key
        moving = [k for k, x in enumerate(rest) if key in x.terms]
        is_its_own = root.base.uses & fields.y[place].uses
        if not (is_its_own and moving) or any(rest[k].terms[key].uses & state for k in moving):
            continue
        for k in moving[1:]:
            rest[moving[0]], rest[k] = _givens(rest[moving[0]], rest[k], key)
        rotated.append(rest.pop(moving[0]))
    return [column for column in rotated + rest if column.terms]


def _givens(first: Column, second: Column, key: tuple[Root, int]) -> tuple[Column, Column]:
    """The second loses this term."""
    a, b = first.terms[key], second.terms[key]
    length = a.apply("hypot", b)
    cos, sin = (length > 0).select(a / length, 1.0), (length > 0).select(b / length, 0.0)
    kept = NOTHING.plus(cos, first).plus(sin, second)
    cleared = NOTHING.plus(cos, second).plus(-sin, first)
    del cleared.terms[key]
    return kept, cleared


def _independent(fields: Fields, columns: list[Column]) -> list[list[Column]]:
    """Groups in which no noise moves a state that another reads, so that their order is moot."""
    reads = [variables_in([*x.terms.values(), *(root.base for root in x.roots)]) for x in columns]
    moves = [variables_in(fields.y[place] for _, place in x.terms) for x in columns]
    groups: list[list[int]] = []
    for k in range(len(columns)):
        for group in groups:
            if not any(reads[k] & moves[j] or moves[k] & reads[j] for j in group):
                group.append(k)
                break
        else:
            groups.append([k])
    return [[columns[k] for k in group] for group in groups]


def _part(fields: Fields, factoring: Factoring, root: Root, column: Column) -> Part:
    zero = fields.graph.zero
    direction = [column.terms.get((root, place), zero) for place in range(len(fields.y))]
    return _followed(fields, root, direction, factoring.are_regular(direction), column.shares)


def _followed(
    fields: Fields,
    root: Root,
    direction: list[Node],
    may_turn: bool,
    shares: dict[int, Node] | None,
) -> Part:
    zero, along = fields.graph.zero, Derivative(dict(zip(fields.y, direction, strict=True)))
    slope = along(root.base)
    if not may_turn:
        return Part(root, direction, [zero] * len(direction), slope, zero, shares)
    return Part(root, direction, list(map(along, direction)), slope, along(slope), shares)


def _of_each_state(fields: Fields, factoring: Factoring) -> list[Part]:
    """For a large diagonal noise. If it reads other states, its directions are held for a step."""
    [y], [amplitude], zero = fields.y, fields.diffusion, fields.graph.zero
    return [
        _followed(fields, root, [x], factoring.are_regular([x]), None)
        if fields.code.is_elementwise
        else Part(root, [x], [zero], own_slopes(root.base, y) * x, zero, None)
        for root, x in factoring(amplitude).items()
    ]
