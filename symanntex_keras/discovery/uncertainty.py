"""The winner's constants from all of the rows, and how far to trust them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symanntex_keras.discovery.grid import refine
from symanntex_keras.discovery.likelihood import Solution, inverse_root
from symanntex_keras.discovery.observations import Run
from symanntex_keras.discovery.outliers import trimmed
from symanntex_keras.discovery.refit import Estimate, Footing
from symanntex_keras.discovery.sampling import Pieces
from symanntex_keras.discovery.steps import Steps
from symanntex_keras.discovery.system import System
from symanntex_keras.discovery.terms import constants, inner_constants, replaced

# Rows times states in one banded solve, which bounds the memory of a refit on all rows.
CHUNK_CELLS = 40_000
# On all rows, a coefficient within this many standard errors of zero would not have been chosen.
IDLE = 3.0
# A fit recovers all of a change to a constant that stands alone, and less for one that does not.
SEEN = 0.99


class Uncertain(NamedTuple):
    """A system, with its constants' covariance as `root @ root.T`."""

    system: System
    root: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return np.linalg.norm(self.root, axis=1)


def on_sample(estimate: Estimate) -> Uncertain:
    """The constants as the search's rows give them."""
    solution = estimate.solution
    return Uncertain(estimate.system, solution.root * np.sqrt(persistence(solution)))


def on_all_rows(estimate: Estimate, pieces: Pieces) -> Uncertain:
    """One Gauss-Newton step over every piece, which is enough from so good a start."""
    system = estimate.system
    if pieces.sample is pieces.everything or not len(system.constants):
        return on_sample(estimate)
    triangles = []
    for chunk in _chunks(pieces.everything):
        try:
            solution = _solve(estimate, chunk)
        except FloatingPointError:
            continue
        triangles.append(np.linalg.qr(np.vstack([solution.effects, solution.misses]).T, "r"))
    if not triangles:
        return on_sample(estimate)
    *effects, misses = np.vstack(triangles).T
    root = inverse_root(np.array(effects))
    moved = system.with_constants(system.constants + root @ (root.T @ (effects @ misses)))
    # Pieces dealt from one stretch of time share whatever the equations leave out of it.
    shared = pieces.stride if estimate.solution.noise.is_open(estimate.footing.steps) else 1
    root = root * np.sqrt(shared * persistence(estimate.solution))
    return _without_idle_terms(Uncertain(moved, root))


def _without_idle_terms(uncertain: Uncertain) -> Uncertain:
    """Drop the terms that the sample favoured by chance, and that all the rows do not."""
    system = uncertain.system
    for output, terms in enumerate(system.sums):
        for place, term in enumerate(terms):
            slot = system.slots(output).start + len(constants(terms[:place]))
            idle = abs(system.constants[slot]) < IDLE * uncertain.errors[slot]
            if idle and not inner_constants(term.factors):
                values, root = given(system.constants, uncertain.root, slot, 0.0)
                shorter = system.with_sum(output, replaced(terms, place))
                shorter = shorter.with_constants(np.delete(values, slot))
                return _without_idle_terms(Uncertain(shorter, np.delete(root, slot, axis=0)))
    return uncertain


def with_blind_spots(uncertain: Uncertain, solution: Solution) -> Uncertain:
    """Give an infinite error to named constants that only act together, as in a*b*x.

    The root leaves out the directions that change no prediction, so it alone calls them exact.
    """
    named = len(uncertain.system.known.symbols)
    root = inverse_root(solution.effects)
    seen = np.sum((root @ (root.T @ solution.effects)) * solution.effects, axis=1)
    blind = np.zeros(len(uncertain.root))
    blind[:named] = np.where(seen[:named] < SEEN, np.inf, 0.0)
    return uncertain._replace(root=np.column_stack([uncertain.root, blind]))


def given(
    values: np.ndarray, root: np.ndarray, slot: int, value: float
) -> tuple[np.ndarray, np.ndarray]:
    """The constants and their covariance's root, once one of them is set to a value."""
    error = np.linalg.norm(root[slot]) or np.inf
    direction = root[slot] / error
    shared = root @ direction
    return values + shared * (value - values[slot]) / error, root - np.outer(shared, direction)


def persistence(solution: Solution) -> float:
    """How many whitened residuals of a series are worth one independent value."""
    steps = solution.linear.steps
    if not steps.chained:
        return 1.0
    residual = solution.residual.reshape(len(steps.first), -1)
    times = []
    for column, seen in zip(residual.T, ~steps.missing[steps.first + 1].T, strict=True):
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


def _solve(estimate: Estimate, chunk: list[Run]) -> Solution:
    """Denoise a chunk's states under the winner, and linearize about them."""
    system, noise = estimate.system, estimate.solution.noise
    steps = Steps.of(chunk, estimate.footing.steps.kind)
    footing = Footing(steps, np.vstack([filled(run, noise.latent) for run in chunk]), noise)
    if not steps.chained:
        footing = trimmed(system, footing, steps)
    for _ in range(2 if steps.missing.any() else 1):
        footing = replace(footing, states=footing.solve(system).states())
    if steps.chained:
        footing = refine(system, trimmed(system, footing, steps))
    return footing.solve(system)


def filled(run: Run, latent: int) -> np.ndarray:
    """A run's states with missing cells interpolated and velocities differenced."""
    states = run.states.copy()
    measured = states.shape[1] - latent
    for column in states.T[:measured]:
        if (seen := ~np.isnan(column)).any() and not seen.all():
            column[~seen] = np.interp(run.times[~seen], run.times[seen], column[seen])
    if latent:
        rise = np.gradient(states[:, :latent], axis=0)
        states[:, measured:] = rise / np.gradient(run.times)[:, None]
    return np.nan_to_num(states, posinf=0.0, neginf=0.0)
