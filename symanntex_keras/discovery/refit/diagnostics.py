"""Whether a fit's residuals are only noise."""

import numpy as np

from symanntex_keras.discovery.model.pricing import law_of
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.refit.estimation import SystemFit
from symanntex_keras.discovery.refit.likelihood import LEAST_VARIANCE
from symanntex_keras.discovery.terms.familiar import least_values
from symanntex_keras.discovery.terms.forms import constants, is_monomial

# A series' residuals are more than noise when allowing process noise saves this much deviance.
UNEXPLAINED = 25.0
# Neighbouring rows' residuals agree by more than chance at this many standard deviations.
AGREEMENT = 6.0
# With more constants than these, an equation may be standing in for a nested term.
SHORT_POLYNOMIAL, SHORT_FORMULA = 4, 3
# So may one that leaves this share of its target's variance.
MUCH_LEFT = 0.02
# Simulations follow the data closely within this share of the spread.
CLOSELY = 0.08


def is_plain(fit: SystemFit) -> bool:
    """Whether every searched equation is a familiar law or a short polynomial."""
    lows = least_values(fit.inputs)
    return all(_is_plain(fit.system, output, lows) for output in fit.system.known.searched)


def holds(fit: SystemFit, output: int) -> bool:
    """Whether one equation is plain, and leaves only noise or nearly so."""
    return _is_plain(fit.system, output, least_values(fit.inputs)) and not is_unsettled(fit, output)


def _is_plain(system: System, output: int, lows: np.ndarray) -> bool:
    terms = system.sums[output]
    short = len(terms) <= SHORT_POLYNOMIAL + len(system.known.inputs)
    polynomial = all(is_monomial(term.factors) for term in terms)
    return (short and polynomial) or law_of(system, output, lows) is not None


def is_nearly_true(fit: SystemFit) -> bool:
    """Whether a plain system's long simulations follow a series closely."""
    return fit.error < CLOSELY and is_plain(fit)


def is_unsettled(fit: SystemFit, output: int) -> bool:
    """Whether an equation is anything but a short formula that leaves only noise."""
    if is_nearly_true(fit):
        return False
    terms = fit.system.sums[output]
    polynomial = all(is_monomial(term.factors) for term in terms)
    if len(constants(terms)) > (SHORT_POLYNOMIAL if polynomial else SHORT_FORMULA):
        return True
    linear, noise = fit.solution.linear, fit.noise
    if linear.problem.chained:
        drift = noise.levels[0, noise.states + output] * linear.problem.mesh.durations.sum()
        return fit.unexplained > UNEXPLAINED and drift > noise.typical[output]
    # Neighbours are too far apart to show a quick wave in many variables.
    defects, ends = linear.columns[-1, :, output], linear.prediction.ends[:, output]
    return bool(
        defects.var() > MUCH_LEFT * ends.var() or neighbour_agreement(fit, output) > AGREEMENT / 2
    )


def neighbour_agreement(fit: SystemFit, output: int) -> float:
    """How many standard deviations beyond chance a residual's sign is its neighbours'."""
    linear = fit.solution.linear
    residual = fit.solution.residual.reshape(len(linear.problem.mesh), -1)[:, output]
    if np.mean(residual**2) < LEAST_VARIANCE:
        return 0.0
    nearest = linear.neighbours
    others = nearest != np.arange(len(nearest))[:, None]
    signs = np.sign(residual - np.median(residual))
    # Most neighbours are mutual, so each pair counts about twice.
    return float(np.sum(signs[:, None] * signs[nearest] * others) / np.sqrt(2 * others.sum()))
