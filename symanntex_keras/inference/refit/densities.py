"""The likelihoods of censored values, counts and outliers, and estimates of the noise's level."""

import math

import numpy as np
from scipy.special import betainc, gammaln, log_ndtr, pdtr, xlogy

# A cell is an outlier if its squared standardized residual exceeds this, as under one normal error
# in a million does. Its term in the deviance is then capped at this.
OUTLIER_THRESHOLD = 25.0
# At most this share of a column are outliers.
MAX_OUTLIER_SHARE = 0.1
# A column with fewer values than this has no outliers, since its scale is too uncertain.
MIN_VALUES_FOR_OUTLIERS = 20
# An unmeasured state counts as measured with this many times the usual variance: a vague prior.
VAGUE = 1e6
# A mean that must be positive is taken to be at least this share of its measurement.
MIN_MEAN_SHARE = 0.01
# The median of a standard normal error's square.
_MEDIAN_SQUARE = 0.455


def likeliest_factors(
    residuals: np.ndarray,
    shapes: np.ndarray,
    limited: np.ndarray | None,
    kept: float,
    floor: float,
    robust: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """For each noise model, the deviance and the maximum-likelihood factor on its variances.

    `residuals` and the relative variances `shapes` are (models, cells). `limited` marks the
    censored cells, and `kept` is the residual degrees of freedom as a share of the cells.
    """
    standard = residuals / np.sqrt(shapes)
    squares = standard**2 if limited is None else standard[:, ~limited] ** 2
    count = max(squares.shape[1], 1)
    total, counts = squares.sum(axis=1), np.full(len(squares), count)
    if robust and squares.size:
        # The median is robust to masking, in which outliers inflate the variance that judges them.
        ranks = [count // 2, count - 1 - int(MAX_OUTLIER_SHARE * count)]
        middle, high = np.partition(squares, ranks, axis=1)[:, ranks].T
        usual = squares <= np.maximum(OUTLIER_THRESHOLD * middle / _MEDIAN_SQUARE, high)[:, None]
        total, counts = np.sum(squares, axis=1, where=usual), usual.sum(axis=1)
    factors = total / (kept * counts) + 1e-300
    if limited is not None:
        # Expectation-maximization, with each limit's residual at its expected square.
        limits = standard[:, limited]
        factors += np.mean(np.minimum(limits, 0) ** 2, axis=1)
        for _ in range(20):
            scores = limits / np.sqrt(factors)[:, None]
            expected = factors * np.sum(1 - scores * _inverse_mills(scores), axis=1)
            factors = (total + expected) / (kept * (counts + limits.shape[1]))
    variances = np.maximum(factors[:, None] * shapes, floor)
    costs = residuals**2 / variances
    if robust:
        ranked = np.partition(costs, rank := -1 - int(MAX_OUTLIER_SHARE * costs.shape[1]), axis=1)
        costs = np.where(
            costs > np.maximum(ranked[:, rank, None], OUTLIER_THRESHOLD), OUTLIER_THRESHOLD, costs
        )
    costs += np.log(variances)
    if limited is not None:
        costs[:, limited] = -2 * log_ndtr((residuals / np.sqrt(variances))[:, limited])
    return costs.sum(axis=1), factors


def outlying(squares: np.ndarray) -> np.ndarray:
    """The indices of the outliers among squared standard residuals."""
    outliers = np.flatnonzero(squares > OUTLIER_THRESHOLD)
    most = int(MAX_OUTLIER_SHARE * len(squares)) * (len(squares) >= MIN_VALUES_FOR_OUTLIERS)
    return outliers if len(outliers) <= most else outliers[np.argsort(-squares[outliers])[:most]]


def censor(
    value: np.ndarray,
    variance: np.ndarray,
    deviance: np.ndarray,
    mean: np.ndarray,
    cells: np.ndarray,
) -> None:
    """Replace upper limits by the parabola with the slope and curvature of their likelihood."""
    deviation = np.sqrt(variance[cells])
    score = np.maximum((value[cells] - mean[cells]) / deviation, -1e3)
    slope = _inverse_mills(score)
    curvature = np.clip(slope * (score + slope), 1 / VAGUE, 1.0)
    value[cells] = mean[cells] - deviation * slope / curvature
    variance[cells] /= curvature
    deviance[cells] = -2 * log_ndtr(score)


def below_counts(
    limits: np.ndarray, mean: np.ndarray, overdispersion: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The same for counts below these limits: pseudo-measurements, variances and deviances."""
    most, growth = np.maximum(np.ceil(limits) - 1, 0), 1 + overdispersion * mean
    chance = (
        betainc(1 / overdispersion, most + 1, 1 / growth) if overdispersion else pdtr(most, mean)
    )
    log_mass = -(count_deviance(most, mean, overdispersion) + math.log(2 * math.pi)) / 2
    # Where the chance underflows, nearly all of it is in the largest count.
    log_chance = np.where(chance > 1e-290, np.log(chance + 1e-300), log_mass)
    slope = np.exp(log_mass - log_chance) * (1 + overdispersion * most) / growth
    curvature = slope * (slope + (most / mean - 1 - overdispersion) / growth)
    # A long tail can have negative curvature, so the curvature gets a floor from the slope.
    curvature = np.maximum(
        curvature, np.maximum(slope**2 / (1 - 2 * log_chance), 1 / (VAGUE * mean))
    )
    return mean - slope / curvature, 1 / curvature, -2 * log_chance


def _inverse_mills(scores: np.ndarray) -> np.ndarray:
    """The standard normal density over its distribution function."""
    return np.exp(-(scores**2) / 2 - log_ndtr(scores)) / math.sqrt(2 * math.pi)


def count_deviance(counts: np.ndarray, mean: np.ndarray, overdispersion: float) -> np.ndarray:
    """-2 log of the negative binomial's mass, less log(2 pi) as every deviance here is."""
    log_mass = xlogy(counts, mean) - gammaln(counts + 1)
    if overdispersion:
        size = 1 / overdispersion
        log_mass += gammaln(counts + size) - gammaln(size) - counts * math.log(size)
        log_mass -= (counts + size) * np.log1p(mean / size)
    else:
        log_mass -= mean
    return -2 * log_mass - math.log(2 * math.pi)


def likeliest_overdispersion(counts: np.ndarray, mean: np.ndarray, kept: float) -> float:
    """The b at which Pearson's chi-square equals its degrees of freedom, or 0."""
    mean = np.maximum(mean, MIN_MEAN_SHARE * np.maximum(counts, 1))
    options = np.append(0, np.geomspace(1e-8, 10, 200))
    pearson = np.sum((counts - mean) ** 2 / (mean + options[:, None] * mean**2), axis=1)
    found = float(np.interp(-kept * len(counts), -pearson, options))
    return found if found > options[1] else 0.0
