"""From observations to a ranking of whole systems."""

from collections.abc import Iterator
from typing import NamedTuple

from symanntex_keras.discovery.pipeline.nesting import search_with_networks
from symanntex_keras.discovery.pipeline.projection import regression_about, tempered
from symanntex_keras.discovery.pipeline.ranking import (
    Ranking,
    Refitter,
    Shortlists,
    score_in,
)
from symanntex_keras.discovery.pipeline.reactions import reaction_networks
from symanntex_keras.discovery.pipeline.searching import Searcher, Vocabularies
from symanntex_keras.discovery.pipeline.starting import start
from symanntex_keras.discovery.pipeline.trajectory import adopted, as_series
from symanntex_keras.discovery.refit.diagnostics import is_plain, is_unsettled
from symanntex_keras.discovery.refit.estimation import SystemFit
from symanntex_keras.discovery.refit.likelihood import LinearSolution
from symanntex_keras.discovery.search.regression import Regression

# How many forms a search may explore: at first, and once denoised.
FIRST_EFFORT, DENOISED_EFFORT = 12, 8
# Search and refit alternate at most this often, and while the score falls by this much.
ROUNDS, LEAST_GAIN = 3, 1.0
# About a system that is not exact, the search counts the data for at most this many values.
INEXACT_VALUES = 100
# The search on long simulations: its values, its effort, and how many of its forms are refitted.
SIMULATED_VALUES, SIMULATED_EFFORT, SIMULATED_FORMS = 20, 2, 3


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
        denoised, plain = _regressions(ranking[0].solution), searcher.polynomials(initial.inputs)
        shortlists = searcher.search_denoised(ranking[0], denoised, plain, shortlists, 0)
        ranking = refitter.restart(refitter.with_clear_terms(ranking, shortlists))
    ranking = refitter.with_variants(
        refitter.with_laws(ranking, searcher.laws(initial.regressions, ranking[0]))
    )

    hard = vocabularies = searcher.vocabularies(initial.inputs, initial.rates.values())
    # Most rates are in the vocabulary and most formulas are not, so those go to the networks first.
    if not observations.targets:
        effort = _effort(ranking[0], FIRST_EFFORT)
        shortlists = searcher.search(initial.regressions, vocabularies, shortlists, effort)
        ranking = refitter.restart(refitter.enter(ranking, initial, shortlists))
        hard = {i: each for i, each in vocabularies.items() if is_unsettled(ranking[0], i)}
    if hard and observations.usable:
        yield Progress("Training networks", 0.3, ranking)
        nested, shortlists = search_with_networks(searcher, initial, ranking[0], hard, shortlists)
        ranking = refitter.restart(refitter.enter(ranking, initial, shortlists))
        vocabularies |= nested
    for progress in alternate(searcher, refitter, ranking, vocabularies, shortlists):
        if progress.done == 1 and (series := as_series(searcher, progress.ranking)):
            yield progress._replace(next="Following the run", done=0.9)
            *_, last = select(series)
            progress = progress._replace(ranking=adopted(last.ranking, progress.ranking, refitter))
        yield progress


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
        regressions = _regressions(incumbent.solution)
        if incumbent.simulated and not incumbent.is_exact:
            regressions = {i: tempered(each, INEXACT_VALUES) for i, each in regressions.items()}
        shortlists = searcher.search_denoised(
            incumbent, regressions, vocabularies, shortlists, _effort(incumbent, DENOISED_EFFORT)
        )
        ranking = refitter.challenge(ranking, shortlists)
        if incumbent.simulated and incumbent.noise.is_relaxed:
            # A small effect that adds up, such as a light damping, shows only in long simulations.
            regressions = _regressions(incumbent.simulated.solution)
            long = {i: tempered(each, SIMULATED_VALUES) for i, each in regressions.items()}
            found = searcher.search_denoised(
                incumbent, long, vocabularies, shortlists, SIMULATED_EFFORT
            )
            ranking = refitter.challenge(
                ranking, {i: fits[:SIMULATED_FORMS] for i, fits in found.items()}
            )
        if incumbent.simulated and not is_plain(ranking[0]):
            # A function that fits a little better can crowd the polynomial out of a shortlist.
            coarse = {i: tempered(each, SIMULATED_VALUES) for i, each in regressions.items()}
            plain = searcher.search(coarse, searcher.polynomials(incumbent.inputs), {}, 0)
            ranking = refitter.challenge(ranking, plain)
        ranking = refitter.with_laws(ranking, searcher.laws(regressions, incumbent))
        for system in reaction_networks(incumbent.system, regressions):
            ranking = refitter.with_challenger(ranking, system)
        ranking = refitter.with_variants(ranking)
        if ranking[0].score > score_in(ranking, incumbent) - LEAST_GAIN:
            break
    yield Progress("Reporting", 1.0, ranking)


def _effort(incumbent: SystemFit, full: int) -> int:
    """Beside a plain law that holds, or nearly holds, a long search would only find patches."""
    searched = incumbent.system.known.searched
    holds = is_plain(incumbent) and not any(is_unsettled(incumbent, i) for i in searched)
    return full // 3 if holds else full


def _regressions(solution: LinearSolution) -> dict[int, Regression]:
    return {i: regression_about(solution, i) for i in solution.linear.system.known.searched}
