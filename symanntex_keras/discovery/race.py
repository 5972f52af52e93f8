"""Whole systems compete on the measured states."""

import math
from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter

import numpy as np

from symanntex_keras.discovery.canonical import canonical
from symanntex_keras.discovery.clock import Clock
from symanntex_keras.discovery.disguises import is_disguise
from symanntex_keras.discovery.grid import refine
from symanntex_keras.discovery.observations import Observations, Run
from symanntex_keras.discovery.outliers import trimmed
from symanntex_keras.discovery.refit import Estimate, Footing, refit, refit_beside
from symanntex_keras.discovery.regression import Fit
from symanntex_keras.discovery.steps import Steps
from symanntex_keras.discovery.system import System
from symanntex_keras.discovery.terms import form
from symanntex_keras.discovery.windows import Look

# From each shortlist, this many of the best forms are raced, and this many from along the front.
BEST, ALONG_FRONT = 4, 3
# A challenger is refitted to the end if it may come this close, to be listed as a runner-up.
CLOSE = 15.0
# A form this far behind the best of a denoised search is not worth a refit.
FAR = 60.0
# Multiplications that one round of single challengers may cost, which limits those of many states.
WORK = 12_000_000
# A gain in deviance of this much a row cuts some equation's variance by a factor of e.
DECISIVE = 1.0
# The leaders are chosen with these shares added to the prices.
MARKUPS = (0, 1.5, 5)
# On pairs, a start's prices grow by this share a row: each term must about halve the variance.
SPARING = 0.05


class Race:
    """The systems refitted on one footing, so that their scores compare."""

    def __init__(self, observations: Observations, sample: Sequence[Run], clock: Clock) -> None:
        self.clock = clock
        self.everything = Steps.of(sample, observations.kind)
        self.extremes = _extremes(observations)
        self.field: dict[tuple[str, ...], Estimate] = {}

    @property
    def ranking(self) -> list[Estimate]:
        if not self.field:
            raise ValueError(
                "No system, not even one with only what `known` gives, can follow the data. "
                "Check the signs and units in `known`."
            )
        return sorted(self.field.values(), key=lambda estimate: estimate.score)

    def start(self, look: Look, shortlists: dict[int, list[Fit]]) -> float:
        """Refit the leading systems from the model-free footing, and return the best score."""
        leaders = self._starters(look, shortlists)
        estimates = list(filter(None, (self._from(system, look.footing) for system in leaders)))
        if not estimates and not self.field:
            estimates = list(filter(None, [self._from(look.blank, look.footing)]))
        for estimate in estimates:
            earlier = self.field.get(estimate.system.form, estimate)
            self.field[estimate.system.form] = min(earlier, estimate, key=lambda e: e.score)
        return min((estimate.score for estimate in estimates), default=math.inf)

    def enter(self, look: Look, shortlists: dict[int, list[Fit]]) -> None:
        """Race the shortlists of a search that knew nothing of the champion."""
        # A wrong champion drags the states after it, which would hamper its challengers.
        if self._starters(look, shortlists)[0].form not in self.field:
            before, best = dict(self.field), self.ranking[0].score
            score = self.start(look, shortlists)
            if not self.everything.chained:
                # With noise of its own, a form can gain a little by chasing that of the states.
                decisive = score < best - DECISIVE * len(self.everything.first)
                self.field = {self.ranking[0].system.form: self.ranking[0]} if decisive else before
        self.challenge(shortlists, math.inf)

    def challenge(self, shortlists: dict[int, list[Fit]], reach: float = FAR) -> None:
        """Try the leading systems, then other forms in one equation at a time."""
        champion = self.ranking[0]
        for system in _leaders(champion.system, shortlists):
            self._try(system)
        challengers = [
            (fit.score - fits[0].score, output, fit.terms)
            for output, fits in shortlists.items()
            for fit in _challengers(fits, reach)
            if form(fit.terms) != self.ranking[0].system.form[output]
        ]
        work = champion.solution.factor.size * (len(champion.system.constants) + 10)
        for _, output, terms in sorted(challengers, key=itemgetter(0))[: max(WORK // work, 2)]:
            self._try(self.ranking[0].system.with_sum(output, terms))

    def mend(self, shortlists: dict[int, list[Fit]]) -> None:
        """Give a sparing start the terms that it clearly lacks, and no more."""
        self._try(_leaders(self.ranking[0].system, shortlists)[-1])
        self.settle()

    def settle(self) -> None:
        """Give the champion its own outliers, steps and noise, and clear the field."""
        champion = self.ranking[0]
        for _ in range(2):
            system = replace(champion.system, sums=tuple(map(canonical, champion.system.sums)))
            footing = trimmed(system, champion.footing, self.everything)
            unchanged = footing.steps.count == champion.footing.steps.count
            settled = self._from(system, footing)
            # A refit that has not converged is worse than none.
            if settled and settled.solution.promise < max(champion.solution.promise, 5):
                champion = settled
            if unchanged:
                break
        self.field = {champion.system.form: champion}

    def _starters(self, look: Look, shortlists: dict[int, list[Fit]]) -> list[System]:
        if self.everything.chained:
            return _leaders(look.blank, shortlists)
        # Where the states keep near a curve or a surface, needless terms gain on every row by
        # averaging the states' noise. Only a start without them can show that up.
        return _leaders(look.blank, shortlists, [SPARING * len(self.everything.first)])

    def _try(self, system: System) -> None:
        if system.form not in self.field and not self.clock.expired:
            champion = self.ranking[0]
            estimate = refit_beside(system, champion, champion.score + CLOSE)
            if estimate and self._is_finite(estimate):
                inputs = estimate.solution.linear.prediction.middles
                pairs = zip(estimate.system.sums, champion.system.form, strict=True)
                if not any(form(new) != old and is_disguise(new, inputs) for new, old in pairs):
                    self.field[system.form] = estimate

    def _from(self, system: System, footing: Footing) -> Estimate | None:
        estimate = refit(system, refine(system, footing))
        return estimate if estimate and self._is_finite(estimate) else None

    def _is_finite(self, estimate: Estimate) -> bool:
        values = estimate.system.evaluate(self.extremes.T)
        return math.isfinite(estimate.score) and bool(np.isfinite(values).all())


def _leaders(
    base: System, shortlists: dict[int, list[Fit]], markups: Sequence[float] = MARKUPS
) -> list[System]:
    """Each equation's best form, and its best at higher prices.

    Extra terms in two equations can prop each other up, so that neither can be dropped alone.
    """
    systems = {}
    for markup in markups:
        system = base
        for output, fits in shortlists.items():
            best = min(fits, key=lambda fit: fit.score + markup * fit.price)
            system = system.with_sum(output, best.terms)
        systems[system.form] = system
    return list(systems.values())


def _challengers(shortlist: list[Fit], reach: float) -> list[Fit]:
    """The best few, and the best at a few other prices in case the search misjudged the noise."""
    best = shortlist[0]
    near = [fit for fit in shortlist if fit.score < best.score + FAR]
    by_size = {len(fit.terms): fit for fit in reversed(shortlist) if fit.score < best.score + reach}
    # One term fewer than the best comes first, since searches err towards too many.
    sizes = sorted(by_size, key=lambda size: abs(size - len(best.terms) + 0.9))
    return near[:BEST] + [by_size[size] for size in sizes[:ALONG_FRONT]]


def _extremes(observations: Observations) -> np.ndarray:
    """(rows, variables): the rows in which some variable is nearest to zero or furthest."""
    rows = observations.table
    chosen = []
    for column in rows.T:
        if not np.isnan(column).all():
            chosen += [np.nanargmax(np.abs(column)), np.nanargmin(np.abs(column))]
    # Any ordinary value will do for a velocity that nobody measured.
    usual = np.ma.median(np.ma.masked_invalid(rows), axis=0).filled(1.0)
    rows = rows[np.unique(chosen)]
    return np.where(np.isnan(rows), usual, rows)
