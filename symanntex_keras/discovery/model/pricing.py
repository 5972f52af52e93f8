"""The price of a whole system: its equations, and what they share or vary."""

from itertools import combinations

import numpy as np

from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.terms.derivatives import evaluate
from symanntex_keras.discovery.terms.familiar import (
    HIDDEN_LAWS,
    Instance,
    X,
    Y,
    least_values,
    power,
    recognized,
)
from symanntex_keras.discovery.terms.forms import (
    Sum,
    constants,
    form,
    is_linear,
    is_monomial,
    variables,
)
from symanntex_keras.discovery.terms.prior import Prices, corrected

# A familiar law pays for its constants, and for its terms this share of their price, plus that.
LAW_SHARE, LAW = 0.3, -3.0
# What a system pays on top if it is familiar as a whole: a pair with a hidden state, or a closed
# network of compartments.
WHOLE = -6.0
# Two terms cancel if this share of one is left, and an equation then pays that.
LEFT, CANCELLING = 0.1, 10.0
# A term pays this for each further equation that shares it.
SHARED = 1.5
# On top of a constant's price: a constant that differs by run, and a delay.
VARYING, DELAYED = 7.0, 3.0
# An equation that drives a state below zero, although the state is never negative.
BELOW_ZERO = 6.0
# Such a state's rate at zero may be this share of its usual size, since the constants have errors.
NEGLIGIBLE_RATE = 0.02
# How many rows that is tried on.
PROBES = 20


def price_of(system: System, count: int, inputs: np.ndarray) -> float:
    """For data with so many values, in which the variables take the values (inputs, rows)."""
    prices = Prices(max(count // len(system.sums), 1), len(inputs))
    lows = least_values(inputs)
    free = len(system.constants) + len(system.effects)
    price = free * prices.constant + sum(
        _shape(system, i, prices, lows) for i in range(len(system.sums))
    )
    price += VARYING * len(system.effects) + DELAYED * len(system.active_delays)
    price += WHOLE * (_is_hidden_law(system, lows) or _is_compartmental(system))
    rows = inputs[:, :: max(inputs.shape[1] // PROBES, 1)]
    flaws = BELOW_ZERO * _driven_below_zero(system, rows)
    flaws += CANCELLING * sum(cancels(terms, rows) for terms in system.sums)
    return corrected(max(price, 0.0), free, count) + flaws


def law_of(system: System, output: int, lows: np.ndarray) -> Instance | None:
    """The familiar law that one searched equation is, if any, given each variable's least value."""
    known = system.known
    if known.expressions[output] != 0 or known.given.has_factor(output) or not system.sums[output]:
        return None
    for own in known.subjects(output):
        found = recognized(system.sums[output], own, known.inputs, lows)
        if (
            found
            and known.admits(found.law)
            and (not found.law.motion or _is_velocity(system, own, found))
        ):
            return found
    return None


def _is_compartmental(system: System) -> bool:
    """Whether three or more amounts only pass from one to another, at first-order rates."""
    terms = [term for terms in system.sums for term in terms]
    if len(system.known.amounts) < 3 or not all(is_linear(t.factors) and t.factors for t in terms):
        return False
    return bool(system.fluxes) and not system.table.loadings.sum(axis=0).any()


def _is_hidden_law(system: System, lows: np.ndarray) -> bool:
    """Whether one measured and one hidden state are, as a whole, a familiar pair."""
    if system.known.is_closed or len(system.sums) != 2 or lows[1] < 0:
        return False
    driven = set(map(power, system.known.inputs))
    own, hidden = ({term.factors for term in terms} - driven for terms in system.sums)
    return any(
        own == {power(X), coupling + power(Y)} and hidden == {rate + power(Y) for rate in rates}
        for coupling, rates in HIDDEN_LAWS.values()
    )


def _is_velocity(system: System, state: int, found: Instance) -> bool:
    """Whether the other variable of a state's law changes in proportion to that state."""
    (position,) = variables(found.terms) - {state}
    if position >= len(system.sums):
        return False
    given = system.known.expressions[position].free_symbols & set(
        system.known.given.arguments[: len(system.sums)]
    )
    searched = [term.factors for term in system.sums[position]]
    return searched == [power(state)] or given == {system.known.given.arguments[state]}


def cancels(terms: Sum, inputs: np.ndarray) -> bool:
    """Whether a function nearly cancels another term, as in x - sin(x) for a small x."""
    if len(terms) < 2 or all(is_monomial(term.factors) for term in terms):
        return False
    values = [evaluate((term,), inputs) for term in terms]
    return any(
        not (is_monomial(terms[i].factors) and is_monomial(terms[j].factors))
        and np.std(values[i] + values[j]) < LEFT * np.std(values[i]) > np.std(sum(values))
        for i, j in combinations(range(len(terms)), 2)
    )


def _shape(system: System, output: int, prices: Prices, lows: np.ndarray) -> float:
    """What one sum costs beyond its free constants."""
    borrowed = {flux.form for flux in system.fluxes if output in flux.outputs[1:]}
    price = sum(
        SHARED
        if form((term,)) in borrowed
        else prices.sum((term,)) - prices.constant * len(constants((term,)))
        for term in system.sums[output]
    )
    if dimensions := system.known.dimensions.get(output):
        own = (term for term in system.sums[output] if form((term,)) not in borrowed)
        price -= sum(dimensions.discount(term, prices) for term in own)
    return LAW_SHARE * price + LAW if law_of(system, output, lows) else price


def _driven_below_zero(system: System, rows: np.ndarray) -> int:
    count = 0
    for state in system.known.amounts:
        emptied = rows.copy()
        emptied[state] = 0.0
        usual, at_zero = (system.evaluate(each)[:, state] for each in (rows, emptied))
        count += bool(np.median(at_zero) < -NEGLIGIBLE_RATE * np.abs(usual).mean())
    return count
