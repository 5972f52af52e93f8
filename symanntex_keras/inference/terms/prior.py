"""The description length of a form: -2 log of its probability under a stochastic grammar.

Each possible term is in a sum independently, `MEAN_TERMS` of them on average. A term is a common
block, or has a Poisson number of factors. A factor is a power of a variable, or of a function of a
shorter sum. The probabilities of all forms thus add up to at most 1, which corrects for the
multiple comparisons of a search.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

from symanntex_keras.inference.terms.canonical import ABS, COS, EXP, LOG, SIGN, SIN, canonical
from symanntex_keras.inference.terms.forms import (
    ONE,
    Factor,
    Number,
    Product,
    Sum,
    Term,
    constants,
    fixed,
    power,
    product_form,
)

# The mean number of terms in an equation.
MEAN_TERMS = 2.0
# The mean number of factors in a term.
MEAN_FACTORS = 1.2
# The probability that a term is one of the common ones in `_blocks`.
BLOCK_CHANCE = 0.1
# The probability that a factor is a function or a bracket, and not a variable.
FUNCTION_CHANCE = 0.25
# The probability that such a factor is a bracket, with no operator.
BRACKET_CHANCE = 0.3
# The probability of each operator of a function, with None for each that is not listed.
OPERATORS = {"exp": 0.3, "sin": 0.15, "cos": 0.13, "log": 0.12, None: 0.07}
# The probability that a sum inside a function ends after each term.
STOP_CHANCE = 0.6
# The probability of each power of a variable, with None for a fitted power.
POWERS = {1: 0.58, 2: 0.17, 3: 0.045, -1: 0.08, -2: 0.03, 0.5: 0.02, None: 0.03}
# The same for a bracket.
BRACKET_POWERS = {-1: 0.44, 1: 0.12, 2: 0.1, 0.5: 0.09, -0.5: 0.07, -2: 0.07, None: 0.05}
# The same for a function.
FUNCTION_POWERS = {1: 0.8, 2: 0.08, -1: 0.04, None: 0.02}
# The extra length of a cosine with a phase. It only breaks the tie with the equivalent sine.
COSINE_PENALTY = 0.5
# An equation is 50 times less likely if two of its terms nearly cancel, or if it drives a
# non-negative state below zero.
FLAW_PRICE = 2 * math.log(50)


@dataclass(frozen=True)
class Prices:
    """Prices in -2 log probability, for `count` independent values and `inputs` variables."""

    count: int
    inputs: int

    @cached_property
    def constant(self) -> float:
        """BIC's price of a constant, plus 1."""
        return math.log(max(self.count, 2)) + 1

    def sum(self, terms: Sum) -> float:
        """The length of some terms, and the price of their constants."""
        return sum(
            self.constant * term.coefficient.free + self.product(term.factors) for term in terms
        )

    def product(self, factors: Product) -> float:
        """The same for one term, without its coefficient."""
        return self.length(factors) + self.constant * len(constants((Term(factors, ONE),)))

    def length(self, factors: Product) -> float:
        """What one more term adds to the length of a sum, which starts at 2 `MEAN_TERMS`."""
        chance = (1 - BLOCK_CHANCE) * self._chance(factors)
        if 0 < len(factors) <= 2 and product_form(factors) in (blocks := _blocks(self.inputs)):
            chance += BLOCK_CHANCE / len(blocks)
        # With a phase, a cosine is also a sine, which is what people write.
        cosines = sum(f.operator is COS and not f.base[0].factors for f in factors)  # type: ignore[index]
        return -2 * math.log(MEAN_TERMS * chance + 1e-300) + COSINE_PENALTY * cosines

    def _chance(self, factors: Product) -> float:
        return math.exp(-MEAN_FACTORS) * math.prod(
            MEAN_FACTORS * self._factor(each) for each in factors
        )

    def _factor(self, factor: Factor) -> float:
        if isinstance(factor.base, int):
            return (1 - FUNCTION_CHANCE) / self.inputs * _power(factor.power, POWERS)
        chance = (
            FUNCTION_CHANCE * STOP_CHANCE / (1 - STOP_CHANCE) * math.factorial(len(factor.base))
        )
        # Each coefficient is free or pinned. A plain bracket with free ones is only a longer sum.
        choices = 1 if factor.operator is None and factor.power == ONE else 2
        for term in factor.base:
            chance *= (1 - STOP_CHANCE) * self._chance(term.factors) / choices
        if factor.operator is None:
            # A bracket has at least two terms, and one of them sets its scale.
            chance *= choices / (1 - STOP_CHANCE) * (len(factor.base) > 1) or 1
            return chance * BRACKET_CHANCE * _power(factor.power, BRACKET_POWERS)
        share = OPERATORS.get(factor.operator.name, OPERATORS[None])
        return chance * (1 - BRACKET_CHANCE) * share * _power(factor.power, FUNCTION_POWERS)


def _power(number: Number, table: dict) -> float:
    """The powers that are not listed share what is left, with less for those further from 0."""
    if number.free or number.value in table:
        return table[None if number.free else number.value]
    return (1 - sum(table.values())) * 0.3 * 0.6 ** abs(number.value) / (1 + bool(number.value % 1))


@cache
def _blocks(inputs: int) -> frozenset[str]:
    """The forms of the terms that are common in all of science, in any of so many variables."""
    forms = set()
    for x in map(power, range(inputs)):
        plain, constant = (Term(x, ONE),), Term((), Number(1.0))
        steep = Term((x[0]._replace(power=Number(2.0)),), ONE)
        for block in (
            (*x, Factor((constant, *plain), fixed(-1))),  # saturation
            (Factor((constant, steep), fixed(-1)),),  # Hill repression
            (*x, Factor(plain, ONE, LOG)),  # Gompertz growth
            (x[0]._replace(power=fixed(0.5)),),  # outflow from a tank
            (*x, Factor(plain, ONE, ABS)),  # quadratic drag
            (Factor(plain, ONE, SIGN),),  # dry friction
            (Factor(plain, ONE, SIN),),  # the pull on a pendulum
            (Factor((Term(x),), ONE, EXP),),  # exponential growth or decay
            (Factor((Term((x[0]._replace(power=fixed(-1)),)),), ONE, EXP),),  # Arrhenius's factor
        ):
            forms.add(product_form(canonical((Term(block),))[0].factors))
    return frozenset(forms)


def corrected(price: float, free: int, count: int) -> float:
    """Raise a price, as the corrected AIC does, when the free constants leave few values over."""
    spare = count - free
    return price * count / spare if spare > 0 else math.inf if price else 0.0


def deviance(squares: float, count: int, least_variance: float) -> float:
    """-2 log likelihood of residuals whose variance is unknown, but not below a floor.

    Without the floor, exact data would pay for terms that fit its rounding errors.
    """
    variance = max(squares / count, least_variance)
    return count * math.log(variance) + squares / variance - count
