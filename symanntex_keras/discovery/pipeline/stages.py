"""From observations to a ranking of whole systems."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from symanntex_keras.discovery.pipeline.nesting import search_with_networks
from symanntex_keras.discovery.pipeline.projection import regression_about, tempered
from symanntex_keras.discovery.pipeline.ranking import (
    Ranking,
    Refitter,
    Shortlists,
    score_in,
)
from symanntex_keras.discovery.pipeline.searching import Searcher, Vocabularies
from symanntex_keras.discovery.pipeline.starting import Start, start
from symanntex_keras.discovery.pipeline.trajectory import adopted, as_series
from symanntex_keras.discovery.refit.diagnostics import holds, is_plain, is_unsettled
from symanntex_keras.discovery.refit.likelihood import LinearSolution
from symanntex_keras.discovery.search.regression import Regression
from symanntex_keras.discovery.search.vocabulary import restricted
from symanntex_keras.discovery.terms.forms import variables

# How many forms the first search of a series may explore: in doubt, and beside a nearly true law.
FIRST_EFFORT, BRIEF_FIRST_EFFORT = 12, 4
# Given derivatives soon show whether the vocabulary holds their law. If not, networks come next.
PAIRS_EFFORT = 2
# Once denoised: for an equation in doubt, and beside a law that holds, where it would find patches.
DENOISED_EFFORT, BRIEF_EFFORT = 5, 2
# Beyond this many equations, a search about the whole system is kept for those in doubt.
MANY_EQUATIONS = 8
# Search and refit alternate at most this often, and while the score falls by this much.
ROUNDS, LEAST_GAIN = 3, 1.0
# About a system that is not exact, the search counts the data for at most this many values.
INEXACT_VALUES = 100
# The search on long simulations: its values, and how many of its forms are refitted.
SIMULATED_VALUES, SIMULATED_FORMS = 20, 3


class Progress(NamedTuple):
    """What comes next, the share of the work that is done, and the ranking so far."""

    next: str
    done: float
    ranking: Ranking


def select(searcher: Searcher) -> Iterator[Progress]:
    """Networks propose, the search shortlists, and refits of the whole system decide.

    This yields after each stage, so that a fit can stop at any time with its best so far.
    """
    observations = searcher.observations
    refitter = searcher.refitter()
    initial, shortlists, ranking = start(searcher, refitter)
    yield Progress("Searching", 0.1, ranking)

    if observations.hidden:
        ranking = refitter.restart(refitter.with_variants(ranking, len(ranking)))
        vocabularies = searcher.elementary(ranking[0].inputs)
        yield from alternate(searcher, refitter, ranking, vocabularies, shortlists)
        return
    if not refitter.everything.chained:
        # The start on pairs is sparing, so it first gets the terms that it clearly lacks.
        plain = searcher.polynomials(initial.inputs)
        denoised = _regressions(ranking[0].solution, plain)
        shortlists = searcher.search_denoised(ranking[0], denoised, plain, shortlists)
        ranking = refitter.restart(refitter.with_clear_terms(ranking, shortlists))
    laws = searcher.laws(initial.regressions, ranking[0])
    ranking = refitter.with_variants(refitter.with_laws(ranking, laws))

    hard = vocabularies = searcher.vocabularies(initial.inputs, initial.rates.values())
    # Most rates are in the vocabulary and most formulas are not, so those go to the networks first.
    if not observations.targets:
        first = Start(initial, shortlists, ranking)
        _, shortlists, ranking = _first_search(searcher, refitter, first, vocabularies)
        hard = {i: each for i, each in vocabularies.items() if is_unsettled(ranking[0], i)}
    if hard and observations.usable:
        yield Progress("Training networks", 0.3, ranking)
        nested, shortlists = search_with_networks(searcher, initial, ranking[0], hard, shortlists)
        ranking = refitter.restart(refitter.enter(ranking, initial, shortlists))
        vocabularies |= nested
    for progress in alternate(searcher, refitter, ranking, vocabularies, shortlists):
        if progress.done == 1 and (series := as_series(searcher, progress.ranking)):
            yield progress._replace(next="Following the run", done=0.9)
            ranking = adopted(_of_series(series), progress.ranking, refitter)
            progress = progress._replace(ranking=ranking)
        yield progress


def _of_series(series: Searcher) -> Ranking:
    for _, _, ranking in select(series):
        # Polynomials that only imitate the law would take long to refine.
        if ranking[0].noise.is_relaxed and not is_plain(ranking[0]):
            break
    return ranking


def _first_search(
    searcher: Searcher, refitter: Refitter, first: Start, vocabularies: Vocabularies
) -> Start:
    """Search the whole vocabulary on the data as they are, unless nothing is left to explain."""
    initial, shortlists, ranking = first
    incumbent, series = ranking[0], refitter.everything.chained
    held = {output for output in vocabularies if holds(incumbent, output)}
    noise_alone = not series or (incumbent.is_exact and not incumbent.noise.is_relaxed)
    doubtful = FIRST_EFFORT if series else PAIRS_EFFORT
    efforts = {
        output: BRIEF_FIRST_EFFORT if output in held else doubtful
        for output in vocabularies
        if not (noise_alone and output in held)
    }
    if efforts:
        searched = {output: vocabularies[output] for output in efforts}
        shortlists = searcher.search(initial.regressions, searched, shortlists, efforts)
        ranking = refitter.enter(ranking, initial, shortlists)
    if len(vocabularies) > MANY_EQUATIONS:
        # No later search will find rivals for these.
        sums, others = incumbent.system.sums, sorted(held - efforts.keys())
        own = {i: restricted(vocabularies[i], variables(sums[i])) for i in others}
        shortlists = searcher.search(initial.regressions, own, shortlists)
        ranking = refitter.challenge(ranking, shortlists)
    return Start(initial, shortlists, refitter.restart(ranking) if efforts or series else ranking)


def alternate(
    searcher: Searcher,
    refitter: Refitter,
    ranking: Ranking,
    vocabularies: Vocabularies,
    shortlists: Shortlists,
) -> Iterator[Progress]:
    """Search about the best system's denoised states and refit, until that system stands."""
    for turn in range(ROUNDS):
        yield Progress("Refitting", 0.6 + 0.4 * turn / ROUNDS, ranking)
        ranking = refitter.restart(ranking) if turn else ranking
        incumbent = ranking[0]
        efforts = {
            i: BRIEF_EFFORT if held else DENOISED_EFFORT
            for i in vocabularies
            if not (held := holds(incumbent, i)) or len(vocabularies) <= MANY_EQUATIONS
        }
        searched = {output: vocabularies[output] for output in efforts}
        regressions = _regressions(incumbent.solution, searched)
        if incumbent.simulated and not incumbent.is_exact:
            regressions = {i: tempered(each, INEXACT_VALUES) for i, each in regressions.items()}
        shortlists = searcher.search_denoised(incumbent, regressions, searched, shortlists, efforts)
        ranking = refitter.challenge(ranking, {i: shortlists[i] for i in searched})
        if incumbent.simulated and incumbent.noise.is_relaxed:
            # A small effect that adds up, such as a light damping, shows only in long simulations.
            regressions = _regressions(incumbent.simulated.solution, searched)
            long = {i: tempered(each, SIMULATED_VALUES) for i, each in regressions.items()}
            brief = dict.fromkeys(long, BRIEF_EFFORT)
            found = searcher.search_denoised(incumbent, long, searched, shortlists, brief)
            ranking = refitter.challenge(ranking, {i: found[i][:SIMULATED_FORMS] for i in long})
        if incumbent.simulated and not is_plain(ranking[0]):
            # A function that fits a little better can crowd the polynomial out of a shortlist.
            coarse = {i: tempered(each, SIMULATED_VALUES) for i, each in regressions.items()}
            plain = searcher.polynomials(incumbent.inputs)
            found = searcher.search(coarse, {i: plain[i] for i in coarse}, {})
            ranking = refitter.challenge(ranking, found)
        if searcher.observations.hidden:
            # Familiar laws need the values of all states, which the first regressions lacked.
            ranking = refitter.with_laws(ranking, searcher.laws(regressions, incumbent))
        ranking = refitter.with_variants(ranking)
        if ranking[0].score > score_in(ranking, incumbent) - LEAST_GAIN:
            break
    yield Progress("Reporting", 1.0, ranking)


def _regressions(solution: LinearSolution, outputs: Iterable[int]) -> dict[int, Regression]:
    return {output: regression_about(solution, output) for output in outputs}
