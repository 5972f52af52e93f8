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
from symanntex_keras.inference.terms.prior import FLAW, TERMS, Prices

# Among three or more amounts, this share of the prior goes to networks of first-order steps. With
# hidden states it goes to linear systems, which have many spellings that the grammar prices apart.
NETWORKS = 0.2
# A law of the user's counts as belonging to at least this many topics, as the commonest ones do.
TOPICS_OF_OWN = 8
# -2 log of the chance that a term of one equation recurs in another, at a rate of its own.
REPEAT = 2 * math.log(50)
# An amount's rate at zero may fall below zero by this share of its usual size, for its errors.
NEGLIGIBLE_RATE = 0.02


class Description(NamedTuple):
    """What the prior needs to know of a system.

    Attributes:
        wholes: The laws that it is as a whole.
        lengths: By searched output, the length of its sum.
        singles: By searched output, the laws that its equation is.
        network: Its length as a network of first-order steps, or infinity.
        flaws: How many of its equations drive an amount below zero, or have terms that cancel.
    """

    wholes: tuple[Instance, ...]
    lengths: dict[int, float]
    singles: dict[int, tuple[Instance, ...]]
    network: float = math.inf
    flaws: int = 0


class Weighted(NamedTuple):
    """The laws among which one data set's prior is shared: all that it takes to price a form."""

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
            law = _among(listed, description.singles[output], topic, tuning)
            rest += _either(length, law, tuning.library) if listed else length
        rest = rest if description.lengths or not description.wholes else math.inf
        if self.has_networks:
            rest = _either(rest, description.network, NETWORKS)
        if self.wholes:
            law = _among(self.wholes, description.wholes, topic, tuning)
            rest = _either(rest, law, tuning.systems if self.singles else tuning.library)
        return rest + FLAW * description.flaws


@dataclass(frozen=True)
class Prior:
    """Describes systems for one data set.

    Attributes:
        own: The user's own laws, which weigh as a common one of any topic does.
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
        """A term that several equations have is written once, and they share what it costs."""
        outputs, width = system.known.searched, len(system.sums)
        holders = Counter(key for i in outputs for key in {form((t,)) for t in system.sums[i]})
        tied = {flux.form for flux in system.fluxes}
        lengths = dict.fromkeys(outputs, 2 * TERMS)
        for output in outputs:
            dimensions = system.known.dimensions.get(output)
            for term in system.sums[output]:
                key, own = form((term,)), self._prices.length(term.factors)
                own -= dimensions.discount(term, self._prices) if dimensions else 0.0
                again = 2 * math.log(width) + (0.0 if key in tied else REPEAT)
                copies = holders[key] - 1
                lengths[output] += (own + copies * min(own, again)) / (1 + copies)
        return lengths


def weight(law: Law, topic: str | None, tuning: Tuning) -> float:
    favoured = topic in law.topics or (topic and law.own)
    breadth = (
        tuning.topic
        if favoured
        else max(len(law.topics), TOPICS_OF_OWN * law.own) ** tuning.breadth
    )
    return tuning.rarity ** WEIGHTS.index(law.weight) * breadth


@lru_cache(maxsize=1024)
def _total(laws: tuple[Law, ...], topic: str | None, tuning: Tuning) -> float:
    return sum(weight(law, topic, tuning) for law in laws)


def _among(
    laws: tuple[Law, ...], matches: Iterable[Instance], topic: str | None, tuning: Tuning
) -> float:
    """The price of a form among these laws, of which it is the matches."""
    own = sum(weight(each.law, topic, tuning) * each.share for each in matches)
    return -2 * math.log(own / _total(laws, topic, tuning)) if own and laws else math.inf


def _either(first: float, second: float, share: float) -> float:
    """The price under a mixture that gives the second this share."""
    return -2 * float(np.logaddexp(math.log(1 - share) - first / 2, math.log(share) - second / 2))


def _network_length(system: System) -> float:
    """Each amount passes to each other one, or is lost, with a chance of one over their number."""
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
    """Spellings of one law count once, so little is left to choose but the number of terms."""
    terms = [term for terms in system.sums for term in terms]
    linear = all(is_linear(term.factors) and term.factors for term in terms)
    if not linear or system.lags or not all(system.sums[i] for i in system.known.searched):
        return math.inf
    return 2 * math.log(len(system.known.searched) * system.known.width)


def _flaws(system: System, inputs: np.ndarray, hidden: bool) -> int:
    """What a rate is at zero depends on how a hidden state is spelled, and then says nothing."""
    rows = inputs[:, :: max(inputs.shape[1] // 20, 1)]
    count = sum(cancels(terms, rows) for terms in system.sums)
    usual = np.abs(system.evaluate(rows)).mean(axis=0) if system.known.amounts else None
    for state in () if hidden else system.known.amounts:
        emptied = rows.copy()
        emptied[state] = 0.0
        at_zero = np.median(system.evaluate(emptied)[:, state])
        count += bool(at_zero < -NEGLIGIBLE_RATE * usual[state])  # type: ignore[index]
    return count
