"""Write each constant as simply as its uncertainty allows."""

from collections.abc import Callable

import numpy as np
import sympy as sp

from symanntex_keras.discovery.refit.estimation import InitialGuess
from symanntex_keras.discovery.results.uncertainty import Posterior
from symanntex_keras.symbolic.numerals import AGREEMENTS, short_decimal, simple_value

# Rounding allows for an error up to this share of the value, or that share of the error itself.
OF_VALUE, OF_ERROR = 0.05, 0.2

Rule = Callable[[float, float], sp.Expr | None]


def rounded(posterior: Posterior, guess: InitialGuess) -> list[sp.Expr]:
    """The constants as SymPy numbers. As each is rounded, those correlated with it follow."""
    system = posterior.system
    numbers = _in_turn(posterior, [simple_value, _agreeing_decimal])
    moved = system.with_constants(np.array(numbers, float))
    # Rounding must not carry a constant across its bound.
    numbers = [
        n if float(n) == v else sp.Float(v) for n, v in zip(numbers, moved.constants, strict=True)
    ]
    try:
        before, after = (guess.solve(each).defects for each in (system, moved))
        if after @ after <= before @ before + AGREEMENTS[-1][0] ** 2 * len(numbers):
            return numbers
    except FloatingPointError:
        pass
    # Following is linear, and fails in a curved valley such as that of c exp(k T). There, each
    # constant keeps the digits that it needs with the others held still.
    alone = np.minimum(
        1 / np.linalg.norm(np.linalg.pinv(posterior.root, rtol=0), axis=0), posterior.errors
    )
    return list(map(short_decimal, system.constants, alone))


def _agreeing_decimal(value: float, error: float) -> sp.Expr:
    """A short decimal that still looks like the estimate: 0.58 for 0.578 ± 0.05, and not 0.6."""
    return short_decimal(value, min(error, max(OF_VALUE * abs(value), OF_ERROR * error)))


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
