"""Write a system in SymPy, in the user's names. This is the only place where terms meet SymPy."""

import math
from collections.abc import Iterator, Mapping, Sequence
from copy import copy

import numpy as np
import sympy as sp

from symanntex_keras.discovery.model.constants import PACE
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.observations import Observations
from symanntex_keras.discovery.terms.canonical import ABS
from symanntex_keras.discovery.terms.derivatives import evaluate
from symanntex_keras.discovery.terms.forms import ONE, Factor, Number, Sum, Term
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.delays import delayed
from symanntex_keras.symbolic.equations import Equations

# Sums and products of short decimals are wrong beyond this many digits.
SIGNIFICANT_DIGITS = 14
# In a formula with a bracket or a denominator, these are written as fractions.
HALVES = tuple(map(sp.Float, (0.5, 0.25, 0.125)))


class Writer:
    """Writes `abs` wherever the data need it to keep a formula real, and nowhere else."""

    def __init__(self, observations: Observations) -> None:
        self.observations = observations
        self.inputs = observations.table.T
        self.variables = [
            tree.add(tree.symbol(name), tree.number(-origin))
            for name, origin in zip(observations.variables, observations.origins, strict=True)
        ]

    def equations(
        self, system: System, constants: Sequence[sp.Expr], run: int | None = None
    ) -> Equations:
        """The system with these numbers for its constants, in a typical run or in a given one."""
        known, observations = system.known, self.observations
        numbers, pace = _slot_numbers(system, constants, run)
        named = dict(zip(known.names, numbers, strict=False))
        delays = dict(
            zip(
                system.active_delays,
                numbers[len(numbers) - len(system.active_delays) :],
                strict=True,
            )
        )
        rest, writer = iter(numbers[len(named) :]), self.at_delays(delays)
        expressions = []
        for given, factor, terms in zip(known.expressions, known.factors, system.sums, strict=True):
            sought = tree.multiply(tree.rebuild(factor, named), writer.sum(terms, rest))
            parts = sp.Add.make_args(tree.add(tree.rebuild(given, named), sought))
            expressions.append(_tidy(tree.add(*(tree.multiply(pace, part) for part in parts))))
        return Equations(
            expressions,
            observations.names,
            inputs=observations.inputs,
            input_kinds=dict(zip(observations.inputs, observations.input_kinds, strict=True)),
            time=observations.time,
            discrete=observations.discrete,
            targets=observations.targets,
        ).with_units(known.units)

    def at_delays(self, delays: Mapping[int, sp.Expr]) -> "Writer":
        """A writer that can also write the delayed variables, given by their places."""
        observations, writer = self.observations, copy(self)
        writer.variables = self.variables[: len(observations.variables)] + [
            delayed(
                observations.variables[lag.variable],
                delays.get(index, sp.S.One),
                observations.time or "t",
            )
            for index, lag in enumerate(observations.lags, len(observations.variables))
        ]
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
        if _is_bracket(factor) and factor.whole and self._is_negative(factor._replace(power=ONE)):
            # People write 1 - v/c, and not v/c - 1 with a sign in front.
            return tree.multiply(sp.S.NegativeOne**power, tree.power(_negated(value), power))
        return tree.power(value, sp.Rational(power) if abs(power) == sp.Float(0.5) else power)

    def _magnitude(self, value: sp.Expr, factor: Factor) -> sp.Expr:
        column = evaluate((Term((factor,)),), self.inputs)
        column = column[~np.isnan(column)]
        # Rounding the constants may move a sum's zero a little.
        margin = 0 if isinstance(factor.base, int) else 1e-3 * np.ptp(column) if len(column) else 0
        if value.is_nonnegative or (len(column) and column.min() >= margin):
            return value
        if len(column) and column.max() <= -margin:
            return _negated(value)
        return tree.call(ABS, value)

    def _is_negative(self, factor: Factor) -> bool:
        column = evaluate((Term((factor,)),), self.inputs)
        return bool(np.any(column < 0) and not np.any(column > 0))


def _is_bracket(factor: Factor) -> bool:
    return factor.operator is None and not isinstance(factor.base, int)


def _negated(value: sp.Expr) -> sp.Expr:
    return tree.add(*(tree.multiply(sp.S.NegativeOne, part) for part in sp.Add.make_args(value)))


def _number(number: Number, numbers: Iterator[sp.Expr]) -> sp.Expr:
    value = next(numbers) if number.free else sp.Float(number.value)
    return tree.number(value) if value.is_Number else value


def _slot_numbers(
    system: System, constants: Sequence[sp.Expr], run: int | None
) -> tuple[list[sp.Expr], sp.Expr]:
    """The number in each slot, and the pace."""
    constants, pace = list(constants), sp.S.One
    for effect in system.effects if run is not None else ():
        # Three digits of the runs' spread tell them apart.
        places = 2 - math.floor(math.log10(effect.variance) / 2)
        offset = tree.number(round(float(effect.offsets[run]), places))
        if effect.slot == PACE:
            pace = tree.add(pace, offset)
        else:
            index = system.table.keys.index(effect.slot)
            constants[index] = sp.Float(round(float(constants[index] + offset), places))
    return [
        tree.add(*(tree.multiply(tree.number(row[i]), constants[i]) for i in np.flatnonzero(row)))
        for row in system.table.loadings
    ], pace


def _tidy(expression: sp.Expr) -> sp.Expr:
    if expression.is_Float:
        return tree.number(float(f"{float(expression):.{SIGNIFICANT_DIGITS}g}"))
    if not expression.args or not all(isinstance(part, sp.Expr) for part in expression.args):
        return expression
    return tree.assemble(expression.func, list(map(_tidy, expression.args)))
