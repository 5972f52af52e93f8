"""Other ways to tie a system's constants together."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import sympy as sp

from symanntex_keras.inference.model.constants import Flux
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.terms.canonical import canonical
from symanntex_keras.inference.terms.forms import Factor, Number, Term, fixed, form

# Coefficients may be one rate if their ratio is within this factor of a simple one.
RATIO_TOLERANCE = 1.35
# The terms of a formula may share a coefficient if theirs agree to this share.
SAME_SIZE = 0.05


def with_fluxes(system: System) -> Iterator[System]:
    """The system with one more term tied across equations as a flux, or with one untied."""
    for key, coefficients in _coefficients(system, system.known.amounts).items():
        if all(flux.form != key for flux in system.fluxes):
            for flux in _simple_fluxes(key, coefficients):
                yield system.with_sums(system.sums, [*system.fluxes, flux])
    for key in dict.fromkeys(flux.form for flux in system.fluxes):
        yield system.with_sums(system.sums, [flux for flux in system.fluxes if flux.form != key])


def conserving(system: System) -> list[System]:
    """The nearest systems that keep the user's totals.

    A term that no other equation can balance is given to each member in turn, or dropped.
    """
    if not system.known.totals:
        return [system]
    weights = np.array(list(system.known.totals.values()))
    members = [i for i in system.known.searched if weights[:, i].any()]
    options = [_balanced(system, weights, members, taker) for taker in members]
    return list({option.structure: option for option in options}.values()) or [system]


def _coefficients(system: System, outputs: list[int]) -> dict[str, np.ndarray]:
    """For each form of term among these equations, its coefficient in every equation."""
    found: dict[str, np.ndarray] = {}
    for output in outputs:
        for term in system.sums[output]:
            if term.coefficient.free:
                coefficients = found.setdefault(form((term,)), np.zeros(len(system.sums)))
                coefficients[output] = term.coefficient.value
    return found


def _simple_fluxes(key: str, coefficients: np.ndarray) -> Iterator[Flux]:
    """Fluxes through all equations that have the term, or through two, in simple ratios."""
    present = np.flatnonzero(coefficients).tolist()
    for group in dict.fromkeys([tuple(present), *combinations(present, 2)]):
        ratios = coefficients[list(group)] / np.abs(coefficients[list(group)]).min()
        if ratios.min() < 0 < ratios.max() and all(
            _near(abs(r), min(round(abs(r)), 2)) for r in ratios
        ):
            stoichiometry = np.zeros(len(coefficients))
            stoichiometry[list(group)] = np.clip(np.round(ratios), -2, 2)
            yield Flux(key, tuple(stoichiometry.tolist()))


def _near(ratio: float, simple: float) -> bool:
    return 1 / RATIO_TOLERANCE < ratio / simple < RATIO_TOLERANCE


def _balanced(system: System, weights: np.ndarray, members: list[int], taker: int) -> System:
    """The system with fluxes that conserve the totals. `taker` absorbs each unbalanced term."""
    sums, fluxes = list(system.sums), list(system.fluxes)
    for key, coefficients in _coefficients(system, members).items():
        holders, own = np.flatnonzero(coefficients).tolist(), [f for f in fluxes if f.form == key]
        covered = {output for flux in own for output in flux.outputs} >= set(holders)
        if covered and not any((weights @ flux.stoichiometry).any() for flux in own):
            continue
        term = next(term for term in sums[holders[0]] if form((term,)) == key)
        if not _conserving_fluxes(key, weights, holders) and taker not in holders:
            share = -(weights @ coefficients) @ np.linalg.pinv(weights[:, [taker]])[0]
            sums[taker] = canonical((*sums[taker], Term(term.factors, Number(share))))
            holders.append(taker)
        own = _conserving_fluxes(key, weights, holders)
        fluxes = [flux for flux in fluxes if flux.form != key] + own
        for output in set(holders) - {output for flux in own for output in flux.outputs}:
            sums[output] = tuple(each for each in sums[output] if form((each,)) != key)
    return system.with_sums(sums, fluxes)


def _conserving_fluxes(key: str, weights: np.ndarray, holders: list[int]) -> list[Flux]:
    """A sparse basis of the ways in which a term can enter these equations and change no total."""
    fluxes = []
    for vector in sp.Matrix(weights[:, holders]).applyfunc(sp.nsimplify).nullspace():
        stoichiometry = np.zeros(weights.shape[1])
        stoichiometry[holders] = np.array(vector * sp.lcm([sp.denom(v) for v in vector]), float)[
            :, 0
        ]
        fluxes.append(Flux(key, tuple(stoichiometry.tolist())))
    return fluxes


def with_common_factors(system: System) -> Iterator[System]:
    """Terms with coefficients of one size as one product, as in a (b + c)."""
    for output in system.known.searched:
        terms = system.sums[output]
        values = np.array([term.coefficient.value for term in terms])
        if len(terms) < 2 or np.ptp(np.abs(values)) > SAME_SIZE * np.abs(values).max():
            continue
        common = tuple(f for f in terms[0].factors if all(f in term.factors for term in terms))
        inner = tuple(
            Term(
                tuple(f for f in term.factors if f not in common), fixed(np.sign(value / values[0]))
            )
            for term, value in zip(terms, values, strict=True)
        )
        whole = Term((*common, Factor(inner)), terms[0].coefficient)
        yield system.with_sum(output, canonical((whole,)))
