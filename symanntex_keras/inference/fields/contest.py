"""From a field to scored forms: search in the weak form, and fit what could matter."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.fields.field_searcher import SAMPLED_CELLS, FieldSearcher
from symanntex_keras.inference.fields.seeding import eliminated, fluxes
from symanntex_keras.inference.fields.simulator import Simulator
from symanntex_keras.inference.fields.weak_fitter import FieldFit, WeakFitter
from symanntex_keras.inference.library.shelf import Instance
from symanntex_keras.inference.library.templates import fluxes_of, template
from symanntex_keras.inference.model.known import Known
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.multistart.batch import Batch, minimize
from symanntex_keras.inference.multistart.curves import Curves
from symanntex_keras.inference.multistart.draws import Scales, draw
from symanntex_keras.inference.pipeline.queue import SCORE_MARGIN
from symanntex_keras.inference.pipeline.searching import Shortlists
from symanntex_keras.inference.pipeline.state import LOSS_DISCOUNT, MARKUPS, Regressions, leaders
from symanntex_keras.inference.refit.diagnostics import MAX_TRACKING_ERROR
from symanntex_keras.inference.scoring.belief import Description
from symanntex_keras.inference.scoring.scorer import Evidence, Scorer
from symanntex_keras.inference.search.vocabulary import restricted
from symanntex_keras.inference.terms.degeneracy import MIN_VARIATION, is_degenerate
from symanntex_keras.inference.terms.derivatives import evaluate
from symanntex_keras.inference.terms.forms import Sum, replaced, variables

# The effort of each round of search. Each round linearizes about the best form so far.
EFFORTS = (0, 5, 4, 3, 3)
# The most proposals of one search that are fitted.
MAX_FITS = 6
# The fewest, however poor their expected scores are.
MIN_FITS = 2
# This many of the library's laws are fitted, however poor their expected scores are.
LAWS_TO_FIT = 10
# Forms are scored by simulation if a run has fewer times than this.
FEW_TIMES = 12
# They also are if the best form misses by this share of the spread.
INEXACT_SHARE = 0.02
# The number of top forms that are then simulated, beside the laws.
FORMS_TO_SIMULATE = 6
# For an inexact form, simulation is skipped as too slow beyond this many values at one time.
MAX_VALUES_IF_INEXACT = 1_000
# The same limit where the times are few, and simulation matters more.
MAX_VALUES_IF_COARSE = 6_000
# A searched form is rejected if the chi-square of its right-hand sides is below this.
MIN_CHI_SQUARE = 9.0
# The number of random starts for a given form's constants.
DRAWS = 48
# The stages of their successive halving, each as (starts kept, steps).
STAGES = [(48, 4), (8, 12), (2, 20)]


class FieldProposal(NamedTuple):
    """A system that may be worth a fit, with its expected score and the law that it came from."""

    system: System
    score: float = -math.inf
    law: Instance | None = None


class ScoredFit(NamedTuple):
    """A fitted form with its score."""

    fit: FieldFit
    evidence: Evidence
    score: float
    law: Instance | None

    @property
    def is_own(self) -> bool:
        return bool(self.law and self.law.law.own)


@dataclass
class Contest:
    """The forms that one fitter has scored."""

    searcher: FieldSearcher
    fitter: WeakFitter | Simulator
    standings: dict[tuple, ScoredFit] = field(default_factory=dict)

    @cached_property
    def scorer(self) -> Scorer:
        searcher = self.searcher
        return Scorer(
            searcher.weak.baseline, searcher.prior.weighted, searcher.topic, searcher.tuning
        )

    @property
    def ranked(self) -> list[ScoredFit]:
        return sorted(self.standings.values(), key=lambda each: each.score)

    @property
    def closest(self) -> ScoredFit | None:
        """The best searched form with no allowance for discrepancy, to search on from."""

        def strict(each: ScoredFit) -> float:
            misfit = len(each.fit.residual) * math.log(each.fit.squares + 1e-300)
            return misfit + self.scorer.price(each.evidence)

        return min((each for each in self.ranked if not each.law), key=strict, default=None)

    @property
    def reach(self) -> float:
        """The score beyond which a form is too unlikely to matter."""
        return (
            min((each.score for each in self.standings.values()), default=math.inf) + SCORE_MARGIN
        )

    def remainder(self, standing: ScoredFit) -> float:
        """What a form clearly misses beyond the noise, as a share of the spread."""
        baseline = self.scorer.baseline
        excess = max(baseline.excess(standing.evidence.deviance, self.scorer.tuning), 0.0)
        return math.sqrt(baseline.share(excess) ** 2 - baseline.share(0.0) ** 2)

    def evidence(self, proposal: FieldProposal, squares: float, values: int) -> Evidence:
        searcher, system = self.searcher, proposal.system
        description = (
            Description((proposal.law,), {}, {})
            if proposal.law
            else searcher.prior.describe(system, searcher.observations.table.T)
        )
        deviance = searcher.weak.deviance(squares, values)
        return Evidence(deviance, len(system.constants), 0.0, description)

    def work_through(
        self, proposals: Iterable[FieldProposal], most: int = MAX_FITS, fewest: int = 0
    ) -> None:
        """Fit proposals in the order of their expected scores, while those are within reach."""
        tried = set[tuple]()
        for proposal in sorted(proposals, key=lambda proposal: proposal.score):
            key, needed = proposal.system.structure, proposal.score == -math.inf
            if self.standings and self.searcher.clock.expired:
                return
            if not needed and (
                len(tried) >= most or (proposal.score > self.reach and len(tried) >= fewest)
            ):
                return
            old = self.standings.get(key)
            promising = not (key in tried or (old and proposal.score > old.score - SCORE_MARGIN))
            tried.add(key)
            if needed or promising:
                with suppress(FloatingPointError):
                    self._fit(proposal)

    def _fit(self, proposal: FieldProposal) -> None:
        def standing(fit: FieldFit) -> ScoredFit:
            evidence = self.evidence(
                proposal._replace(system=fit.system), fit.squares, len(fit.residual)
            )
            return ScoredFit(fit, evidence, self.scorer.score(evidence), proposal.law)

        new = standing(
            self.fitter.fit(proposal.system, lambda fit: standing(fit).score > self.reach)
        )
        old = self.standings.get(key := new.fit.system.structure)
        if (new.is_own or self._is_sound(new.fit)) and not (old and old.score < new.score):
            self.standings[key] = new

    def _is_sound(self, fit: FieldFit) -> bool:
        system, table = fit.system, self.searcher.observations.table.T
        # With huge constants, an identity such as u_x = 0 passes for a law that explains nothing.
        if any(system.sums) and np.sum((system.constants @ fit.slopes) ** 2) < MIN_CHI_SQUARE:
            return False
        # A field that is far from 0 and hardly varies acts as a constant in any product.
        flat = set(
            np.flatnonzero(np.ptp(table, axis=1) < MIN_VARIATION * np.abs(table).max(axis=1))
        )
        products = (term for terms in system.sums for term in terms if len(term.factors) > 1)
        if any(variables((term,)) & flat for term in products):
            return False
        return not any(is_degenerate(terms, table) for terms in system.sums)


class Step(NamedTuple):
    """What comes next, the share of the work that is done, and the contest so far."""

    next: str
    done: float
    queue: Contest


def select_fields(searcher: FieldSearcher) -> Iterator[Step]:
    """Score every form that is worth it. This yields as it goes, so a fit can stop at any time."""
    for step in shortlist(searcher):
        yield step
    contest, weak = step.queue, searcher.weak
    coarse = min(form.shape[0] for form in weak.forms) < FEW_TIMES
    simulator = Simulator(weak)
    if (coarse or contest.remainder(contest.ranked[0]) > INEXACT_SHARE) and simulator.values <= (
        MAX_VALUES_IF_COARSE if coarse else MAX_VALUES_IF_INEXACT
    ):
        yield Step("Simulating", step.done, contest)
        simulated = _simulated(contest, simulator)
        own = {key for key, each in contest.standings.items() if each.is_own}
        # The user's laws are all listed, so they must all be scored in one way.
        if simulated.standings and own <= simulated.standings.keys():
            # No simulation follows a chaotic field, so a failure is no evidence against the law.
            follows = simulated.remainder(simulated.ranked[0]) < MAX_TRACKING_ERROR
            contest = simulated if coarse or follows else contest
    yield Step("Reporting", 1.0, contest)


def _simulated(weak: Contest, simulator: Simulator) -> Contest:
    """The weak form's shortlist, scored by simulations, with the winner's needless terms gone."""
    contest, ranked = Contest(weak.searcher, simulator), weak.ranked
    laws = [each for each in ranked if each.evidence.description.wholes]
    chosen = [
        *(each for each in ranked if each.law),
        *laws[:LAWS_TO_FIT],
        *ranked[:FORMS_TO_SIMULATE],
    ]
    chosen += filter(None, [weak.closest])
    proposals = {
        each.fit.system.structure: FieldProposal(each.fit.system, law=each.law) for each in chosen
    }
    contest.work_through(proposals.values())
    best = None
    while contest.standings and contest.ranked[0] is not best:
        best = contest.ranked[0]
        system, shorter = best.fit.system, []
        for output, terms in enumerate(system.sums if not best.law else ()):
            shorter += [system.with_sum(output, replaced(terms, i)) for i in range(len(terms))]
        contest.work_through(
            FieldProposal(s) for s in shorter if s.structure not in contest.standings
        )
    return contest


def shortlist(searcher: FieldSearcher) -> Iterator[Step]:
    """Score forms in the weak form."""
    contest = Contest(searcher, searcher.weak)
    given = Contest(searcher, searcher.weak) if searcher.known.searched else contest
    given.work_through(_started(searcher, searcher.known))
    shelf = searcher.prior.shelf
    for law, known in searcher.own.items():
        contest.work_through(_own_law(searcher, known, Instance(law, (), 1.0)))
    for instance in (each for each in shelf.wholes if not shelf.is_in_terms(each.law)):
        contest.work_through(_started(searcher, shelf.as_given(instance)[0], instance))
    base, lists = next(iter(given.ranked), None), Shortlists()
    for turn, effort in enumerate(EFFORTS if searcher.searches and base else ()):
        assert base
        search = _Search(contest, base.fit, *searcher.weak.regressions(base.fit))
        lists = search.run(lists, effort)
        # A regression about a poor form predicts the scores of quite different forms badly.
        contest.work_through(search.leaders(lists), fewest=len(MARKUPS))
        contest.work_through(search.laws(), LAWS_TO_FIT, LAWS_TO_FIT * (turn == 1))
        contest.work_through(search.proposals(lists), fewest=MIN_FITS * bool(turn))
        searched = contest.closest or base
        if contest.standings:
            yield Step("Searching", turn / (len(EFFORTS) + 1), contest)
        if turn and searched.fit.system.structure == base.fit.system.structure:
            break
        base = searched
    if not contest.standings:
        raise ValueError(
            "The equations are not real and finite on the data, for any constants that were tried. "
            "Check their divisions, and put abs() inside their roots and logarithms."
        )
    yield Step("Comparing", len(EFFORTS) / (len(EFFORTS) + 1), contest)


def _own_law(searcher: FieldSearcher, known: Known, law: Instance) -> list[FieldProposal]:
    """One of the user's laws, with any `...` in it filled by a search."""
    if not known.searched:
        return _started(searcher, known, law)
    *_, last = shortlist(replace(searcher, known=known, own={}, laws=(), compares=True))
    return [FieldProposal(last.queue.ranked[0].fit.system, law=law)]


def _started(
    searcher: FieldSearcher, known: Known, law: Instance | None = None
) -> list[FieldProposal]:
    """A given form, with constants that match the smoothed fields' rates of change."""
    blank, weak = System.blank(known), searcher.weak
    if not known.names:
        return [FieldProposal(blank, law=law)]
    orders = (weak.jet.order, *[0] * len(weak.jet.space))
    pairs = zip(weak.forms, weak.spectra, strict=True)
    rates = [form.smoother.derivative(own, orders).reshape(len(own), -1) for form, own in pairs]
    cells = np.random.default_rng(searcher.seed).permutation(weak.inputs.shape[1])[:SAMPLED_CELLS]
    inputs, values = weak.inputs[:, cells], np.hstack(rates)[:, cells]
    values = np.vstack([inputs[len(values) : len(known.expressions)], values])
    weights = np.ones(values.T.shape) / (np.linalg.norm(values, axis=1) + 1e-300)
    with suppress(FloatingPointError):
        constants = draw(blank, Scales(inputs, values), DRAWS, np.random.default_rng(searcher.seed))
        best = minimize(Curves(blank, inputs, values.T, weights), Batch.of(constants[0]), STAGES)
        return [FieldProposal(blank.with_constants(each), law=law) for each in best.constants]
    return []


@dataclass(frozen=True)
class _Search:
    """The regressions about one fit, and the scores that they predict for other terms."""

    contest: Contest
    base: FieldFit
    strict: Regressions
    regressions: Regressions

    def run(self, lists: Shortlists, effort: int) -> Shortlists:
        searcher, vocabularies = self.contest.searcher, {}
        table, jet = searcher.observations.table.T, searcher.weak.jet
        whole = jet.vocabulary(table, searcher.operators if effort else None)
        for output, regression in self.regressions.items():
            vocabularies[output] = own = restricted(whole, set(searcher.usable(output)))
            seeds = [*eliminated(regression, own.terms, len(jet.states))]
            seeds += fluxes(jet, output % len(jet.fields), own, self.base.system.sums[output])
            fits = filter(None, (regression.fit(terms, lambda _: -np.inf) for terms in seeds))
            lists = lists | {output: [*lists.get(output, ()), *fits]}
        efforts = dict.fromkeys(vocabularies, effort)
        return searcher.search(self.regressions, vocabularies, lists, efforts, self.base.system)

    def leaders(self, lists: Shortlists) -> Iterator[FieldProposal]:
        """The leading forms of all equations together."""
        return filter(None, (self._predicted(leaders(lists, markup)) for markup in MARKUPS))

    def proposals(self, lists: Shortlists) -> Iterator[FieldProposal]:
        """Other forms in one equation at a time."""
        system = self.base.system
        first = leaders(lists, 0) if not any(system.sums) else {}
        others = [first | {output: fit.terms} for output, fits in lists.items() for fit in fits]
        return filter(None, map(self._predicted, others))

    def laws(self) -> Iterator[FieldProposal]:
        """The library's laws, where their fitted signs are ones that they allow."""
        searcher = self.contest.searcher
        shelf, sizes = (
            searcher.prior.shelf,
            np.sqrt(np.mean(searcher.observations.table**2, axis=0)),
        )
        for instance in (each for each in shelf.wholes if shelf.is_in_terms(each.law)):
            law, binding, _ = instance
            both = zip(binding, template(law, binding).sized(sizes), strict=False)
            sums = {i: terms for i, terms in both if i in self.regressions}
            proposal = self._predicted(sums, fluxes_of(law, binding, len(self.base.system.sums)))
            if proposal and shelf.matches(proposal.system):
                yield proposal

    @cached_property
    def _squares(self) -> dict[int, float]:
        """What the base's own terms leave in each strict regression."""
        found = {}
        for output, each in self.strict.items():
            own = evaluate(self.base.system.sums[output], each.inputs)
            found[output] = float(np.sum((each.target - each.whiten(own[None])) ** 2))
        return found

    def _predicted(self, sums: dict[int, Sum], fluxes: list | None = None) -> FieldProposal | None:
        system, change = self.base.system, 0.0
        for output, terms in sums.items():
            fit = self.regressions[output].fit(terms, lambda _: np.inf)
            if not (fit and (strict := self.strict[output].fit(fit.terms, lambda _: np.inf))):
                return None
            system = system.with_sum(output, fit.terms)
            change += strict.squares - self._squares[output]
        proposal = FieldProposal(system.with_sums(system.sums, fluxes) if fluxes else system)
        # The regressions only approximate a refit, so a loss is not believed in full.
        squares = max(self.base.squares + min(change, LOSS_DISCOUNT * change), 0.0)
        evidence = self.contest.evidence(proposal, squares, len(self.base.residual))
        return proposal._replace(score=self.contest.scorer.score(evidence))
