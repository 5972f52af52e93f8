"""Turn a refitted system back into one regression for each equation.

About the denoised states, the whole system's likelihood is quadratic in any one right-hand side.
The search can then judge other forms nearly as a refit would, at a fraction of the cost.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from symanntex_keras.discovery.numerics import inverse_root, whiten
from symanntex_keras.discovery.refit.estimation import LEAST_VARIANCE, SystemFit
from symanntex_keras.discovery.search.regression import Regression
from symanntex_keras.discovery.terms.derivatives import evaluate

Whiten = Callable[[np.ndarray], np.ndarray]


def regression_about(fit: SystemFit, output: int) -> Regression:
    """The regression for one equation, in which the other equations' constants may follow."""
    system, solution = fit.system, fit.solution
    problem, prediction = fit.problem, fit.prediction
    influence = problem.integrator.influence(problem.mesh, prediction, output)
    defects = solution.defects
    if problem.chained:
        apply: Whiten = partial(_spread, solution.factor, influence)
        nuisance, count = np.delete(solution.effects, system.slots(output), axis=0), problem.count
    else:
        # Rows of pairs are independent, so each reduces to its one direction that matters here.
        directions = whiten(solution.factor, influence[None].copy()).reshape(influence.shape)
        weights = np.linalg.norm(directions, axis=1)
        stacked = np.vstack([solution.effects[: len(system.named)], defects])
        reduced = np.einsum("cko,ko->ck", stacked.reshape(-1, *influence.shape), directions)
        nuisance, defects = reduced[:-1] / weights, reduced[-1] / weights
        apply, count = partial(np.multiply, weights), len(weights)
    present = evaluate(system.sums[output], prediction.middles)
    target = apply(present[None].copy())[0] + defects
    regression = Regression(prediction.middles, target, apply, count, LEAST_VARIANCE)
    return with_nuisance(regression, nuisance)


def with_nuisance(regression: Regression, nuisance: np.ndarray) -> Regression:
    """The regression with whitened columns, (k, values), whose coefficients are always free."""
    if not len(nuisance):
        return regression
    basis = inverse_root(nuisance).T @ nuisance
    target = regression.target - (basis @ regression.target) @ basis
    apply = partial(_outside, regression.whiten, basis)
    count = max(regression.count - len(basis), 1)
    return Regression(regression.inputs, target, apply, count, regression.least_variance)


def _spread(factor: np.ndarray, influence: np.ndarray, columns: np.ndarray) -> np.ndarray:
    spread = np.repeat(columns, influence.shape[1], axis=1)
    spread *= influence.ravel()
    return whiten(factor, spread)


def _outside(apply: Whiten, basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    whitened = apply(columns)
    before = np.einsum("ij,ij->i", whitened, whitened)
    whitened -= (whitened @ basis.T) @ basis
    # What rounding leaves of a nuisance column's twin must not pass for a new column.
    whitened[np.einsum("ij,ij->i", whitened, whitened) < 1e-16 * before] = 0.0
    return whitened
