"""The proposers that change the base: other terms in its equations, and other shared rates."""

from collections.abc import Iterator

import numpy as np

from symanntex_keras.inference.pipeline.projection import regression_beyond
from symanntex_keras.inference.pipeline.queue import Proposal
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.pipeline.state import State
from symanntex_keras.inference.pipeline.variants import with_common_factors, with_fluxes
from symanntex_keras.inference.search.screening import Columns, Library
from symanntex_keras.inference.search.subsets import best_subsets
from symanntex_keras.inference.search.vocabulary import Vocabulary, narrowed, restricted
from symanntex_keras.inference.terms.canonical import canonical
from symanntex_keras.inference.terms.forms import Number, Term, inner_constants, replaced, variables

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
# The most terms that are added at once.
MAX_FURTHER_TERMS = 3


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


def several_terms(state: State) -> Iterator[Proposal]:
    """The base with the best few further terms at once, in any of its equations.

    The score gives little for a step towards an exact law, and much for the last one. So a base
    that lacks two terms can beat every form that lacks one.
    """
    fit, searcher = state.base.fit, state.searcher
    coupled = fit.problem.chained and 1 < len(searcher.known.searched) <= MANY_EQUATIONS
    if searcher.observations.hidden or not (coupled and state.is_large_sample) or state.is_exact:
        return
    predictor, outputs, parts = state.predictor, [], []
    for output, vocabulary in state.vocabulary().items():
        regression = regression_beyond(predictor.solution, output)
        products = [each for each in vocabulary.terms if not inner_constants(each)]
        parts.append(Library(regression, products).columns())
        outputs += [output] * len(products)
    products = [product for part in parts for product in part.products]
    columns = Columns(products, *map(np.concatenate, list(zip(*parts, strict=True))[1:]))
    target = regression.target
    for subset in map(list, best_subsets(regression, columns, target, MAX_FURTHER_TERMS, keep=2)):
        shares = np.linalg.lstsq(columns.unit[subset].T, target)[0]
        left, system = target - shares @ columns.unit[subset], fit.system
        for place, value in zip(subset, shares / columns.lengths[subset], strict=True):
            terms = (*system.free_terms(outputs[place]), Term(products[place], Number(value)))
            system = system.with_sum(outputs[place], canonical(terms))
        change = regression.deviance(left @ left) - regression.deviance(target @ target)
        misfit = searcher.scorer.misfit(predictor.deviance + change)
        # The base's weights have adapted to its misses, so the gain may be far larger.
        yield Proposal(system, state.guess, misfit + state.queue.price(system), rough=True)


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
