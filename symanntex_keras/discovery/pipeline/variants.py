"""Other ways to tie a system's constants together, or to let them differ by run."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
import sympy as sp

from symanntex_keras.discovery.model.constants import DELAY, PACE, Flux, RunEffect, Slot
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.refit.estimation import SystemFit
from symanntex_keras.discovery.refit.likelihood import whiten_defects
from symanntex_keras.discovery.terms.canonical import canonical
from symanntex_keras.discovery.terms.forms import Number, Term, form

# Coefficients may be one rate if their ratio is within this factor of a simple one.
RATIO_TOLERANCE = 1.35
# A constant's spread among the runs is first tried at these shares of its size.
SPREADS = (0.01, 0.04, 0.15, 0.5)
# The best few run effects are refitted, if they would gain this much deviance.
EFFECTS, PROMISING = 2, 6.0


def with_fluxes(system: System) -> Iterator[System]:
    """What one amount loses and others gain by a term of one form may be one rate. Or it is not."""
    for key, coefficients in _coefficients(system, system.known.amounts).items():
        if all(flux.form != key for flux in system.fluxes):
            for flux in _pairs(key, coefficients):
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


def with_named_effects(system: System, runs: int) -> System:
    """The system with the run effects that the user asked for."""
    slots = [Slot(-1, name) for name in system.known.varying or ()]
    for slot in slots:
        if slot not in [effect.slot for effect in system.effects]:
            size = abs(system.constants[system.table.keys.index(slot)]) or 1.0
            system = _with_effect(system, slot, (SPREADS[2] * size) ** 2, runs)
    return system


def with_run_effects(fit: SystemFit, runs: int, pace: bool) -> Iterator[System]:
    """The system with one run effect fewer, or with one of those that promise most."""
    system = fit.system
    if runs < 2 or system.known.varying is not None:
        return
    for effect in system.effects:
        yield replace(system, effects=tuple(e for e in system.effects if e is not effect))
    keys = [key for key in system.table.keys if key.form != DELAY]
    slots = [s for s in keys + [PACE] * pace if s not in [effect.slot for effect in system.effects]]
    gains = sorted(_gains(fit, slots), key=lambda each: -each[0])
    for gain, slot, variance in gains[:EFFECTS]:
        if gain > PROMISING:
            yield _with_effect(system, slot, variance, runs)


def _gains(fit: SystemFit, slots: list[Slot]) -> Iterator[tuple[float, Slot, float]]:
    """What each run effect would gain in the linearized long simulations, at its best variance."""
    solution = fit.simulated.solution if fit.simulated else fit.solution
    system, problem = fit.system, fit.problem
    numbers = np.repeat(problem.mesh.runs, fit.prediction.ends.shape[1])
    starts = np.flatnonzero(np.diff(numbers, prepend=-1))
    columns = np.vstack([solution.root.T @ solution.slopes, solution.residual])
    gram = columns @ columns.T
    for slot in slots:
        if slot == PACE:
            change = fit.prediction.ends - problem.starts(fit.states)
            slope, size = whiten_defects(solution.factor, solution.random, change[None])[0], 1.0
        else:
            index = system.table.keys.index(slot)
            slope, size = solution.slopes[index], abs(system.constants[index])
        overlaps = np.add.reduceat(columns * slope, starts, axis=1)
        strengths, options = np.add.reduceat(slope**2, starts), []
        for variance in np.square(np.multiply(SPREADS, size)):
            # By Woodbury's identity, each run takes one outer product off the Gram matrix.
            rest = gram - overlaps * (variance / (1 + variance * strengths)) @ overlaps.T
            normal = rest[:-1, :-1] + 1e-12 * np.eye(len(rest) - 1)
            left = rest[-1, -1] - rest[-1, :-1] @ np.linalg.solve(normal, rest[-1, :-1])
            gain = problem.count * np.log(max(solution.squares, 1e-9) / max(left, 1e-9))
            options.append((gain - np.log1p(variance * strengths).sum(), slot, variance))
        yield max(options, key=lambda option: option[0])


def _with_effect(system: System, slot: Slot, variance: float, runs: int) -> System:
    return replace(system, effects=(*system.effects, RunEffect(slot, variance, np.zeros(runs))))


def _coefficients(system: System, outputs: list[int]) -> dict[str, np.ndarray]:
    """For each form of term among these equations, its coefficient in every equation."""
    found: dict[str, np.ndarray] = {}
    for output in outputs:
        for term in system.sums[output]:
            if term.coefficient.free:
                coefficients = found.setdefault(form((term,)), np.zeros(len(system.sums)))
                coefficients[output] = term.coefficient.value
    return found


def _pairs(key: str, coefficients: np.ndarray) -> Iterator[Flux]:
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
