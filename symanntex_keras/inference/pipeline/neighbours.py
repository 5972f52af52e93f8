"""The proposers that change the base: other terms in its equations, and other shared rates."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from symanntex_keras.inference.pipeline.queue import Entry, Proposal
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.pipeline.state import State
from symanntex_keras.inference.pipeline.variants import with_common_factors, with_fluxes
from symanntex_keras.inference.search.vocabulary import Vocabulary, narrowed, restricted
from symanntex_keras.inference.terms.forms import replaced, variables

# The most forms that the first search of a series expands, for an equation in doubt.
FIRST_EXPANSIONS = 12
# The same for a simple equation that is not in doubt, while the base leaves a pattern.
BRIEF_FIRST_EXPANSIONS = 4
# The same for given derivatives, which soon show whether the vocabulary contains their law.
PAIRS_EXPANSIONS = 2
# The most forms that a search on denoised states expands, for an equation in doubt.
DENOISED_EXPANSIONS = 5
# The same for a simple equation that is not in doubt, where a longer search would only overfit.
BRIEF_EXPANSIONS = 2
# With more equations than this, only those in doubt are searched on the denoised states.
MANY_EQUATIONS = 8
# A formula with more constants than this is a curve fit, so a further search may only shorten it.
MAX_REFINED_CONSTANTS = 6
# A form with this many more constants than the base may be searched from too.
MAX_FURTHER_CONSTANTS = 2


def shared_rates(state: State) -> Iterator[Proposal]:
    """The base with one rate tied across equations or untied, or with a common coefficient."""
    base = state.base
    misfit = state.searcher.scorer.misfit(base.fit.deviance + base.evidence.effects)
    formula = bool(state.searcher.observations.targets)
    for system in (with_common_factors if formula else with_fluxes)(base.fit.system):
        yield Proposal(system, state.guess, misfit + state.queue.price(system))


def fewer_terms(state: State) -> Iterator[Proposal]:
    """The base without each of its terms, which a search on a small sample may not shortlist."""
    base = state.base.fit.system
    for output in () if state.is_large_sample else state.searcher.known.searched:
        terms = base.free_terms(output)
        for place in range(len(terms)):
            yield state.predictor(base, {output: replaced(terms, place)}, state.guess)


def first_search(state: State) -> Iterator[Proposal]:
    """Search the whole vocabulary on the data as they are, unless nothing is left to explain."""
    searcher, system = state.searcher.about(state.base.fit.system), state.base.fit.system
    # Most rates are in the vocabulary and most formulas are not, so those go to the networks.
    if searcher.observations.hidden or searcher.observations.targets:
        return
    doubtful, series = state.doubtful(), state.base.fit.problem.chained
    if state.is_settled and len(searcher.known.searched) <= MANY_EQUATIONS:
        return
    regressions, vocabularies = (
        state.tempered_if_inexact(state.first_regressions()),
        state.vocabulary(),
    )
    accepted = [i for i in regressions if i not in doubtful and state.is_simple(i)]
    efforts = {
        i: FIRST_EXPANSIONS if series else PAIRS_EXPANSIONS
        for i in regressions
        if i not in accepted
    }
    efforts |= dict.fromkeys(
        accepted if series and not state.is_exact else (), BRIEF_FIRST_EXPANSIONS
    )
    searched = {output: vocabularies[output] for output in efforts}
    if len(vocabularies) > MANY_EQUATIONS:
        # No later search will find rivals for these.
        others = (i for i in accepted if i not in efforts)
        searched |= {i: restricted(vocabularies[i], variables(system.sums[i])) for i in others}
    state.shortlists = searcher.search(regressions, searched, state.shortlists, efforts)
    yield from state.proposals({i: state.shortlists[i] for i in searched}, state.initial.guess)


def denoised_search(state: State) -> Iterator[Proposal]:
    """Search about the base's denoised states, which judges other forms nearly as a refit would."""
    fit, doubtful = state.base.fit, state.doubtful()
    searcher = state.searcher.about(fit.system)
    if state.is_settled:
        yield from _close_rivals(state, searcher)
        return
    if searcher.observations.targets and len(fit.system.constants) > MAX_REFINED_CONSTANTS:
        # The shortlists were judged about a poorer base, and may hold what this one imitates.
        bare = {i: Vocabulary(searcher.operators, [()], [], []) for i in searcher.known.searched}
        regressions = {i: state.predictor.regression(i) for i in bare}
        found = searcher.search(
            regressions, bare, state.shortlists, dict.fromkeys(bare, 1), fit.system
        )
        yield from state.proposals(found, state.guess)
        return
    vocabularies = state.vocabulary()
    efforts = {
        output: DENOISED_EXPANSIONS
        if output in doubtful or not state.is_simple(output)
        else BRIEF_EXPANSIONS
        for output in vocabularies
        if output in doubtful or len(vocabularies) <= MANY_EQUATIONS
    }
    searched = {output: vocabularies[output] for output in efforts}
    regressions = state.regressions(state.solution, list(searched))
    strays = state.solution is not fit.solution
    regressions = state.tempered_if_inexact(regressions)
    state.shortlists = searcher.search_about(
        state.solution, regressions, searched, state.shortlists, efforts
    )
    yield from state.proposals({i: state.shortlists[i] for i in searched}, state.guess)
    if strays:
        # A small effect that adds up, such as a light damping, shows only in long simulations.
        regressions = state.counted({i: state.predictor.regression(i) for i in searched})
        brief = dict.fromkeys(searched, BRIEF_EXPANSIONS)
        found = searcher.search_about(
            state.solution, regressions, searched, state.shortlists, brief
        )
        yield from state.proposals({i: found[i] for i in searched}, state.guess)
    if not all(map(state.is_simple, searched)):
        # A function that fits a little better can crowd the polynomial out of a shortlist.
        regressions, plain = state.counted(regressions), searcher.polynomials(fit.inputs)
        found = searcher.search(regressions, {i: plain[i] for i in searched}, {})
        yield from state.proposals({i: found[i] for i in searched}, state.guess)


def from_closer_form(state: State) -> Iterator[Proposal]:
    """Search about a slightly longer form that leaves half as much beyond the noise as the base.

    The score gives little for a step towards an exact law, and much for the last one. So a base
    that lacks two terms can beat every form that lacks one.
    """
    base, scorer = state.base, state.searcher.scorer

    def beyond_noise(entry: Entry) -> float:
        excess = scorer.baseline.excess(entry.fit.deviance, scorer.tuning)
        return np.expm1(excess / scorer.baseline.count)

    near = (
        entry
        for entry in state.queue.entries.values()
        if not (entry.proposal.law or entry.fit.strays)
        and entry.evidence.constants <= base.evidence.constants + MAX_FURTHER_CONSTANTS
    )
    closer = min(near, key=lambda entry: entry.fit.deviance, default=base)
    if state.is_large_sample and 0 < beyond_noise(base) > 2 * beyond_noise(closer):
        yield from denoised_search(replace(state, start=closer))


def _close_rivals(state: State, searcher: Searcher) -> Iterator[Proposal]:
    """Forms one change away from a base that is hardly in doubt."""
    system, outputs = state.base.fit.system, searcher.known.searched
    if len(outputs) <= MANY_EQUATIONS:
        vocabularies = {
            i: narrowed(each, system.sums)._replace(operators=searcher.operators)
            for i, each in searcher.polynomials(state.base.fit.inputs).items()
        }
        regressions = {i: state.predictor.regression(i) for i in outputs}
        found = searcher.search(regressions, vocabularies, {}, dict.fromkeys(outputs, 1), system)
        yield from state.proposals(found, state.guess)
