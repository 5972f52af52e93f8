"""Fitted forms that are no law: a limiting case of a simpler form, or a pole among the data."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from symanntex_keras.inference.terms.canonical import COS, EXP, LOG, SIN
from symanntex_keras.inference.terms.derivatives import evaluate
from symanntex_keras.inference.terms.forms import (
    ONE,
    Factor,
    Sum,
    Term,
    is_monomial,
    sites,
)

# A higher power than this is diverging in order to imitate an exponential.
MAX_POWER = 14
# A function whose range over the data is below this share of its size acts as a constant.
MIN_VARIATION = 0.03
# A smooth function acts as a step if its argument's standard deviation exceeds this.
MAX_ARGUMENT_SPREAD = 30.0
# A kink acts as a straight line if less than this share of the rows is on one side of it.
MIN_KINK_SHARE = 0.02
# On fewer far-apart levels, such as a heater's settings, a wave can take any values at all.
FEW_LEVELS = 12
# Two terms cancel if their sum, and the whole equation, vary by less than this share of one of
# them.
CANCELLATION_SHARE = 0.1


def is_degenerate(terms: Sum, inputs: np.ndarray) -> bool:
    return any(
        _is_degenerate_factor(site.factor, inputs)
        # A pole between two rows is a law only if the whole formula has it, as at a resonance.
        or (len(terms) > 1 and _has_pole(site.factor, inputs))
        for term in terms
        if not is_monomial(term.factors)
        for site in sites(term)
    )


def cancels(terms: Sum, inputs: np.ndarray) -> bool:
    """Whether a function nearly cancels another term, as in x - sin(x) for a small x."""
    # The unit of a logarithm's argument alone decides whether it cancels.
    terms = tuple(t for t in terms if all(factor.operator is not LOG for factor in t.factors))
    if len(terms) < 2 or all(is_monomial(term.factors) for term in terms):
        return False
    rows = inputs[:, :: max(inputs.shape[1] // 20, 1)]
    values = [evaluate((term,), rows) for term in terms]
    *spreads, total = np.std([*values, np.sum(values, axis=0)], axis=1)
    return any(
        not (is_monomial(terms[i].factors) and is_monomial(terms[j].factors))
        and total < CANCELLATION_SHARE * spreads[i] > np.std(values[i] + values[j])
        for i, j in combinations(range(len(terms)), 2)
    )


def _has_pole(factor: Factor, inputs: np.ndarray) -> bool:
    if factor.power.value >= 0:
        return False
    below = evaluate((Term((factor._replace(power=ONE),)),), inputs)
    return bool(below.min() < 0 < below.max())


def _is_degenerate_factor(factor: Factor, inputs: np.ndarray) -> bool:
    if abs(factor.power.value) > MAX_POWER:
        return True
    operator = factor.operator
    if operator is None or isinstance(factor.base, int):
        return False
    values = evaluate((Term((factor,)),), inputs)
    if np.ptp(values) < MIN_VARIATION * np.abs(values).max():
        return True
    if operator.positive:
        return False
    argument = evaluate(factor.base, inputs)
    if (
        operator in (SIN, COS)
        and np.ptp(argument) > np.pi
        and len(np.unique(argument)) < FEW_LEVELS
    ):
        return True
    if operator.scale_free:
        return not MIN_KINK_SHARE <= np.mean(argument > 0) <= 1 - MIN_KINK_SHARE
    if operator is EXP and argument.max() <= 0:
        # The tail of a decay or a peak may reach as far as it likes.
        return bool(np.median(argument) < -MAX_ARGUMENT_SPREAD)
    return operator not in (SIN, COS) and bool(np.std(argument) > MAX_ARGUMENT_SPREAD)


def is_rounded_away(evaluate: Callable[[np.ndarray], np.ndarray], inputs: np.ndarray) -> bool:
    """Whether a function varies only in steps of rounding error, as 1 - exp(-1e-15 x) does."""
    values = evaluate(inputs)
    nudged = inputs * (1 + 1e-9 * np.arange(1, len(inputs) + 1))[:, None]
    return bool(np.ptp(values) and np.array_equal(values, evaluate(nudged)))
