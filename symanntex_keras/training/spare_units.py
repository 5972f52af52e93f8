"""Starting terms for the units that training has left unused.

Once the penalties have driven a unit to zero it never recovers, and that often happens before it
has become useful. Polishing therefore restarts such units from simple weights. What they can become
depends on the model: its kinds of layer, its operators, and whether one stack feeds another.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from symanntex_keras.operators import BUILT_IN, Operator
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.numerals import short_decimal
from symanntex_keras.training.terms import Terms, write

# The starts of a lone exponent. Each is near enough for the trainer to reach those between.
EXPONENTS = (-2, -1, -0.6, 0.4, 1.5, 2, 3.3)
# The starts of each exponent in a product of two powers.
PAIRED_EXPONENTS = (-0.9, 0.6, 1.6)
# How far an operator's argument moves for each standard deviation of its variable.
SLOPES = (-4, -2, -1, -0.5, 0.5, 1, 2, 4)
# The same for a sine, more closely spaced: its fit fails if the phase is a radian off at the edge
# of the data.
FREQUENCIES = tuple(np.arange(0.5, 6.1, 0.5).tolist())
# Where a kink starts, as quantiles of its variable.
KINKS = (0.1, 0.3, 0.5, 0.7, 0.9)
# How far outside the data a pole starts, in standard deviations.
POLES = (0.1, 0.3, 1, 3)
# A variable this many standard deviations from zero, such as a year, is measured from its mean.
OFFSET_RATIO = 10.0
# Bounds the memory and the time on wide data. The simplest terms come first.
MAX_STARTS = 3000


class Capacity(NamedTuple):
    """What a model's trainable units can compute.

    Attributes:
        powers: Whether it has a `PolyComb`.
        products: Whether it has a `SimpleProduct`.
        operators: Those of its `CommonOps`.
        nested: Whether any of these reads another operational layer, as in a second stack.
    """

    powers: bool = False
    products: bool = False
    operators: tuple[Operator, ...] = ()
    nested: bool = False


def spare_terms(capacity: Capacity, terms: Terms, scales: Sequence[float]) -> list[sp.Expr]:
    """Terms in the variables of `terms`, which are the user's divided by `scales`."""
    units = {tree.symbol(name): scale for name, scale in zip(terms.names, scales, strict=True)}
    units = {x: scale for x, scale in units.items() if np.std(terms.values(x)) > 0}
    starts = itertools.islice(_starts(capacity, terms, units), MAX_STARTS)
    return list(dict.fromkeys(starts))


def _starts(capacity: Capacity, terms: Terms, units: dict[sp.Expr, float]) -> Iterator[sp.Expr]:
    variables, pairs = list(units), list(itertools.combinations(units, 2))
    single = [term for x in variables for term in _calls(capacity, terms, x, units[x])]
    if capacity.powers:
        single += [_power(x, exponent) for x in variables for exponent in EXPONENTS]
    if capacity.products:
        yield from itertools.starmap(tree.multiply, pairs)
    yield from single
    if capacity.products:
        # One stack cannot hold x^2 y, but reporting it with a warning beats approximating it.
        for factors in itertools.combinations_with_replacement(variables, 3):
            yield from terms.expand(tree.multiply(*factors))
    for x, y in pairs:
        # Angles and positions enter by their differences, which have a meaning in the user's units.
        difference = tree.add(x, tree.multiply(tree.number(-units[y] / units[x]), y))
        yield from _calls(capacity, terms, difference, units[x])
    if capacity.powers:
        for (x, y), p, q in itertools.product(pairs, PAIRED_EXPONENTS, PAIRED_EXPONENTS):
            yield tree.multiply(_power(x, p), _power(y, q))
    if not capacity.nested:
        return
    if capacity.powers:
        shifted = [term for x in variables for term in _kinks_and_poles(terms, x)]
        yield from shifted
        single += [tree.call(BUILT_IN["abs"], x) for x in variables] + shifted
    if capacity.products:
        for x, term in itertools.product(variables, single):
            yield from terms.expand(tree.multiply(x, term))
        for x, y in itertools.product(variables, variables):
            waves = [term for term in single if term.free_symbols == {y} and term.is_Function]
            yield from (tree.multiply(_power(x, -1), term) for term in waves)
    for x in variables:
        yield from _calls(capacity, terms, _power(x, 2), units[x] ** 2)


def _calls(capacity: Capacity, terms: Terms, argument: sp.Expr, unit: float) -> Iterator[sp.Expr]:
    """Each operator of multiples of the argument, or of its shifts if it has no scale.

    The argument times `unit` is in the user's units, where a shift or a scale should be plain.
    """
    values, parts = terms.values(argument), terms.expand(argument)
    if not (spread := float(np.std(values))):
        return
    far = abs(values.mean()) > OFFSET_RATIO * spread
    origin = float(short_decimal(values.mean() * unit, spread * unit)) / unit if far else 0.0
    for operator in capacity.operators:
        wave = operator in (BUILT_IN["sin"], BUILT_IN["cos"])
        if operator.scale_free:
            singular = operator.positive or operator is BUILT_IN["reciprocal"]
            shifts = 0.0, *(_poles(values) if singular else np.quantile(values, KINKS))
            lines = [(unit, shift) for shift in shifts]
        else:
            lines = [(k / spread, origin) for k in (FREQUENCIES if wave else SLOPES)]
        for slope, shift in lines:
            line = write({x: slope * c for x, c in parts.items()} | {sp.S.One: -slope * shift})
            line = tree.call(BUILT_IN["abs"], line) if operator.positive else line
            # A unit's constant input can shift a sine into a cosine, so both are offered.
            for head in (BUILT_IN["sin"], BUILT_IN["cos"]) if wave else (operator,):
                call = tree.call(head, line)
                yield from terms.expand(call) if shift and call.func is sp.exp else [call]


def _kinks_and_poles(terms: Terms, x: sp.Expr) -> Iterator[sp.Expr]:
    """Powers of a linear unit, and the saturating x / (c + x)."""
    for kink in np.quantile(terms.values(x), KINKS):
        yield tree.call(BUILT_IN["abs"], tree.add(x, tree.number(-kink)))
    for pole in _poles(terms.values(x)):
        reciprocal = tree.power(tree.add(x, tree.number(-pole)), sp.S.NegativeOne)
        yield from (reciprocal, tree.multiply(x, reciprocal))


def _poles(values: np.ndarray) -> np.ndarray:
    distances = np.std(values) * np.array(POLES)
    return np.concatenate([values.min() - distances, values.max() + distances])


def _power(x: sp.Expr, exponent: float) -> sp.Expr:
    base = x if float(exponent).is_integer() else tree.call(BUILT_IN["abs"], x)
    return tree.power(base, tree.number(exponent))
