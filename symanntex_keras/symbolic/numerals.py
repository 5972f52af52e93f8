"""The simplest way to write a number whose error is known."""

import math
from collections.abc import Iterator

import sympy as sp

from symanntex_keras.symbolic import tree

# A simple value must lie within so many standard errors of the estimate, and have at most such a
# chance of lying there by coincidence.
AGREEMENTS = ((2.5, 0.25), (3.5, 0.04))
# Digits are dropped while that moves a constant by less than this many standard errors.
NEGLIGIBLE = 0.5

# The constants of spheres, waves and Gaussians. They count as this close together, as a share of
# their size, so that only a precise estimate is taken for one.
WITH_PI = {
    number: float(number)
    for number in (
        *(sp.pi * each for each in (4, 8, sp.Rational(4, 3))),
        *(sp.pi / each for each in (3, 4, 8)),
        *(sp.Rational(1, each) / sp.pi for each in (1, 2, 4, 8)),
        *(tree.power(each * sp.pi, -sp.S.Half) for each in (1, 2, 4)),
    )
}
PI_SPACING = 0.01


def simple_value(value: float, error: float) -> sp.Expr | None:
    """An integer, a simple fraction or a multiple of pi, if the estimate points to one."""
    for candidate, spacing in _candidates(value):
        for deviations, chance in AGREEMENTS:
            reach = deviations * error
            if candidate and abs(float(candidate) - value) <= reach <= chance * spacing / 2:
                return candidate
    return None


def short_decimal(value: float, error: float) -> sp.Expr:
    """The fewest digits that move the value by a negligible part of its error."""
    for digits in range(17):
        short = float(f"{value:.{digits}e}")
        if not abs(short - value) > NEGLIGIBLE * error:
            break
    return sp.Float(short)


def _candidates(value: float) -> Iterator[tuple[sp.Expr, float]]:
    """The nearest value of each family, and how far apart values as simple as it lie."""
    if abs(value) < 1000:
        yield sp.Integer(round(value)), min(1.0, abs(value))
    if abs(value) < 20:
        yield sp.Float(round(2 * value) / 2), 0.25
        yield sp.Rational(round(3 * value), 3), 0.15
        yield sp.Float(round(4 * value) / 4), 0.05
    if abs(value) < 7:
        yield sp.pi * sp.Rational(round(2 * value / math.pi), 2), 0.15
        for below in (6, 7, 9):
            yield sp.Rational(round(below * value), below), 0.003
    nearest = min(WITH_PI, key=lambda each: abs(WITH_PI[each] - abs(value)))
    yield tree.multiply(sp.Integer(-1 if value < 0 else 1), nearest), PI_SPACING * abs(value)
