"""The shapes of the networks, written as terms in which some constants are left to be drawn.

P is a power unit over every input that starts from the data, M one that starts at random, and L
a linear unit. The paper's two stacks give P (1 + M)^p and P f(M), and a third P / (c + f(M)).
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from symanntex_keras.inference.networks.view import View
from symanntex_keras.inference.terms.canonical import COS, EXP, LOG, RECIPROCAL, SIN, SQRT
from symanntex_keras.inference.terms.derivatives import evaluate
from symanntex_keras.inference.terms.forms import (
    ONE,
    Factor,
    Number,
    Sum,
    Term,
    fixed,
    monomial,
    replaced,
)
from symanntex_keras.operators import Operator

DRAWN = Number(math.nan)
CONSTANT, UNIT = Term((), DRAWN), Term((), ONE)
# Up to this many inputs, a linear unit also sees their squares, and they may multiply a function.
# It is also the most terms that local exponents may suggest.
FEW_INPUTS = 4
# A squared distance is the sum of the squares of up to this many linear units.
MAX_DIMENSIONS = 3


class Shapes:
    """The shapes for one view, whose factors number the view's products."""

    def __init__(self, view: View, operators: tuple[Operator, ...]) -> None:
        self.view, self.operators = view, operators
        self.inputs = range(view.width)
        self.power = Term(tuple(Factor(index, DRAWN) for index in self.inputs), DRAWN)
        self.line = tuple(Term(monomial([index]), DRAWN) for index in self.inputs)
        squares = (Term(monomial([index, index]), DRAWN) for index in self.inputs)
        self.curve = (CONSTANT, *self.line, *(squares if view.width <= FEW_INPUTS else ()))
        self.waves = [operator for operator in (SIN, COS) if operator in operators][:1]
        self.beats = [
            _times(self.power, Factor((CONSTANT, *self.line), ONE, wave)) for wave in self.waves
        ]
        self.smooth = [op for op in operators if not op.scale_free and op not in (SIN, COS)]
        self.brackets = RECIPROCAL in operators or SQRT in operators

    def tiers(self, thorough: bool) -> Iterator[list[Sum]]:
        """Lists of shapes, the likeliest first. Each is needed only if those before it fail."""
        lead, power = self.lead, self.power
        if self.view.exponent != 1:
            sums: list[Sum] = [(lead, *[power] * count) for count in (1, 2, 3)]
            sums += [(lead, power, beat) for beat in self.beats] + self._of_local_exponents()
            yield sums + [(lead, _times(power, function)) for function in self._of_a_power()]
            return
        yield [(lead,)]
        if not self.view.width:
            return
        products = [(lead, power), (lead, power, power)]  # Sums, such as that of two energies.
        products += [(_times(lead, function),) for function in self._of_a_power()]
        products += self._of_local_exponents()
        additive = [self._beside_a_line(function) for function in self._of_a_line()]
        if self.brackets and self.view.width > 1:
            fraction = Factor(self.curve, DRAWN)  # A rate that saturates in several variables.
            additive.append((CONSTANT, *self.line, _times(power, fraction)))
        signed = 2 * len(self.view.signed) > self.view.width
        yield from [additive] * signed
        yield from [products] * (thorough or not signed)
        if thorough:
            sums = [(_times(lead, *functions),) for functions in self._of_sums()]
            # A function beside an offset, and a sum with an interference term.
            sums += [(_times(lead, function), power) for function in self._of_a_power()]
            yield sums + [(lead, power, beat) for beat in self.beats]
        yield from [additive] * (not signed)

    def grown(self, terms: Sum) -> list[Sum]:
        """A network that was found, with one more unit or function in it."""
        if not (terms and self.view.width):
            return []
        if self.view.signed:
            return [(*terms, Term((function,), DRAWN)) for function in self._of_a_line()] + [
                (*terms, self.power)
            ]
        weakest = int(np.argmin([np.std(evaluate((t,), self.view.examples.x)) for t in terms]))
        terms = tuple(map(self._reconnected, terms))
        shapes = [(*terms, self.power)]
        for function in self._of_a_power():
            shapes.append((*terms, _times(self.power, function)))
            # A small term may stand in for a factor that the others lack.
            for kept in filter(None, (terms, replaced(terms, weakest))):
                shapes.append((_times(kept[0] if len(kept) == 1 else _bracket(kept), function),))
        return shapes

    @cached_property
    def lead(self) -> Term:
        """The product of powers from a regression of log |y| on log |x|."""
        exponents = self.view.exponents(self.view.examples, np.ones((1, 1)))[0]
        return _product_of_powers(exponents)

    def _of_local_exponents(self) -> list[Sum]:
        """The sum of the locally dominant powers, alone and with one that dominates nowhere."""
        terms = tuple(map(_product_of_powers, self.view.local_exponents))
        if not 1 < len(terms) <= FEW_INPUTS:
            return []
        between = _product_of_powers(self.view.local_exponents.mean(axis=0))
        return [terms, (*terms, between)]

    def _of_a_power(self) -> Iterator[Factor]:
        power = self.power
        if self.brackets:
            yield Factor((UNIT, power), DRAWN)  # Such as the Lorentz factor.
        if RECIPROCAL in self.operators:
            # A free power can trade places with the exponents inside, and hide the commonest one.
            yield Factor((UNIT, power), fixed(-1))
        # Any other function of a dimensionless group.
        yield from (Factor((power,), ONE, operator) for operator in self.smooth)
        yield from (Factor((CONSTANT, power), ONE, wave) for wave in self.waves)
        if LOG in self.operators:
            yield Factor((power._replace(coefficient=Number(1.0)),), ONE, LOG)

    def _of_sums(self) -> Iterator[list[Factor]]:
        power, square = self.power, Factor(self.line, fixed(2))
        if self.brackets:
            yield [Factor((UNIT, power, power), DRAWN)]  # Inhibition, or a resonance.
            yield [Factor((UNIT, power)), Factor((UNIT, power), DRAWN)]  # A ratio of sums.
            if (dimensions := min(self.view.width // 2, MAX_DIMENSIONS)) > 1:
                # A power of a distance.
                yield [Factor((Term((square,), ONE),) * dimensions, DRAWN)]
        if EXP in self.operators:
            yield from ([function] for function in self._of_an_exponential((power,)))
            yield [Factor((_times(power, square),), ONE, EXP)]  # A Gaussian.
        for wave in self.waves:
            # A wave of a difference, such as one that is detuned.
            yield [Factor((CONSTANT, _times(power, Factor(self.line))), ONE, wave)]

    def _of_a_line(self) -> Iterator[Factor]:
        """Functions for a rate, whose variables may take both signs."""
        line, curve = (CONSTANT, *self.line), self.curve
        if self.brackets:
            yield Factor(curve, DRAWN)
        for operator in self.smooth:
            yield Factor(curve[1:] if operator is EXP else line, ONE, operator)
        if LOG in self.operators:
            yield Factor(curve, ONE, LOG)
        for wave in self.waves:
            yield from (Factor(base, ONE, wave) for base in dict.fromkeys([line, curve]))
            yield Factor((CONSTANT, self.power), ONE, wave)
        if EXP in self.operators:
            yield from (f for f in self._of_an_exponential(self.line) if f.operator is LOG)
        if len(self.view.signed) < self.view.width:
            yield from [Factor((self.power,), ONE, EXP)] * (EXP in self.operators)
            yield from [Factor((UNIT, self.power), fixed(-1))] * (RECIPROCAL in self.operators)

    def _of_an_exponential(self, argument: Sum) -> Iterator[Factor]:
        exponential = (Factor(argument, ONE, EXP),)
        rising = Term(exponential, DRAWN)
        if RECIPROCAL in self.operators:
            yield Factor((UNIT, rising), fixed(-1))  # The logistic function.
            # Planck's denominator. A pole just outside the data is too narrow a target to draw.
            yield Factor((Term((), fixed(-1)), Term(exponential, ONE)), fixed(-1))
        if LOG in self.operators:
            yield Factor((UNIT, rising), ONE, LOG)  # A softened kink.

    def _beside_a_line(self, function: Factor) -> Sum:
        """L + L f: the usual shape of a rate."""
        cofactors = (CONSTANT, *self.line) if self.view.width <= FEW_INPUTS else (CONSTANT,)
        return (CONSTANT, *self.line, *(_times(term, function) for term in cofactors))

    def _reconnected(self, term: Term) -> Term:
        """The term with every exponent free again, and those that were pruned back at zero."""
        present = {factor.base for factor in term.factors}
        absent = (Factor(index, Number(0.0)) for index in self.inputs if index not in present)
        return Term((*map(_freed, term.factors), *absent), term.coefficient)


def _product_of_powers(exponents: np.ndarray) -> Term:
    return Term(tuple(Factor(i, Number(e)) for i, e in enumerate(exponents.tolist())), DRAWN)


def _freed(factor: Factor) -> Factor:
    if isinstance(factor.base, int):
        return factor._replace(power=Number(factor.power.value))
    base = tuple(Term(tuple(map(_freed, term.factors)), term.coefficient) for term in factor.base)
    loose = factor.operator is None and factor.power.value not in (1, 2)
    return Factor(base, Number(factor.power.value) if loose else factor.power, factor.operator)


def _bracket(terms: Sum) -> Term:
    return Term((Factor(terms),), DRAWN)


def _times(term: Term, *factors: Factor) -> Term:
    return Term((*term.factors, *factors), term.coefficient)
