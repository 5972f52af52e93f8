"""Fitted forms that are no law: a limiting case of a simpler form, or a pole among the data."""

import numpy as np

from symanntex_keras.discovery.terms.canonical import COS, SIN
from symanntex_keras.discovery.terms.derivatives import evaluate
from symanntex_keras.discovery.terms.forms import (
    ONE,
    Factor,
    Sum,
    Term,
    inner_constants,
    is_monomial,
    sites,
    variables,
)

# A higher power than this has run off to imitate an exponential.
HIGHEST_POWER = 14
# A function that varies by less than this share over the data is a constant.
FLATTEST = 0.03
# A smooth function whose argument spreads wider than this is a jump.
STEEPEST = 30.0
# A kink with less than this share of the rows on one side is a line.
FEWEST_BEYOND = 0.02
# On fewer far-apart levels, such as a heater's settings, a wave can take any values at all.
FEW_LEVELS = 12


def is_degenerate(terms: Sum, inputs: np.ndarray) -> bool:
    return any(
        _is_degenerate_factor(site.factor, inputs)
        for term in terms
        if not is_monomial(term.factors)
        for site in sites(term)
    )


def may_imitate(term: Term, inputs: np.ndarray) -> bool:
    """Whether a term spends several constants on a curve that has no feature to pin its form.

    Two constants can bend almost any function into a given curve that neither turns nor inflects.
    """
    inner = [site.factor for f in term.factors for site in sites(Term((f,))) if site.factor != f]
    if sum(factor.power.free for factor in inner) > 1:
        return True
    for index in variables((term,)):
        own = Term(tuple(f for f in term.factors if variables((Term((f,)),)) == {index}))
        if _choices(own) > 1:
            line = np.linspace(inputs[index].min(), inputs[index].max(), 50)
            grid = np.tile(line, (len(inputs), 1))
            changes = (np.diff(evaluate((own,), grid), order) for order in (1, 2))
            if all(change.min() * change.max() > 0 for change in changes):
                return True
    return False


def _choices(term: Term) -> int:
    """What bends a curve of one variable: constants, roots inside, and a factor beside."""
    calls = [factor for factor in term.factors if factor.operator]
    inside = [site.factor for call in calls for site in sites(Term((call,)))]
    roots = sum(not (factor.whole or factor.power.free) for factor in inside)
    return len(inner_constants(term.factors)) + roots + (bool(calls) and len(term.factors) > 1)


def _is_degenerate_factor(factor: Factor, inputs: np.ndarray) -> bool:
    if abs(factor.power.value) > HIGHEST_POWER:
        return True
    operator = factor.operator
    if factor.power.value < 0:
        # A pole between two rows is never a law, however well it fits them.
        below = evaluate((Term((factor._replace(power=ONE),)),), inputs)
        if below.min() < 0 < below.max():
            return True
    if operator is None or isinstance(factor.base, int):
        return False
    values = evaluate((Term((factor,)),), inputs)
    if np.ptp(values) < FLATTEST * np.abs(values).max():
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
        return not FEWEST_BEYOND <= np.mean(argument > 0) <= 1 - FEWEST_BEYOND
    return operator not in (SIN, COS) and bool(np.std(argument) > STEEPEST)
