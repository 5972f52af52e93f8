"""The stage in which networks propose what no vocabulary holds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symanntex_keras.discovery.networks.proposals import Proposals, Proposer
from symanntex_keras.discovery.networks.view import View
from symanntex_keras.discovery.pipeline.initial import InitialRegression
from symanntex_keras.discovery.pipeline.ranking import Shortlists
from symanntex_keras.discovery.pipeline.searching import Searcher, Vocabularies
from symanntex_keras.discovery.refit.estimation import SystemFit
from symanntex_keras.discovery.search.pareto import Archive
from symanntex_keras.discovery.search.regression import EquationFit, Regression
from symanntex_keras.discovery.search.vocabulary import Vocabulary, extended
from symanntex_keras.discovery.terms.derivatives import evaluate
from symanntex_keras.discovery.terms.forms import Sum, is_monomial, monomial, product_form, sites

# A network sees at most this many variables.
MOST_INPUTS = 10
# Denoised states are smooth, so this many of them say as much as all.
SERIES_ROWS = 320
# With fewer rows than this, a network has more weights than the data can judge.
FEWEST_ROWS = 12
# The functions of this many of the networks' formulas join the vocabulary.
HARVESTED = 6
# How many forms a search may explore where no formula of the networks leaves only noise.
EFFORT = 12


class Samples(NamedTuple):
    """What one output's terms should give, (rows,), at variables of shape (variables, rows)."""

    variables: np.ndarray
    values: np.ndarray
    series: bool


class Nested(NamedTuple):
    """What the outputs may now be written in, and their shortlists."""

    vocabularies: Vocabularies
    shortlists: Shortlists


def search_with_networks(
    searcher: Searcher,
    initial: InitialRegression,
    incumbent: SystemFit,
    vocabularies: Vocabularies,
    shortlists: Shortlists,
) -> Nested:
    """Train networks for each output that has a vocabulary, and search on from their formulas."""
    tasks = [
        (searcher, i, _rates(initial, incumbent, i), initial.regressions[i], shortlists[i])
        for i in vocabularies
    ]
    proposed = dict(zip(vocabularies, searcher.each(_propose, tasks), strict=True))
    efforts = {i: EFFORT for i, each in proposed.items() if not each.settled}
    if not incumbent.problem.chained:
        # Pairs have had a brief search at most, and networks that failed would lead it astray.
        failed = {output: vocabularies[output] for output in efforts}
        shortlists = searcher.search(initial.regressions, failed, shortlists, efforts)
    vocabularies = {
        output: _with_functions(vocabularies[output], proposals, searcher.usable(output))
        for output, proposals in proposed.items()
    }
    shortlists = shortlists | {i: each.fits + shortlists[i] for i, each in proposed.items()}
    shortlists = searcher.search(initial.regressions, vocabularies, shortlists, efforts)
    return Nested(vocabularies, shortlists)


def _rates(initial: InitialRegression, incumbent: SystemFit, output: int) -> Samples:
    problem = incumbent.problem
    if not problem.chained:
        rates = initial.rates[output]
        return Samples(rates.regression.inputs, rates.values, series=False)
    # The denoised states move by what the incumbent predicts, and by what it misses.
    missed = problem.goals(incumbent.guess.states) - incumbent.prediction.ends
    values = evaluate(incumbent.system.sums[output], incumbent.inputs)
    values = values + missed[:, output] / problem.mesh.durations
    rows = np.unique(np.linspace(0, len(values) - 1, SERIES_ROWS).astype(int))
    return Samples(incumbent.inputs[:, rows], values[rows], series=True)


def _propose(
    searcher: Searcher,
    output: int,
    samples: Samples,
    regression: Regression,
    shortlist: list[EquationFit],
) -> Proposals:
    if regression.count < FEWEST_ROWS or not searcher.usable(output):
        return Proposals([], settled=False)
    regression = searcher.with_units(regression, output)
    rivals = Archive(regression)
    rivals.offer([(), *(fit.terms for fit in shortlist)])
    inputs = _likeliest(searcher.usable(output), [fit.terms for fit in shortlist])
    plain = View(samples.variables, samples.values, [monomial([index]) for index in inputs])
    views, signed = [plain], [inputs[index] for index in plain.signed]
    if regression.dimensions and (groups := regression.dimensions.groups(inputs, signed)):
        views.insert(0, replace(plain, products=groups.products, prefactor=groups.prefactor))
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


def _likeliest(usable: Sequence[int], rivals: list[Sum]) -> list[int]:
    """The variables that a network sees: first those that the best forms so far use."""
    used = (site.factor.base for terms in rivals for term in terms for site in sites(term))
    first = [base for base in used if isinstance(base, int) and base in usable]
    return sorted(list(dict.fromkeys([*first, *usable]))[:MOST_INPUTS])


def _with_functions(
    vocabulary: Vocabulary, proposals: Proposals, usable: Sequence[int]
) -> Vocabulary:
    terms = [term.factors for fit in proposals.fits[:HARVESTED] for term in fit.terms]
    functions = [(f,) for factors in terms for f in factors if not isinstance(f.base, int)]
    distinct = {product_form(each): each for each in reversed(functions)}
    vocabulary = extended(vocabulary, [t for t in terms if not is_monomial(t)], [])
    return extended(vocabulary._replace(nesting=True), list(distinct.values()), usable)
