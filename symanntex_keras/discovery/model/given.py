"""The parts of the equations that the user gives, as numeric functions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from symanntex_keras.symbolic.evaluation import Function, to_function


@dataclass(frozen=True, kw_only=True, eq=False)
class Given:
    """An expression and a factor for each output. Inputs have the shape (inputs, rows).

    Attributes:
        arguments: The variables, then the named constants.
        states: How many of the variables are states.
        origins: (variables,), what was taken off each.
    """

    expressions: tuple[sp.Expr, ...]
    factors: tuple[sp.Expr, ...]
    arguments: tuple[sp.Symbol, ...]
    states: int
    origins: np.ndarray

    def value(self, output: int, inputs: np.ndarray, named: Sequence, sought: Any = 0.0) -> Any:
        """A right-hand side, given the value of its sought sum: a column or a scalar."""
        if self.has_factor(output):
            sought = sought * self.factor(output, inputs, named)
        if self.expressions[output] is sp.S.Zero:
            return sought
        return sought + self._call(self.expressions[output], inputs, named, slopes=False)

    def has_factor(self, output: int) -> bool:
        return self.factors[output] is not sp.S.One

    def factor(self, output: int, inputs: np.ndarray, named: Sequence) -> Any:
        return self._call(self.factors[output], inputs, named, slopes=False)

    def slopes(self, output: int, inputs: np.ndarray, named: Sequence, sought: Any = 0.0) -> list:
        """The slope by each state, then by each named constant; empty if nothing is given."""
        if self.expressions[output] is sp.S.Zero and not self.has_factor(output):
            return []
        own = self._call(self.expressions[output], inputs, named, slopes=True)
        if not self.has_factor(output):
            return own
        of_factor = self._call(self.factors[output], inputs, named, slopes=True)
        return [one + sought * other for one, other in zip(own, of_factor, strict=True)]

    def _call(self, expression: sp.Expr, inputs: np.ndarray, named: Sequence, slopes: bool) -> Any:
        count = len(self.origins)
        unknowns = self.arguments[: self.states] + self.arguments[count:] if slopes else None
        function = _numeric(expression, self.arguments, unknowns)
        return function([*(inputs[:count] + self.origins[:, None]), *map(np.asarray, named)])


@lru_cache(maxsize=256)
def _numeric(expression: sp.Expr, arguments: tuple, unknowns: tuple | None) -> Function:
    """The expression or its slopes as a function, kept out of `Given` so that it pickles."""
    names = [symbol.name for symbol in arguments]
    if unknowns is None:
        return to_function(expression, names)
    functions = [to_function(slope(expression, each), names) for each in unknowns]
    return lambda columns: [function(columns) for function in functions]


def slope(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    # SymPy cannot tell that x**a or log(x) is real, and would leave these unevaluated.
    real = expression.replace(sp.Abs, _Magnitude).replace(sp.sign, _Step)
    derivative = real.diff(symbol).replace(_Magnitude, sp.Abs).replace(_Step, sp.sign)
    return derivative.replace(sp.DiracDelta, lambda *_: sp.S.Zero)


class _Step(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class _Magnitude(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return _Step(self.args[0])
