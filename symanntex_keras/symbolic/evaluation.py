"""Turn an expression into a function of arrays or tensors, by walking its tree."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from symanntex_keras.operators import unguarded
from symanntex_keras.symbolic import tree

# Takes one array or NumPy scalar for each variable.
Function = Callable[[Any], Any]


def to_function(
    expr: sp.Expr,
    names: Sequence[str],
    sign: Callable[[Function], Function] | None = None,
    tensor: Callable[[float], Any] | None = None,
) -> Function:
    """Return the function of `columns`, which holds the values of `names` in order.

    `sign` may supply another meaning for `sign(...)`, given the function of its argument. With
    `tensor`, which turns a number into one, the function is of Keras tensors.
    """
    if expr.is_Symbol:
        return operator.itemgetter(names.index(expr.name))
    if expr.is_Atom:
        value = tensor(float(expr)) if tensor else np.float64(expr)
        return lambda columns: value
    if expr.is_Add or expr.is_Mul or expr.is_Pow:
        join = operator.add if expr.is_Add else operator.mul if expr.is_Mul else operator.pow
        return _fold(join, [to_function(part, names, sign, tensor) for part in expr.args])
    known = tree.as_call(expr)
    if known is None and tensor:
        raise ValueError(f"{expr.func} has no Keras form. Pass it to `register_operator` first.")
    if known is None:
        return _foreign(expr, names)
    outer = unguarded(known[0]) if tensor else known[0].numpy
    inner = to_function(known[1], names, sign, tensor)
    if sign and expr.func is sp.sign:
        return sign(inner)
    return lambda columns: outer(inner(columns))


def combine(expr: sp.Expr, parts: list[np.ndarray]) -> np.ndarray:
    """One node's values, given those of its arguments, for callers that look at every node."""
    if expr.is_Atom:
        return np.array(float(expr))
    if expr.is_Add or expr.is_Mul:
        return np.asarray(sum(parts) if expr.is_Add else math.prod(parts))
    if expr.is_Pow:
        return parts[0] ** (float(expr.exp) if expr.exp.is_Number else parts[1])
    if call := tree.as_call(expr):
        return call[0].numpy(parts[expr.args.index(call[1])])
    slots = [f"x{index}" for index in range(len(parts))]
    return _foreign(expr.func(*map(tree.symbol, slots)), slots)(parts)


def _fold(join: Callable[[Any, Any], Any], parts: list[Function]) -> Function:
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    left, right = _fold(join, parts[:half]), _fold(join, parts[half:])
    return lambda columns: join(left(columns), right(columns))


def _foreign(expr: sp.Expr, names: Sequence[str]) -> Function:
    """A SymPy function outside the table, which only a caller's own code can have made."""
    if isinstance(expr, sp.core.function.AppliedUndef):
        raise ValueError(f"Unknown function {expr.func}. Pass its operator to `register_operator`.")
    dummies = {name: sp.Dummy(real=True) for name in names}
    function = sp.lambdify(list(dummies.values()), tree.rebuild(expr, dummies), ["scipy", "numpy"])
    return lambda columns: function(*columns)
