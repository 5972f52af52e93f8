"""The forecast of a run of any length, with a band over all the likely forms."""

import warnings
from contextlib import suppress
from itertools import pairwise
from numbers import Real

import numpy as np
from scipy.special import ndtr, ndtri

from symanntex_keras.inference.findings import Forecast
from symanntex_keras.inference.observations import Run
from symanntex_keras.inference.results.conclusion import Result
from symanntex_keras.inference.results.forecasting import DRAWS, Course, Forecaster
from symanntex_keras.inference.results.uncertainty import CHUNK_CELLS

# A candidate is a rival if its probability is at least this share of the first one's.
RIVAL_RATIO = 0.03
# The draws for all but the last piece of a long run. They give the band's width to about 10%.
FEW_DRAWS = 40


def forecast(result: Result, run: Run, origin: float, level: float) -> Forecast:
    """Forecast with the choice. If that is the likeliest, the band covers its rivals too."""
    check_level(level)
    findings, observations = result.findings, result.observations
    assert observations
    courses = {findings.chosen: course(result, findings.chosen, run, origin)}
    for place in () if findings.chosen else rivals(result):
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            courses[place] = course(result, place, run, origin)
    shares = [findings.candidates[place].probability or 1.0 for place in courses]
    # Hidden states mean different things in different candidates, so their bands are not mixed.
    shared = ~np.isin(range(len(observations.names)), observations.hidden)
    band = _band(list(courses.values()), shares, shared, level)
    return Forecast(*(each[:, [*observations.states, *observations.derived]] for each in band))


def check_level(level: float) -> None:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise ValueError(f"level must be a share between 0 and 1, such as 0.95, not {level!r}.")


def rivals(result: Result) -> list[int]:
    """The indices of the likely candidates other than the choice."""
    findings = result.findings
    least = RIVAL_RATIO * (findings.candidates[0].probability or 1.0)
    return [
        place
        for place, (each, model) in enumerate(zip(findings.candidates, result.models, strict=True))
        if place != findings.chosen and model and (each.probability or 0) > least
    ]


def course(result: Result, place: int, run: Run, origin: float, draws: int = DRAWS) -> Course:
    """One candidate's run. A long one is fitted in pieces, each from a row that has numbers."""
    model, observations = result.models[place], result.observations
    assert model and observations
    given = np.flatnonzero(~np.isnan(run.states).all(axis=1))
    count = -(-len(given) * run.states.shape[1] // CHUNK_CELLS)
    cuts = [given[len(given) * piece // count] for piece in range(1, count)]
    parts = []
    for first, end in pairwise([0, *cuts, None]):
        own = min(draws, FEW_DRAWS) if end else draws
        piece = run.rows(slice(first, end))
        parts.append(Forecaster(model, observations, piece, origin, own, whole=run).course())
    return Course(*map(np.vstack, zip(*parts, strict=True)))


def _band(courses: list[Course], shares: list[float], shared: np.ndarray, level: float) -> Forecast:
    """The first course, with the quantiles of the mixture of all, weighted by `shares`.

    States that are not `shared` keep the first course's own band.
    """
    mean, spread = courses[0]
    edges = [mean + sign * ndtri((1 + level) / 2) * spread for sign in (-1, 1)]
    if len(courses) == 1:
        return Forecast(mean, *edges)
    means, spreads = np.array(courses).swapaxes(0, 1)
    weights = np.isfinite(means + spreads) * np.array(shares)[:, None, None]
    means, spreads = np.nan_to_num(means), np.nan_to_num(spreads) + 1e-300
    for place, quantile in enumerate(((1 - level) / 2, (1 + level) / 2)):
        low, high = np.min(means - 9 * spreads, axis=0), np.max(means + 9 * spreads, axis=0)
        for _ in range(60):
            middle = (low + high) / 2
            mass = np.sum(weights * ndtr((middle - means) / spreads), axis=0)
            below = mass < quantile * weights.sum(axis=0)
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        # Doubt about the form never narrows the band.
        widest = (np.minimum, np.maximum)[place]
        edges[place] = np.where(shared, widest(edges[place], low), edges[place])
    return Forecast(mean, *edges)
