"""Write each constant as simply as its uncertainty allows."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import sympy as sp

from symanntex_keras.discovery.refit.estimation import InitialGuess
from symanntex_keras.discovery.results.uncertainty import Posterior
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

Rule = Callable[[float, float], sp.Expr | None]


def rounded(posterior: Posterior, guess: InitialGuess) -> list[sp.Expr]:
    """The constants as SymPy numbers. As each is rounded, those correlated with it follow."""
    system = posterior.system
    numbers = _in_turn(posterior, [simple_value, short_decimal])
    moved = system.with_constants(np.array(numbers, float))
    try:
        before, after = (guess.solve(each).defects for each in (system, moved))
        if after @ after <= before @ before + AGREEMENTS[-1][0] ** 2 * len(numbers):
            return numbers
    except FloatingPointError:
        pass
    # Following is linear, and fails in a curved valley such as that of c exp(k T). There, each
    # constant keeps the digits that it needs with the others held still.
    alone = 1 / np.linalg.norm(np.linalg.pinv(posterior.root, rtol=0), axis=0)
    return list(map(short_decimal, system.constants, alone))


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


def _in_turn(posterior: Posterior, rules: list[Rule]) -> list[sp.Expr]:
    table = posterior.table
    values = table.values
    least = 1e-14 * np.abs(values) + 1e-4 * posterior.errors
    numbers: dict[int, sp.Expr] = {}
    for rule in rules:
        # The least certain go first, since they move the others most.
        for index in np.argsort(-posterior.errors / np.abs(values), kind="stable").tolist():
            error = max(float(table.errors[index]), least[index])
            if index not in numbers and (number := rule(table.values[index], error)) is not None:
                numbers[index] = number
                table = table.given(index, float(number))
    return [numbers[index] for index in range(len(values))]
