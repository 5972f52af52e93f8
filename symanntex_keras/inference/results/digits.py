"""Write each constant as simply as its uncertainty allows."""

from collections.abc import Callable

import numpy as np
import sympy as sp

from symanntex_keras.inference.pipeline.sample import FLOW_PRECISION
from symanntex_keras.inference.refit.estimation import Guess
from symanntex_keras.inference.refit.likelihood import LinearSolution, solve
from symanntex_keras.inference.refit.tangent import Linearization
from symanntex_keras.inference.results.uncertainty import Posterior
from symanntex_keras.symbolic.numerals import AGREEMENTS, short_decimal, simple_value

# Rounding may move a constant by this share of its value, though never beyond its error.
SHARE_OF_VALUE = 0.05
# It may always move a constant by this share of its standard error.
SHARE_OF_ERROR = 0.2

Rule = Callable[[float, float], sp.Expr | None]


def rounded(posterior: Posterior, solution: LinearSolution) -> list[sp.Expr]:
    """The constants as simple SymPy numbers, checked against the data.

    After each is rounded, those that are correlated with it are adjusted to compensate.
    """
    system, guess = posterior.system, Guess.of(solution)
    # The integrator's error is systematic, and so is in no standard error.
    precision = FLOW_PRECISION if guess.problem.continuous else 1e-14
    numbers = simplest(posterior, precision)
    moved = system.with_constants(np.array(numbers, float))
    if np.allclose(moved.constants, system.constants, rtol=precision, atol=0):
        return numbers
    try:
        before = solution if system is solution.system else guess.solve(system)
        after = solve(Linearization.of(moved, *guess[:2]), guess.noise, before.weights)
        if after.squares <= before.squares + AGREEMENTS[-1][0] ** 2 * len(numbers):
            return numbers
    except FloatingPointError:
        pass
    # That adjustment is linear, and fails for strongly nonlinear pairs such as c and k in
    # c*exp(k*T). Each constant then keeps the digits that it needs with the others held fixed.
    return list(map(short_decimal, system.constants, _conditional_errors(posterior)))


def simplest(posterior: Posterior, precision: float) -> list[sp.Expr]:
    """Round without a check on the data. `precision` is a floor on each relative error."""
    numbers = _round_in_turn(posterior, [simple_value, _agreeing_decimal], precision)
    # Rounding must not carry a constant across its bound.
    values = posterior.system.with_constants(np.array(numbers, float)).constants
    return [n if float(n) == v else sp.Float(v) for n, v in zip(numbers, values, strict=True)]


def digits_needed(posterior: Posterior) -> int:
    """The digits that a number needs if it is made of several named constants."""
    shares = (_conditional_errors(posterior) / np.abs(posterior.system.constants))[
        : len(posterior.system.named)
    ]
    return int(np.clip(1 - np.log10(shares[shares > 0].min(initial=1.0)), 3, 14))


def _conditional_errors(posterior: Posterior) -> np.ndarray:
    """Each constant's standard error with the others held fixed."""
    errors = posterior.errors
    scaled = posterior.root / np.where(errors > 0, errors, 1.0)[:, None]
    return errors / np.maximum(np.linalg.norm(np.linalg.pinv(scaled, rtol=0), axis=0), 1.0)


def _agreeing_decimal(value: float, error: float) -> sp.Expr:
    """A short decimal that still looks like the estimate: 0.58 for 0.578 ± 0.05, and not 0.6."""
    return short_decimal(
        value, min(error, max(SHARE_OF_VALUE * abs(value), SHARE_OF_ERROR * error))
    )


def _round_in_turn(posterior: Posterior, rules: list[Rule], precision: float) -> list[sp.Expr]:
    table = posterior.table
    values = table.values
    least = precision * np.abs(values) + 1e-4 * posterior.errors
    numbers: dict[int, sp.Expr] = {}
    for rule in rules:
        # The least certain go first, since they move the others most.
        for index in np.argsort(-posterior.errors / np.abs(values), kind="stable").tolist():
            error = max(float(table.errors[index]), least[index])
            if index not in numbers and (number := rule(table.values[index], error)) is not None:
                numbers[index] = number
                table = table.given(index, float(number))
    return [numbers[index] for index in range(len(values))]
