"""The first regressions, which need no model of the system.

For a flow, the change in a measured state over a step is matched to the terms' integral over it.
Neighbouring steps share a measurement, so their errors are correlated, and the fit is generalized
least squares. Whitening in effect sums the steps over decaying windows, whose length balances the
noise against the terms' own errors. The noise is therefore never differentiated.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import cycle
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.data.signals import drives_over
from symanntex_keras.inference.data.smoothing import Differences, Smoothed, read
from symanntex_keras.inference.data.spikes import plausible_pairs
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.numerics import cholesky, whiten
from symanntex_keras.inference.observations import Kind, Run
from symanntex_keras.inference.pipeline.projection import with_nuisance
from symanntex_keras.inference.pipeline.sample import Curves, Sample
from symanntex_keras.inference.refit.estimation import Guess
from symanntex_keras.inference.search.regression import Rates, Regression

# The least relative error that is assumed for a spline's slope.
SLOPE_PRECISION = 1e-3
# If the slope changes by a share a over a step, the relative quadrature error is a² over this.
QUADRATURE_DIVISOR = 20
# A floor on the variance of the whitened residuals, which should be 1.
LEAST_VARIANCE = 0.3


class Initial(NamedTuple):
    """Regressions on the data as they are, and where the refits of their forms start.

    Attributes:
        rates: By measured output.
        windows: By output of a flow, (3, rows): each row's run, first time and duration.
    """

    rates: dict[int, Rates]
    windows: dict[int, np.ndarray]
    guess: Guess

    def beside(self, system: System) -> dict[int, Rates]:
        """For each searched output, the regression on what the system's given parts leave."""
        blank = system.with_sums(() for _ in system.sums)
        outputs = (output for output in system.known.searched if output in self.rates)
        return {i: _with_given(self._with_lags(i, blank), blank, i) for i in outputs}

    def _with_lags(self, output: int, system: System) -> Rates:
        old, values = self.rates[output]
        if not system.lags:
            return self.rates[output]
        inputs = np.pad(old.inputs, [(0, system.width - len(old.inputs)), (0, 0)])
        (runs, starts, durations), numbers = self.windows[output], system.numbers()
        for index, variable, slot, delay in system.lags:
            window = (
                runs.astype(int),
                starts - (delay if slot is None else numbers[slot]),
                durations,
            )
            inputs[index] = self.guess.problem.histories[variable].rate(*window, durations)
        return Rates(Regression(inputs, old.target, old.whiten, old.count, old.noise_floor), values)


def initial_regressions(sample: Sample) -> list[Initial]:
    """One for each smoothing (spline or raw) or weighting (absolute or relative) worth a try.

    Each has its own copy of the guess, by whose identity `State.initial` recognizes it.
    """
    pieces, guesses = sample.pieces, sample.guesses
    if sample.observations.kind is not Kind.FLOW:
        guess = guesses[0]
        if pieces.broad is not pieces.sample:
            guess = Sample(sample.observations, pieces._replace(sample=pieces.broad)).guesses[0]
        views = [False, True][: 1 + (sample.spans_decades and not guess.problem.chained)]
        return [
            Initial(_of_pairs(guess, relative), {}, guesses[0]._replace()) for relative in views
        ]
    splines = sample.curves if pieces.broad is pieces.sample else sample.curves_of(pieces.broad)
    return [
        Initial(*_of_flow(sample, pieces.broad, curves), guess._replace())
        for curves, guess in zip(splines, cycle(guesses))
    ]


def _of_flow(
    sample: Sample, runs: Sequence[Run], curves: Curves
) -> tuple[dict[int, Rates], dict[int, np.ndarray]]:
    positions, kinds = sample.observations.positions, sample.observations.drive_kinds
    blur = sum(curve.noise_share**2 for curve in curves.values()) / len(curves)
    rates, windows, order = {}, {}, 2 if positions else 1
    # Columns that were measured at the same times share their inputs.
    states_at = cache(lambda run, times: sample.states_at(runs, curves, run, np.frombuffer(times)))
    for state, curve in curves.items():
        differences = Differences(curve.series, order)
        owners = curve.series.runs[differences.cells[:, 0]][differences.valid]
        centres, spans = (
            differences.centres[differences.valid],
            differences.spans[differences.valid],
        )
        groups = [(run, owners == run) for run in np.unique(owners).tolist()]
        starts, durations = centres - spans / (2 * order), spans / order
        inputs = np.hstack(
            [
                np.vstack(
                    [
                        states_at(run, centres[own].tobytes()),
                        drives_over(runs[run], kinds, starts[own], starts[own] + durations[own]),
                    ]
                )
                for run, own in groups
            ]
        )
        slopes, bends = (
            np.concatenate([read(curve, run, centres[own], derivative) for run, own in groups])
            for derivative in (order, order + 1)
        )
        numbers = np.array([run.numbers[0] for run in runs])[owners]
        windows[positions + state] = np.array([numbers, starts, durations])
        regression = _integrals(curve, differences, inputs, slopes, bends * durations, blur)
        rates[positions + state] = Rates(regression, slopes)
    return rates, windows


def _integrals(
    curve: Smoothed,
    differences: Differences,
    inputs: np.ndarray,
    slopes: np.ndarray,
    turns: np.ndarray,
    blur: float,
) -> Regression:
    valid = differences.valid
    # The spline's own integral is taken off both sides, so the quadrature errs only in the
    # difference between the terms and the spline's slope.
    raw = slopes + differences(curve.series.values - curve.values)[valid]
    power, spans = np.mean(slopes**2) or 1.0, differences.spans[valid]
    turn = np.mean((turns / spans) ** 2) / power * spans**2
    band = differences.covariance(curve.variances)[:, valid]
    band[0] += power * (2 * blur + SLOPE_PRECISION**2 + (turn / QUADRATURE_DIVISOR) ** 2)
    apply = partial(whiten, cholesky(band))
    return Regression(inputs, apply(raw[None])[0], apply, len(raw), LEAST_VARIANCE)


def _of_pairs(guess: Guess, relative: bool) -> dict[int, Rates]:
    """Regressions on given targets. With `relative`, residuals are relative to their values."""
    problem = guess.problem
    inputs = problem.mesh.inputs(problem.starts(problem.measured))
    goals = problem.goals(problem.measured)
    trusted = np.full(len(goals), True) if relative else plausible_pairs(inputs, goals)
    inputs, rates = np.ascontiguousarray(inputs[:, trusted]), {}
    for output, values in enumerate(np.ascontiguousarray(goals[trusted].T)):
        apply: Callable = np.asarray
        if relative:
            least = max(guess.noise.smallest[output], np.sqrt(guess.noise.floors[output]))
            apply = partial(np.multiply, 1 / np.maximum(np.abs(values), least))
        rates[output] = Rates(Regression(inputs, apply(values), apply, len(values)), values)
    return rates


def _with_given(rates: Rates, blank: System, output: int) -> Rates:
    """What the given part leaves of an output, while its named constants stay free."""
    old, known = rates.regression, blank.known
    if known.is_open(output):
        return rates
    given, slopes = blank.programs.rates.slopes(old.inputs, blank.numbers())
    given, slopes = given[:, output], slopes[:, output, known.states :]
    target = old.target - old.whiten(given[None].copy())[0]
    apply, values = old.whiten, rates.values - given
    if known.factors[output] != 1:
        factor = blank.factor(output, old.inputs)
        apply = partial(_times, old.whiten, factor)
        values = values * factor / (factor**2 + 0.01 * np.mean(factor**2))
    rest = Regression(old.inputs, target, apply, old.count, old.noise_floor)
    return Rates(with_nuisance(rest, np.nan_to_num(old.whiten(slopes.T.copy()))), values)


def _times(whiten: Callable, factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return whiten(columns * factor)
