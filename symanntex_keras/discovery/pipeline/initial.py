"""The first regressions, which need no model of the system.

For a flow, the change in a measured state over a step is matched to the terms' integral over it.
Neighbouring steps share their noise, so whitening adds them up into fading windows, as long as the
noise and the terms' own errors make best. No derivative of the noise is left.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np

from symanntex_keras.discovery.data.sampling import Pieces
from symanntex_keras.discovery.data.signals import drives_over
from symanntex_keras.discovery.data.smoothing import (
    ASSUMED_NOISE,
    Differences,
    Smoothed,
    interpolate,
    smooth,
)
from symanntex_keras.discovery.data.spikes import plausible_pairs
from symanntex_keras.discovery.model.known import Known
from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.numerics import cholesky, whiten
from symanntex_keras.discovery.observations import Kind, Observations, Run
from symanntex_keras.discovery.pipeline.named import fit_named, with_known
from symanntex_keras.discovery.refit.estimation import InitialGuess
from symanntex_keras.discovery.refit.noise import Noise
from symanntex_keras.discovery.refit.shooting import Problem
from symanntex_keras.discovery.search.regression import Rates, Regression

# A spline's slope is trusted to this share of its size, and less over a long step.
SLOPE_PRECISION = 1e-3
# A step over which the slope turns by an angle a errs by about a² over this.
QUADRATURE = 20
# The whitened values should have variance 1, and are taken to have at least this.
LEAST_VARIANCE = 0.3
# What looks like noise above this share of a state's spread may be motion between the rows.
DOUBTFUL = 0.1


class InitialRegression(NamedTuple):
    """Regressions on the data as they are, before any system is fitted.

    Attributes:
        rates: For each searched output, what is left to explain beside the given parts.
        guess: Where refits start.
        blank: The system of the given parts alone.
    """

    rates: dict[int, Rates]
    guess: InitialGuess
    blank: System

    @property
    def regressions(self) -> dict[int, Regression]:
        return {output: rates.regression for output, rates in self.rates.items()}

    @property
    def inputs(self) -> np.ndarray:
        """(inputs, rows), at the start of each step."""
        problem = self.guess.problem
        return problem.mesh.inputs(problem.starts(self.guess.states))


def initial_regressions(
    observations: Observations, pieces: Pieces, known: Known
) -> Iterator[InitialRegression]:
    """The regressions on smoothed states, and on raw ones if the sampling may be coarse.

    Coarse sampling can look like noise, so both are tried where a spline finds much noise.
    """
    views = _views(observations, pieces.sample)
    if pieces.broad is not pieces.sample and not observations.hidden:
        broad = _views(observations, pieces.broad)
        views = [(rates, guess) for (rates, _), (_, guess) in zip(broad, cycle(views))]
    for rates, guess in views:
        if observations.hidden:
            # Without the hidden states' values, nothing can be said of the given parts.
            yield InitialRegression(
                rates, guess, System.blank(known, [1.0] * len(known.names), observations)
            )
            continue
        named = fit_named(known, rates)
        rest = {
            output: with_known(rates[output], known, output, named) for output in known.searched
        }
        yield InitialRegression(rest, guess, System.blank(known, named, observations))


def _views(
    observations: Observations, runs: Sequence[Run]
) -> list[tuple[dict[int, Rates], InitialGuess]]:
    problem = Problem.of(runs, observations)
    if observations.kind is not Kind.FLOW:
        return [_of_pairs(problem, observations)]
    curves = {
        state: smooth(runs, state) for state in np.flatnonzero(observations.observed).tolist()
    }
    views = [_of_flow(problem, runs, list(curves.values()), observations)]
    if raw := {i: interpolate(runs, i) for i, c in curves.items() if c.noise_share > DOUBTFUL}:
        views.append(_of_flow(problem, runs, list((curves | raw).values()), observations))
    return views


def _of_flow(
    problem: Problem, runs: Sequence[Run], curves: list[Smoothed], observations: Observations
) -> tuple[dict[int, Rates], InitialGuess]:
    positions = observations.positions
    order = 2 if positions else 1

    measured, width = np.flatnonzero(observations.observed), len(observations.names)

    def states_at(run: int, times: np.ndarray) -> np.ndarray:
        states = np.repeat(np.nan_to_num(runs[run].states[0])[:, None], len(times), axis=1)
        for slope in range(order):
            states[measured + slope * positions] = [_read(c, run, times, slope) for c in curves]
        return states

    def inputs_at(run: int, windows: np.ndarray) -> np.ndarray:
        middles, reach = windows[0], windows[1] / (2 * order)
        drives = drives_over(runs[run], observations.drive_kinds, middles - reach, middles + reach)
        return np.vstack([states_at(run, middles), drives])

    spread = np.zeros(width)
    spread[measured] = [np.sqrt(curve.variances.mean()) for curve in curves]
    blur = sum(curve.noise_share**2 for curve in curves) / len(curves)
    rates = {
        positions + state: _integrals(curve, order, inputs_at, blur)
        for state, curve in zip(measured.tolist(), curves, strict=True)
    }
    states = np.hstack([states_at(index, run.times) for index, run in enumerate(runs)]).T
    noise = Noise.guess(
        problem, states, np.maximum(spread, 1e-3 * states.std(axis=0)), observations
    )
    return rates, InitialGuess(problem, states, noise)


def _of_pairs(
    problem: Problem, observations: Observations
) -> tuple[dict[int, Rates], InitialGuess]:
    states = np.where(problem.missing, np.nanmedian(problem.measured, axis=0), problem.measured)
    inputs, goals = (
        problem.mesh.inputs(problem.measured[problem.mesh.first]),
        problem.goals(problem.measured),
    )
    trusted = plausible_pairs(inputs, goals)
    inputs = np.ascontiguousarray(inputs[:, trusted])
    rates = {
        output: Rates(Regression(inputs, values, np.asarray, len(values)), values)
        for output, values in enumerate(np.ascontiguousarray(goals[trusted].T))
    }
    if not problem.chained:
        problem = problem.where(trusted)
    spread = ASSUMED_NOISE / 4 * states[problem.mesh.first].std(axis=0)
    return rates, InitialGuess(problem, states, Noise.guess(problem, states, spread, observations))


def _integrals(
    curve: Smoothed, order: int, inputs_at: Callable[[int, np.ndarray], np.ndarray], blur: float
) -> Rates:
    series, differences = curve.series, Differences(curve.series, order)
    valid = differences.valid
    owners = series.runs[differences.cells[:, 0]]
    windows, owners = np.array([differences.centres, differences.spans])[:, valid], owners[valid]
    runs, starts = np.unique(owners, return_index=True)
    groups = list(zip(runs.tolist(), np.split(windows, starts[1:], axis=1), strict=True))
    inputs = np.hstack([inputs_at(*group) for group in groups])
    slopes, bends = (
        np.concatenate([_read(curve, run, own[0], derivative) for run, own in groups])
        for derivative in (order, order + 1)
    )
    # The spline's own integral is taken off both sides, so the quadrature errs only in the
    # difference between the terms and the spline's slope.
    raw = slopes + differences(series.values - curve.values)[valid]
    power = np.mean(slopes**2) or 1.0
    turn = np.mean(bends**2) / power * (differences.spans[valid] / order) ** 2
    band = differences.covariance(curve.variances)[:, valid]
    band[0] += power * (2 * blur + SLOPE_PRECISION**2 + (turn / QUADRATURE) ** 2)
    apply = partial(whiten, cholesky(band))
    return Rates(Regression(inputs, apply(raw[None])[0], apply, len(raw), LEAST_VARIANCE), slopes)


def _read(curve: Smoothed, run: int, times: np.ndarray, derivative: int) -> np.ndarray:
    spline = curve.splines[run]
    if derivative > spline.k:
        return np.zeros(len(times))
    # A cubic soon runs away beyond the last measured cell.
    return spline(np.clip(times, spline.t[0], spline.t[-1]), derivative)
