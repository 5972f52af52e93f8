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
from symanntex_keras.inference.pipeline.queue import MARGIN
from symanntex_keras.inference.pipeline.searching import Shortlists
from symanntex_keras.inference.pipeline.state import MARKUPS, TRUST, Regressions, leaders
from symanntex_keras.inference.refit.diagnostics import FOLLOWS
from symanntex_keras.inference.scoring.belief import Description
from symanntex_keras.inference.scoring.scorer import Evidence, Scorer
from symanntex_keras.inference.search.vocabulary import restricted
from symanntex_keras.inference.terms.degeneracy import FLATTEST, is_degenerate
from symanntex_keras.inference.terms.derivatives import evaluate
from symanntex_keras.inference.terms.forms import Sum, replaced, variables

# The effort of each search. Each is made about the best form so far, and the first about none.
EFFORTS = (0, 5, 4, 3, 3)
# One search's proposals get at most so many fits, and at least so many.
MOST_FITS, FEWEST_FITS = 6, 2
# So many of the library's laws are fitted, whatever is foreseen for them.
MOST_LAWS = 10
# Simulations decide if a run has fewer times than this, or the best form misses by this share of
# the spread. They try so many of the best forms, beside the laws.
FEW_TIMES, INEXACT, SIMULATED = 12, 0.02, 6
# They are too slow if one time has more values than this, or than that where the times are few.
USEFUL_VALUES, NEEDED_VALUES = 1_000, 6_000
# A searched form's right-hand sides must have a chi-square of at least this.
IDLE = 9.0
# A given form's constants are drawn this often, and the best few optima are fitted in full.
DRAWS, STAGES = 48, [(48, 4), (8, 12), (2, 20)]


class Idea(NamedTuple):
    """A system that may be worth a fit: what it is expected to score, and any given law."""

    system: System
    score: float = -math.inf
    law: Instance | None = None


class Standing(NamedTuple):
    """A fitted form."""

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
    standings: dict[tuple, Standing] = field(default_factory=dict)

    @cached_property
    def scorer(self) -> Scorer:
        searcher = self.searcher
        return Scorer(
            searcher.weak.baseline, searcher.prior.weighted, searcher.topic, searcher.tuning
        )

    @property
    def ranked(self) -> list[Standing]:
        return sorted(self.standings.values(), key=lambda each: each.score)

    @property
    def closest(self) -> Standing | None:
        """The best searched form if no discrepancy is allowed for, from which a search goes on."""

        def strict(each: Standing) -> float:
            misfit = len(each.fit.residual) * math.log(each.fit.squares + 1e-300)
            return misfit + self.scorer.price(each.evidence)

        return min((each for each in self.ranked if not each.law), key=strict, default=None)

    @property
    def reach(self) -> float:
        """The score beyond which a form is of no use."""
        return min((each.score for each in self.standings.values()), default=math.inf) + MARGIN

    def remainder(self, standing: Standing) -> float:
        """What a form clearly misses beyond the noise, as a share of the spread."""
        baseline = self.scorer.baseline
        excess = max(baseline.excess(standing.evidence.deviance, self.scorer.tuning), 0.0)
        return math.sqrt(baseline.share(excess) ** 2 - baseline.share(0.0) ** 2)

    def evidence(self, idea: Idea, squares: float, values: int) -> Evidence:
        searcher, system = self.searcher, idea.system
        description = (
            Description((idea.law,), {}, {})
            if idea.law
            else searcher.prior.describe(system, searcher.observations.table.T)
        )
        deviance = searcher.weak.deviance(squares, values)
        return Evidence(deviance, len(system.constants), 0.0, description)

    def work_through(self, ideas: Iterable[Idea], most: int = MOST_FITS, fewest: int = 0) -> None:
        """Fit the most promising of some ideas, for as long as they could matter."""
        tried = set[tuple]()
        for idea in sorted(ideas, key=lambda idea: idea.score):
            key, needed = idea.system.structure, idea.score == -math.inf
            if self.standings and self.searcher.clock.expired:
                return
            if not needed and (
                len(tried) >= most or (idea.score > self.reach and len(tried) >= fewest)
            ):
                return
            old = self.standings.get(key)
            promising = not (key in tried or (old and idea.score > old.score - MARGIN))
            tried.add(key)
            if needed or promising:
                with suppress(FloatingPointError):
                    self._fit(idea)

    def _fit(self, idea: Idea) -> None:
        def standing(fit: FieldFit) -> Standing:
            evidence = self.evidence(
                idea._replace(system=fit.system), fit.squares, len(fit.residual)
            )
            return Standing(fit, evidence, self.scorer.score(evidence), idea.law)

        new = standing(self.fitter.fit(idea.system, lambda fit: standing(fit).score > self.reach))
        old = self.standings.get(key := new.fit.system.structure)
        if (new.is_own or self._is_sound(new.fit)) and not (old and old.score < new.score):
            self.standings[key] = new

    def _is_sound(self, fit: FieldFit) -> bool:
        system, table = fit.system, self.searcher.observations.table.T
        # Huge constants can make a law of any identity, such as u_x = 0. It then explains nothing.
        if any(system.sums) and np.sum((system.constants @ fit.slopes) ** 2) < IDLE:
            return False
        # A field that is far from 0 and hardly varies is a constant in any product.
        flat = set(np.flatnonzero(np.ptp(table, axis=1) < FLATTEST * np.abs(table).max(axis=1)))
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
    if (coarse or contest.remainder(contest.ranked[0]) > INEXACT) and simulator.values <= (
        NEEDED_VALUES if coarse else USEFUL_VALUES
    ):
        yield Step("Simulating", step.done, contest)
        simulated = _simulated(contest, simulator)
        own = {key for key, each in contest.standings.items() if each.is_own}
        # The user's laws are all listed, so they must all be scored in one way.
        if simulated.standings and own <= simulated.standings.keys():
            # No simulation follows a chaotic field, and it then says nothing of the law.
            follows = simulated.remainder(simulated.ranked[0]) < FOLLOWS
            contest = simulated if coarse or follows else contest
    yield Step("Reporting", 1.0, contest)


def _simulated(weak: Contest, simulator: Simulator) -> Contest:
    """The weak form's shortlist, scored by simulations, with the winner's needless terms gone."""
    contest, ranked = Contest(weak.searcher, simulator), weak.ranked
    laws = [each for each in ranked if each.evidence.description.wholes]
    chosen = [*(each for each in ranked if each.law), *laws[:MOST_LAWS], *ranked[:SIMULATED]]
    chosen += filter(None, [weak.closest])
    ideas = {each.fit.system.structure: Idea(each.fit.system, law=each.law) for each in chosen}
    contest.work_through(ideas.values())
    best = None
    while contest.standings and contest.ranked[0] is not best:
        best = contest.ranked[0]
        system, shorter = best.fit.system, []
        for output, terms in enumerate(system.sums if not best.law else ()):
            shorter += [system.with_sum(output, replaced(terms, i)) for i in range(len(terms))]
        contest.work_through(Idea(s) for s in shorter if s.structure not in contest.standings)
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
        # A regression about a poor form cannot foresee how well a quite different one does.
        contest.work_through(search.leaders(lists), fewest=len(MARKUPS))
        contest.work_through(search.laws(), MOST_LAWS, MOST_LAWS * (turn == 1))
        contest.work_through(search.ideas(lists), fewest=FEWEST_FITS * bool(turn))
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


def _own_law(searcher: FieldSearcher, known: Known, law: Instance) -> list[Idea]:
    """One of the user's laws, with any dots in it filled as well as a search can."""
    if not known.searched:
        return _started(searcher, known, law)
    *_, last = shortlist(replace(searcher, known=known, own={}, laws=(), compares=True))
    return [Idea(last.queue.ranked[0].fit.system, law=law)]


def _started(searcher: FieldSearcher, known: Known, law: Instance | None = None) -> list[Idea]:
    """A given form, with constants that match the smoothed fields' rates of change."""
    blank, weak = System.blank(known), searcher.weak
    if not known.names:
        return [Idea(blank, law=law)]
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
        return [Idea(blank.with_constants(each), law=law) for each in best.constants]
    return []


@dataclass(frozen=True)
class _Search:
    """The regressions about one fit, and the scores that they foresee for other terms."""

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

    def leaders(self, lists: Shortlists) -> Iterator[Idea]:
        """The leading forms of all equations together."""
        return filter(None, (self._foreseen(leaders(lists, markup)) for markup in MARKUPS))

    def ideas(self, lists: Shortlists) -> Iterator[Idea]:
        """Other forms in one equation at a time."""
        system = self.base.system
        first = leaders(lists, 0) if not any(system.sums) else {}
        others = [first | {output: fit.terms} for output, fits in lists.items() for fit in fits]
        return filter(None, map(self._foreseen, others))

    def laws(self) -> Iterator[Idea]:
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
            idea = self._foreseen(sums, fluxes_of(law, binding, len(self.base.system.sums)))
            if idea and shelf.matches(idea.system):
                yield idea

    @cached_property
    def _squares(self) -> dict[int, float]:
        """What the base's own terms leave in each strict regression."""
        found = {}
        for output, each in self.strict.items():
            own = evaluate(self.base.system.sums[output], each.inputs)
            found[output] = float(np.sum((each.target - each.whiten(own[None])) ** 2))
        return found

    def _foreseen(self, sums: dict[int, Sum], fluxes: list | None = None) -> Idea | None:
        system, change = self.base.system, 0.0
        for output, terms in sums.items():
            fit = self.regressions[output].fit(terms, lambda _: np.inf)
            if not (fit and (strict := self.strict[output].fit(fit.terms, lambda _: np.inf))):
                return None
            system = system.with_sum(output, fit.terms)
            change += strict.squares - self._squares[output]
        idea = Idea(system.with_sums(system.sums, fluxes) if fluxes else system)
        # The regressions only approximate a refit, so a loss is not believed in full.
        squares = max(self.base.squares + min(change, TRUST * change), 0.0)
        evidence = self.contest.evidence(idea, squares, len(self.base.residual))
        return idea._replace(score=self.contest.scorer.score(evidence))
