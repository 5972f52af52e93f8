"""From observations to a ranking of whole systems."""

from collections.abc import Iterator
from typing import NamedTuple

from symanntex_keras.discovery.data.sampling import Pieces
from symanntex_keras.discovery.model.known import Known
from symanntex_keras.discovery.observations import Observations
from symanntex_keras.discovery.pipeline.initial import InitialRegression, initial_regressions
from symanntex_keras.discovery.pipeline.nesting import search_with_networks
from symanntex_keras.discovery.pipeline.ranking import Ranking, Refitter, Shortlists, merged
from symanntex_keras.discovery.pipeline.searching import Searcher
from symanntex_keras.discovery.refit.diagnostics import is_unsettled
from symanntex_keras.discovery.search.vocabulary import polynomials

# How many forms a search may explore: at first, and once denoised.
FIRST_EFFORT, DENOISED_EFFORT = 12, 8
# Search and refit alternate at most this often, and while the score falls by this much.
ROUNDS, LEAST_GAIN = 3, 1.0


class Progress(NamedTuple):
    """What comes next, the share of the work that is done, and the ranking so far."""

    next: str
    done: float
    ranking: Ranking


class Start(NamedTuple):
    """Initial regressions, with the polynomials found on them and those refitted."""

    initial: InitialRegression
    shortlists: Shortlists
    ranking: Ranking


def select(
    observations: Observations, pieces: Pieces, known: Known, searcher: Searcher
) -> Iterator[Progress]:
    """Networks propose, the search shortlists, and refits of the whole system decide.

    This yields after each stage, so that a fit can stop at any time with its best so far.
    """
    refitter = Refitter.of(observations, pieces.sample, searcher.clock)
    regressions = initial_regressions(observations, pieces.sample, known)
    initial, shortlists, ranking = _start(regressions, searcher, refitter)
    yield Progress("Searching", 0.1, ranking)

    if not refitter.everything.chained:
        plain = dict.fromkeys(initial.rates, polynomials(initial.inputs, observations.usable))
        shortlists = searcher.search_denoised(ranking[0], plain, shortlists, 0)
        ranking = refitter.restart(refitter.with_clear_terms(ranking, shortlists))

    vocabularies = searcher.vocabularies(initial)
    # Most rates are in the vocabulary and most formulas are not, so those go to the networks first.
    hard = vocabularies
    if not observations.targets:
        shortlists = searcher.search(initial.regressions, vocabularies, shortlists, FIRST_EFFORT)
        ranking = refitter.restart(refitter.enter(ranking, initial, shortlists))
        hard = {i: each for i, each in vocabularies.items() if is_unsettled(ranking[0], i)}
    if hard and observations.usable:
        yield Progress("Training networks", 0.3, ranking)
        nested, shortlists = search_with_networks(searcher, initial, ranking[0], hard, shortlists)
        ranking = refitter.restart(refitter.enter(ranking, initial, shortlists))
        vocabularies |= nested

    for turn in range(ROUNDS):
        yield Progress("Refitting", 0.6 + 0.4 * turn / ROUNDS, ranking)
        if turn:
            ranking = refitter.restart(ranking)
        incumbent = ranking[0]
        shortlists = searcher.search_denoised(incumbent, vocabularies, shortlists, DENOISED_EFFORT)
        ranking = refitter.challenge(ranking, shortlists)
        if ranking[0].score > incumbent.score - LEAST_GAIN:
            break
    yield Progress("Reporting", 1.0, ranking)


def _start(
    regressions: Iterator[InitialRegression], searcher: Searcher, refitter: Refitter
) -> Start:
    """Start with polynomials, and keep the initial regressions that give the best of them."""
    starts: list[Start] = []
    for initial in regressions:
        plain = dict.fromkeys(
            initial.rates, polynomials(initial.inputs, searcher.observations.usable)
        )
        shortlists = searcher.search(initial.regressions, plain, {}, 0)
        ranking = refitter.start(initial, refitter.starters(initial, shortlists))
        if not ranking and not starts:
            ranking = refitter.start(initial, [initial.blank])
        starts += [Start(initial, shortlists, ranking)] if ranking else []
    if not starts:
        raise ValueError(
            "No system, not even one with only what `known` gives, can follow the data. "
            "Check the signs and units in `known`."
        )
    best = min(starts, key=lambda start: start.ranking[0].score)
    return best._replace(ranking=merged((), (fit for start in starts for fit in start.ranking)))
