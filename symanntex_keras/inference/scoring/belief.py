"""The prior of a whole system: part for the library, and the rest for all forms by length."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.library.catalogue import WEIGHTS, Law
from symanntex_keras.inference.library.shelf import Instance, Shelf
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.scoring.evidence import Tuning
from symanntex_keras.inference.terms.degeneracy import cancels
from symanntex_keras.inference.terms.forms import form, is_linear, variables
from symanntex_keras.inference.terms.prior import FLAW_PRICE, MEAN_TERMS, Prices

# The share of the prior that goes to compartment models (networks of first-order transfers) among
# three or more amounts. With hidden states it goes to linear systems, whose many equivalent
# parameterizations the grammar would price differently.
LINEAR_SHARE = 0.2
# A user's law is weighted as if it had at least this many topics, like the commonest built-in ones.
MIN_OWN_TOPICS = 8
# -2 log of the probability that a term of one equation recurs in another, at a rate of its own.
REPEAT_PRICE = 2 * math.log(50)
# An amount's rate at zero may be negative by this share of its mean size, to allow for fitting
# error.
NEGLIGIBLE_RATE = 0.02


class Description(NamedTuple):
    """What the prior needs to know of a system.

    Attributes:
        wholes: The laws that match the whole system.
        lengths: By searched output, the description length of its sum, -2 log of its prior.
        singles: By searched output, the laws that match its equation.
        network: Its length as a compartment model (with hidden states, as a linear system), or
            infinity if it is none.
        flaws: The equations that drive an amount below zero, plus those whose terms cancel.
    """

    wholes: tuple[Instance, ...]
    lengths: dict[int, float]
    singles: dict[int, tuple[Instance, ...]]
    network: float = math.inf
    flaws: int = 0


class Weighted(NamedTuple):
    """The laws that share one data set's prior, which is all that is needed to price a form."""

    wholes: tuple[Law, ...]
    singles: tuple[Law, ...]
    open_outputs: frozenset[int]
    has_networks: bool
    search: bool

    def price(self, description: Description, topic: str | None, tuning: Tuning) -> float:
        """-2 log of the prior probability."""
        if not self.search:
            return 0.0
        rest = 0.0
        for output, length in description.lengths.items():
            listed = self.singles if output in self.open_outputs else ()
            law = _library_price(listed, description.singles[output], topic, tuning)
            rest += _mixture_price(length, law, tuning.library) if listed else length
        rest = rest if description.lengths or not description.wholes else math.inf
        if self.has_networks:
            rest = _mixture_price(rest, description.network, LINEAR_SHARE)
        if self.wholes:
            law = _library_price(self.wholes, description.wholes, topic, tuning)
            rest = _mixture_price(rest, law, tuning.systems if self.singles else tuning.library)
        return rest + FLAW_PRICE * description.flaws


@dataclass(frozen=True)
class Prior:
    """Describes systems for one data set.

    Attributes:
        own: The user's own laws, which are weighted as common laws of every topic.
        search: Whether any other form competes.
    """

    shelf: Shelf
    own: tuple[Law, ...]
    search: bool

    @cached_property
    def weighted(self) -> Weighted:
        shelf, known = self.shelf, self.shelf.known
        if not self.search:
            return Weighted((), (), frozenset(), False, False)
        wholes = (*dict.fromkeys(instance.law for instance in shelf.wholes), *self.own)
        outputs = frozenset(filter(known.is_open, known.searched))
        networks = len(known.amounts) > 2 or bool(shelf.observations.hidden)
        return Weighted(wholes, tuple(shelf.singles), outputs, networks, True)

    @cached_property
    def _prices(self) -> Prices:
        return Prices(1, self.shelf.known.width * (1 + self.shelf.delays))

    def describe(self, system: System, inputs: np.ndarray | None = None) -> Description:
        """A searched system, whose variables take the values (inputs, rows) if those are known."""
        shelf, outputs = self.shelf, system.known.searched
        if not self.search:
            return Description((), {}, {})
        return Description(
            wholes=tuple(shelf.matches(system)),
            lengths=self._lengths(system),
            singles={output: tuple(shelf.matches(system, output)) for output in outputs},
            network=(_linear_length if shelf.observations.hidden else _network_length)(system),
            flaws=0 if inputs is None else _flaws(system, inputs, bool(shelf.observations.hidden)),
        )

    def _lengths(self, system: System) -> dict[int, float]:
        """By output, the description length of its sum.

        A term that several equations have is priced once in full, and each further copy by the
        choice of its equation. Those equations split the total evenly.
        """
        outputs, width = system.known.searched, len(system.sums)
        holders = Counter(key for i in outputs for key in {form((t,)) for t in system.sums[i]})
        tied = {flux.form for flux in system.fluxes}
        lengths = dict.fromkeys(outputs, 2 * MEAN_TERMS)
        for output in outputs:
            dimensions = system.known.dimensions.get(output)
            for term in system.sums[output]:
                key, own = form((term,)), self._prices.length(term.factors)
                own -= dimensions.discount(term, self._prices) if dimensions else 0.0
                again = 2 * math.log(width) + (0.0 if key in tied else REPEAT_PRICE)
                copies = holders[key] - 1
                lengths[output] += (own + copies * min(own, again)) / (1 + copies)
        return lengths


def weight(law: Law, topic: str | None, tuning: Tuning) -> float:
    """A law's prior weight, before it is normalized."""
    favoured = topic in law.topics or (topic and law.own)
    breadth = (
        tuning.topic
        if favoured
        else max(len(law.topics), MIN_OWN_TOPICS * law.own) ** tuning.breadth
    )
    return tuning.rarity ** WEIGHTS.index(law.weight) * breadth


@lru_cache(maxsize=1024)
def _total(laws: tuple[Law, ...], topic: str | None, tuning: Tuning) -> float:
    return sum(weight(law, topic, tuning) for law in laws)


def _library_price(
    laws: tuple[Law, ...], matches: Iterable[Instance], topic: str | None, tuning: Tuning
) -> float:
    """-2 log of the share of these laws' total weight that the matches have."""
    own = sum(weight(each.law, topic, tuning) * each.share for each in matches)
    return -2 * math.log(own / _total(laws, topic, tuning)) if own and laws else math.inf


def _mixture_price(first: float, second: float, share: float) -> float:
    """-2 log of a mixture of two priors, given their prices and the second's mixture weight."""
    return -2 * float(np.logaddexp(math.log(1 - share) - first / 2, math.log(share) - second / 2))


def _network_length(system: System) -> float:
    """The length as a compartment model, or infinity.

    Among n amounts there are n² possible transfers and losses, each present with probability 1/n.
    """
    states = len(system.known.amounts)
    terms = [term for terms in system.sums for term in terms]
    if states < 3 or not all(is_linear(term.factors) and term.factors for term in terms):
        return math.inf
    for loadings, rate in zip(system.table.loadings.T, system.constants, strict=True):
        slots = np.flatnonzero(loadings) - len(system.named)
        if slots.min() < 0 or len(terms) < len(system.slots):
            return math.inf
        changes = {system.slots[slot].output: np.sign(rate) * loadings[slot] for slot in slots}
        (source,) = variables((terms[slots[0]],))
        if changes.pop(source, 0) != -1 or list(changes.values()) not in ([], [1]):
            return math.inf
    steps = len(system.constants)
    return 2 * steps * math.log(states) - 2 * (states**2 - steps) * math.log1p(-1 / states)


def _linear_length(system: System) -> float:
    """The length as a linear system, or infinity.

    Equivalent parameterizations count once, so the prior is uniform over the number of terms.
    """
    terms = [term for terms in system.sums for term in terms]
    linear = all(is_linear(term.factors) and term.factors for term in terms)
    if not linear or system.lags or not all(system.sums[i] for i in system.known.searched):
        return math.inf
    return 2 * math.log(len(system.known.searched) * system.known.width)


def _flaws(system: System, inputs: np.ndarray, hidden: bool) -> int:
    """How many equations have cancelling terms, plus how many drive an amount below zero.

    The second test is skipped with hidden states, whose parameterization decides the rate at zero.
    """
    rows = inputs[:, :: max(inputs.shape[1] // 20, 1)]
    count = sum(cancels(terms, rows) for terms in system.sums)
    usual = np.abs(system.evaluate(rows)).mean(axis=0) if system.known.amounts else None
    for state in () if hidden else system.known.amounts:
        emptied = rows.copy()
        emptied[state] = 0.0
        at_zero = np.median(system.evaluate(emptied)[:, state])
        count += bool(at_zero < -NEGLIGIBLE_RATE * usual[state])  # type: ignore[index]
    return count
