"""The slopes of an expression by its variables, by automatic differentiation in forward mode.

SymPy's own derivatives would multiply the expression out, and do not know a user's operators.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.evaluation import combine, to_function

# The relative step at which a central difference has as much rounding as truncation.
STEP = 2.0**-17


class Dual(NamedTuple):
    """A value, and its slope by each variable that it depends on."""

    value: Any
    slopes: dict[str, Any]


def differentiate(expr: sp.Expr, values: Mapping[str, Any], by: Collection[str]) -> Dual:
    """Evaluate an expression on arrays, with its slopes by the variables `by`.

    Example:
        >>> x, y = sp.symbols("x y")
        >>> differentiate(x**2 * y, {"x": np.array([3.0]), "y": 2.0}, by=["x"]).slopes
        {'x': array([12.])}
    """
    if expr.is_Symbol:
        return Dual(values[expr.name], {expr.name: 1.0} if expr.name in by else {})
    if not (expr.is_Atom or expr.is_Add or expr.is_Mul or expr.is_Pow or tree.as_call(expr)):
        return _by_differences(expr, values, by)
    parts = [differentiate(part, values, by) for part in expr.args]
    arguments = [part.value for part in parts]
    slopes: dict[str, Any] = {}
    for place, part in enumerate(parts):
        outer = _partial(expr, arguments, place) if part.slopes else 0.0
        for name, inner in part.slopes.items():
            slopes[name] = slopes.get(name, 0.0) + outer * inner
    return Dual(combine(expr, arguments), slopes)


def _partial(expr: sp.Expr, arguments: list, place: int) -> Any:
    """The slope of one node by one of its arguments."""
    if expr.is_Add:
        return 1.0
    if expr.is_Mul:
        return math.prod(arguments[:place] + arguments[place + 1 :])
    if call := tree.as_call(expr):
        return call[0].derivative(arguments[place])
    base, exponent = arguments
    return base**exponent * np.log(base) if place else exponent * base ** (exponent - 1)


def _by_differences(expr: sp.Expr, values: Mapping[str, Any], by: Collection[str]) -> Dual:
    """A SymPy function outside the table of operators has no rule here."""
    names = sorted(symbol.name for symbol in expr.free_symbols)
    function = to_function(expr, names)

    def moved(name: str, step: Any) -> Any:
        return function([values[each] + step * (each == name) for each in names])

    steps = {name: STEP * (np.abs(values[name]) + STEP) for name in names if name in by}
    slopes = {name: (moved(name, h) - moved(name, -h)) / (2 * h) for name, h in steps.items()}
    return Dual(moved("", 0.0), slopes)
