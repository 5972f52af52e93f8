"""Merge candidates that are the same law, written in different ways."""

import numpy as np
import sympy as sp

from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.pipeline.queue import Entry
from symanntex_keras.inference.refit.fitter import Fit
from symanntex_keras.inference.terms.canonical import COS, SIN
from symanntex_keras.inference.terms.forms import sites

# Two candidates can be the same law only if their deviances differ by less than this.
SAME_DEVIANCE = 0.5
# Their right-hand sides must also agree to this share.
SAME_VALUES = 0.02


def distinct(entries: list[Entry], most: int) -> list[Entry]:
    """The best version of each of the `most` best laws, and all of the user's own, best first."""
    kept: list[Entry] = []
    for entry in sorted(entries, key=lambda entry: entry.score):
        own = entry.proposal.is_own
        if len(kept) >= most and not own:
            continue
        twin = next((i for i, other in enumerate(kept) if _are_equivalent(other, entry)), None)
        if twin is None:
            kept.append(entry)
        elif own:
            # The user's way of writing it is kept, with the better score.
            kept[twin] = kept[twin]._replace(fit=entry.fit, proposal=entry.proposal)
    return kept


def outline(expression: sp.Expr) -> frozenset:
    """An expression's terms without their coefficients, the same for a (1 - x) and b + c x."""
    if expression.is_number:
        return frozenset([()])
    if expression.is_Add:
        return frozenset().union(*map(outline, expression.args))
    factors = [each for each in sp.Mul.make_args(expression) if not each.is_number]
    if len(factors) == 1 and factors[0].is_Add:
        return outline(factors[0])
    return frozenset([frozenset(map(_factor_outline, factors))])


def _factor_outline(factor: sp.Expr) -> tuple:
    base, exponent = factor.as_base_exp()
    power = exponent if exponent.is_Rational else outline(exponent)
    if base.is_Symbol:
        return base, power
    return base.func, *map(outline, [base] if base.is_Add or base.is_Mul else base.args), power


def _are_equivalent(one: Entry, other: Entry) -> bool:
    if one.proposal.is_own and other.proposal.is_own:
        return False
    if one.evidence.constants != other.evidence.constants:
        return False
    # At a small amplitude sin(x) agrees with x, but is still another law.
    if _is_periodic(one.fit.system) != _is_periodic(other.fit.system):
        return False
    return abs(one.fit.deviance - other.fit.deviance) < SAME_DEVIANCE and _agree(one.fit, other.fit)


def _is_periodic(system: System) -> bool:
    """Whether it has a sine or a cosine, which no other functions can express."""
    factors = (site.factor for terms in system.sums for term in terms for site in sites(term))
    given = (*system.known.expressions, *system.known.factors)
    return any(f.operator in (SIN, COS) for f in factors) or any(
        part.has(sp.sin, sp.cos) for part in given
    )


def _agree(one: Fit, other: Fit) -> bool:
    """Whether the right-hand sides agree beyond the data too."""
    if (
        one.system.lags
        or other.system.lags
        or (one.problem.chained and not one.noise.observed.all())
    ):
        # A hidden state has no scale of its own, so only the measured states can be compared.
        misses = (one.states - other.states)[:, one.noise.observed]
        return bool(np.mean(misses**2 / one.noise.typical[one.noise.observed]) < SAME_VALUES)
    inputs = one.inputs[:, :: max(one.inputs.shape[1] // 50, 1)]
    stretched = inputs * np.linspace(3, 0.3, len(inputs) + 1)[:-1, None]
    first, second = (np.nan_to_num(each.system.evaluate(stretched)) for each in (one, other))
    gaps, sizes = (np.quantile(np.abs(each), 0.8, axis=0) for each in (first - second, first))
    return bool(np.all(gaps <= SAME_VALUES * sizes))
