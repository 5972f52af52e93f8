"""The parts of the equations that the user gives."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from symanntex_keras.discovery.observations import Observations
from symanntex_keras.symbolic.parser import parse

_AND_MORE = re.compile(r"(^|[+-])\s*(\.\.\.|…)\s*$")


class Known:
    """The given expression of each output, as numeric functions of inputs and named constants.

    Attributes:
        expressions: One for each output; zero where nothing is given.
        symbols: The named constants, each one constant however often it appears.
        searched: The outputs for which more terms are sought.
    """

    def __init__(self, given: Mapping[str, str] | None, observations: Observations) -> None:
        variables = [sp.Symbol(name, real=True) for name in observations.variables]
        outputs = len(observations.outputs)
        self.expressions: list[sp.Expr] = [sp.S.Zero] * outputs
        self.searched = list(range(observations.positions, outputs))
        for position in range(observations.positions):
            self.expressions[position] = variables[observations.positions + position]
        for output, text in _by_output(given, observations).items():
            text, more = _AND_MORE.subn("", text)
            if text.strip() or not more:
                self.expressions[output] = parse(text, observations.variables)
            if not more:
                self.searched.remove(output)
        mentioned = set().union(*(expression.free_symbols for expression in self.expressions))
        self.symbols: list[sp.Symbol] = sorted(mentioned - set(variables), key=str)
        if any(symbol.name == "t" for symbol in self.symbols):
            raise ValueError(
                "`known` uses t, which is not a variable here. If it is time, set "
                "time_dependent=True. If it is a constant, give it another name."
            )
        self._origin = observations.origins[:, None]
        arguments = variables + self.symbols
        unknowns = variables[: len(observations.names)] + self.symbols
        self._values = [_numeric(e, arguments) if e != 0 else None for e in self.expressions]
        self._slopes = [
            _numeric([_slope(e, unknown) for unknown in unknowns], arguments) if e != 0 else None
            for e in self.expressions
        ]

    def value(self, output: int, inputs: np.ndarray, named: Sequence[float]) -> Any:
        """A column or a scalar, from inputs of shape (inputs, rows)."""
        function = self._values[output]
        return function(*(inputs + self._origin), *np.array(named)) if function else 0.0

    def slopes(self, output: int, inputs: np.ndarray, named: Sequence[float]) -> list[Any]:
        """The slope by each state, then by each named constant; empty if nothing is given."""
        function = self._slopes[output]
        return function(*(inputs + self._origin), *np.array(named)) if function else []


def _by_output(given: Mapping[str, str] | None, observations: Observations) -> dict[int, str]:
    if not isinstance(given, Mapping | None):
        raise ValueError(f"`known` must be a dict such as {{'x': '-k*x + ...'}}, not {given!r}.")
    texts: dict[int, str] = {}
    for name, text in (given or {}).items():
        if name not in observations.outputs:
            raise ValueError(
                f"`known` gives an equation for {name!r}, but the equations are those of "
                f"{', '.join(observations.outputs)}. Use one of these names."
            )
        if not isinstance(text, str):
            raise ValueError(f"`known[{name!r}]` must be text such as '-k*x', not {text!r}.")
        output = observations.outputs.index(name)
        if output < observations.positions:
            # With order=2, a position's own equation is settled, so its name means x''.
            output += observations.positions
            if text.strip() == observations.outputs[output]:
                continue
        if output in texts:
            raise ValueError(f"`known` gives the acceleration of {name!r} twice. Give it once.")
        texts[output] = text
    return texts


def _slope(expression: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    # SymPy cannot tell that x**a or log(x) is real, and would leave these unevaluated.
    real = expression.replace(sp.Abs, _Magnitude).replace(sp.sign, _Step)
    slope = real.diff(symbol).replace(_Magnitude, sp.Abs).replace(_Step, sp.sign)
    return slope.replace(sp.DiracDelta, lambda *_: sp.S.Zero)


class _Step(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero


class _Magnitude(sp.Function):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return _Step(self.args[0])


def _numeric(expressions: Any, arguments: list[sp.Symbol]) -> Callable[..., Any]:
    return sp.lambdify(arguments, expressions, ["scipy", "numpy"], dummify=True)
