"""The first systems of a fit."""

from itertools import chain
from typing import NamedTuple

from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.pipeline.filters import with_hidden_equation
from symanntex_keras.discovery.pipeline.initial import InitialRegression, initial_regressions
from symanntex_keras.discovery.pipeline.multistart import likely_starts, linear_draws, named_draws
from symanntex_keras.discovery.pipeline.ranking import (
    Ranking,
    Refitter,
    Shortlists,
    merged,
    score_in,
)
from symanntex_keras.discovery.pipeline.reactions import reaction_networks
from symanntex_keras.discovery.pipeline.searching import Searcher
from symanntex_keras.discovery.refit.estimation import InitialGuess


class Start(NamedTuple):
    """Initial regressions, with the polynomials found on them and the systems refitted."""

    initial: InitialRegression
    shortlists: Shortlists
    ranking: Ranking


def start(searcher: Searcher, refitter: Refitter) -> Start:
    """Start on each kind of initial regressions, and keep the kind that gives the best system."""
    observations = searcher.observations
    begin = _with_hidden_states if observations.hidden else _with_polynomials
    regressions = initial_regressions(observations, searcher.pieces, searcher.known)
    starts = [
        each for initial in regressions if (each := begin(initial, searcher, refitter)).ranking
    ]
    if not starts:
        raise ValueError(
            "No system, not even one with only what `known` gives, can follow the data. "
            "Check the signs and units in `known`."
        )
    ranking = merged((), (fit for each in starts for fit in each.ranking))
    return min(starts, key=lambda each: score_in(ranking, each.ranking[0]))._replace(
        ranking=ranking
    )


def _with_polynomials(initial: InitialRegression, searcher: Searcher, refitter: Refitter) -> Start:
    shortlists = searcher.search(initial.regressions, searcher.polynomials(initial.inputs), {})
    systems = refitter.starters(initial, shortlists)
    systems += reaction_networks(initial.blank, initial.regressions)
    ranking = refitter.start(initial.guess, systems) or refitter.start(
        initial.guess, [initial.blank]
    )
    return Start(initial, shortlists, ranking)


def _with_hidden_states(
    initial: InitialRegression, searcher: Searcher, refitter: Refitter
) -> Start:
    known, observations = searcher.known, searcher.observations
    unknown = [i for i in observations.hidden if i in known.searched and not known.mentions(i)]
    starts = [(initial.blank, initial.guess)]
    if known.names or not unknown:
        starts = likely_starts(list(named_draws(initial, observations)), searcher)
    if len(unknown) == 1 and starts:
        starts = with_hidden_equation(*starts[0], unknown[0], searcher)
    elif unknown and starts:
        starts = likely_starts(list(linear_draws(*starts[0], unknown, observations)), searcher)
    refitted = searcher.each(_refitted, [(refitter, *each) for each in starts])
    ranking = merged((), chain(*refitted))
    if not ranking and searcher.clock.expired:
        # Even out of time, a fit needs one system to report.
        ranking = next(filter(None, (refitter.start(guess, [own]) for own, guess in starts)), ())
    return Start(initial, {}, ranking)


def _refitted(refitter: Refitter, system: System, guess: InitialGuess) -> Ranking:
    return () if refitter.clock.expired else refitter.start(guess, [system])
