"""Derivatives in space, which in expressions are plain symbols such as `u_x` and `u_xy`."""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import sympy as sp

# The highest order: that of beams, thin films and the Kuramoto-Sivashinsky equation.
MAX_ORDER = 4
MAX_DIMENSIONS = 2


class Partial(NamedTuple):
    """A field, differentiated along each of `axes` in turn."""

    field: str
    axes: tuple[str, ...]

    @property
    def label(self) -> str:
        """The name of its symbol."""
        return f"{self.field}_{''.join(self.axes)}"


def all_partials(fields: Sequence[str], space: Sequence[str]) -> list[Partial]:
    """Every derivative that an expression may use, the lowest first.

    Example:
        >>> [each.label for each in all_partials(["u"], ["x", "y"])[:6]]
        ['u_x', 'u_y', 'u_xx', 'u_xy', 'u_yy', 'u_xxx']
    """
    return [
        Partial(field, axes)
        for order in range(1, MAX_ORDER + 1)
        for field in fields
        for axes in itertools.combinations_with_replacement(space, order)
    ]


def spellings(fields: Sequence[str], space: Sequence[str]) -> list[tuple[str, str]]:
    """Each way to write a derivative with its label, as `u_yx` has the label `u_xy`."""
    return [
        (Partial(partial.field, axes).label, partial.label)
        for partial in all_partials(fields, space)
        for axes in sorted(set(itertools.permutations(partial.axes)))
    ]


def partials_in(
    expressions: Iterable[sp.Expr], fields: Sequence[str], space: Sequence[str]
) -> tuple[Partial, ...]:
    """The derivatives that the expressions use."""
    used = {symbol.name for expr in expressions for symbol in expr.free_symbols}
    return tuple(each for each in all_partials(fields, space) if each.label in used)
