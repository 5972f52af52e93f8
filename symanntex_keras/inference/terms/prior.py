"""The length of a form: -2 log of its chance under a grammar that writes forms at random.

Each possible term is in a sum independently, `TERMS` of them on average. A term is a common block,
or has a Poisson number of factors. A factor is a power of a variable, or of a function of a shorter
sum. The chances of all forms so add up to no more than 1, and the best of many tries does not pass
for a discovery.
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

# The mean number of terms in an equation, and of factors in a term.
TERMS, FACTORS = 2.0, 1.2
# The chance that a term is a familiar block, and that a factor is a function or a bracket.
BLOCK, FUNCTION = 0.1, 0.25
# The chance that such a factor has no operator, and the operators' shares of the rest.
BRACKET = 0.3
OPERATORS = {"exp": 0.3, "sin": 0.15, "cos": 0.13, "log": 0.12, None: 0.07}
# The chance that a sum inside a function ends after each term.
LAST_TERM = 0.6
# The chance of each power of a variable, and of a function, with None for a fitted one.
POWERS = {1: 0.58, 2: 0.17, 3: 0.045, -1: 0.08, -2: 0.03, 0.5: 0.02, None: 0.03}
BRACKET_POWERS = {-1: 0.44, 1: 0.12, 2: 0.1, 0.5: 0.09, -0.5: 0.07, -2: 0.07, None: 0.05}
FUNCTION_POWERS = {1: 0.8, 2: 0.08, -1: 0.04, None: 0.02}
# Enough to choose between two spellings of one function.
PREFERENCE = 0.5
# An equation is 50 times less likely if two of its terms nearly cancel, or if it drives a state
# below zero that never is.
FLAW = 2 * math.log(50)


@dataclass(frozen=True)
class Prices:
    """The price list for a data set with `count` independent values and `inputs` variables."""

    count: int
    inputs: int

    @cached_property
    def constant(self) -> float:
        """BIC's price of a constant."""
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
        """What one more term adds to the length of a sum, which starts at 2 `TERMS`."""
        chance = (1 - BLOCK) * self._chance(factors)
        if 0 < len(factors) <= 2 and product_form(factors) in (blocks := _blocks(self.inputs)):
            chance += BLOCK / len(blocks)
        # With a phase, a cosine is also a sine, which is what people write.
        cosines = sum(f.operator is COS and not f.base[0].factors for f in factors)  # type: ignore[index]
        return -2 * math.log(TERMS * chance + 1e-300) + PREFERENCE * cosines

    def _chance(self, factors: Product) -> float:
        return math.exp(-FACTORS) * math.prod(FACTORS * self._factor(each) for each in factors)

    def _factor(self, factor: Factor) -> float:
        if isinstance(factor.base, int):
            return (1 - FUNCTION) / self.inputs * _power(factor.power, POWERS)
        chance = FUNCTION * LAST_TERM / (1 - LAST_TERM) * math.factorial(len(factor.base))
        # Each coefficient is free or pinned. A plain bracket with free ones is only a longer sum.
        choices = 1 if factor.operator is None and factor.power == ONE else 2
        for term in factor.base:
            chance *= (1 - LAST_TERM) * self._chance(term.factors) / choices
        if factor.operator is None:
            # A bracket has at least two terms, and one of them sets its scale.
            chance *= choices / (1 - LAST_TERM) * (len(factor.base) > 1) or 1
            return chance * BRACKET * _power(factor.power, BRACKET_POWERS)
        share = OPERATORS.get(factor.operator.name, OPERATORS[None])
        return chance * (1 - BRACKET) * share * _power(factor.power, FUNCTION_POWERS)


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
