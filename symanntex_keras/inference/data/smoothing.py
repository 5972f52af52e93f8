"""A smoothing spline through one measured state, and its noise, before there is any model."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.linalg import lapack
from scipy.ndimage import uniform_filter1d

from symanntex_keras.inference.numerics import cholesky, whiten
from symanntex_keras.inference.observations import Run

# Ratios of the signal's roughness to the noise's, from a smooth curve to exact interpolation.
ROUGHNESS = np.logspace(-7, 5, 13)
# With too few rows to tell, the noise is taken to be this share of the spread.
ASSUMED_NOISE = 0.02
# A roughness is plausible within this much deviance of the best. That is three standard deviations,
# since fitting where the curve bends lets the spline follow some of the noise.
PLAUSIBLE_DEVIANCE = 9.0


class Series(NamedTuple):
    """The measured cells of one state over all runs, with repeated times averaged.

    Attributes:
        scatter: The sum of squares of each time's replicates about their mean.
    """

    times: np.ndarray
    values: np.ndarray
    repeats: np.ndarray
    scatter: np.ndarray
    runs: np.ndarray

    @classmethod
    def of(cls, runs: Sequence[Run], state: int) -> "Series":
        parts = []
        for index, run in enumerate(runs):
            seen = ~np.isnan(run.states[:, state])
            times, place, repeats = np.unique(
                run.times[seen], return_inverse=True, return_counts=True
            )
            values = np.bincount(place, run.states[seen, state]) / repeats
            scatter = np.bincount(place, (run.states[seen, state] - values[place]) ** 2)
            parts.append((times, values, repeats, scatter, np.full(len(times), index)))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Differences:
    """Divided differences, which estimate a series' derivative of some order over a few cells.

    Attributes:
        valid: Whether each difference lies within one run. The others are zero.
        spans: The time that each covers.
    """

    def __init__(self, series: Series, order: int) -> None:
        count = max(len(series.times) - order, 0)
        self.cells = np.arange(count)[:, None] + np.arange(order + 1)
        self.valid = series.runs[self.cells[:, 0]] == series.runs[self.cells[:, -1]]
        times = np.where(self.valid[:, None], series.times[self.cells], np.arange(order + 1))
        apart = times[:, :, None] - times[:, None, :] + np.eye(order + 1)
        self.weights = np.prod(np.arange(1, order + 1)) * self.valid[:, None] / apart.prod(axis=2)
        self.centres, self.spans = times.mean(axis=1), times[:, -1] - times[:, 0]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", self.weights, values[self.cells])

    def transposed(self, multipliers: np.ndarray) -> np.ndarray:
        return np.bincount(self.cells.ravel(), (self.weights * multipliers[:, None]).ravel())

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        """The lower band of the differences' covariance, from that of the cells."""
        count, width = self.weights.shape
        spread = self.weights * variances[self.cells]
        band = np.zeros((width, count))
        for lag in range(min(width, count)):
            shared = spread[: count - lag, lag:] * self.weights[lag:, : width - lag]
            band[lag, : count - lag] = shared.sum(axis=1)
        band[0, ~self.valid] = 1.0
        return band


class Smoothed(NamedTuple):
    """A series, its denoised values with each cell's noise, and a spline through each run.

    Attributes:
        variances: Of the mean of each time's replicates.
        doubt: The factor by which those could be larger, as far as the series can tell.
    """

    series: Series
    values: np.ndarray
    variances: np.ndarray
    splines: list[BSpline]
    doubt: float = np.inf

    @property
    def noise_share(self) -> float:
        return float(np.sqrt(self.variances.mean() / (self.series.values.var() or np.inf)))


def smooth(runs: Sequence[Run], state: int) -> Smoothed:
    """Fit a smoothing spline that penalizes the third derivative, by maximum likelihood."""
    series = Series.of(runs, state)
    third = Differences(series, 3)
    values, doubt = series.values, np.inf
    variances = np.full(len(values), (ASSUMED_NOISE * values.std()) ** 2)
    if third.valid.sum() >= 4 and third(values).any():
        squares = values**2 / np.mean(values**2)
        shapes = [np.ones(len(values)) / series.repeats, (squares + 0.003) / series.repeats]
        local = np.ones(len(third.spans))
        # The first pass finds where the curve bends, and the later ones let it bend there.
        for _ in range(3):
            trials = (_most_likely(series, third, shape, local) for shape in shapes)
            _, values, variances, doubt = min(trials, key=lambda trial: trial.deviance)
            local = uniform_filter1d(third(values) ** 2 * third.spans, 5)
            local = np.maximum(local, 0) / (local.mean() or 1.0) + 0.01
    return Smoothed(series, values, variances, _splines(runs, series, values), doubt)


def interpolate(runs: Sequence[Run], state: int) -> Smoothed:
    """A spline through the raw values, for a state that is coarsely sampled and not noisy."""
    series = Series.of(runs, state)
    variances = ASSUMED_NOISE**2 * (series.values**2 + 0.01 * series.values.var())
    return Smoothed(series, series.values, variances, _splines(runs, series, series.values))


def read(curve: Smoothed, run: int, times: np.ndarray, derivative: int = 0) -> np.ndarray:
    """One run's spline, or one of its derivatives, at these times."""
    spline = curve.splines[run]
    if derivative > spline.k:
        return np.zeros(len(times))
    # Cubic extrapolation diverges quickly, so the spline is held at its ends.
    return spline(np.clip(times, spline.t[0], spline.t[-1]), derivative)


def _splines(runs: Sequence[Run], series: Series, values: np.ndarray) -> list[BSpline]:
    splines = []
    for index, cells in enumerate(np.split(np.arange(len(values)), _ends(series, len(runs)))):
        if len(cells) < 2:
            level = values[cells].mean() if len(cells) else values.mean()
            splines.append(BSpline(runs[index].times[0] + np.array([0.0, 1.0]), [level], 0))
        else:
            degree = min(3, len(cells) - 1)
            splines.append(make_interp_spline(series.times[cells], values[cells], degree))
    return splines


class _Trial(NamedTuple):
    deviance: float
    values: np.ndarray
    variances: np.ndarray
    doubt: float = np.inf


def _most_likely(
    series: Series, third: Differences, shape: np.ndarray, local: np.ndarray
) -> _Trial:
    noise = third.covariance(shape)
    bend = third.valid * local / third.spans
    bend *= np.median(noise[0, third.valid] * third.spans[third.valid])
    observed, spare = third(series.values), series.repeats - 1
    count, single = third.valid.sum() + spare.sum(), shape * series.repeats
    scatter, offset = np.sum(series.scatter / single), spare @ np.log(single)
    trials = []
    for roughness in ROUGHNESS:
        band = noise.copy()
        band[0] += roughness * bend
        with suppress(FloatingPointError):
            factor = cholesky(band)
            variance = (np.sum(whiten(factor, observed[None].copy()) ** 2) + scatter) / count
            deviance = count * np.log(variance) + 2 * np.log(factor[0]).sum() + offset
            trials += [(deviance, variance, factor)] if np.isfinite(deviance) else []
    if not trials:
        return _Trial(np.inf, series.values, shape * (ASSUMED_NOISE * series.values.std()) ** 2)
    deviance, variance, factor = min(trials, key=lambda trial: trial[0])
    largest = _largest_variance(trials, deviance + PLAUSIBLE_DEVIANCE)
    multipliers = lapack.dpbtrs(factor, observed, lower=1)[0]
    values = series.values - shape * third.transposed(multipliers)
    return _Trial(deviance, values, variance * shape, largest / variance)


def _largest_variance(trials: list[tuple], limit: float) -> float:
    """At which the deviance is within the limit. The variance falls from one trial to the next."""
    deviances, variances, _ = zip(*trials, strict=True)
    first = next(place for place, each in enumerate(deviances) if each < limit)
    between = [first, max(first - 1, 0)]
    return np.exp(np.interp(limit, np.take(deviances, between), np.log(variances)[between]))


def _ends(series: Series, runs: int) -> np.ndarray:
    return np.searchsorted(series.runs, np.arange(1, runs))
