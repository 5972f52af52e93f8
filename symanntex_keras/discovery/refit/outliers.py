"""Outliers that a fitted system shows."""

from dataclasses import replace

import numpy as np

from symanntex_keras.discovery.data.spikes import DEVIATIONS, ENOUGH, MOST, beyond
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.refit.estimation import InitialGuess
from symanntex_keras.discovery.refit.shooting import Problem

# The median absolute value of a standard normal error.
MEDIAN_ERROR = 0.6745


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
    return everything.where(~_wild(np.nan_to_num(errors, nan=np.inf)))


def _wild(errors: np.ndarray) -> np.ndarray:
    """Which rows of (rows, columns) absolute errors are far beyond their column's usual size."""
    usual = np.maximum(np.median(errors, axis=0) / MEDIAN_ERROR, 0.1)
    return beyond(np.max(errors / usual, axis=1), DEVIATIONS)
