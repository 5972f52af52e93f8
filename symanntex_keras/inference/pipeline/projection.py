"""Turn a refitted system back into one regression for each equation.

About the denoised states, the whole system's likelihood is quadratic in any one right-hand side.
The search can then judge other forms nearly as a refit would, at a fraction of the cost.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from symanntex_keras.inference.numerics import inverse_root, whiten
from symanntex_keras.inference.refit.likelihood import (
    LEAST_VARIANCE,
    LinearSolution,
    whiten_defects,
)
from symanntex_keras.inference.refit.mixed import RandomEffects
from symanntex_keras.inference.search.regression import Regression
from symanntex_keras.inference.terms.derivatives import evaluate

Whiten = Callable[[np.ndarray], np.ndarray]


def regression_about(solution: LinearSolution, output: int) -> Regression:
    """The regression for one equation, with the other equations' constants as nuisance terms."""
    linear, problem = solution.linear, solution.problem
    system, prediction = linear.system, linear.prediction
    influence = _influence(solution, output)
    elsewhere = np.array([slot.output != output for slot in system.slots], bool)
    free, defects = system.table.loadings[elsewhere].any(axis=0), solution.defects
    if problem.chained or solution.random:
        apply: Whiten = partial(_whitened_influence, solution.factor, solution.random, influence)
        # All equations share one basis, which saves a large factorization and its memory for each.
        nuisance, bases = solution.coordinates[free], [solution.basis]
        count = problem.cells.count - problem.unknown_starts(system).sum()
    else:
        # Rows of pairs are independent, so each reduces to its one direction that matters here.
        directions = whiten(solution.factor, influence[None].copy()).reshape(influence.shape)
        weights = np.linalg.norm(directions, axis=1)
        stacked = np.vstack([solution.slopes[: len(system.named)], defects])
        reduced = np.einsum("cko,ko->ck", stacked.reshape(-1, *influence.shape), directions)
        reduced /= np.where(weights > 0, weights, np.inf)
        nuisance, defects, bases = reduced[:-1], reduced[-1], []
        apply, count = partial(np.multiply, weights), len(weights)
    present = evaluate(system.free_terms(output), prediction.middles)
    target = apply(present[None].copy())[0] + defects
    regression = Regression(prediction.middles, target, apply, max(int(count), 1), LEAST_VARIANCE)
    return with_nuisance(regression, nuisance, *bases)


def regression_beyond(solution: LinearSolution, output: int) -> Regression:
    """The regression for further terms in one equation of a series. All have the same target."""
    influence, middles = _influence(solution, output), solution.linear.prediction.middles
    apply = partial(_whitened_influence, solution.factor, solution.random, influence)
    regression = Regression(
        middles, solution.defects, apply, solution.problem.cells.count, LEAST_VARIANCE
    )
    return with_nuisance(regression, solution.coordinates, solution.basis)


def tempered(regression: Regression, count: int) -> Regression:
    """The regression with its effective sample size capped at `count`."""
    if count >= regression.count:
        return regression
    floor = regression.least_variance * regression.count / count
    return replace(regression, count=count, noise_floor=floor)


def with_nuisance(regression: Regression, nuisance: np.ndarray, *bases: np.ndarray) -> Regression:
    """The regression with whitened nuisance columns projected out.

    They are (k, values), or their coordinates (k, rank) in an orthonormal basis (rank, values).
    """
    if not nuisance.size:
        return regression
    bases = (*bases, inverse_root(nuisance).T @ nuisance)
    target = regression.target - _projected(regression.target, bases)
    apply = partial(_projected_out, regression.whiten, bases)
    count = max(regression.count - len(bases[-1]), 1)
    return Regression(regression.inputs, target, apply, count, regression.least_variance)


def _influence(solution: LinearSolution, output: int) -> np.ndarray:
    system, prediction = solution.system, solution.linear.prediction
    influence = solution.problem.influence(prediction, output)
    if system.known.factors[output] != 1:
        return influence * system.factor(output, prediction.middles)[:, None]
    return influence


def _projected(columns: np.ndarray, bases: Sequence[np.ndarray]) -> np.ndarray:
    """The part in the span of the last basis. Each is in the coordinates of the one before."""
    return reduce(np.matmul, [*(basis.T for basis in bases), *reversed(bases)], columns)


def _whitened_influence(
    factor: np.ndarray, random: RandomEffects | None, influence: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    spread = np.repeat(columns, influence.shape[1], axis=1)
    spread *= influence.ravel()
    return whiten_defects(factor, random, spread)


def _projected_out(apply: Whiten, bases: Sequence[np.ndarray], columns: np.ndarray) -> np.ndarray:
    whitened = apply(columns)
    before = np.einsum("ij,ij->i", whitened, whitened)
    whitened -= _projected(whitened, bases)
    # A column in the span of the nuisance columns leaves rounding error, which is no new direction.
    whitened[np.einsum("ij,ij->i", whitened, whitened) < 1e-16 * before] = 0.0
    return whitened
