"""The simplest way to write a number whose error is known."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import sympy as sp

from symanntex_keras.symbolic import tree

# Pairs (standard errors, chance). A simple value is accepted if, for either pair, it lies within
# that many standard errors of the estimate, and has at most that chance of doing so by coincidence.
AGREEMENTS = ((2.5, 0.25), (3.5, 0.04))
# Digits are dropped while that moves a constant by less than this many standard errors.
NEGLIGIBLE = 0.5

# Multiples of pi from spheres, waves and Gaussians. They are treated as lying `PI_SPACING` apart,
# relative to their size, so that only a precise estimate is taken for one.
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
    for near, spacing, write in _candidates(value):
        for deviations, chance in AGREEMENTS:
            if near and abs(near - value) <= deviations * error <= chance * spacing / 2:
                return write()
    return None


def short_decimal(value: float, error: float) -> sp.Expr:
    """The fewest digits that move the value by a negligible part of its error."""
    for digits in range(17):
        short = float(f"{value:.{digits}e}")
        if not abs(short - value) > NEGLIGIBLE * error:
            break
    return sp.Float(short)


def numeral(value: float, digits: int = 3) -> str:
    """A value to `digits` significant digits, in the notation of printed equations."""
    short = float(f"{value:.{digits}g}") + 0.0
    return tree.digits(short) if math.isfinite(short) else str(short)


def _candidates(value: float) -> Iterator[tuple[float, float, Callable[[], sp.Expr]]]:
    """The nearest value of each family, how far apart such values lie, and how to write it."""
    if abs(value) < 1000:
        yield round(value), min(1.0, abs(value)), partial(sp.Integer, round(value))
    if abs(value) < 20:
        for below, spacing in ((2, 0.25), (3, 0.15), (4, 0.05)):
            yield _fraction(value, below, spacing)
    if abs(value) < 7:
        halves = round(2 * value / math.pi)
        yield halves * math.pi / 2, 0.15, lambda: sp.pi * sp.Rational(halves, 2)
        for below in (6, 7, 9):
            yield _fraction(value, below, 0.003)
    nearest, size = min(WITH_PI.items(), key=lambda each: abs(each[1] - abs(value)))
    sign = -1 if value < 0 else 1
    yield sign * size, PI_SPACING * abs(value), lambda: tree.multiply(sp.Integer(sign), nearest)


def _fraction(value: float, below: int, spacing: float) -> tuple[float, float, Callable]:
    above = round(below * value)
    write = (
        partial(sp.Float, above / below) if below in (2, 4) else partial(sp.Rational, above, below)
    )
    return above / below, spacing, write
