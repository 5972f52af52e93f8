"""Search for the form of one equation: propose, refit, keep the best."""

import math
from collections.abc import Iterable

import numpy as np

from symanntex_keras.inference.clock import Clock
from symanntex_keras.inference.search.moves import Screen
from symanntex_keras.inference.search.regression import CONVERGED, EquationFit, Regression
from symanntex_keras.inference.search.rewrites import rewrites, simplifications
from symanntex_keras.inference.search.subsets import seeds_from
from symanntex_keras.inference.search.vocabulary import Vocabulary
from symanntex_keras.inference.terms.canonical import canonical
from symanntex_keras.inference.terms.degeneracy import cancels, is_degenerate
from symanntex_keras.inference.terms.derivatives import evaluate
from symanntex_keras.inference.terms.forms import (
    Sum,
    constants,
    depth,
    form,
    replaced,
)
from symanntex_keras.inference.terms.prior import FLAW_PRICE

# A formula with more constants than this is a curve fit that nobody would read as a law.
MAX_CONSTANTS = 14
# The most nested sums, counting the equation itself, so functions nest two deep.
MAX_DEPTH = 3
# How many screened moves of each kind are refitted: on terms, on factors, inside functions.
REFITS = (6, 4, 3)
# A form can have several optima, so it is refitted from this many starts at most.
STARTS = 2
# This many of the best forms are shortlisted beside the front.
RIVALS = 8
# A form is kept if it scores within this much of the best on the Pareto front that is no dearer.
FRONT_MARGIN = 25.0
# Two forms are the same formula if they agree to this share, away from the data too.
EQUIVALENCE_TOLERANCE = 1e-3


def search(
    regression: Regression, vocabulary: Vocabulary, seeds: Iterable[Sum], effort: int, clock: Clock
) -> list[EquationFit]:
    """Return the Pareto front of price against error and the runners-up, best score first.

    Args:
        regression: The data.
        vocabulary: What may be written.
        seeds: Forms to start from, beside the best sums of the vocabulary's terms.
        effort: The most forms that are expanded, by trying their neighbours.
        clock: Ends the search early when it runs out.
    """
    screen = Screen(regression, vocabulary)
    archive = Archive(regression)
    archive.offer([(), *seeds])
    archive.offer(seeds_from(regression, screen.terms))
    for _ in range(effort):
        if clock.expired or (fit := archive.next_to_explore()) is None:
            break
        archive.offer(simplifications(fit.terms, vocabulary))
        archive.offer(rewrites(fit.terms, vocabulary, regression.inputs))
        for moves, limit in zip(screen.moves(fit.terms), REFITS, strict=True):
            archive.offer((move.terms for move in moves), limit)
    # However few the expansions, the best form is simplified until that stops helping.
    while effort and not clock.expired:
        best = archive.best
        archive.offer(simplifications(best.terms, vocabulary))
        if archive.best.score >= best.score:
            break
    return archive.finalists()


class Archive:
    """The best fit of every form tried."""

    def __init__(self, regression: Regression) -> None:
        self.regression, self.inputs = regression, regression.inputs
        self.fits: dict[str, EquationFit] = {}
        self.starts: dict[str, int] = {}
        self.explored: dict[str, float] = {}
        self.front: list[EquationFit] = []

    @property
    def best(self) -> EquationFit:
        return min(self.front, key=lambda fit: fit.score)

    def offer(self, proposals: Iterable[Sum], limit: float = math.inf) -> None:
        """Refit the proposals that are new, up to a limit, and prune their needless terms."""
        for terms in proposals:
            fit = self._refit(terms)
            limit -= fit is not None
            while fit and self._is_worth_pruning(fit):
                fit = self._refit(replaced(fit.terms, fit.savings.index(max(fit.savings))))
            if limit <= 0:
                return

    def next_to_explore(self) -> EquationFit | None:
        """The cheapest unexplored form on the front.

        The best form is expanded first, and then short ones. A short law is a neighbour of those,
        and until it is found, long polynomials have the best score.
        """
        best = self.best
        cheaper = [fit for fit in self._thinned_front() if fit.terms and fit.price < best.price]
        for fit in [*(cheaper if self.explored else []), best]:
            if fit.score < self.explored.get(form(fit.terms), math.inf) - FRONT_MARGIN:
                self.explored[form(fit.terms)] = fit.score
                return fit
        return None

    def finalists(self) -> list[EquationFit]:
        distinct: list[EquationFit] = []
        for fit in sorted(self.fits.values(), key=lambda fit: fit.score):
            if len(distinct) < RIVALS and not any(self._are_equivalent(fit, f) for f in distinct):
                distinct.append(fit)
        chosen = dict.fromkeys([*distinct, *self.front])
        # A refit may have carried a phase through several turns.
        tidy = (fit._replace(terms=canonical(fit.terms)) for fit in chosen)
        return sorted(tidy, key=lambda fit: fit.score)

    def _are_equivalent(self, fit: EquationFit, other: EquationFit) -> bool:
        """Whether two forms are the same formula, and so need only one place on the shortlist."""
        if abs(fit.score - fit.price - other.score + other.price) > 2 * CONVERGED:
            return False
        elsewhere = self.inputs * np.linspace(0.6, 1.7, len(self.inputs) + 1)[1:, None]
        one, two = (evaluate(each.terms, elsewhere) for each in (fit, other))
        return bool(np.median(np.abs(one - two)) <= EQUIVALENCE_TOLERANCE * np.median(np.abs(one)))

    def _thinned_front(self) -> list[EquationFit]:
        """The front, thinned to its best form in each band of price."""
        bands = {int(fit.price / self.regression.prices.constant): fit for fit in self.front}
        return list(bands.values())

    def _refit(self, terms: Sum) -> EquationFit | None:
        terms = canonical(terms)
        key, size = form(terms), len(constants(terms))
        if self.starts.get(key, 0) >= (1 if size == len(terms) else STARTS):
            return None
        if size > MAX_CONSTANTS or depth(terms) > MAX_DEPTH:
            return None
        self.starts[key] = self.starts.get(key, 0) + 1
        fit = self.regression.fit(terms, self._score_to_beat)
        if fit is None or fit.score > self._score_to_beat(fit.price):
            return fit
        if cancels(fit.terms, self.inputs):
            fit = fit._replace(price=fit.price + FLAW_PRICE, score=fit.score + FLAW_PRICE)
        known = self.fits.get(key)
        if (not known or fit.score < known.score) and not is_degenerate(fit.terms, self.inputs):
            self.fits[key] = fit
            self._update_front(fit)
        return fit

    def _is_worth_pruning(self, fit: EquationFit) -> bool:
        saving = sum(saving for saving in fit.savings if saving > 0)
        return saving > 0 and fit.score - saving < self._score_to_beat(fit.price - saving)

    def _score_to_beat(self, price: float) -> float:
        """The score that a form of this price must beat to be of any use."""
        cheaper = (fit.score for fit in self.front if fit.price <= price)
        return min(cheaper, default=math.inf) + FRONT_MARGIN

    def _update_front(self, new: EquationFit) -> None:
        if any(fit.price <= new.price and fit.squares <= new.squares for fit in self.front):
            return
        kept = [fit for fit in self.front if fit.price < new.price or fit.squares < new.squares]
        self.front = sorted([*kept, new], key=lambda fit: fit.price)
