"""The choice's constants and states from all of the rows, and how far to trust them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from symanntex_keras.inference.data.spikes import without_spikes
from symanntex_keras.inference.model.constants import ConstantTable
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.multistart.optima import with_hidden_states
from symanntex_keras.inference.numerics import inverse_root
from symanntex_keras.inference.observations import Kind, Observations, Run
from symanntex_keras.inference.pipeline.sample import Sample
from symanntex_keras.inference.refit.densities import VAGUE
from symanntex_keras.inference.refit.diagnostics import autocorrelation_time, has_pattern
from symanntex_keras.inference.refit.estimation import Guess, descend, reweighed
from symanntex_keras.inference.refit.fitter import Fit
from symanntex_keras.inference.refit.likelihood import LinearSolution, solve
from symanntex_keras.inference.refit.refinement import refine
from symanntex_keras.inference.results.courses import Courses, opened

# Rows times states in one banded solve, which bounds the memory of a refit on all rows.
CHUNK_CELLS = 40_000
# Each cell has a slope for every state and constant, so a large system has this tighter bound.
CHUNK_SLOPES = 500_000
# A chunk's states are denoised until its deviance changes by about this much for each value.
CHUNK_TOLERANCE = 1e-3
# A constant is identifiable if its diagonal entry in the resolution matrix is at least this.
IDENTIFIABLE = 0.99
# The choice is refitted until its deviance changes by less than this.
FINAL_TOLERANCE = 1e-7
# The levels of the noise are updated this often on rows that the search skipped.
NOISE_ROUNDS = 3
# A Kalman filter is unreliable in its first rows, so its distance from the smoother is clipped at
# this many times the median.
MAX_FILTER_DISTANCE = 6.0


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


def polished(fit: Fit) -> Fit:
    """The fit with every digit of its constants converged."""
    with suppress(FloatingPointError):
        strict = not fit.noise.is_relaxed and not fit.system.effects
        tolerance, iterations = (FINAL_TOLERANCE, 40) if strict and fit.system.named else (0.005, 6)
        solution = descend(fit.system, fit.guess, tolerance=tolerance, iterations=iterations)
        if solution.deviance < fit.solution.deviance + 1 and solution.gaps <= max(
            fit.solution.gaps, 1
        ):
            return replace(fit, solution=solution)
    return fit


def unthinned(fit: Fit, sample: Sample) -> Fit:
    """Re-estimate a forced fit's noise on consecutive rows, which separate forcing from noise."""
    if not _is_forced(fit) or sample.pieces.stride == 1:
        return fit
    chunk = next(_chunks(list(_stretches(sample.observations)), fit.system))
    with suppress(FloatingPointError):
        solution = _solve(fit, chunk, sample, Courses(sample.observations))
        for _ in range(NOISE_ROUNDS):
            solution = reweighed(solution)
        solution = fit.guess._replace(noise=solution.noise).solve(fit.system)
        return replace(fit, solution=solution)
    return fit


def on_sample(fit: Fit) -> Posterior:
    """The constants as the search's rows give them."""
    solution = fit.solution
    return Posterior(fit.system, solution.root * np.sqrt(_inflation(solution)))


def on_all_rows(fit: Fit, sample: Sample, courses: Courses) -> Posterior:
    """The constants from all rows, by one Gauss-Newton step from the fit to the sample."""
    system, pieces = fit.system, sample.pieces
    # If the residuals have a pattern, the forcing only covers a misfit, and a filter is invalid.
    forced = _is_forced(fit) and not has_pattern(fit.solution)
    if pieces.sample is pieces.everything:
        with suppress(FloatingPointError):
            if forced:
                solution = _about_the_filter(fit.solution)
                return on_sample(fit)._replace(system=solution.moved()[0])
        return on_sample(fit)
    everything, stride = pieces.everything, pieces.stride
    if fit.problem.chained and fit.noise.is_relaxed:
        # Random forcing shows from each row to the next, so no row may be skipped.
        everything, stride = list(_stretches(sample.observations)), 1
    triangles, offsets = [], np.array([effect.offsets for effect in system.effects])
    for chunk in _chunks(everything, system):
        try:
            solution = _solve(fit, chunk, sample, courses)
            courses.record(solution.problem, solution.linear.states)
            solution = _about_the_filter(solution) if forced else solution
        except FloatingPointError:
            continue
        triangles.append(np.linalg.qr(np.vstack([solution.slopes, solution.defects]).T, "r"))
        if solution.random:
            runs = solution.random.runs
            offsets[:, runs] = [effect.offsets[runs] for effect in solution.moved()[0].effects]
    if not triangles or not len(system.constants):
        return on_sample(fit)
    *slopes, defects = np.vstack(triangles).T
    root = inverse_root(np.array(slopes))
    moved = system.with_constants(system.constants + root @ (root.T @ (slopes @ defects)))
    moved = moved.with_effects([effect.variance for effect in system.effects], offsets)
    inflation = _inflation(fit.solution)
    # Interleaved pieces of one stretch share its systematic errors, so they are not independent.
    return Posterior(moved, root * np.sqrt(inflation * (stride if inflation > 2 else 1)))


def unidentifiable(solution: LinearSolution) -> np.ndarray:
    """(constants,): which only act together with others, as in a*b*x, or with a hidden start.

    The covariance's root omits directions that change no prediction, and so would call these
    constants exact. A constant that only the wide prior of an unmeasured start restrains is found
    by widening that prior, which makes its error grow.
    """
    root = solution.root
    unidentified = unresolved(solution.slopes, root)
    if solution.problem.chained:
        with suppress(FloatingPointError):
            wider = LinearSolution(
                *(solution.linear, solution.noise, solution.weights, solution.spreads),
                held=solution.held,
                pinned=solution.pinned,
                vague=100 * VAGUE,
            )
            unidentified |= np.linalg.norm(wider.root, axis=1) > 5 * np.linalg.norm(root, axis=1)
    return unidentified & ~solution.held


def unresolved(slopes: np.ndarray, root: np.ndarray) -> np.ndarray:
    """(constants,): which have a diagonal entry well below 1 in the resolution matrix."""
    return np.sum((root @ (root.T @ slopes)) * slopes, axis=1) < IDENTIFIABLE


def _is_forced(fit: Fit) -> bool:
    return fit.problem.continuous and fit.noise.is_relaxed


def _about_the_filter(solution: LinearSolution) -> LinearSolution:
    """The problem linearized as an extended Kalman filter does it.

    A smoothed state depends on the forcing that follows it, so slopes taken there are correlated
    with the defects. That bias halves the rates of a double well that is measured with 10% noise.
    """
    apart = solution.filtered_states() - solution.states
    limit = MAX_FILTER_DISTANCE * np.median(np.abs(apart), axis=0)
    states = solution.states + np.clip(apart, -limit, limit)
    return Guess(solution.problem, states, solution.noise).solve(solution.moved(share=0)[0])


def _inflation(solution: LinearSolution) -> float:
    """The factor on the constants' covariance for correlated noise, and for few differing runs."""
    inflation = autocorrelation_time(solution) if solution.noise.robust else 1.0
    if solution.random:
        # The runs' spread is itself estimated, so errors follow Student's t.
        inflation *= (stdtrit(max(len(solution.random.runs) - 1, 3), 0.977) / 2) ** 2
    return inflation


def _stretches(observations: Observations) -> Iterator[Run]:
    """Every row in its order, in parts that fit a chunk."""
    for run in observations.runs:
        run = without_spikes(run) if observations.kind is Kind.FLOW else run
        parts = -(-run.states.size // CHUNK_CELLS)
        yield from map(run.rows, np.array_split(np.arange(len(run.times)), parts))


def _chunks(pieces: list[Run], system: System) -> Iterator[list[Run]]:
    limit = min(CHUNK_CELLS, CHUNK_SLOPES // (len(system.sums) + len(system.constants)))
    chunk, cells = [], 0
    for piece in pieces:
        chunk.append(piece)
        cells += piece.states.size
        if cells >= limit or piece is pieces[-1]:
            yield chunk
            chunk, cells = [], 0


def _solve(fit: Fit, chunk: list[Run], sample: Sample, courses: Courses) -> LinearSolution:
    """Denoise a chunk's states under the fit, and linearize about them."""
    system, problem, observations = fit.system, sample.problem_of(chunk), sample.observations
    if not problem.chained:
        guess = Guess(problem, problem.measured, fit.noise)
    else:
        typical = np.median(fit.states, axis=0)
        states = np.vstack([opened(courses.of(run, typical)) for run in chunk])
        if fit.noise.is_relaxed:
            # Starting from a thinned trajectory would make the largest forcing look like outliers.
            states = np.where(problem.cells.seen, problem.measured, states)
        guess = Guess(problem, states, fit.noise)
        if observations.hidden:
            guess = with_hidden_states(system, guess, typical[None])
    frozen, hard = replace(system, frozen=True), observations.hidden or system.effects
    if not (problem.chained or fit.noise.is_relaxed or system.effects):
        return guess.solve(system)
    # Outliers can only be told once the states have been denoised.
    tolerance = 1.0 if hard else max(CHUNK_TOLERANCE * problem.cells.count, 1.0)
    solution = descend(
        frozen, refine(frozen, guess), tolerance=tolerance, iterations=6 if hard else 2
    )
    linear = replace(solution.linear, system=replace(solution.moved(share=0)[0], frozen=False))
    return solve(linear, solution.noise, solution.weights)
