"""Set wild values aside: by their neighbours at first, and later by the best system."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from symanntex_keras.discovery.observations import Run
from symanntex_keras.discovery.refit import Footing
from symanntex_keras.discovery.steps import Steps
from symanntex_keras.discovery.system import System

# A normal error passes this many standard deviations about once in a million.
DEVIATIONS = 5.0
# Beyond this share of the rows, large errors are a misfit and not outliers.
MOST = 0.06
# A spike stands this many times further from its neighbours than they stand from theirs.
SPIKE = 10.0
# With fewer rows, nothing says what is usual.
ENOUGH = 20


def plausible_pairs(inputs: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """Which rows are complete, near the others, and like their neighbours in their goals.

    Sparse rows of a steep law fail too, until a system explains them.
    """
    complete = ~(np.isnan(inputs).any(axis=0) | np.isnan(goals).any(axis=1))
    points, goals = inputs.T[complete], goals[complete]
    if len(points) < ENOUGH:
        return complete
    low, high = np.quantile(points, [0.04, 0.96], axis=0)
    points = (points - (low + high) / 2) / np.where(high > low, high - low, np.inf)
    neighbours = KDTree(points).query(points, 6)[1][:, 1:]
    surprise = np.abs(goals - np.median(goals[neighbours], axis=1))
    usual = np.quantile(surprise, 0.9, axis=0)
    surprise = np.max(surprise / np.where(usual > 0, usual, np.inf), axis=1)
    complete[complete] = ~_worst(np.maximum(surprise, np.abs(points).max(axis=1) * 2), DEVIATIONS)
    return complete


def without_spikes(run: Run) -> Run:
    """The run with lone spikes in its states marked as missing."""
    states = run.states.copy()
    for column in states.T:
        seen = np.flatnonzero(~np.isnan(column))
        if len(seen) < ENOUGH:
            continue
        values = column[seen]
        near = np.pad(values, 2, mode="reflect")
        jumps = np.abs(np.diff(near))
        height = np.minimum(jumps[1:-2], jumps[2:-1])
        around = np.max([jumps[:-3], jumps[3:], np.abs(near[3:-1] - near[1:-3])], axis=0)
        column[seen[height > SPIKE * np.maximum(around, np.quantile(jumps, 0.75))]] = np.nan
    return run._replace(states=states)


def trimmed(system: System, footing: Footing, everything: Steps) -> Footing:
    """A footing without what the system shows to be outliers. Pairs are all judged anew."""
    steps, noise = footing.steps, footing.noise
    if steps.count < ENOUGH * len(system.sums):
        return footing
    if steps.chained and noise.is_open(steps):
        return footing
    if steps.chained:
        errors = (steps.measured - footing.states) / np.sqrt(noise.of_states(footing.states))
        wild = np.zeros(errors.shape, bool)
        wild[~steps.missing] = _wild(np.abs(errors[~steps.missing])[:, None])
        return replace(
            footing, steps=replace(steps, measured=np.where(wild, np.nan, steps.measured))
        )
    measured = everything.measured
    ends, by_state, _, _ = everything.predict(system, measured)
    carried = np.einsum("kos,ks->ko", by_state**2, noise.of_states(measured))
    deviations = np.sqrt(noise.of_steps(everything, ends) + carried)
    errors = np.abs(everything.targets - ends) / deviations
    # Noise that grows with the signal would excuse a row whose states are themselves wild.
    errors[np.max(np.abs(ends) / noise.sizes[noise.states :], axis=1) > 1e3] = np.inf
    kept = ~_wild(np.nan_to_num(errors, nan=np.inf))
    # Within the states' noise of a jump or a pole, a row's error cannot be told from the slopes.
    bends = np.zeros(len(measured))
    for shift in 2.5 * np.diag(np.sqrt(noise.typical)):
        above, below = (everything.advance(system, measured + s) for s in (shift, -shift))
        bend = np.abs(above + below - 2 * ends) / np.median(deviations, axis=0)
        bends = np.maximum(bends, np.nan_to_num(bend, nan=np.inf).max(axis=1))
    return replace(footing, steps=everything.where(kept & ~_worst(bends, 3.0)))


def _wild(errors: np.ndarray) -> np.ndarray:
    """Which rows of (rows, columns) absolute errors are far beyond their column's usual size."""
    usual = np.maximum(np.median(errors, axis=0) / 0.6745, 0.1)
    return _worst(np.max(errors / usual, axis=1), DEVIATIONS)


def _worst(sizes: np.ndarray, limit: float) -> np.ndarray:
    return ~(sizes <= max(limit, np.quantile(np.minimum(sizes, 1e300), 1 - MOST)))
