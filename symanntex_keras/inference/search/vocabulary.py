"""The factors and terms that a search starts from, with constants sized to the data."""

from collections.abc import Iterator, Sequence
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.observations import NOISE_DIP
from symanntex_keras.inference.terms.canonical import (
    ABS,
    COS,
    EXP,
    RECIPROCAL,
    SIN,
    SQRT,
    canonical,
)
from symanntex_keras.inference.terms.forms import (
    ONE,
    Factor,
    Number,
    Product,
    Sum,
    Term,
    fixed,
    inner_constants,
    is_monomial,
    monomial,
    product_form,
    variables,
)
from symanntex_keras.operators import Operator

DEFAULT_OPERATORS = ("exp", "sin", "cos", "tanh", "log", "sqrt", "abs", "sign", "reciprocal")

# With more inputs than this, cubic and mixed products are left for the moves to build.
FEW_INPUTS = 6
# The ranges over the data with which a function's argument starts. A refit finds those between.
ARGUMENT_RANGES = (2.0, 6.0)
# The same for a sinusoid, in radians. Its optima lie close together, so it needs more starts.
PERIODIC_RANGES = (3.0, 6.5, 10.0, 14.0, 18.0, 22.0, 26.0)


class Vocabulary(NamedTuple):
    """What a search may write.

    Attributes:
        operators: Those that a move may apply.
        terms: What it may add to an equation.
        factors: What it may multiply a term by.
        arguments: What it may add inside a function.
        nesting: Whether it may wrap a term in a function.
    """

    operators: tuple[Operator, ...]
    terms: list[Product]
    factors: list[Product]
    arguments: list[Product]
    nesting: bool = False


def polynomials(inputs: np.ndarray, usable: Sequence[int]) -> Vocabulary:
    """Low-order products of the usable inputs, and nothing else."""
    degree = 3 if len(usable) <= FEW_INPUTS else 2
    terms = monomials(usable, degree)
    # Higher powers of one input, as in radiation, and inverse factors, as in a concentration.
    terms += [monomial([index] * power) for index in usable for power in range(degree + 1, 6)]
    factors = [monomial([index]) for index in usable]
    factors += [(Factor(i, fixed(-1)),) for i in usable if _keeps_its_sign(inputs[i])]
    arguments = monomials(usable, degree - 1) + factors[len(usable) :]
    return Vocabulary((), terms, factors, arguments)


def standard_vocabulary(
    inputs: np.ndarray, usable: Sequence[int], operators: tuple[Operator, ...]
) -> Vocabulary:
    """Polynomials, functions of one input, and products of the two."""
    plain = polynomials(inputs, usable)
    few = len(usable) <= FEW_INPUTS
    terms, factors = list(plain.terms), list(plain.factors)
    for index in usable:
        own = [
            _canonical_product(factor) for factor in _functions_of(index, inputs[index], operators)
        ]
        factors += own
        for product in own:
            terms += [product + monomial(more) for more in _cofactors(product, index, usable)]
    if few:
        # Rotations have products of waves, and coupled phases have waves of their differences.
        trigonometric = [operator for operator in operators if operator in (SIN, COS)]
        angles = [index for index in usable if _could_be_dimensionless(inputs[index])]
        waves = [Factor(_line(i, ONE), ONE, op) for i in angles for op in trigonometric]
        terms += combinations(waves, 2)
        for first, second in combinations(angles, 2):
            difference = _line(first, ONE) + _line(second, fixed(-1))
            factors += [(Factor(difference, ONE, operator),) for operator in trigonometric]
            terms += [(Factor(difference, ONE, operator),) for operator in trigonometric]
    return Vocabulary(operators, list(dict.fromkeys(terms)), factors, plain.arguments)


def extended(vocabulary: Vocabulary, products: Sequence[Product], by: Sequence[int]) -> Vocabulary:
    """Add products to a vocabulary, alone and times each of the inputs `by`."""
    cofactors = [(), *(monomial([index]) for index in by)]
    terms = [product + cofactor for product in products for cofactor in cofactors]
    return vocabulary._replace(terms=list(dict.fromkeys(vocabulary.terms + terms)))


def narrowed(vocabulary: Vocabulary, sums: Sequence[Sum]) -> Vocabulary:
    """Keep the lowest polynomials, and the terms and factors that these sums use."""
    used = {product_form(term.factors): term.factors for terms in sums for term in terms}
    factors = {product_form((f,)): (f,) for product in used.values() for f in product}
    linear = [product for product in vocabulary.factors if is_monomial(product)]
    lowest = vocabulary.arguments if len(linear) <= FEW_INPUTS else [(), *linear]
    return Vocabulary(
        vocabulary.operators,
        list(dict.fromkeys([*lowest, *used.values()])),
        list(dict.fromkeys([*linear, *factors.values()])),
        lowest,
    )


def restricted(vocabulary: Vocabulary, usable: set[int]) -> Vocabulary:
    """Keep what is written in some of the variables alone."""

    def is_usable(factor: Factor) -> bool:
        base = factor.base
        return base in usable if isinstance(base, int) else variables(base) <= usable

    def kept(products: list[Product]) -> list[Product]:
        return [product for product in products if all(map(is_usable, product))]

    terms, factors, arguments = map(kept, vocabulary[1:4])
    return vocabulary._replace(terms=terms, factors=factors, arguments=arguments)


def monomials(usable: Sequence[int], degree: int) -> list[Product]:
    return [
        monomial(indices)
        for order in range(degree + 1)
        for indices in combinations_with_replacement(usable, order)
    ]


def wave(index: int, frequency: float, phase: float, operator: Operator) -> Product:
    return (Factor(_line(index, Number(frequency), phase), ONE, operator),)


def _cofactors(product: Product, index: int, usable: Sequence[int]) -> list[list[int]]:
    if len(usable) > FEW_INPUTS:
        return [[]] if inner_constants(product) else [[], [index]]
    cofactors = [[], *([other] for other in usable)]
    if product[0].operator is None and not isinstance(product[0].base, int):
        # A saturating interaction, x y/(K + x), as in Holling's type II response.
        cofactors += [[index, other] for other in usable]
    return cofactors


def _functions_of(
    index: int, column: np.ndarray, operators: tuple[Operator, ...]
) -> Iterator[Factor]:
    """Power laws, saturations of three widths, and each operator at a few arguments."""
    size = float(np.sqrt(np.mean(column**2)))
    positive = column.min() > -NOISE_DIP * column.max()
    if _keeps_its_sign(column):
        yield from (Factor(index, power) for power in (fixed(-1), fixed(-2), Number(-0.5)))
    yield from (Factor(index, Number(power)) for power in (0.3, 0.7, 1.5, 2.5))
    if SQRT in operators:
        yield Factor(index, fixed(0.5))
    if RECIPROCAL in operators:
        for half in (0.15 * size, 0.5 * size, 1.5 * size):
            for power in (1, 2, 3) if positive else (2,):
                below = (Term((), Number(half**power)), Term(monomial([index] * power), ONE))
                yield Factor(below, fixed(-1))
    for operator in operators:
        if operator not in (RECIPROCAL, SQRT):
            for argument in _arguments(operator, index, column, positive):
                yield Factor(argument, ONE, operator)


def _arguments(operator: Operator, index: int, column: np.ndarray, positive: bool) -> Iterator[Sum]:
    low, high = column.min(), column.max()
    span, middle = high - low, (high + low) / 2
    if operator.positive:
        if positive:
            yield _line(index, ONE)
    elif operator.scale_free:
        if not positive:
            yield _line(index, ONE)
        # A refit moves a kink only a little, so kinks start all along the range.
        for corner in np.linspace(low, high, 12 if operator is ABS else 8)[1:-1]:
            yield _line(index, ONE, -corner)
    else:
        periodic = operator in (SIN, COS)
        if _could_be_dimensionless(column):
            yield from (_line(index, fixed(sign)) for sign in ((1, -1) if operator is EXP else [1]))
        for sweep in PERIODIC_RANGES if periodic else ARGUMENT_RANGES:
            rate = sweep / span
            if periodic:
                # Far from zero, a change of frequency also shifts the phase, so that is fitted too.
                yield _line(index, Number(rate), -rate * middle if low * high > 0 else 0.0)
                continue
            for signed in (rate, -rate):
                yield _line(index, Number(signed))
                if operator is not EXP:
                    # A sigmoid that switches within the range.
                    yield _line(index, Number(rate), -rate * middle + signed * span / 5)


def _line(index: int, slope: Number, offset: float = 0.0) -> Sum:
    term = Term(monomial([index]), slope)
    return (Term((), Number(float(offset))), term) if offset else (term,)


def _canonical_product(factor: Factor) -> Product:
    return canonical((Term((factor,)),))[0].factors


def _keeps_its_sign(column: np.ndarray) -> bool:
    return bool(column.min() > 0 or column.max() < 0)


def _could_be_dimensionless(column: np.ndarray) -> bool:
    """Whether the range suits sin(x) or exp(x) with no constant inside: not tiny, and not huge."""
    return bool(0.02 < np.ptp(column) < 200)
