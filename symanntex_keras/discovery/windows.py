"""The first regressions, which need no model of the system.

For a flow, the change in a measured state over a step is matched to the terms' integral over it.
Neighbouring steps share their noise, so whitening adds them up into fading windows, as long as the
noise and the terms' own errors make best. No derivative of the noise is left.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from symanntex_keras.discovery.known import Known
from symanntex_keras.discovery.likelihood import whiten
from symanntex_keras.discovery.named import fit_named, with_known
from symanntex_keras.discovery.noise import Noise
from symanntex_keras.discovery.observations import Kind, Observations, Run
from symanntex_keras.discovery.outliers import plausible_pairs
from symanntex_keras.discovery.refit import Footing
from symanntex_keras.discovery.regression import Rates, Regression
from symanntex_keras.discovery.smoothing import (
    ASSUMED_NOISE,
    Differences,
    Smoothed,
    interpolate,
    smooth,
)
from symanntex_keras.discovery.steps import Steps
from symanntex_keras.discovery.system import System
from symanntex_keras.symbolic.simulation import interpolate_inputs

# A spline's slope is trusted to this share of its size, and less over a long step.
SLOPE_PRECISION = 1e-3
# What looks like noise above this share of a state's spread may be motion between the rows.
DOUBTFUL = 0.1


class Look(NamedTuple):
    """A model-free view of the data.

    Attributes:
        rates: For each searched output, what is left to explain beside the given parts.
        footing: Where refits start.
        blank: The system of the given parts alone.
    """

    rates: dict[int, Rates]
    footing: Footing
    blank: System

    @property
    def regressions(self) -> dict[int, Regression]:
        return {output: rates.regression for output, rates in self.rates.items()}

    @property
    def inputs(self) -> np.ndarray:
        """(inputs, rows), at the start of each step."""
        return self.footing.steps.inputs(self.footing.states[self.footing.steps.first])


def first_looks(observations: Observations, runs: Sequence[Run], known: Known) -> Iterator[Look]:
    """One look, or two where a flow may be either noisy or coarsely sampled."""
    steps = Steps.of(runs, observations.kind)
    if observations.kind is Kind.FLOW:
        measured = range(len(observations.names) - observations.positions)
        curves = [smooth(runs, state) for state in measured]
        views = [_of_flow(steps, runs, curves)]
        if any(curve.noise_share > DOUBTFUL for curve in curves):
            exact = [
                interpolate(runs, i) if c.noise_share > DOUBTFUL else c
                for i, c in enumerate(curves)
            ]
            views.append(_of_flow(steps, runs, exact))
    else:
        views = [_of_pairs(steps)]
    for rates, footing in views:
        named = fit_named(known, rates)
        rest = {
            output: with_known(rates[output], known, output, named) for output in known.searched
        }
        yield Look(rest, footing, System(known, named, ((),) * len(observations.outputs)))


def _of_flow(
    steps: Steps, runs: Sequence[Run], curves: list[Smoothed]
) -> tuple[dict[int, Rates], Footing]:
    positions = steps.measured.shape[1] - len(curves)
    order = 2 if positions else 1

    def states_at(run: int, times: np.ndarray) -> np.ndarray:
        return np.array([_read(c, run, times, slope) for slope in range(order) for c in curves])

    def inputs_at(run: int, times: np.ndarray) -> np.ndarray:
        drives = runs[run].drives
        if not drives.size:
            return states_at(run, times)
        return np.vstack(
            [states_at(run, times), interpolate_inputs(runs[run].times, drives)(times).T]
        )

    spread = np.array([np.sqrt(curve.variances.mean()) for curve in curves] + [0.0] * positions)
    blur = sum(curve.noise_share**2 for curve in curves) / len(curves)
    rates = {
        positions + state: _integrals(curve, order, inputs_at, blur)
        for state, curve in enumerate(curves)
    }
    states = np.hstack([states_at(index, run.times) for index, run in enumerate(runs)]).T
    noise = Noise.guess(steps, states, np.maximum(spread, 1e-3 * states.std(axis=0)), positions)
    return rates, Footing(steps, states, noise)


def _of_pairs(steps: Steps) -> tuple[dict[int, Rates], Footing]:
    states = np.where(steps.missing, np.nanmedian(steps.measured, axis=0), steps.measured)
    inputs, goals = steps.inputs(steps.measured[steps.first]), steps.goals(steps.measured)
    trusted = plausible_pairs(inputs, goals)
    inputs = np.ascontiguousarray(inputs[:, trusted])
    rates = {
        output: Rates(Regression(inputs, values, np.asarray, len(values)), values)
        for output, values in enumerate(np.ascontiguousarray(goals[trusted].T))
    }
    if not steps.chained:
        steps = steps.where(trusted)
    spread = ASSUMED_NOISE / 4 * states[steps.first].std(axis=0)
    return rates, Footing(steps, states, Noise.guess(steps, states, spread, 0))


def _integrals(
    curve: Smoothed, order: int, inputs_at: Callable[[int, np.ndarray], np.ndarray], blur: float
) -> Rates:
    series, differences = curve.series, Differences(curve.series, order)
    valid = differences.valid
    owners = series.runs[differences.cells[:, 0]]
    groups = [(run, differences.centres[valid & (owners == run)]) for run in set(owners[valid])]
    groups.sort(key=lambda group: group[0])
    inputs = np.hstack([inputs_at(*group) for group in groups])
    slopes, bends = (
        np.concatenate([_read(curve, *group, derivative) for group in groups])
        for derivative in (order, order + 1)
    )
    # The spline's own integral is taken off both sides, so the quadrature errs only in the
    # difference between the terms and the spline's slope.
    raw = slopes + differences(series.values - curve.values)[valid]
    power = np.mean(slopes**2) or 1.0
    turn = np.mean(bends**2) / power * (differences.spans[valid] / order) ** 2
    band = differences.covariance(curve.variances)[:, valid]
    band[0] += power * (2 * blur + SLOPE_PRECISION**2 + (turn / 20) ** 2)
    apply = partial(whiten, lapack.dpbtrf(band, lower=1)[0])
    return Rates(Regression(inputs, apply(raw[None])[0], apply, len(raw), 0.3), slopes)


def _read(curve: Smoothed, run: int, times: np.ndarray, derivative: int) -> np.ndarray:
    spline = curve.splines[run]
    if derivative > spline.k:
        return np.zeros(len(times))
    # A cubic soon runs away beyond the last measured cell.
    return spline(np.clip(times, spline.t[0], spline.t[-1]), derivative)
