"""Delayed variables: `x(t - 1.5)`, which in SymPy is `Function("x")(t - 1.5)`."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from symanntex_keras.symbolic import tree


class Delayed(NamedTuple):
    """A state or an input, as it was some time ago."""

    name: str
    lag: float

    @property
    def label(self) -> str:
        """The name of the symbol that stands in for it."""
        return f"{self.name}(t - {self.lag!r})"


def delayed(name: str, lag: float | sp.Expr, time: str = "t") -> sp.Expr:
    """The expression for a variable `lag` ago. The lag may be a named constant.

    Example:
        >>> delayed("x", 2)
        x(t - 2)
    """
    lag = lag if isinstance(lag, sp.Expr) else tree.number(lag)
    if lag == 0:
        return tree.symbol(name)
    return sp.Function(name)(tree.add(tree.symbol(time), tree.multiply(sp.S.NegativeOne, lag)))


def is_delayed(expr: sp.Expr, names: Collection[str]) -> bool:
    """Whether an expression is one of the variables `names` at another time."""
    called = isinstance(expr, AppliedUndef) and len(expr.args) == 1
    return called and expr.name in names and tree.as_call(expr) is None


def separate_delays(
    expressions: Sequence[sp.Expr], names: Collection[str], time: str
) -> tuple[tuple[sp.Expr, ...], tuple[Delayed, ...]]:
    """Return the expressions with a symbol for each delayed variable, and those variables."""
    calls = {call for expr in expressions for call in expr.atoms(AppliedUndef)}
    found = {
        call: Delayed(call.name, _lag(call, time)) for call in calls if is_delayed(call, names)
    }
    symbols = {call: tree.symbol(variable.label) for call, variable in found.items()}
    return tuple(tree.replace(expr, symbols) for expr in expressions), tuple(
        sorted({*found.values()})
    )


def _lag(expr: sp.Expr, time: str) -> float:
    shift, *rest = sp.Add.make_args(expr.args[0])
    if rest != [tree.symbol(time)] or not shift.is_Number or shift >= 0:
        raise ValueError(
            f"A delayed variable is written {expr.name}({time} - c), with a number c above 0, "
            f"but one is {expr}."
        )
    return -float(shift)
