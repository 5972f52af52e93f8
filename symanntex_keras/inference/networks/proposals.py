"""Train small networks on one output, prune them, and read them as formulas."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.clock import Clock
from symanntex_keras.inference.networks.halving import Entry, train_shapes
from symanntex_keras.inference.networks.reading import in_variables, read
from symanntex_keras.inference.networks.shapes import Shapes
from symanntex_keras.inference.networks.spellings import spellings
from symanntex_keras.inference.networks.view import View
from symanntex_keras.inference.search.pareto import MAX_CONSTANTS, Archive
from symanntex_keras.inference.search.regression import EquationFit, Regression
from symanntex_keras.inference.search.rewrites import simplifications
from symanntex_keras.inference.search.vocabulary import Vocabulary
from symanntex_keras.inference.terms.canonical import RECIPROCAL
from symanntex_keras.inference.terms.derivatives import evaluate
from symanntex_keras.inference.terms.forms import Sum, constants, form, inner_constants, sites
from symanntex_keras.operators import Operator
from symanntex_keras.training.pruning import prune
from symanntex_keras.training.wiring import Network

# The most times that a unit is added to the best network.
MAX_GROWTHS = 2
# The gain in score that justifies another unit, or rewriting a form a second time.
MIN_GAIN = 20.0
# Systematic errors make every weight significant. So this many of the best networks are pruned at a
# reduced effective sample size, if they leave such errors.
COARSE_NETWORKS = 3
# Those sample sizes, in turn.
COARSE_COUNTS = (120, 12)
# No formula that needs a network has a lower price than this.
MIN_PRICE = 15.0
# A formula that scores this far behind the best is not worth rewriting.
SCORE_MARGIN = 30.0


class Proposals(NamedTuple):
    """The formulas that were read, the best first.

    Attributes:
        explained: Whether the best leaves only noise.
        settled: Whether it also has no fitted power, which may be an imitation.
    """

    fits: list[EquationFit]
    explained: bool = False
    settled: bool = False


class Reading(NamedTuple):
    """The score of a pruned network's formula, and its terms in the network's own inputs."""

    score: float
    terms: Sum


class Proposer:
    """Finds formulas for one output.

    Args:
        views: What the networks train on, in turn. The last without an exponent has all the
            variables as they are.
        regression: Judges what is read.
        rival: The best score that was reached without networks.
        thorough: Also try the shapes that formulas of many variables need, and rates seldom do.
    """

    def __init__(
        self,
        views: Sequence[View],
        regression: Regression,
        rival: float,
        *,
        operators: tuple[Operator, ...],
        thorough: bool,
        seed: Sequence[int],
        clock: Clock,
    ) -> None:
        self.views, self.regression, self.rival = views, regression, rival
        self.operators, self.thorough, self.clock = operators, thorough, clock
        self.plain = next(view for view in reversed(views) if view.exponent == 1)
        self.random = np.random.default_rng(seed)
        self.archive = Archive(regression)
        self.archive.offer([()])
        self.rewritten: dict[str, float] = {}
        self.readings: dict[Network, Reading] = {}

    def propose(self) -> Proposals:
        """Train in each view, and then grow their best networks, until only noise is left."""
        trained: list[tuple[Shapes, list[Entry]]] = []
        for view in self.views:
            if not self._is_settled():
                shapes = Shapes(view, self.operators)
                trained.append((shapes, self._trained(shapes)))
        for shapes, entries in trained:
            self._grow(shapes, entries)
        fits = [fit for fit in self.archive.finalists() if fit.terms]
        return Proposals(fits, self._is_explained(), self._is_settled())

    def _trained(self, shapes: Shapes) -> list[Entry]:
        entries: list[Entry] = []
        for tier in shapes.tiers(self.thorough):
            entries += self._attempt(tier, shapes.view, entries)
            # With a constant inside, a formula may be imitating a shape of a later tier.
            rigid = not any(inner_constants(term.factors) for term in self.archive.best.terms)
            if rigid and self._is_settled():
                break
        return entries

    def _grow(self, shapes: Shapes, entries: list[Entry]) -> None:
        view, reached = shapes.view, self.rival
        for growth in range(MAX_GROWTHS + 1 if view.exponent == 1 else 0):
            if self._is_settled():
                return
            best = min(
                self._coarse_readings(entries, view), key=lambda each: each.score, default=None
            )
            last = growth == MAX_GROWTHS or (self._is_explained() if growth else self._is_settled())
            if last or best is None or best.score > reached - MIN_GAIN:
                return
            if len(constants(best.terms)) > MAX_CONSTANTS:
                return
            reached, entries = best.score, self._attempt(shapes.grown(best.terms), view, entries)

    def _attempt(self, shapes: list[Sum], view: View, earlier: list[Entry]) -> list[Entry]:
        """Train networks of these shapes, and read at once those that leave only noise."""
        entries = (
            train_shapes(shapes, view, earlier, self.random)
            if shapes and not self.clock.expired
            else []
        )
        for entry in entries:
            fitted = view.values_of(entry.network)
            if not self.clock.expired and self.plain.is_explained_by(fitted):
                pruned = prune(entry.network, view.examples)
                self.readings[entry.network] = self._read(pruned, view)
        return entries

    def _coarse_readings(self, entries: list[Entry], view: View) -> Iterator[Reading]:
        for network, *_ in sorted(entries, key=lambda entry: entry.score)[:COARSE_NETWORKS]:
            if network in self.readings:
                yield self.readings[network]
                continue
            for count in COARSE_COUNTS:
                if not self.clock.expired:
                    network = prune(network, view.examples, count=min(count, len(view.values)))
                    yield self._read(network, view)

    def _read(self, network: Network, view: View) -> Reading:
        terms = read(network, view)
        fit = self.regression.fit(in_variables(terms, view), lambda price: math.inf)
        if fit is None:
            return Reading(math.inf, terms)
        promising = (
            len(constants(fit.terms)) <= MAX_CONSTANTS
            and fit.score - fit.price + MIN_PRICE < self._score_to_beat
            and fit.score < self.rewritten.get(form(fit.terms), math.inf) - MIN_GAIN
        )
        fits = self._rewritten(fit) if promising else [fit]
        self.archive.offer(each.terms for each in fits if self._is_allowed(each))
        return Reading(fit.score, terms)

    @property
    def _score_to_beat(self) -> float:
        return min(self.rival, self.archive.best.score) + SCORE_MARGIN

    def _rewritten(self, fit: EquationFit) -> list[EquationFit]:
        """Apply simplifications and equivalent rewritings for as long as they lower the score."""
        self.rewritten[form(fit.terms)] = fit.score
        vocabulary = Vocabulary(self.operators, [], [], [])
        archive = Archive(self.regression)
        archive.offer([(), fit.terms])
        seen: set[str] = set()
        while form((best := archive.best).terms) not in seen and not self.clock.expired:
            seen.add(form(best.terms))
            archive.offer(simplifications(best.terms, vocabulary))
            archive.offer(spellings(best.terms, self.regression.inputs))
            if archive.best.score > self._score_to_beat + SCORE_MARGIN:
                break
        return archive.finalists()

    def _is_allowed(self, fit: EquationFit) -> bool:
        factors = [site.factor for term in fit.terms for site in sites(term)]
        used = {factor.operator for factor in factors}
        used |= {RECIPROCAL for f in factors if f.power.value < 0 and not isinstance(f.base, int)}
        return used <= {None, *self.operators}

    def _is_explained(self) -> bool:
        terms, view = self.archive.best.terms, self.plain
        return bool(terms) and view.is_explained_by(evaluate(terms, view.variables))

    def _is_settled(self) -> bool:
        terms = self.archive.best.terms
        plain = not any(site.factor.power.free for term in terms for site in sites(term))
        return plain and self._is_explained()
