"""The residual noise of a nonparametric fit, which is the baseline for every candidate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from symanntex_keras.inference.data.smoothing import Smoothed, smooth
from symanntex_keras.inference.observations import Run

# A positive column whose maximum exceeds its minimum by this factor is smoothed in logarithms.
LOG_AXIS_RATIO = 100.0
# With more variables than this, the nearest rows are too far apart for local regression.
MAX_VARIABLES = 6


class Remainder(NamedTuple):
    """One column's deviance about the nonparametric fit (an upper bound), and about its mean."""

    deviance: float
    null: float


def about_spline(curve: Smoothed, floor: float) -> Remainder:
    """The deviances about a smoothing spline, taking the largest noise that is plausible."""
    series = curve.series
    count = int(series.repeats.sum())
    spread = (
        series.repeats @ (series.values - np.average(series.values, weights=series.repeats)) ** 2
    )
    null = _deviance((spread + series.scatter.sum()) / count, count, floor)
    variances = np.maximum(curve.variances * series.repeats * curve.doubt, floor)
    return Remainder(float(np.fmin(series.repeats @ np.log(variances) + count, null)), null)


def about_neighbours(
    points: np.ndarray, values: np.ndarray, groups: np.ndarray, floor: float
) -> Remainder:
    """The deviances of values (rows,) as a smooth function of points (rows, variables).

    The function is a spline for one variable, and a local linear regression for more.
    """
    plain = _about_neighbours(points, values, groups, floor)
    if not 0 < LOG_AXIS_RATIO * values.min(initial=np.inf) < values.max(initial=0):
        return plain
    logarithms = np.log(values)
    relative = _about_neighbours(points, logarithms, groups, floor / values.max() ** 2)
    return Remainder(*np.minimum(plain, np.add(relative, 2 * logarithms.sum())))


def _about_neighbours(
    points: np.ndarray, values: np.ndarray, groups: np.ndarray, floor: float
) -> Remainder:
    points = points[:, np.ptp(points, axis=0) > 0]
    rows, width = points.shape
    wide = (points.min(axis=0) > 0) & (points.max(axis=0) > LOG_AXIS_RATIO * points.min(axis=0))
    points = np.where(wide, np.log(np.where(wide, points, 1.0)), points)
    if width == 1:
        return about_spline(smooth(_sorted_runs(points[:, 0], values, groups), 0), floor)
    null, count = _deviance(values.var(), rows, floor), 3 * (width + 1)
    if not 0 < width <= MAX_VARIABLES or rows < 3 * count:
        return Remainder(null, null)
    points = points / points.std(axis=0)
    nearest = KDTree(points).query(points, count + 1)[1][:, 1:]
    design = np.dstack([np.ones(nearest.shape), points[nearest] - points[:, None]])
    normal = design.transpose(0, 2, 1) @ design + 1e-9 * np.eye(width + 1)
    weights = (design @ np.linalg.inv(normal)[..., :1])[..., 0]
    misses = values - np.sum(weights * values[nearest], axis=1)
    variance = np.mean(misses**2 / (1 + np.sum(weights**2, axis=1)))
    return Remainder(min(_deviance(variance, rows, floor), null), null)


def _deviance(variance: float, count: int, floor: float) -> float:
    return float(count * (np.log(max(variance, floor)) + 1))


def _sorted_runs(places: np.ndarray, values: np.ndarray, groups: np.ndarray) -> Sequence[Run]:
    """Each group of rows as a run along its one variable."""
    order, nothing = np.lexsort((places, groups)), np.empty((len(places), 0))
    whole = Run(places, values[:, None], nothing, nothing, groups, order, nothing, nothing)
    return list(map(whole.rows, np.split(order, np.flatnonzero(np.diff(groups[order])) + 1)))
