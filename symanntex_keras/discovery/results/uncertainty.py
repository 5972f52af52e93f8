"""The winner's constants from all of the rows, and how far to trust them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symanntex_keras.discovery.data.sampling import Pieces
from symanntex_keras.discovery.model.constants import ConstantTable
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.numerics import inverse_root
from symanntex_keras.discovery.observations import Observations, Run
from symanntex_keras.discovery.refit.estimation import InitialGuess, SystemFit
from symanntex_keras.discovery.refit.likelihood import LinearSolution
from symanntex_keras.discovery.refit.outliers import without_outliers
from symanntex_keras.discovery.refit.refinement import refine
from symanntex_keras.discovery.refit.shooting import Problem
from symanntex_keras.discovery.terms.forms import constants, inner_constants, replaced

# Rows times states in one banded solve, which bounds the memory of a refit on all rows.
CHUNK_CELLS = 40_000
# On all rows, a coefficient within this many standard errors of zero would not have been chosen.
SIGNIFICANT = 3.0
# A fit recovers all of a change to a constant that stands alone, and less for one that does not.
IDENTIFIABLE = 0.99


class Posterior(NamedTuple):
    """A system, with its constants' covariance as `root @ root.T`."""

    system: System
    root: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return self.table.errors

    @property
    def table(self) -> ConstantTable:
        return replace(self.system.table, root=self.root)


def on_sample(fit: SystemFit) -> Posterior:
    """The constants as the search's rows give them."""
    solution = fit.solution
    return Posterior(fit.system, solution.root * np.sqrt(autocorrelation_time(solution)))


def on_all_rows(fit: SystemFit, pieces: Pieces, observations: Observations) -> Posterior:
    """One Gauss-Newton step over every piece, which is enough from so good a start."""
    system = fit.system
    if pieces.sample is pieces.everything or not len(system.constants):
        return on_sample(fit)
    triangles = []
    for chunk in _chunks(pieces.everything):
        try:
            solution = _solve(fit, chunk, observations)
        except FloatingPointError:
            continue
        triangles.append(np.linalg.qr(np.vstack([solution.effects, solution.defects]).T, "r"))
    if not triangles:
        return on_sample(fit)
    *effects, defects = np.vstack(triangles).T
    root = inverse_root(np.array(effects))
    moved = system.with_constants(system.constants + root @ (root.T @ (effects @ defects)))
    # Pieces dealt from one stretch of time share whatever the equations leave out of it.
    shared = pieces.stride if fit.noise.is_relaxed else 1
    root = root * np.sqrt(shared * autocorrelation_time(fit.solution))
    return _without_insignificant_terms(Posterior(moved, root))


def _without_insignificant_terms(posterior: Posterior) -> Posterior:
    """Drop the terms that the sample favoured by chance, and that all the rows do not."""
    system = posterior.system
    for output, terms in enumerate(system.sums):
        for place, term in enumerate(terms):
            slot = system.slots(output).start + len(constants(terms[:place]))
            idle = abs(system.constants[slot]) < SIGNIFICANT * posterior.errors[slot]
            if idle and not inner_constants(term.factors):
                table = posterior.table.given(slot, 0.0)
                shorter = system.with_sum(output, replaced(terms, place))
                shorter = shorter.with_constants(np.delete(table.values, slot))
                return _without_insignificant_terms(
                    Posterior(shorter, np.delete(table.root, slot, axis=0))
                )
    return posterior


def with_unidentifiable(posterior: Posterior, solution: LinearSolution) -> Posterior:
    """Give an infinite error to named constants that only act together, as in a*b*x.

    The root leaves out the directions that change no prediction, so it alone calls them exact.
    """
    named = len(posterior.system.known.symbols)
    root = inverse_root(solution.effects)
    seen = np.sum((root @ (root.T @ solution.effects)) * solution.effects, axis=1)
    blind = np.zeros(len(posterior.root))
    blind[:named] = np.where(seen[:named] < IDENTIFIABLE, np.inf, 0.0)
    return posterior._replace(root=np.column_stack([posterior.root, blind]))


def autocorrelation_time(solution: LinearSolution) -> float:
    """How many whitened residuals of a series are worth one independent value."""
    problem = solution.problem
    if not problem.chained:
        return 1.0
    residual = solution.residual.reshape(len(problem.mesh), -1)
    times = []
    for column, seen in zip(residual.T, ~problem.missing[problem.mesh.first + 1].T, strict=True):
        values, time = column[seen], 1.0
        for lag in range(1, len(values) // 4):
            correlation = values[lag:] @ values[:-lag] / (values @ values + 1e-300)
            if correlation < 2 / np.sqrt(len(values)):
                break
            time += 2 * correlation
        times.append(time)
    return max(times)


def _chunks(pieces: list[Run]) -> Iterator[list[Run]]:
    chunk, cells = [], 0
    for piece in pieces:
        chunk.append(piece)
        cells += piece.states.size
        if cells >= CHUNK_CELLS or piece is pieces[-1]:
            yield chunk
            chunk, cells = [], 0


def _solve(fit: SystemFit, chunk: list[Run], observations: Observations) -> LinearSolution:
    """Denoise a chunk's states under the winner, and linearize about them."""
    system, noise = fit.system, fit.noise
    problem = Problem.of(chunk, observations.kind)
    guess = InitialGuess(
        problem, np.vstack([filled(run, observations.positions) for run in chunk]), noise
    )
    if not problem.chained:
        guess = without_outliers(system, guess, problem)
    for _ in range(2 if problem.missing.any() else 1):
        guess = replace(guess, states=guess.solve(system).states())
    if problem.chained:
        guess = refine(system, without_outliers(system, guess, problem))
    return guess.solve(system)


def filled(run: Run, positions: int) -> np.ndarray:
    """A run's states with missing cells interpolated and velocities differenced."""
    states = run.states.copy()
    for column in states.T:
        if (seen := ~np.isnan(column)).any() and not seen.all():
            column[~seen] = np.interp(run.times[~seen], run.times[seen], column[seen])
    if positions:
        rise = np.gradient(states[:, :positions], axis=0)
        states[:, positions : 2 * positions] = rise / np.gradient(run.times)[:, None]
    return np.nan_to_num(states, posinf=0.0, neginf=0.0)
