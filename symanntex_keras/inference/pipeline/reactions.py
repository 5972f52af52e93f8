"""Search for sets of mass-action reactions, in which each rate is found and priced once."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.model.constants import Flux
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.search.regression import Regression
from symanntex_keras.inference.terms.canonical import canonical
from symanntex_keras.inference.terms.derivatives import evaluate_products
from symanntex_keras.inference.terms.forms import Number, Term, form, monomial

# The most species for which reactions are searched, since their number grows with the cube of this.
MAX_SPECIES = 7
# The beam width: how many sets of each size are extended.
BEAM_WIDTH = 16
# How many sets go on to a refit.
FINALISTS = 3
# The cap on each regression's effective sample size, since the regressions are only approximate.
MAX_EFFECTIVE_COUNT = 15
# The price of a reaction, in -2 log probability.
REACTION_PRICE = 7.0
# The further price if it is bimolecular.
BIMOLECULAR_PRICE = 2.0


class Reaction(NamedTuple):
    reactants: tuple[int, ...]
    stoichiometry: tuple[float, ...]


def reaction_networks(blank: System, regressions: dict[int, Regression]) -> list[System]:
    """The best few sets of reactions among the amounts, by a beam search on all equations."""
    species = blank.known.amounts
    if not 2 <= len(species) <= MAX_SPECIES or len(species) < len(regressions):
        return []
    reactions = list(_reactions(species, len(blank.sums)))
    # Among all reactions, a beam can lose the familiar first-order networks.
    conversions = [r for r in reactions if len(r.reactants) == 1 and sum(r.stoichiometry) <= 0]
    return [
        system
        for family in [reactions, conversions][: len(species) - 1]
        for system in _best_sets(blank, regressions, family)
    ]


def _best_sets(
    blank: System, regressions: dict[int, Regression], reactions: list[Reaction]
) -> list[System]:
    species = blank.known.amounts
    # For each equation, the Gram matrix of its whitened columns and, last, its target.
    grams = np.array([_gram(regressions[output], output, reactions) for output in species])
    counts = np.array([min(regressions[output].count, MAX_EFFECTIVE_COUNT) for output in species])
    floors = np.array([regressions[i].least_variance * regressions[i].count for i in species])
    prices = np.array(
        [REACTION_PRICE + BIMOLECULAR_PRICE * (len(r.reactants) == 2) for r in reactions]
    )
    pooled = grams.sum(axis=0)
    beam, found = np.zeros((1, 0), int), []
    for size in range(1, 2 * len(species) + 2):
        every = np.arange(len(reactions))
        sets = np.column_stack([np.repeat(beam, len(every), axis=0), np.tile(every, len(beam))])
        sets = np.unique(np.sort(sets), axis=0)
        sets = sets[np.all(np.diff(sets) > 0, axis=1)]
        normal = pooled[sets[:, :, None], sets[:, None]] * (1 + 1e-9 * np.eye(size))
        rates = np.linalg.solve(normal + 1e-300 * np.eye(size), pooled[sets, -1][..., None])[..., 0]
        sets, rates = sets[np.all(rates > 0, axis=1)], rates[np.all(rates > 0, axis=1)]
        if not len(sets):
            break
        explained = np.einsum("bi,ebi->eb", 2 * rates, grams[:, sets, -1])
        explained -= np.einsum(
            "bi,ebij,bj->eb", rates, grams[:, sets[:, :, None], sets[:, None]], rates
        )
        squares = np.maximum(grams[:, -1, -1, None] - explained, 0) + floors[:, None]
        scores = counts @ np.log(squares) + prices[sets].sum(axis=1)
        best = np.argsort(scores, kind="stable")[:BEAM_WIDTH]
        beam = sets[best]
        found += [(scores[index], sets[index], rates[index]) for index in best[:2]]
    found.sort(key=lambda each: each[0])
    return [
        _system(blank, [reactions[i] for i in chosen], rates)
        for _, chosen, rates in found[:FINALISTS]
    ]


def _reactions(species: list[int], states: int) -> Iterator[Reaction]:
    """Reactions of order 0 to 2, in which a reactant is consumed, doubled or converted."""
    unit = np.eye(states)
    for order in range(3):
        for reactants in combinations_with_replacement(species, order):
            changes = [sign * unit[i] for i in reactants for sign in (1, -1)] or list(unit[species])
            changes += [unit[new] - unit[old] for old in reactants for new in species if new != old]
            if order == 2:
                changes += [unit[new] - unit[list(reactants)].sum(axis=0) for new in species]
            unique = dict.fromkeys(tuple((change + 0.0).tolist()) for change in changes)
            yield from (Reaction(reactants, change) for change in unique)


def _gram(regression: Regression, output: int, reactions: list[Reaction]) -> np.ndarray:
    products = [monomial(reaction.reactants) for reaction in reactions]
    unique = list(dict.fromkeys(products))
    columns = np.vstack(
        [regression.whiten(evaluate_products(unique, regression.inputs)), regression.target]
    )
    places = [*map(unique.index, products), -1]
    multiples = np.array([*(reaction.stoichiometry[output] for reaction in reactions), 1.0])
    return (columns @ columns.T)[np.ix_(places, places)] * np.outer(multiples, multiples)


def _system(blank: System, reactions: list[Reaction], rates: np.ndarray) -> System:
    terms = [Term(monomial(reaction.reactants)) for reaction in reactions]
    sums = [
        canonical(
            tuple(
                term._replace(coefficient=Number(float(rate * reaction.stoichiometry[output])))
                for term, reaction, rate in zip(terms, reactions, rates, strict=True)
                if reaction.stoichiometry[output]
            )
        )
        for output in range(len(blank.sums))
    ]
    fluxes = [Flux(form((t,)), r.stoichiometry) for t, r in zip(terms, reactions, strict=True)]
    shared = {flux.form for flux in fluxes if len(flux.outputs) > 1}
    return blank.with_sums(sums, [flux for flux in fluxes if flux.form in shared])
