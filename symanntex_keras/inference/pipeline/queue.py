"""One best-first queue of systems to fit, and the forms that have been scored."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.library.shelf import Instance
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.pipeline.variants import conserving
from symanntex_keras.inference.refit.effects import could_vary
from symanntex_keras.inference.refit.estimation import Guess
from symanntex_keras.inference.refit.fitter import Fit, relaxed_start
from symanntex_keras.inference.scoring.belief import Description
from symanntex_keras.inference.scoring.scorer import Evidence
from symanntex_keras.inference.terms.degeneracy import is_degenerate, is_rounded_away

# A form that is expected to score this far behind the best has odds of 1 in 250, and is not fitted.
SCORE_MARGIN = 11.0
# The budget for one proposer's fits. Each costs its Cholesky factor's size times (constants + 10).
WORK_BUDGET = 12_000_000
# That budget applies only after this many fits.
MIN_FITS = 3
# The most fits for one proposer, apart from those that must be made.
MAX_FITS = 16
# A proposer's turn ends after this many fits in a row that gave no competitive form.
PATIENCE = 4
# With hidden states, a law is dropped only if a constant's error is this many times its value.
MAX_HIDDEN_RELATIVE_ERROR = 100.0


class Proposal(NamedTuple):
    """A system that is worth a fit.

    Attributes:
        score: What it is expected to score, or -inf if it must be fitted.
        law: The law that it stands for as a given form. Searched terms are recognized anyway.
        rough: Whether the score is comparable only with those from the same proposer.
        held: Whether one of that law's coefficients is fixed at a small value of the required sign.
    """

    system: System
    guess: Guess
    score: float = -math.inf
    law: Instance | None = None
    rough: bool = False
    held: bool = False

    @property
    def is_own(self) -> bool:
        """Whether it is a law of the user's, which is fitted and listed however badly it does."""
        return bool(self.law and self.law.law.own)


class Entry(NamedTuple):
    """A fitted form."""

    fit: Fit
    evidence: Evidence
    score: float
    proposal: Proposal


@dataclass
class Queue:
    """Fits proposals in the order of their expected scores, and remembers each form's best fit."""

    searcher: Searcher
    entries: dict[tuple, Entry] = field(default_factory=dict)
    _attempts: dict[tuple, set[int]] = field(default_factory=dict)

    @property
    def best(self) -> Entry | None:
        return min(self.entries.values(), key=lambda entry: entry.score, default=None)

    @property
    def base(self) -> Entry | None:
        """The best form whose terms the search can change. The proposers start from it."""
        own = (entry for entry in self.entries.values() if not entry.proposal.law)
        return min(own, key=lambda entry: entry.score, default=None)

    def price(self, system: System, law: Instance | None = None) -> float:
        """What a system would pay for its constants and prior, if it fitted as the best does."""
        scorer, best = self.searcher.scorer, self.best
        deviance = best.fit.deviance if best else scorer.baseline.deviance
        return scorer.price(self._evidence(system, law)._replace(deviance=deviance))

    def work_through(self, proposals: Iterable[Proposal]) -> None:
        """Fit the most promising proposals, for as long as they could matter."""
        waiting = [
            proposal._replace(system=_without_idle_delays(system))
            for proposal in proposals
            for system in ([proposal.system] if proposal.law else conserving(proposal.system))
        ]
        # With hidden states a multistart ranks laws poorly, so one failure says little of the next.
        fits, work, misses, hidden = 0, 0, 0, self.searcher.observations.hidden
        for proposal in sorted(waiting, key=lambda each: each.score):
            if self.entries and self.searcher.clock.expired:
                return
            reach = self._cutoff(proposal)
            spent = (
                fits >= MAX_FITS or misses >= PATIENCE or (fits >= MIN_FITS and work > WORK_BUDGET)
            )
            if proposal.score > -math.inf and spent:
                return
            if (proposal.score <= reach or proposal.rough) and self._is_new(proposal):
                fit = self._fit(proposal)
                entry = self.entries.get(proposal.system.structure)
                fits += 1
                misses = 0 if entry and entry.fit is fit and entry.score < reach else misses + 1
                work += fit.solution.factor.size * (len(fit.system.constants) + 10) if fit else 0
                misses *= proposal.score > -math.inf and not (proposal.rough and hidden)

    def _cutoff(self, proposal: Proposal) -> float:
        """The score above which a form is of no use. One that beats the base is always of use."""
        best, base = self.best, self.base
        if not best or proposal.is_own:
            return math.inf
        return max(
            best.score + SCORE_MARGIN,
            -math.inf if proposal.law else base.score if base else math.inf,
        )

    def _is_new(self, proposal: Proposal) -> bool:
        """A form is fitted again only if another start promises a better optimum, or it must be."""
        system, key = proposal.system, proposal.system.structure
        starts = self._attempts.setdefault(key, set())
        # From the same states, the coefficients of fixed terms reach the same optimum.
        plain = len(system.slots) == sum(map(len, system.sums)) and not system.named
        start = hash((plain or system.constants.tobytes(), proposal.guess.states.tobytes()))
        if start in starts:
            return False
        starts.add(start)
        attempts = len(starts)
        if key not in self.entries:
            return attempts <= 3
        promising = proposal.rough or proposal.score < self.entries[key].score - SCORE_MARGIN
        return promising and (proposal.score == -math.inf or attempts <= 2)

    def _fit(self, proposal: Proposal) -> Fit | None:
        searcher, system, scorer = self.searcher, proposal.system, self.searcher.scorer
        plain = self._evidence(replace(system, effects=()), proposal.law)
        prior, price = scorer.prior(plain), searcher.fitter.effect_price
        constants = plain.constants + proposal.held

        def score(deviance: float, effects: int) -> float:
            paid = plain.effects + price * effects
            return scorer.evidence(deviance, constants + effects, paid) + prior

        reach, baseline, best = self._cutoff(proposal), scorer.baseline, self.best
        # A form that would lose even if it left only noise is not fitted.
        bounded = proposal.score > -math.inf and best and best.fit.deviance > baseline.deviance
        if (
            bounded
            and score(baseline.deviance - math.sqrt(baseline.count), 0) > reach + SCORE_MARGIN
        ):
            return None
        fit = searcher.fitter.fit(system, proposal.guess, score, reach)
        if fit and (start := self._second_start(proposal, fit, bool(plain.description.wholes))):
            again = searcher.fitter.fit(*start, score, reach)
            fit = again if again and again.deviance < fit.deviance else fit
        if not fit or not math.isfinite(fit.deviance) or not self._is_sound(fit, proposal):
            return fit
        evidence = self._evidence(fit.system, proposal.law, fit.inputs)._replace(
            deviance=fit.deviance, constants=constants + len(fit.system.effects)
        )
        entry, key = Entry(fit, evidence, scorer.score(evidence), proposal), system.structure
        if key not in self.entries or _is_better(entry, self.entries[key]):
            self.entries[key] = entry
        return fit

    def _second_start(
        self, proposal: Proposal, fit: Fit, is_law: bool
    ) -> tuple[System, Guess] | None:
        """Another start for a searched form that promised to lead, if its first was a poor one."""
        system, best, fitter = proposal.system, self.best, self.searcher.fitter
        if proposal.law or self.searcher.observations.hidden:
            return None
        if proposal.score == -math.inf:
            return relaxed_start(system, proposal.guess) if fit.strays else None
        if not best or proposal.score > best.score:
            return None
        # Without the run effects, runs that oscillate at their own pace fall out of phase.
        slots = could_vary(system, fitter.paced)
        effects = tuple(each for each in best.fit.system.effects if each.slot in slots)
        if effects and not fit.system.effects:
            return replace(system, effects=effects), fitter.near(best.fit)
        return relaxed_start(system, fitter.near(best.fit)) if fit.strays and is_law else None

    def _evidence(
        self, system: System, law: Instance | None, inputs: np.ndarray | None = None
    ) -> Evidence:
        searcher, fitter = self.searcher, self.searcher.fitter
        description = (
            Description((law,), {}, {}) if law else searcher.prior.describe(system, inputs)
        )
        effects = fitter.effect_price * len(system.effects)
        if fitter.guess.problem.chained:
            starts = fitter.guess.problem.unknown_starts(system)[searcher.observations.hidden]
            effects += starts.sum() * math.log(searcher.scorer.baseline.count)
        return Evidence(0.0, len(system.constants) + len(system.effects), effects, description)

    def _is_sound(self, fit: Fit, proposal: Proposal) -> bool:
        """Whether a fit is admissible: its constants are identified, and it is not degenerate."""
        searcher, system = self.searcher, fit.system
        if proposal.is_own or not searcher.prior.search:
            return True
        if fit.problem.cells.count <= fit.solution.freedom and system.constants.size:
            return False
        # A delay that runs down to its bound stands in for a derivative.
        for lag in system.lags[len(searcher.known.lags) :]:
            if lag.slot is not None and system.slot_values[lag.slot] <= searcher.shortest_delay(
                lag.variable
            ):
                return False
        if proposal.law:
            # A law is a shorter one if a constant may as well be zero or infinite.
            errors = np.linalg.norm(fit.solution.root, axis=1)
            price = searcher.scorer.baseline.constant(fit.deviance, searcher.tuning)
            loosest = MAX_HIDDEN_RELATIVE_ERROR if searcher.observations.hidden else price**-0.5
            positive = system.table.limits[:, 0] == 0
            loose = positive & ((system.constants == 0) | (errors > loosest * system.constants))
            dependent = fit.solution.root.shape[1] < len(system.constants)
            if loose.any() or (dependent and not searcher.observations.hidden):
                return False
            return not is_rounded_away(system.evaluate, fit.inputs)
        if any(is_degenerate(terms, fit.inputs) for terms in system.sums):
            return False
        extremes = searcher.extremes
        return bool(system.lags) or bool(np.isfinite(system.evaluate(extremes)).all())


def _is_better(new: Entry, old: Entry) -> bool:
    """Of optima that fit alike, the one with fewer negative constants or smaller hidden states."""
    if abs(new.score - old.score) > 0.5:
        return new.score < old.score

    def implausibility(fit: Fit) -> tuple[int, float]:
        hidden = fit.states[:, ~fit.noise.observed] if fit.problem.chained else fit.states[:, :0]
        size = np.log(np.abs(hidden).mean(axis=0) + 1e-300).sum()
        return int(np.sum(np.array(fit.system.named) < 0)), round(float(size), 1)

    return (*implausibility(new.fit), new.score) < (*implausibility(old.fit), old.score)


def _without_idle_delays(system: System) -> System:
    if len(system.delays) == len(system.active_delays):
        return system
    return replace(system, delays=tuple(system.active_delays.items()))
