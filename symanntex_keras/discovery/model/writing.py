"""Write a system in SymPy, in the user's names. This is the only place where terms meet SymPy."""

from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.observations import Observations
from symanntex_keras.discovery.terms.canonical import ABS
from symanntex_keras.discovery.terms.derivatives import evaluate
from symanntex_keras.discovery.terms.forms import Factor, Number, Sum, Term
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.equations import Equations


class Writer:
    """Writes `abs` wherever the data need it to keep a formula real, and nowhere else."""

    def __init__(self, observations: Observations) -> None:
        self.observations = observations
        self.inputs = observations.table.T
        self.variables = [
            tree.add(tree.symbol(name), tree.number(-origin))
            for name, origin in zip(observations.variables, observations.origins, strict=True)
        ]

    def equations(self, system: System, numbers: Sequence[sp.Expr]) -> Equations:
        """The system with these numbers for its free constants."""
        known, observations = system.known, self.observations
        named = {symbol.name: n for symbol, n in zip(known.symbols, numbers, strict=False)}
        rest = iter(numbers[len(named) :])
        return Equations(
            [
                tree.add(tree.rebuild(given, named), self.sum(terms, rest))
                for given, terms in zip(known.expressions, system.sums, strict=True)
            ],
            observations.names,
            inputs=observations.inputs,
            time=observations.time,
            discrete=observations.discrete,
            targets=observations.targets,
        )

    def sum(self, terms: Sum, numbers: Iterator[sp.Expr]) -> sp.Expr:
        return tree.add(*(self._term(term, numbers) for term in terms))

    def _term(self, term: Term, numbers: Iterator[sp.Expr]) -> sp.Expr:
        coefficient = _number(term.coefficient, numbers)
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
        return tree.power(value, sp.Rational(power) if abs(power) == sp.Float(0.5) else power)

    def _magnitude(self, value: sp.Expr, factor: Factor) -> sp.Expr:
        column = evaluate((Term((factor,)),), self.inputs)
        column = column[~np.isnan(column)]
        # Rounding the constants may move a sum's zero a little.
        margin = 0 if isinstance(factor.base, int) else 1e-3 * np.ptp(column) if len(column) else 0
        if value.is_nonnegative or (len(column) and column.min() >= margin):
            return value
        if len(column) and column.max() <= -margin:
            return tree.add(*(tree.multiply(sp.S.NegativeOne, p) for p in sp.Add.make_args(value)))
        return tree.call(ABS, value)


def _number(number: Number, numbers: Iterator[sp.Expr]) -> sp.Expr:
    value = next(numbers) if number.free else sp.Float(number.value)
    return tree.number(value) if value.is_Number else value
