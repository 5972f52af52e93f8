"""The proposer that trains networks, for nested formulas that the vocabulary lacks."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.networks.proposals import Proposals, Proposer
from symanntex_keras.inference.networks.view import View
from symanntex_keras.inference.pipeline.initial import Initial
from symanntex_keras.inference.pipeline.queue import Proposal
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.pipeline.state import State
from symanntex_keras.inference.refit.diagnostics import has_pattern
from symanntex_keras.inference.search.pareto import Archive
from symanntex_keras.inference.search.regression import EquationFit, Rates, Regression
from symanntex_keras.inference.search.vocabulary import Vocabulary, extended
from symanntex_keras.inference.terms.canonical import RECIPROCAL, SQRT
from symanntex_keras.inference.terms.derivatives import evaluate
from symanntex_keras.inference.terms.forms import (
    Sum,
    is_monomial,
    monomial,
    product_form,
    sites,
    variables,
)

# A network sees at most this many variables.
MAX_INPUTS = 10
# The rows of a series that the networks train on. Denoised states are smooth, so more add little.
SERIES_ROWS = 320
# With fewer rows than this, a network has more weights than the data can determine.
MIN_ROWS = 12
# The functions in this many of the networks' best formulas are added to the vocabulary.
VOCABULARY_FORMULAS = 6
# The most forms that the search expands if the networks' formulas do not settle an equation.
MAX_EXPANSIONS = 12
# The weights of this share of the rows, the heaviest, are capped at the lightest among them.
CAPPED_SHARE = 0.2


class Samples(NamedTuple):
    """What one output's terms should give, (rows,), at variables of shape (variables, rows)."""

    variables: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    series: bool


def networks(state: State) -> Iterator[Proposal]:
    """Train networks for each equation in doubt, and search on from their formulas."""
    observations = state.searcher.observations
    outputs = state.searcher.known.searched if observations.targets else state.doubtful()
    if observations.hidden or not observations.usable or not outputs or _is_library_law(state):
        return
    # A poor base cannot say whether the noise grows with the values, so both weightings are tried.
    others = [view for view in state.views if observations.targets and view is not state.initial]
    for initial in (state.initial, *others):
        settled = _train(state, initial, outputs)
        yield from state.proposals({i: state.shortlists[i] for i in outputs}, initial.guess)
        if settled or state.searcher.clock.expired:
            return


def _train(state: State, initial: Initial, outputs: list[int]) -> bool:
    """Renew the shortlists, and say whether the networks' formulas leave only noise."""
    searcher, rates = (
        state.searcher.about(state.base.fit.system),
        initial.beside(state.base.fit.system),
    )
    regressions = state.tempered_if_inexact({i: rates[i].regression for i in outputs})
    vocabularies, shortlists = state.vocabulary(), state.shortlists
    tasks = [
        (searcher, i, _samples(state, rates[i], i), regressions[i], shortlists[i]) for i in outputs
    ]
    proposed = dict(zip(outputs, searcher.each(_propose, tasks), strict=True))
    efforts = {i: MAX_EXPANSIONS for i, each in proposed.items() if not each.settled}
    if searcher.clock.expired:
        state.shortlists |= {i: each.fits + shortlists[i] for i, each in proposed.items()}
        return False
    if not state.base.fit.problem.chained:
        # Pairs have had a brief search at most, and networks that failed would lead it astray.
        formula = searcher.observations.targets
        failed = {i: vocabularies[i] for i in efforts if not (formula and proposed[i].explained)}
        shortlists = searcher.search(regressions, failed, shortlists, efforts)
    for output, proposals in proposed.items():
        vocabularies[output] = _with_functions(
            vocabularies[output], proposals, searcher.usable(output)
        )
    shortlists = shortlists | {i: each.fits + shortlists[i] for i, each in proposed.items()}
    state.shortlists = searcher.search(
        regressions, {i: vocabularies[i] for i in outputs}, shortlists, efforts
    )
    return not efforts


def _is_library_law(state: State) -> bool:
    """Whether a library law leads and leaves only noise. Never with `units`, which laws ignore."""
    best = None if state.searcher.known.dimensions else state.queue.best
    return bool(best and best.proposal.law and not has_pattern(best.fit.solution))


def _samples(state: State, rates: Rates, output: int) -> Samples:
    problem, linear = state.solution.problem, state.solution.linear
    if not problem.chained:
        weights = np.abs(rates.regression.whiten(np.ones((1, len(rates.values))))[0])
        weights = weights if state.searcher.known.is_open(output) else np.ones(len(weights))
        # A rough fit misses the values near a zero by far more than their noise.
        weights = np.minimum(weights / np.quantile(weights, 1 - CAPPED_SHARE), 1.0)
        return Samples(rates.regression.inputs, rates.values, weights, False)
    # The denoised states move by what the base predicts, and by what it misses.
    missed = problem.goals(linear.states) - linear.prediction.ends
    values = evaluate(linear.system.sums[output], linear.prediction.middles)
    values = values + missed[:, output] / problem.mesh.spans
    steps = np.flatnonzero(problem.mesh.durations)
    rows = steps[np.unique(np.linspace(0, len(steps) - 1, SERIES_ROWS).astype(int))]
    return Samples(linear.prediction.middles[:, rows], values[rows], np.ones(len(rows)), True)


def _propose(
    searcher: Searcher,
    output: int,
    samples: Samples,
    regression: Regression,
    shortlist: list[EquationFit],
) -> Proposals:
    if regression.count < MIN_ROWS or not searcher.usable(output):
        return Proposals([])
    regression = searcher.with_units(regression, output)
    rivals = Archive(regression)
    rivals.offer(
        [
            (),
            *(
                fit.terms
                for fit in shortlist
                if variables(fit.terms) <= set(range(len(regression.inputs)))
            ),
        ]
    )
    inputs = _network_inputs(searcher.usable(output), [fit.terms for fit in shortlist])
    plain = View(
        samples.variables, samples.values, [monomial([i]) for i in inputs], samples.weights
    )
    views, signed = [plain], [inputs[index] for index in plain.signed]
    if regression.dimensions and (groups := regression.dimensions.groups(inputs, signed)):
        views.insert(0, replace(plain, products=groups.products, prefactor=groups.prefactor))
    if searcher.observations.targets and samples.values.all():
        exponents = [-1] * (RECIPROCAL in searcher.operators)
        exponents += [2] * (SQRT in searcher.operators and bool(samples.values.min() > 0))
        views += [replace(plain, exponent=exponent) for exponent in exponents]
    proposer = Proposer(
        views,
        regression,
        rivals.best.score,
        operators=searcher.operators,
        thorough=not samples.series,
        seed=[searcher.seed, output],
        clock=searcher.clock,
    )
    return proposer.propose()


def _network_inputs(usable: Sequence[int], rivals: list[Sum]) -> list[int]:
    """The variables that a network sees: first those that the best forms so far use."""
    used = (site.factor.base for terms in rivals for term in terms for site in sites(term))
    first = [base for base in used if isinstance(base, int) and base in usable]
    return sorted(list(dict.fromkeys([*first, *usable]))[:MAX_INPUTS])


def _with_functions(
    vocabulary: Vocabulary, proposals: Proposals, usable: Sequence[int]
) -> Vocabulary:
    terms = [term.factors for fit in proposals.fits[:VOCABULARY_FORMULAS] for term in fit.terms]
    functions = [(f,) for factors in terms for f in factors if not isinstance(f.base, int)]
    distinct = {product_form(each): each for each in reversed(functions)}
    vocabulary = extended(vocabulary, [t for t in terms if not is_monomial(t)], [])
    return extended(vocabulary._replace(nesting=True), list(distinct.values()), usable)
