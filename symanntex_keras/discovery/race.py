"""Whole systems compete on the measured states."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from symanntex_keras.discovery.clock import Clock
from symanntex_keras.discovery.grid import refine
from symanntex_keras.discovery.observations import Observations, Run
from symanntex_keras.discovery.outliers import trimmed
from symanntex_keras.discovery.refit import Estimate, Footing, refit, refit_beside
from symanntex_keras.discovery.regression import Fit
from symanntex_keras.discovery.steps import Steps
from symanntex_keras.discovery.system import System
from symanntex_keras.discovery.terms import Sum
from symanntex_keras.discovery.windows import Look

# From each shortlist, this many of the best forms are raced, and this many from along the front.
BEST, ALONG_FRONT = 4, 4
# A challenger is refitted to the end if it may come this close, to be listed as a runner-up.
CLOSE = 15.0
# No shortlisted form this far behind its search's best has been seen to win.
FAR = 60.0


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
        """Refit each equation's best form from the model-free footing, and return the score."""
        for system in _leaders(look.blank, shortlists):
            if estimate := self._from(system, look.footing):
                earlier = self.field.get(system.form, estimate)
                self.field[system.form] = min(earlier, estimate, key=lambda each: each.score)
                return estimate.score
        return math.inf

    def enter(self, look: Look, shortlists: dict[int, list[Fit]]) -> None:
        """Race the shortlists of a search that knew nothing of the champion."""
        # A wrong champion drags a series' states after it, which would hamper its challengers.
        if (
            self.everything.chained
            and next(_leaders(look.blank, shortlists)).form not in self.field
        ):
            self.start(look, shortlists)
        self.challenge(shortlists)

    def challenge(self, shortlists: dict[int, list[Fit]]) -> None:
        """Try other forms in one equation at a time, keeping each that wins."""
        for output, shortlist in shortlists.items():
            for terms in _challengers(shortlist):
                champion = self.ranking[0]
                system = champion.system.with_sum(output, terms)
                if system.form in self.field or self.clock.expired:
                    continue
                estimate = refit_beside(system, champion, champion.score + CLOSE)
                if estimate and self._is_finite(estimate.system):
                    self.field[system.form] = estimate

    def settle(self) -> None:
        """Give the champion its own outliers, steps and noise, and clear the field."""
        champion = self.ranking[0]
        for _ in range(2):
            footing = trimmed(champion.system, champion.footing, self.everything)
            unchanged = footing.steps.count == champion.footing.steps.count
            settled = self._from(champion.system, footing)
            # A refit that has not converged is worse than none.
            if settled and settled.solution.promise < max(champion.solution.promise, 5):
                champion = settled
            if unchanged:
                break
        self.field = {champion.system.form: champion}

    def _from(self, system: System, footing: Footing) -> Estimate | None:
        estimate = refit(system, refine(system, footing))
        return estimate if estimate and self._is_finite(estimate.system) else None

    def _is_finite(self, system: System) -> bool:
        # Row by row, since an outlier beyond a pole does not put the pole among the data.
        return all(np.isfinite(system.evaluate(row[:, None])).all() for row in self.extremes)


def _leaders(blank: System, shortlists: dict[int, list[Fit]]) -> Iterator[System]:
    """The best forms, then the next best in case those blow up, and at last none."""
    for rank in range(3):
        sums = list(blank.sums)
        for output, fits in shortlists.items():
            sums[output] = fits[min(rank, len(fits) - 1)].terms
        yield replace(blank, sums=tuple(sums))
    yield blank


def _challengers(shortlist: list[Fit]) -> list[Sum]:
    """The best few, and the best at a few other prices in case the search misjudged the noise."""
    best = shortlist[0]
    near = [fit for fit in shortlist if fit.score < best.score + FAR]
    by_size = {len(fit.terms): fit for fit in reversed(shortlist) if fit.terms}
    sizes = sorted(by_size, key=lambda size: (abs(size - len(best.terms) + 0.9), size))
    return [fit.terms for fit in near[:BEST] + [by_size[size] for size in sizes[:ALONG_FRONT]]]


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
