"""Turn an expression into a NumPy function, by walking its tree."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from symanntex_keras.symbolic import tree

# Takes one array or NumPy scalar for each variable.
Function = Callable[[Any], Any]


def to_function(
    expr: sp.Expr, names: Sequence[str], sign: Callable[[Function], Function] | None = None
) -> Function:
    """Return the function of `columns`, which holds the values of `names` in order.

    `sign` may supply another meaning for `sign(...)`, given the function of its argument.
    """
    if expr.is_Symbol:
        return operator.itemgetter(names.index(expr.name))
    if expr.is_Atom:
        value = np.float64(expr)
        return lambda columns: value
    if expr.is_Add or expr.is_Mul or expr.is_Pow:
        combine = operator.add if expr.is_Add else operator.mul if expr.is_Mul else operator.pow
        return _fold(combine, [to_function(part, names, sign) for part in expr.args])
    known = tree.as_call(expr)
    if known is None:
        return _foreign(expr, names)
    outer, inner = known[0].numpy, to_function(known[1], names, sign)
    if sign and expr.func is sp.sign:
        return sign(inner)
    return lambda columns: outer(inner(columns))


def _fold(combine: Callable[[Any, Any], Any], parts: list[Function]) -> Function:
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    left, right = _fold(combine, parts[:half]), _fold(combine, parts[half:])
    return lambda columns: combine(left(columns), right(columns))


def _foreign(expr: sp.Expr, names: Sequence[str]) -> Function:
    """A SymPy function outside the table, which only a caller's own code can have made."""
    if isinstance(expr, sp.core.function.AppliedUndef):
        raise ValueError(f"Unknown function {expr.func}. Pass its operator to `register_operator`.")
    dummies = {name: sp.Dummy(real=True) for name in names}
    function = sp.lambdify(list(dummies.values()), tree.rebuild(expr, dummies), ["scipy", "numpy"])
    return lambda columns: function(*columns)
