"""Warn of equations that do not explain their data, or do so by terms that cancel."""

import warnings

import numpy as np
import sympy as sp
from scipy.spatial import KDTree

from symanntex_keras.network.signature import Columns
from symanntex_keras.symbolic.equations import Equations
from symanntex_keras.training.marquardt import Examples
from symanntex_keras.training.polish import Evidence
from symanntex_keras.training.terms import Terms

# Errors above this many times the noise suggest that a better form exists.
NOISE_RATIO = 1.5
# Errors below this share of the data are no cause for a warning, whatever their pattern.
SMALL_ERROR = 0.01
# Errors above this share always warn, since few rows cannot tell a misfit from noise.
LARGE_ERROR = 0.5
# Terms cancel if their spreads add up to this many times that of their sum. Lorenz's ratio is 8.
CANCELLATION_RATIO = 30.0

_REMEDY = (
    "Try a further stack, other `operators` or more epochs, scale the data with `adapt=(x, y)` if "
    "you built the model, or let `SymANNTEx` search for the law."
)


@np.errstate(all="ignore")
def warn_of_shortfalls(equations: Equations, columns: Columns, evidence: Evidence) -> None:
    """One warning for each equation that should not be trusted."""
    x, y, mixing = evidence.thinned()
    terms, weigh = Terms(columns.names, x.T), Examples(x.T, y.T, mixing).weigh
    # Neighbouring rows share a wrong form's error, so their differences measure the noise.
    neighbours = _nearest_rows(x) if mixing is None else np.roll(np.arange(len(x)), 1)
    labels = equations.targets or equations.names
    for label, expr, target in zip(labels, equations.sympy(), y.T, strict=True):
        errors, size = weigh(target - terms.values(expr)), _size(weigh(target))
        share, noise = _size(errors) / size, _size(errors - errors[neighbours]) / np.sqrt(2) / size
        spreads = sum(np.std(terms.values(term)) for term in sp.Add.make_args(expr))
        if size and not share < LARGE_ERROR:
            fault = f"leaves {share:.0%} of the data unexplained, which is noise or a missing term"
        elif share > max(SMALL_ERROR, NOISE_RATIO * noise):
            fault = f"leaves {share:.1%} of the data unexplained, where the noise is {noise:.1%}"
        elif spreads > CANCELLATION_RATIO * (spread := np.std(terms.values(expr))) > 0:
            fault = f"has terms that cancel to 1/{spreads / spread:.0f}, as if to imitate another"
        else:
            continue
        warnings.warn(f"The equation for {label} {fault}. {_REMEDY}", stacklevel=5)


def _nearest_rows(x: np.ndarray) -> np.ndarray:
    scaled = x / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    first, second = KDTree(scaled).query(scaled, 2)[1].T
    return np.where(first == np.arange(len(x)), second, first)


def _size(values: np.ndarray) -> float:
    # Unlike a mean square, this is not dominated by a few gross errors.
    return np.mean(np.abs(values))
