"""Whole systems compete on the measured states."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from operator import itemgetter

import numpy as np

from symanntex_keras.discovery.clock import Clock
from symanntex_keras.discovery.model.constants import PACE
from symanntex_keras.discovery.model.pricing import price_of
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.observations import Observations, Run
from symanntex_keras.discovery.pipeline.initial import InitialRegression
from symanntex_keras.discovery.pipeline.variants import (
    conserving,
    with_fluxes,
    with_named_effects,
    with_run_effects,
)
from symanntex_keras.discovery.refit.estimation import (
    InitialGuess,
    SystemFit,
    refit,
    refit_challenger,
)
from symanntex_keras.discovery.refit.outliers import without_outliers
from symanntex_keras.discovery.refit.refinement import refine
from symanntex_keras.discovery.refit.score import NEARLY_TRUE, Baseline
from symanntex_keras.discovery.refit.shooting import Problem
from symanntex_keras.discovery.search.regression import EquationFit
from symanntex_keras.discovery.terms.canonical import canonical
from symanntex_keras.discovery.terms.forms import form

# From each shortlist, this many of the best forms are refitted, and this many of other sizes.
BEST, OTHER_SIZES = 4, 3
# A challenger is refitted to the end if it may come this close, to be listed as a runner-up.
CLOSE = 15.0
# A form this far behind the best of a denoised search is not worth a refit.
FAR = 60.0
# Multiplications that one round of single challengers may cost, which limits those of many states.
WORK = 12_000_000
# The leading systems are chosen with these shares added to the prices.
MARKUPS = (0, 1.5, 5)
# On pairs, a start's prices grow by this share a row: each term must about halve the variance.
PAIRS_MARKUP = 0.05
# Shared rates and run effects are tried on this many leading systems, and so many new winners.
LEADING, FOLLOWING = 3, 3
# A restart keeps this many close runners-up of a series.
KEPT = 3
# Even the true law is taken to cut a nearly true one's error by no more than this factor.
MOST_CUT = 10.0
# A refit whose next step would gain more than this has not converged.
UNCONVERGED = 5.0

# Fits to the same problem, so that their scores compare: one of each form, the best first.
Ranking = tuple[SystemFit, ...]
# The forms that the search found for each output, the best first.
Shortlists = dict[int, list[EquationFit]]


def merged(ranking: Ranking, fits: Iterable[SystemFit]) -> Ranking:
    """The ranking with more fits, all on the best baseline, and one of each structure."""
    everyone = [*ranking, *fits]
    baselines = (fit.baseline for fit in everyone)
    baseline = min(baselines, key=lambda each: each.merit, default=Baseline())
    rescored = [
        fit if fit.baseline is baseline else replace(fit, baseline=baseline) for fit in everyone
    ]
    best: dict[tuple, SystemFit] = {}
    for fit in sorted(rescored, key=lambda fit: fit.score):
        best.setdefault(fit.system.structure, fit)
    return tuple(best.values())


@dataclass(frozen=True)
class Refitter:
    """Refits systems to the search's rows. Each method returns a new ranking.

    Attributes:
        everything: The problem before any outlier is set aside.
        extremes: (rows, variables), on which a system must be finite.
    """

    observations: Observations
    everything: Problem
    extremes: np.ndarray
    clock: Clock

    @classmethod
    def of(cls, observations: Observations, sample: Sequence[Run], clock: Clock) -> "Refitter":
        return cls(observations, Problem.of(sample, observations), _extremes(observations), clock)

    def start(self, guess: InitialGuess, systems: Iterable[System]) -> Ranking:
        """Refit systems from the smoothed data."""
        options = (option for system in systems for option in self._allowed(system))
        return merged((), filter(None, (self._from(system, guess) for system in options)))

    def starters(self, initial: InitialRegression, shortlists: Shortlists) -> list[System]:
        """The systems that are worth a start from the smoothed data."""
        if self.everything.chained:
            return _leaders(initial.blank, shortlists)
        # Where the states keep near a curve or a surface, needless terms gain on every row by
        # averaging the states' noise. Only a start without them can show that up.
        return _leaders(initial.blank, shortlists, [PAIRS_MARKUP * len(self.everything.mesh)])

    def enter(
        self, ranking: Ranking, initial: InitialRegression, shortlists: Shortlists
    ) -> Ranking:
        """Add the shortlists of a search that knew nothing of the incumbent."""
        starters = [
            each for each in self.starters(initial, shortlists) if _may_win(each, ranking[0])
        ]
        # A wrong incumbent drags the states after it, which would hamper its challengers.
        if (
            starters
            and not _holds(ranking, starters[0])
            and (fresh := self.start(initial.guess, starters))
        ):
            if self.everything.chained:
                ranking = merged(ranking, fresh)
            elif fresh[0].score < ranking[0].score:
                ranking = fresh[:1]
        return self.challenge(ranking, shortlists, math.inf)

    def challenge(self, ranking: Ranking, shortlists: Shortlists, reach: float = FAR) -> Ranking:
        """Try the leading systems, then other forms in one equation at a time."""
        incumbent = ranking[0]
        for system in _leaders(incumbent.system, shortlists):
            ranking = self.with_challenger(ranking, system)
        challengers = [
            (fit.score - fits[0].score, output, fit.terms)
            for output, fits in shortlists.items()
            for fit in _challengers(fits, reach)
            if form(fit.terms) != ranking[0].system.form[output]
        ]
        work = incumbent.solution.factor.size * (len(incumbent.system.constants) + 10)
        for _, output, terms in sorted(challengers, key=itemgetter(0))[: max(WORK // work, 2)]:
            ranking = self.with_challenger(ranking, ranking[0].system.with_sum(output, terms))
        return ranking

    def with_clear_terms(self, ranking: Ranking, shortlists: Shortlists) -> Ranking:
        """Add only those terms that remain significant at a much higher price."""
        return self.with_challenger(ranking, _leaders(ranking[0].system, shortlists)[-1])

    def with_laws(self, ranking: Ranking, laws: Shortlists) -> Ranking:
        """Try the best familiar law in every equation at once, then each law in its own."""
        system = ranking[0].system
        for output, fits in laws.items():
            system = system.with_sum(output, fits[0].terms) if fits else system
        ranking = self.with_challenger(ranking, system)
        for output, fits in laws.items():
            for fit in fits:
                ranking = self.with_challenger(
                    ranking, ranking[0].system.with_sum(output, fit.terms)
                )
        return ranking

    def with_variants(self, ranking: Ranking, leading: int = LEADING) -> Ranking:
        """Try shared rates and run effects on the leading systems, and again on a new winner."""
        runs = self.observations.run_count
        pace = self.everything.continuous and not self.observations.positions
        waiting = list(ranking[:leading])
        most = len(waiting) + FOLLOWING
        tried: set[tuple] = set()
        while waiting and len(tried) < most:
            fit = waiting.pop(0)
            tried.add(fit.system.structure)
            for system in chain(with_fluxes(fit.system), with_run_effects(fit, runs, pace)):
                ranking = self.with_challenger(ranking, system)
            if not waiting and ranking[0].system.structure not in tried:
                waiting.append(ranking[0])
        return ranking

    def with_challenger(self, ranking: Ranking, challenger: System) -> Ranking:
        """Refit one more system from the incumbent's states."""
        for system in self._allowed(challenger):
            if _holds(ranking, system) or self.clock.expired or not _may_win(system, ranking[0]):
                continue
            if (fit := refit_challenger(system, ranking[0], CLOSE)) and self._is_sound(fit):
                ranking = merged(ranking, [fit])
        return ranking

    def restart(self, ranking: Ranking) -> Ranking:
        """The best system with its own outliers, mesh and noise, and its close rivals on those."""
        best = ranking[0]
        system = best.system.with_sums(map(canonical, best.system.sums))
        fit = self._from(system, without_outliers(system, best.guess, self.everything))
        # A refit that has not converged is worse than none.
        if fit and fit.solution.predicted_gain < max(best.solution.predicted_gain, UNCONVERGED):
            best = _on_baseline_of(best, fit)
        close = (fit for fit in ranking[1 : KEPT + 1] if fit.score < ranking[0].score + CLOSE / 2)
        renewed: Ranking = (best,)
        for fit in close if best.simulated else ():
            renewed = self.with_challenger(renewed, fit.system)
        return renewed

    def _allowed(self, system: System) -> list[System]:
        """The system as it must be, given what the user knows."""
        runs = self.observations.run_count
        return [with_named_effects(each, runs) for each in conserving(system)]

    def _from(self, system: System, guess: InitialGuess) -> SystemFit | None:
        fit = refit(system, refine(system, guess))
        return fit if fit and self._is_sound(fit) else None

    def _is_sound(self, fit: SystemFit) -> bool:
        # Where the runs' paces differ by more than the pace itself, no run is typical.
        if any(effect.slot == PACE and effect.variance > 1 for effect in fit.system.effects):
            return False
        values = fit.system.evaluate(self.extremes.T)
        # A delay that runs down to its bound stands in for a derivative.
        shortest = fit.system.known.shortest_delays
        if any(delay <= shortest[index] for index, delay in fit.system.active_delays.items()):
            return False
        return math.isfinite(fit.score) and bool(np.isfinite(values).all())


def score_in(ranking: Ranking, fit: SystemFit) -> float:
    """A fit's score, on the baseline of a ranking."""
    return replace(fit, baseline=ranking[0].baseline).score


def _on_baseline_of(old: SystemFit, new: SystemFit) -> SystemFit:
    """The same system on a new problem, with the excess that other fits showed it to have."""
    shift = new.deviance - old.deviance
    moved = old.baseline._replace(
        deviance=old.baseline.deviance + shift, merit=old.baseline.merit + shift
    )
    return (
        replace(new, baseline=moved) if new.simulated and moved.merit < new.baseline.merit else new
    )


def _may_win(system: System, incumbent: SystemFit) -> bool:
    """Whether a system's price leaves it a chance, were it to leave only noise."""
    if not incumbent.simulated or not incumbent.noise.is_relaxed or incumbent.error > NEARLY_TRUE:
        return True
    baseline = incumbent.baseline
    perfect = incumbent.simulated._replace(errors=incumbent.simulated.errors / MOST_CUT)
    price = price_of(system, incumbent.problem.count, incumbent.inputs)
    return baseline.score(price, baseline.deviance, perfect) < incumbent.score + CLOSE


def _holds(ranking: Ranking, system: System) -> bool:
    return any(fit.system.structure == system.structure for fit in ranking)


def _leaders(
    base: System, shortlists: Shortlists, markups: Sequence[float] = MARKUPS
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


def _challengers(shortlist: list[EquationFit], reach: float) -> list[EquationFit]:
    """The best few, and the best at a few other prices in case the search misjudged the noise."""
    best = shortlist[0]
    near = [fit for fit in shortlist if fit.score < best.score + FAR]
    by_size = {len(fit.terms): fit for fit in reversed(shortlist) if fit.score < best.score + reach}
    # One term fewer than the best comes first, since searches err towards too many.
    sizes = sorted(by_size, key=lambda size: abs(size - len(best.terms) + 0.9))
    return near[:BEST] + [by_size[size] for size in sizes[:OTHER_SIZES]]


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
