"""The winner's constants and states from all of the rows, and how far to trust them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from symanntex_keras.discovery.data.sampling import Pieces
from symanntex_keras.discovery.model.constants import ConstantTable
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.numerics import inverse_root
from symanntex_keras.discovery.observations import Observations, Run
from symanntex_keras.discovery.refit.estimation import InitialGuess, SystemFit
from symanntex_keras.discovery.refit.likelihood import LinearSolution
from symanntex_keras.discovery.refit.outliers import without_outliers
from symanntex_keras.discovery.refit.refinement import refine
from symanntex_keras.discovery.refit.score import innovations
from symanntex_keras.discovery.refit.shooting import Problem
from symanntex_keras.discovery.results.courses import Course, courses_of, filled, smoothed
from symanntex_keras.discovery.terms.forms import form, inner_constants, replaced

# Rows times states in one banded solve, which bounds the memory of a refit on all rows.
CHUNK_CELLS = 40_000
# On all rows, a coefficient within this many standard errors of zero would not have been chosen.
SIGNIFICANT = 3.0
# A fit recovers all of a change to a constant that stands alone, and less for one that does not.
IDENTIFIABLE = 0.99
# Gauss-Newton steps for the states of unseen pieces, where they are hard to guess.
SMOOTHING_PASSES = 6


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
    return Posterior(fit.system, solution.root * np.sqrt(_inflation(solution)))


def on_all_rows(
    fit: SystemFit, pieces: Pieces, observations: Observations
) -> tuple[Posterior, list[Course]]:
    """One Gauss-Newton step over every piece, which is enough from so good a start."""
    system, known = fit.system, courses_of(fit.problem, fit.states)
    if pieces.sample is pieces.everything:
        return on_sample(fit), known
    triangles, courses = [], []
    offsets = np.array([effect.offsets for effect in system.effects])
    for chunk in _chunks(pieces.everything):
        try:
            solution = _solve(fit, chunk, observations, known)
        except FloatingPointError:
            continue
        triangles.append(np.linalg.qr(np.vstack([solution.slopes, solution.defects]).T, "r"))
        courses += courses_of(solution.problem, solution.states())
        if solution.random:
            runs = solution.random.runs
            offsets[:, runs] = [effect.offsets[runs] for effect in solution.system().effects]
    if not triangles or not len(system.constants):
        return on_sample(fit), courses or known
    *slopes, defects = np.vstack(triangles).T
    root = inverse_root(np.array(slopes))
    moved = system.with_constants(system.constants + root @ (root.T @ (slopes @ defects)))
    moved = moved.with_effects([effect.variance for effect in system.effects], offsets)
    inflation = _inflation(fit.solution)
    # Pieces dealt from one stretch of time share whatever the equations leave out of it.
    inflation *= pieces.stride if fit.noise.is_relaxed or inflation > 2 else 1
    return _without_insignificant_terms(Posterior(moved, root * np.sqrt(inflation))), courses


def _without_insignificant_terms(posterior: Posterior) -> Posterior:
    """Drop the terms that the sample favoured by chance, and that all the rows do not."""
    system, table = posterior.system, posterior.table
    for index, key in enumerate(table.keys):
        terms = system.sums[key.output] if key.output >= 0 else ()
        for place, term in enumerate(terms):
            plain = form((term,)) == key.form and not inner_constants(term.factors)
            if plain and abs(table.values[index]) < SIGNIFICANT * table.errors[index]:
                rest = table.given(index, 0.0)
                shorter = system.with_sum(key.output, replaced(terms, place))
                kept = [table.keys.index(each) for each in shorter.table.keys]
                return _without_insignificant_terms(
                    Posterior(shorter.with_constants(rest.values[kept]), rest.root[kept])
                )
    return posterior


def with_unidentifiable(posterior: Posterior, solution: LinearSolution) -> Posterior:
    """Give an infinite error to constants that only act together, as in a*b*x.

    The root leaves out the directions that change no prediction, so it alone calls them exact.
    """
    slopes, root = solution.slopes, solution.root
    seen = np.sum((root @ (root.T @ slopes)) * slopes, axis=1)
    table = solution.linear.system.table
    bounded = np.any(table.limits == table.values[:, None], axis=1)
    blind = {
        key for key, free in zip(table.keys, (seen < IDENTIFIABLE) & ~bounded, strict=True) if free
    }
    extra = [np.inf if key in blind else 0.0 for key in posterior.system.table.keys]
    return posterior._replace(root=np.column_stack([posterior.root, extra]))


def autocorrelation_time(solution: LinearSolution) -> float:
    """How many whitened residuals of a series are worth one independent value."""
    times = [1.0]
    for values in innovations(solution) if solution.problem.chained else ():
        time = 1.0
        for lag in range(1, len(values) // 4):
            correlation = values[lag:] @ values[:-lag] / (values @ values + 1e-300)
            if correlation < (2 / np.sqrt(len(values)) if lag == 1 else 0):
                break
            time += 2 * correlation
        times.append(time)
    return max(times)


def _inflation(solution: LinearSolution) -> float:
    """The factor on the constants' covariance for correlated noise, and for few differing runs."""
    inflation = autocorrelation_time(solution)
    if solution.random:
        # The runs' spread is itself estimated, so errors follow Student's t.
        inflation *= (student.ppf(0.977, max(len(solution.random.runs) - 1, 3)) / 2) ** 2
    return inflation


def _chunks(pieces: list[Run]) -> Iterator[list[Run]]:
    chunk, cells = [], 0
    for piece in pieces:
        chunk.append(piece)
        cells += piece.states.size
        if cells >= CHUNK_CELLS or piece is pieces[-1]:
            yield chunk
            chunk, cells = [], 0


def _solve(
    fit: SystemFit, chunk: list[Run], observations: Observations, known: list[Course]
) -> LinearSolution:
    """Denoise a chunk's states under the winner, and linearize about them."""
    system, problem = fit.system, Problem.of(chunk, observations)
    typical = np.median(fit.states, axis=0)
    states = np.vstack(
        [filled(run, observations, typical, known if observations.hidden else []) for run in chunk]
    )
    guess = InitialGuess(problem, states, fit.noise)
    if not problem.chained:
        guess = without_outliers(system, guess, problem)
    passes = (
        SMOOTHING_PASSES
        if observations.hidden or system.effects
        else 1 + int(problem.missing.any())
    )
    system, guess = smoothed(system, guess, passes)
    if problem.chained:
        guess = refine(system, without_outliers(system, guess, problem))
    return guess.solve(system)
