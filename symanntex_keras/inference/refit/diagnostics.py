"""Whether a fit's residuals are only noise."""

import math
from contextlib import suppress

import numpy as np
from scipy.spatial import KDTree

from symanntex_keras.inference.refit.estimation import Guess
from symanntex_keras.inference.refit.fitter import Fit, converge
from symanntex_keras.inference.refit.likelihood import LEAST_VARIANCE, LinearSolution

# The z-score above which the correlation of neighbouring residuals is significant.
CORRELATION_THRESHOLD = 3.0
# Random forcing is accepted only if it lowers the deviance by at least this much.
FORCING_GAIN = 25.0
# With fewer values, random forcing cannot be told from a law that is a little wrong.
MIN_VALUES_FOR_FORCING = 100
# A law whose simulations miss by more than this share of the spread does not follow the data.
MAX_TRACKING_ERROR = 0.25


def innovations(solution: LinearSolution) -> list[np.ndarray]:
    """Each measured column's whitened residuals in the order of time, with a 0 between runs."""
    problem = solution.problem
    residual = solution.residual.reshape(len(problem.mesh), -1)
    if not problem.chained:
        return list(residual.T)
    mesh = problem.mesh
    seen = problem.cells.seen[mesh.first + 1] | mesh.opens[:, None]
    residual = residual * ~mesh.opens[:, None]
    if (again := (mesh.durations == 0) & ~mesh.opens).any():
        # Replicates are often listed by size, which is no pattern in time.
        shuffled = np.random.default_rng(0).random(len(mesh))
        order = np.lexsort((shuffled, np.cumsum(~again)))
        seen, residual = seen[order], residual[order]
    return [residual[seen[:, state], state] for state in np.flatnonzero(solution.noise.observed)]


def agreements(solution: LinearSolution) -> np.ndarray:
    """For each column, the z-score of the correlation between neighbouring residuals."""
    found, nearest = [], None if solution.problem.chained else _neighbours(solution)
    for values in innovations(solution):
        if (variance := np.mean(values**2)) < LEAST_VARIANCE**2:
            found.append(0.0)
            continue
        values = np.clip(values / np.sqrt(variance), -2, 2)
        if nearest is None:
            products = values[1:] * values[:-1]
        else:
            products = values[nearest[0]] * values[nearest[1]]
        # Each fitted constant biases that correlation downwards.
        bias = solution.root.shape[1] / len(values) / 2 * len(products) / len(solution.noise.kinds)
        found.append((products.sum() + bias) / math.sqrt(np.count_nonzero(products) or 1))
    return np.array(found)


def has_pattern(solution: LinearSolution) -> bool:
    """Whether some column's residuals are not independent."""
    scores = agreements(solution)
    return bool(
        scores.max(initial=0) > math.sqrt(CORRELATION_THRESHOLD**2 + 2 * math.log(len(scores)))
    )


def with_forcing(fit: Fit, guess: Guess, rough: bool = False) -> LinearSolution:
    """A series' fit with random forcing, under which the states stay near the measurements.

    The measured states start from the model-free `guess`, since the fit's own may be far off.
    """
    if fit.noise.is_relaxed:
        return fit.solution
    states = np.where(fit.noise.observed, guess.states, fit.states)
    with suppress(FloatingPointError):
        return converge(fit.system, guess._replace(states=states).relaxed(), rough=rough)
    return fit.solution


def may_be_forced(solution: LinearSolution) -> bool:
    """Whether random forcing could be told from other misfit."""
    # A delayed state brings the noise of its history into the equations, where it looks the same.
    return solution.problem.cells.count >= MIN_VALUES_FOR_FORCING and not solution.system.lags


def is_forced(strict: LinearSolution, relaxed: LinearSolution) -> bool:
    """Whether the states have process noise, and not just correlated measurement noise."""
    if not (may_be_forced(relaxed) and relaxed.noise.is_relaxed) or has_pattern(relaxed):
        return False
    # Autoregressive measurement noise decays back to the true run, and process noise does not. So
    # forcing must gain more than an AR(1) model of the residuals would.
    autoregressive_gain = 0.0
    for values in innovations(strict) if strict is not relaxed else ():
        correlation = values[1:] @ values[:-1] / (values @ values + 1e-300)
        autoregressive_gain -= len(values) * math.log1p(-(correlation**2))
    gain = strict.marginal_deviance - relaxed.marginal_deviance
    return strict is relaxed or gain > max(autoregressive_gain, FORCING_GAIN)


def autocorrelation_time(solution: LinearSolution) -> float:
    """The largest integrated autocorrelation time of a series' whitened residuals, in rows."""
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


def _neighbours(solution: LinearSolution) -> np.ndarray:
    """(2, pairs): the rows of pairs that are nearest to each other, each pair once."""
    inputs = solution.linear.prediction.middles
    # Ranks make distances mean the same for a variable that spans decades.
    points = np.transpose([np.searchsorted(np.sort(row), row) for row in inputs])
    nearest = KDTree(points).query(points, min(3 if len(inputs) == 1 else 4, len(points)))[1]
    pairs = np.sort([np.repeat(np.arange(len(points)), nearest.shape[1]), nearest.ravel()], axis=0)
    return np.unique(pairs[:, pairs[0] < pairs[1]], axis=1)
