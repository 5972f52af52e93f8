"""Write a system in SymPy, in the user's names. This is the only place where terms meet SymPy."""

from collections.abc import Container, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.observations import Observations
from symanntex_keras.inference.terms.canonical import ABS
from symanntex_keras.inference.terms.derivatives import evaluate
from symanntex_keras.inference.terms.forms import ONE, Factor, Number, Sum, Term
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.delays import delayed
from symanntex_keras.symbolic.equations import Equations

# Beyond this many digits, sums and products of short decimals show floating-point error.
SIGNIFICANT_DIGITS = 14
# In a formula with a bracket or a denominator, these are written as fractions.
HALVES = tuple(map(sp.Float, (0.5, 0.25, 0.125)))


class Written(NamedTuple):
    """Each output's right-hand side, and by name the derived columns and the known starts."""

    rates: list[sp.Expr]
    readouts: dict[str, sp.Expr]
    starts: dict[str, sp.Expr]


class Writer:
    """Writes `abs` wherever the data need it to keep a formula real, and nowhere else."""

    def __init__(self, observations: Observations) -> None:
        self.observations = observations
        self.variables = [
            tree.add(tree.symbol(name), tree.number(-origin))
            for name, origin in zip(observations.variables, observations.origins, strict=True)
        ]
        self.sources = list(range(len(self.variables)))

    @cached_property
    def table(self) -> np.ndarray:
        return self.observations.table.T

    def equations(self, system: System, written: Written) -> Equations:
        """Written right-hand sides, without the derived columns."""
        observations = self.observations
        outputs = range(len(written.rates)) if observations.targets else observations.states
        equations = Equations(
            [written.rates[output] for output in outputs],
            [observations.names[state] for state in observations.states],
            inputs=observations.inputs,
            input_kinds=dict(zip(observations.inputs, observations.input_kinds, strict=True)),
            time=observations.time,
            discrete=observations.discrete,
            targets=observations.targets,
        )
        return equations.with_units(system.known.units) if system.known.units else equations

    def write(
        self,
        system: System,
        constants: Sequence[sp.Expr],
        pace: sp.Expr = sp.S.One,
        digits: int = SIGNIFICANT_DIGITS,
    ) -> Written:
        """The system with these numbers or symbols for its constants.

        A number that combines named constants, as a/V does, is rounded to `digits` digits.
        """
        known = system.known
        numbers = [
            tree.add(*(tree.multiply(tree.number(a), constants[i]) for i, a in enumerate(row) if a))
            for row in system.table.loadings
        ]
        writer, named = (
            self.at_delays(system, numbers),
            dict(zip(known.names, numbers, strict=False)),
        )
        named |= dict(zip(known.lag_names, writer.variables[len(known.variables) :], strict=False))
        sizes = {abs(float(number)) for number in numbers if number.is_Number}

        def given(expression: sp.Expr) -> sp.Expr:
            kept = sizes | {abs(float(atom)) for atom in expression.atoms(sp.Number)}
            return _rounded_floats(tree.rebuild(expression, named), digits, kept)

        rest, rates = iter(numbers[len(known.names) :]), []
        for part, factor, terms in zip(known.expressions, known.factors, system.sums, strict=True):
            sought = tree.multiply(given(factor), writer.sum(terms, rest))
            parts = sp.Add.make_args(tree.add(given(part), sought))
            rates.append(_rounded_floats(tree.add(*(tree.multiply(pace, each) for each in parts))))
        readouts, starts = (
            {known.variables[state]: given(each) for state, each in own.items()}
            for own in (known.readouts, known.starts)
        )
        return Written(rates, readouts, starts)

    def at_delays(self, system: System, numbers: Sequence[sp.Expr]) -> "Writer":
        """A writer that can also write a system's delayed variables, given its slots' numbers."""
        if not system.lags:
            return self
        observations, writer = self.observations, copy(self)
        extra = system.width - len(self.variables)
        writer.variables, writer.sources = (
            self.variables + [sp.S.Zero] * extra,
            self.sources + [0] * extra,
        )
        for index, variable, slot, delay in system.lags:
            late = tree.number(delay) if slot is None else numbers[slot]
            name = observations.variables[variable]
            writer.variables[index] = delayed(name, late, observations.time or "t")
            writer.sources[index] = variable
        return writer

    def sum(self, terms: Sum, numbers: Iterator[sp.Expr]) -> sp.Expr:
        return tree.add(*(self._term(term, numbers) for term in terms))

    def _term(self, term: Term, numbers: Iterator[sp.Expr]) -> sp.Expr:
        coefficient = _number(term.coefficient, numbers)
        divides = any(f.power.value < 0 or _is_bracket(f) for f in term.factors)
        if self.observations.targets and divides and abs(coefficient) in HALVES:
            coefficient = sp.Rational(coefficient)
        return tree.multiply(coefficient, *(self._factor(f, numbers) for f in term.factors))

    def _factor(self, factor: Factor, numbers: Iterator[sp.Expr]) -> sp.Expr:
        if isinstance(factor.base, int):
            value = self.variables[factor.base]
        else:
            value = self.sum(factor.base, numbers)
        if (operator := factor.operator) is not None:
            if operator.positive:
                value = self._magnitude(value, Factor(factor.base))
            value = tree.call(operator, value)
        if not factor.whole:
            value = self._magnitude(value, Factor(factor.base, operator=operator))
        power = _number(factor.power, numbers)
        if not factor.power.free or abs(power) == sp.Float(0.5):
            fraction = sp.Rational(power).limit_denominator(4)
            power = (
                fraction
                if abs(fraction - power) < 1e-9 and (fraction.q == 3 or abs(fraction) == sp.S.Half)
                else power
            )
        if _is_bracket(factor) and factor.whole and self._is_negative(factor._replace(power=ONE)):
            # People write 1 - v/c, and not v/c - 1 with a sign in front.
            return tree.multiply(sp.S.NegativeOne**power, tree.power(_negated(value), power))
        return tree.power(value, power)

    def _magnitude(self, value: sp.Expr, factor: Factor) -> sp.Expr:
        column = self._values(factor)
        column = column[~np.isnan(column)]
        # Rounding the constants may move a sum's zero a little.
        margin = 0 if isinstance(factor.base, int) else 1e-3 * np.ptp(column) if len(column) else 0
        if value.is_nonnegative or (len(column) and column.min() >= margin):
            return value
        if len(column) and column.max() <= -margin:
            return _negated(value)
        return tree.call(ABS, value)

    def _values(self, factor: Factor) -> np.ndarray:
        return evaluate((Term((factor,)),), self.table[self.sources])

    def _is_negative(self, factor: Factor) -> bool:
        column = self._values(factor)
        return bool(np.any(column < 0) and not np.any(column > 0))


def _is_bracket(factor: Factor) -> bool:
    return factor.operator is None and not isinstance(factor.base, int)


def _negated(value: sp.Expr) -> sp.Expr:
    return tree.add(*(tree.multiply(sp.S.NegativeOne, part) for part in sp.Add.make_args(value)))


def _number(number: Number, numbers: Iterator[sp.Expr]) -> sp.Expr:
    value = next(numbers) if number.free else sp.Float(number.value)
    return tree.number(value) if value.is_Number else value


def _rounded_floats(
    expression: sp.Expr, digits: int = SIGNIFICANT_DIGITS, kept: Container[float] = ()
) -> sp.Expr:
    """The expression with every float rounded, except those whose magnitude is in `kept`."""
    if expression.is_Float and abs(float(expression)) not in kept:
        return tree.number(float(f"{float(expression):.{digits}g}"))
    if not expression.args or not all(isinstance(part, sp.Expr) for part in expression.args):
        return expression
    return tree.assemble(
        expression.func, [_rounded_floats(part, digits, kept) for part in expression.args]
    )
