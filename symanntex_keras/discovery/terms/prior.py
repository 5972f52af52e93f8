"""What a form must gain, in units of -2 log likelihood, to be worth writing down.

Each price is about twice the logarithm of the number of choices that the search had at that point
of the formula, so that the best of many tries does not pass for a discovery.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from symanntex_keras.discovery.terms.canonical import COS
from symanntex_keras.discovery.terms.familiar import block_forms
from symanntex_keras.discovery.terms.forms import (
    Factor,
    Product,
    Sum,
    fixed,
    inner_constants,
    product_form,
)

# Added to BIC's log(rows) for each free constant.
CONSTANT = 2.0
# An inner constant that is pinned to 1, as in sin(x).
PINNED = 1.0
# Each further unit of a whole power, and of the degree of a product.
DEGREE = 1.5
# On top of that, each degree above the second: laws of nature seldom have them.
HIGH_DEGREE = 1.5
# A power that is negative, and one that is not whole.
NEGATIVE, FRACTIONAL = 4.0, 5.0
# An operator, or a bracket raised to a power.
FUNCTION = 4.0
# A familiar block, in place of the prices of its parts. A square costs 3.
BLOCK = 4.5
# Enough to choose between two spellings of one function.
PREFERENCE = 0.5


@dataclass(frozen=True)
class Prices:
    """The price list for a data set with `count` independent values and `inputs` variables."""

    count: int
    inputs: int

    @cached_property
    def constant(self) -> float:
        return math.log(max(self.count, 2)) + CONSTANT

    def sum(self, terms: Sum) -> float:
        return sum(
            (self.constant if term.coefficient.free else PINNED) + self.product(term.factors)
            for term in terms
        )

    def product(self, factors: Product) -> float:
        if 0 < len(factors) <= 2 and product_form(factors) in block_forms(self.inputs):
            return BLOCK + math.log(self.inputs) + self.constant * len(inner_constants(factors))
        degree = sum(abs(f.power.value) for f in factors if isinstance(f.base, int) and f.whole)
        price = sum(map(self._factor, factors)) + HIGH_DEGREE * max(degree - 2, 0)
        for factor in factors:
            if isinstance(factor.base, int) or factor.base[0].factors:
                continue
            # Beside a constant, x/(c + x) is also 1/(c + x), and a cosine with a phase a sine.
            # The first of each is what people write.
            price += PREFERENCE * (factor.operator is COS)
            above = factor.base[-1].factors
            saturates = set(above) <= set(factors) and not any(each.operator for each in above)
            if factor.power == fixed(-1) and len(factor.base) == 2 and saturates:
                price -= self.product(above) + PREFERENCE
        return price

    def _factor(self, factor: Factor) -> float:
        power = factor.power.value
        if isinstance(factor.base, int):
            price = DEGREE + math.log(self.inputs)
            signs = NEGATIVE * (power < 0)
        else:
            price = FUNCTION + self.sum(factor.base)
            signs = NEGATIVE * (power < 0 and factor.operator is not None)
        if factor.power.free:
            return price + self.constant + FRACTIONAL
        return price + signs + DEGREE * max(abs(power) - 1, 0) + FRACTIONAL * (not factor.whole)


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
