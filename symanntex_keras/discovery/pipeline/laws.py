"""The familiar laws that apply to the data, as rivals that are always refitted."""

import math
from collections.abc import Sequence

import numpy as np

from symanntex_keras.discovery.model.known import Known
from symanntex_keras.discovery.observations import Observations
from symanntex_keras.discovery.pipeline.projection import tempered
from symanntex_keras.discovery.search.regression import EquationFit, Regression
from symanntex_keras.discovery.terms.canonical import RECIPROCAL, SQRT, canonical
from symanntex_keras.discovery.terms.degeneracy import is_degenerate
from symanntex_keras.discovery.terms.familiar import (
    LAWS,
    instances,
    least_values,
    power,
    recognized,
)
from symanntex_keras.discovery.terms.forms import (
    Sum,
    Term,
    constants,
    form,
    replaced,
    sites,
    variables,
)
from symanntex_keras.operators import Operator

# How many laws go on to a refit, for each of several equations and for a lone one.
RIVALS, LONE_RIVALS = 3, 6
# The regression that ranks them counts for this many values, which keeps short laws in play.
VALUES = 20
# Beyond this many variables, there are too many pairs to try.
MOST_VARIABLES = 8


def familiar_laws(
    regression: Regression,
    output: int,
    observations: Observations,
    known: Known,
    operators: Sequence[Operator],
) -> list[EquationFit]:
    """The laws that fit one equation best, each with the inputs that it needs."""
    allowed = known.arguments.get(output, observations.usable + observations.linear)
    if known.expressions[output] != 0 or known.given.has_factor(output):
        return []
    regression, inputs = tempered(regression, VALUES), regression.inputs
    sizes = np.sqrt(np.mean(inputs**2, axis=1)) + 1e-300
    lows = least_values(inputs)
    drives = tuple(Term(power(index)) for index in known.inputs if index in allowed)
    usable = [index for index in allowed if index not in observations.linear]
    fits: dict[str, EquationFit] = {}
    for own in (index for index in known.subjects(output) if index in usable):
        others = [i for i in usable if i != own] if len(usable) <= MOST_VARIABLES else []
        for law in filter(known.admits, LAWS):
            for terms in instances(law, own, others, sizes):
                if (
                    _can_write(terms, operators)
                    and lows[list(variables(terms))].min() >= law.lowest
                ):
                    fit = _with_drives(regression, terms, drives if law.driven else ())
                    if (
                        fit
                        and recognized(fit.terms, own, known.inputs, lows)
                        and not is_degenerate(fit.terms, inputs)
                    ):
                        fits[form(fit.terms)] = fit
    # Among laws, only the number of constants is priced.
    price = regression.prices.constant
    return sorted(
        fits.values(), key=lambda fit: fit.score - fit.price + price * len(constants(fit.terms))
    )[: RIVALS if len(known.searched) > 1 else LONE_RIVALS]


def _with_drives(regression: Regression, terms: Sum, drives: Sum) -> EquationFit | None:
    """Fit a law with a term for each input, and drop those that do not pay their price."""
    fit = regression.fit(canonical(terms + drives), lambda _: math.inf)
    while fit:
        savings = [
            saving * (Term(term.factors) in drives)
            for term, saving in zip(fit.terms, fit.savings, strict=True)
        ]
        if max(savings, default=0) <= 0:
            return fit._replace(terms=canonical(fit.terms))
        fit = regression.fit(replaced(fit.terms, int(np.argmax(savings))), lambda _: math.inf)
    return None


def _can_write(terms: Sum, operators: Sequence[Operator]) -> bool:
    for factor in (site.factor for term in terms for site in sites(term)):
        needed = factor.operator or (SQRT if factor.power.value == 0.5 else None)
        if factor.operator is None and not isinstance(factor.base, int):
            needed = RECIPROCAL
        if needed and needed not in operators:
            return False
    return True
