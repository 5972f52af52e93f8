"""Find outliers by comparing each value with its neighbours, before there is any model."""

import numpy as np
from scipy.spatial import KDTree

from symanntex_keras.inference.observations import Run

# A normal error passes this many standard deviations about once in a million.
DEVIATIONS = 5.0
# Beyond this share of the rows, large errors are a misfit and not outliers.
MOST = 0.06
# A spike jumps this many times further from its neighbours than they do from theirs.
SPIKE_RATIO = 10.0
# With fewer rows than this, no outliers are looked for.
MIN_ROWS = 20


def plausible_pairs(inputs: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """Which rows are complete, have no extreme input, and have goals like their neighbours'.

    Where a steep function is sparsely sampled, good rows fail too. A later fit can readmit them.
    """
    complete = ~(np.isnan(inputs).any(axis=0) | np.isnan(goals).any(axis=1))
    points, goals = inputs.T[complete], goals[complete]
    if len(points) < MIN_ROWS:
        return complete
    low, high = np.quantile(points, [0.04, 0.96], axis=0)
    points = (points - (low + high) / 2) / np.where(high > low, high - low, np.inf)
    neighbours = KDTree(points).query(points, 6)[1][:, 1:]
    surprise = np.abs(goals - np.median(goals[neighbours], axis=1))
    usual = np.quantile(surprise, 0.9, axis=0)
    surprise = np.max(surprise / np.where(usual > 0, usual, np.inf), axis=1)
    complete[complete] = ~beyond(np.maximum(surprise, np.abs(points).max(axis=1) * 2), DEVIATIONS)
    return complete


def without_spikes(run: Run) -> Run:
    """The run with lone spikes in its states marked as missing."""
    states = run.states.copy()
    for column in states.T:
        seen = np.flatnonzero(~np.isnan(column))
        if len(seen) < MIN_ROWS:
            continue
        values = column[seen]
        near = np.pad(values, 2, mode="reflect")
        jumps = np.abs(np.diff(near))
        height = np.minimum(jumps[1:-2], jumps[2:-1])
        around = np.max([jumps[:-3], jumps[3:], np.abs(near[3:-1] - near[1:-3])], axis=0)
        column[seen[height > SPIKE_RATIO * np.maximum(around, np.quantile(jumps, 0.75))]] = np.nan
    return run._replace(states=states)


def beyond(sizes: np.ndarray, limit: float) -> np.ndarray:
    """Which sizes exceed a limit, up to the largest share that may be outliers."""
    return ~(sizes <= max(limit, np.quantile(np.minimum(sizes, 1e300), 1 - MOST)))
