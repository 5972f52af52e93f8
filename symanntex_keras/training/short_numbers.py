"""Write the constants of a polished form as simply as the data allow."""

import math

import numpy as np
import sympy as sp

from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.numerals import short_decimal, simple_value
from symanntex_keras.training.conversion import to_expression, to_network
from symanntex_keras.training.marquardt import Examples, Members, train_members
from symanntex_keras.training.pruning import (
    NEARLY_UNDAMPED,
    RESOLUTION,
    STEPS,
    covariance_of,
    with_fixed,
)
from symanntex_keras.training.terms import Terms, normalized
from symanntex_keras.training.wiring import Network

# Noise in x biases a regression, which limits the digits of a constant. So standard errors are
# computed as if there were at most this many rows.
MAX_ROUNDING_COUNT = 400
# What one rounding may cost, in -2 log likelihood: that of four standard errors.
MAX_LOSS = 16.0
# The most digits that are added to keep within that.
MORE_DIGITS = 8


def with_short_numbers(expr: sp.Expr, terms: Terms, examples: Examples) -> sp.Expr:
    """The expression with each constant rounded by its own error, the others being refitted."""
    try:
        return _round(normalized(terms.expand(expr)), terms, examples)
    except (ArithmeticError, ValueError):
        return _round_coefficients(expr, terms, examples)


def _round(parts: dict[sp.Expr, float], terms: Terms, examples: Examples) -> sp.Expr:
    network = to_network(parts, terms.names)
    # Twelve digits remove the floating-point error that rescaling leaves in a fixed weight.
    held = (float(f"{value:.12g}") for value in network.values)
    numbers = [sp.Rational(value) if value % 0.5 == 0 else tree.number(value) for value in held]
    count = min(terms.rows, MAX_ROUNDING_COUNT)
    floor = (RESOLUTION * np.linalg.norm(examples.weigh(examples.y))) ** 2 + 1e-300

    def refitted(start: Network) -> tuple[Network, Members]:
        fit = train_members(start, start.values[None], examples, STEPS, NEARLY_UNDAMPED)
        return start.with_weights(fit.weights[0]), fit

    network, fit = refitted(network)
    while network.free.any():
        places, squares = np.flatnonzero(network.free), fit.squares[0] + floor
        covariance = covariance_of(fit) * squares / count
        values, errors = network.values[places], np.sqrt(covariance.diagonal())
        simple = list(map(simple_value, values, errors))
        # The least certain go first, since they move the others most.
        slot = max(range(len(places)), key=lambda i: (bool(simple[i]), errors[i] / abs(values[i])))
        # Where terms nearly cancel, the error allows a rounding that ruins the fit.
        for error in errors[slot] * 10.0 ** -np.arange(MORE_DIGITS):
            number = numbers[places[slot]] = _written(values[slot], error)
            trial, refit = refitted(with_fixed(network, slot, float(number), covariance[slot]))
            if count * np.log((refit.squares[0] + floor) / squares) < MAX_LOSS:
                break
        network, fit = trial, refit
    return to_expression(network, terms.names, numbers)


def _round_coefficients(expr: sp.Expr, terms: Terms, examples: Examples) -> sp.Expr:
    """Round each coefficient alone, for a form that the trainer cannot hold, such as x^y."""

    def length(values: np.ndarray) -> float:
        return float(np.linalg.norm(examples.weigh(values)))

    error = length(examples.y[0] - terms.values(expr)) / math.sqrt(terms.rows)
    pairs = (term.as_coeff_Mul() for term in sp.Add.make_args(expr))
    return tree.add(
        *(
            tree.multiply(_written(float(c), error / length(terms.values(term))), term)
            for c, term in pairs
        )
    )


def _written(value: float, error: float) -> sp.Expr:
    """A simple value if there is one, with halves and quarters as the paper's fractions."""
    if (simple := simple_value(value, error)) is None:
        return tree.number(short_decimal(value, error))
    return sp.Rational(simple) if simple.is_Float else simple
