"""Outliers that a fitted system shows."""

from dataclasses import replace

import numpy as np

from symanntex_keras.discovery.data.spikes import DEVIATIONS, ENOUGH, MOST, beyond
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.refit.estimation import InitialGuess
from symanntex_keras.discovery.refit.shooting import Problem

# The median absolute value of a standard normal error.
MEDIAN_ERROR = 0.6745
# A prediction this many times the target's usual size comes from wild states.
WILD_PREDICTION = 1e3
# A row is near a jump or a pole if moving its states by this many standard deviations of their
# noise bends the prediction by that many of its own.
STATE_SHIFT, BENT = 2.5, 3.0


def without_outliers(system: System, guess: InitialGuess, everything: Problem) -> InitialGuess:
    """A guess without what the system shows to be outliers. Pairs are all judged anew."""
    problem = guess.problem
    if problem.count < ENOUGH * len(system.sums):
        return guess
    if problem.chained:
        return replace(guess, problem=_without_cells(guess, everything))
    return replace(guess, problem=_without_rows(system, guess, everything))


def _without_cells(guess: InitialGuess, everything: Problem) -> Problem:
    problem, noise = guess.problem, guess.noise
    # Each pass may set a few values aside, but all passes together no more than a tenth.
    if noise.is_relaxed or np.sum(~problem.missing) < (1 - MOST / 2) * np.sum(~everything.missing):
        return problem
    errors = (problem.measured - guess.states) / np.sqrt(noise.of_states(guess.states))
    wild = np.zeros(errors.shape, bool)
    wild[~problem.missing] = _wild(np.abs(errors[~problem.missing])[:, None])
    return replace(problem, measured=np.where(wild, np.nan, problem.measured))


def _without_rows(system: System, guess: InitialGuess, everything: Problem) -> Problem:
    measured, noise = everything.measured, guess.noise
    prediction = everything.predict(system, measured)
    ends = prediction.ends
    carried = np.einsum("kos,ks->ko", prediction.by_state**2, noise.of_states(measured))
    deviations = np.sqrt(noise.of_steps(everything.mesh, ends) + carried)
    errors = np.abs(everything.targets - ends) / deviations
    # Noise that grows with the signal would excuse a row whose states are themselves wild.
    errors[np.max(np.abs(ends) / noise.sizes[noise.states :], axis=1) > WILD_PREDICTION] = np.inf
    kept = ~_wild(np.nan_to_num(errors, nan=np.inf))
    # Within the states' noise of a jump or a pole, a row's error cannot be told from the slopes.
    bends = np.zeros(len(measured))
    for shift in STATE_SHIFT * np.diag(np.sqrt(noise.typical)):
        above, below = (everything.advance(system, measured + s) for s in (shift, -shift))
        bend = np.abs(above + below - 2 * ends) / np.median(deviations, axis=0)
        bends = np.maximum(bends, np.nan_to_num(bend, nan=np.inf).max(axis=1))
    return everything.where(kept & ~beyond(bends, BENT))


def _wild(errors: np.ndarray) -> np.ndarray:
    """Which rows of (rows, columns) absolute errors are far beyond their column's usual size."""
    usual = np.maximum(np.median(errors, axis=0) / MEDIAN_ERROR, 0.1)
    return beyond(np.max(errors / usual, axis=1), DEVIATIONS)
