"""Fit a whole system in the weak form, and make the regressions in which its rivals are sought."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from symanntex_keras.inference.fields.condensing import Window, condense
from symanntex_keras.inference.fields.gridded import Field
from symanntex_keras.inference.fields.jets import Jet
from symanntex_keras.inference.fields.spectra import Smoother
from symanntex_keras.inference.fields.weak_form import Residual, WeakForm, slopes_of, used_by
from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.numerics import inverse_root
from symanntex_keras.inference.pipeline.state import Regressions
from symanntex_keras.inference.scoring.evidence import Baseline
from symanntex_keras.inference.search.regression import Regression
from symanntex_keras.inference.terms.derivatives import evaluate

# The number of test functions for a field, shared among its runs.
TESTS = 450
# The fewest that any one run gets.
MIN_TESTS_PER_RUN = 100
# The most times that a fit updates the residual's covariance.
MAX_RENEWALS = 5
# It stops sooner once the chi-square falls by less than this.
MIN_GAIN = 1.0
STEPS = 12
# A form is poor if its chi-square is this many times its expected value.
POOR_RATIO = 2.0
# A discrepancy varies in time and in space.
DIMENSIONS = 2
# Forms tie once their chi-square is below this share of its expected value. The noise estimate must
# then have included fine detail of the field.
MIN_CHI_SQUARE_SHARE = 0.6

# For a system, its whitened residuals (values,), and the slopes (constants, values) of the model.
Misses = Callable[[System], tuple[np.ndarray, np.ndarray]]


class FieldFit(NamedTuple):
    """A system with its best constants.

    Attributes:
        residual: (values,), in multiples of the noise.
        slopes: (constants, values), of what is taken off that.
        residuals: In the weak form, those of each window.
    """

    system: System
    residual: np.ndarray
    slopes: np.ndarray
    residuals: tuple[Residual, ...] = ()

    @property
    def squares(self) -> float:
        return float(self.residual @ self.residual)


def descend(
    system: System,
    misses: Misses,
    steps: int = STEPS,
    hopeless: Callable[[FieldFit], bool] = lambda _: False,
) -> tuple[FieldFit, float]:
    """The fit after Levenberg-Marquardt steps, and by what share its chi-square has fallen."""
    fit, damping = FieldFit(system, *misses(system)), 1e-9
    if not np.isfinite(first := fit.squares + fit.slopes.sum() * 0):
        raise FloatingPointError
    for taken in range(steps if system.constants.size else 0):
        lengths = np.linalg.norm(fit.slopes, axis=1) + 1e-300
        unit = fit.slopes / lengths[:, None]
        pull, (low, high) = unit @ fit.residual, system.table.limits.T
        values = fit.system.constants
        # A constant that is pressed against its bound stays there.
        free = ~(((values <= low) & (pull < 0)) | ((values >= high) & (pull > 0)))
        unit, pull = unit * free[:, None], pull * free
        step = np.linalg.solve(unit @ unit.T + damping * np.eye(len(unit)), pull)
        if step @ pull < 0.05 * fit.squares / len(fit.residual):
            break
        if taken > 1 and hopeless(fit._replace(residual=fit.residual - step @ unit)):
            break
        moved, trial = fit.system.with_constants(values + step / lengths), fit
        with suppress(FloatingPointError):
            trial = FieldFit(moved, *misses(moved))
        if trial.squares < fit.squares and np.isfinite(trial.slopes).all():
            fit, damping = trial, damping / 30
        else:
            damping = max(30 * damping, 1e-3)
    return fit, 1 - fit.squares / (first + 1e-300)


@dataclass(frozen=True)
class WeakFitter:
    """All runs, each with values at every one of its times and places."""

    runs: list[Field]
    jet: Jet

    @cached_property
    def forms(self) -> list[WeakForm]:
        runs, fields = len(self.runs), len(self.jet.fields)
        tests = int(max(TESTS / runs / np.sqrt(fields), MIN_TESTS_PER_RUN))
        return [
            WeakForm(Smoother(condense(run, runs, tests)), self.jet, tests) for run in self.runs
        ]

    @property
    def windows(self) -> list[Window]:
        return [form.smoother.window for form in self.forms]

    @cached_property
    def spectra(self) -> list[np.ndarray]:
        """The spectra of the measurements, smoothed without any law."""
        return [form.smoother.spectrum(form.smoother.window.field.values) for form in self.forms]

    @cached_property
    def inputs(self) -> np.ndarray:
        """(variables, cells of all windows), on those smoothed fields."""
        return self.table(self.spectra)

    @cached_property
    def baseline(self) -> Baseline:
        """The flexible model leaves the noise, and deviances are counted from its own."""
        fields, cells = len(self.jet.fields), [each.variance[0].size for each in self.windows]
        values = np.hstack([each.field.values.reshape(fields, -1) for each in self.windows])
        noise = np.average([w.noise / w.thinning for w in self.windows], axis=0, weights=cells)
        null = sum(cells) * np.log(np.maximum(values.var(axis=1) / noise, 1.0)).sum()
        return Baseline(0.0, float(null), values.size, fields, max(cells), dimensions=DIMENSIONS)

    def deviance(self, squares: float, values: int) -> float:
        """The deviance for this chi-square, taking all that no test function sees as noise."""
        count = self.baseline.count
        return count * float(
            np.log1p((max(squares, MIN_CHI_SQUARE_SHARE * values) - values) / count)
        )

    def table(self, spectra: list[np.ndarray]) -> np.ndarray:
        pairs = zip(self.forms, spectra, strict=True)
        names = self.jet.derivatives
        return np.hstack([self.jet.columns(form.variables(own, names)) for form, own in pairs])

    def integrals(self, columns: np.ndarray) -> list[np.ndarray]:
        """For each window, (columns, tests) from values (columns, cells of all windows)."""
        ends = np.cumsum([len(form.places["t"]) for form in self.forms])[:-1]
        return list(map(WeakForm.integrate, self.forms, np.split(columns, ends, axis=1)))

    def fit(self, system: System, hopeless: Callable[[FieldFit], bool]) -> FieldFit:
        """Move the constants, and renew the covariance and the smoothed field, in turn."""
        spectra = self.spectra
        for renewal in range(MAX_RENEWALS):
            pairs = zip(self.forms, spectra, strict=True)
            residuals = tuple(Residual(form, system, spectrum) for form, spectrum in pairs)
            spectra = [each.corrected() for each in residuals]
            fit, gain = descend(system, self._misses(system, residuals, spectra))
            system = fit.system
            if gain * len(fit.residual) < MIN_GAIN or (renewal and hopeless(fit)):
                break
        return fit._replace(residuals=residuals)

    def _misses(self, base: System, residuals: tuple[Residual, ...], spectra: list) -> Misses:
        jet, names = self.jet, self.jet.parts(used_by(base))
        pairs = zip(self.forms, spectra, strict=True)
        columns = [jet.columns(form.variables(spectrum, names)) for form, spectrum in pairs]

        def model(system: System) -> np.ndarray:
            """(1 + constants, values): the whitened right-hand sides, and their slopes."""
            parts = []
            for residual, own in zip(residuals, columns, strict=True):
                values, slopes = slopes_of(system, own)
                stacked = np.concatenate([values[None], slopes])[:, -len(jet.fields) :]
                integrals = residual.form.integrate(stacked).reshape(len(stacked), -1)
                parts.append(residual.whiten(integrals))
            return np.hstack(parts)

        start = model(base)
        target = start[0] + np.concatenate([each.whiten(each.values) for each in residuals])

        def misses(system: System) -> tuple[np.ndarray, np.ndarray]:
            own = start if system is base else model(system)
            return target - own[0], own[1:]

        return misses

    def regressions(self, fit: FieldFit) -> tuple[Regressions, Regressions]:
        """Two regressions about a fit for each searched equation: one to score, one to search.

        The first is the likelihood. It gives most weight to the few tests that noise hardly
        touches, where a poor form's own error dominates. The second allows for that error.
        """
        inputs = self.table([each.corrected() for each in fit.residuals])

        def under(factors: list[np.ndarray]) -> Regressions:
            inverses = [lapack.dtrtri(factor, lower=1)[0] for factor in factors]
            outputs = fit.system.known.searched
            return {i: self._regression(fit, i, inverses, inputs) for i in outputs}

        strict = under([each.factor for each in fit.residuals])
        if fit.squares < POOR_RATIO * len(fit.residual):
            return strict, strict
        return strict, under([each.relaxed() for each in fit.residuals])

    def _regression(
        self, fit: FieldFit, output: int, inverses: list[np.ndarray], inputs: np.ndarray
    ) -> Regression:
        """One equation's tests, given the other equations' residuals. `inverses` whiten all."""
        system, fields = fit.system, len(self.jet.fields)
        ends = np.cumsum(list(map(len, inverses)))[:-1]
        white = np.split(np.vstack([fit.residual, fit.slopes[: len(system.named)]]).T, ends)
        matrices, parts = [], []
        for residual, inverse, part in zip(fit.residuals, inverses, white, strict=True):
            own = np.split(inverse, fields, axis=1)[output % fields]
            basis, triangle = np.linalg.qr(own) if fields > 1 else (np.eye(len(own)), own)
            matrices.append(triangle.T)
            parts.append(basis.T @ (inverse @ (residual.factor @ part)))
        left, named = np.vstack(parts)[:, 0], np.vstack(parts)[:, 1:].T
        # The given constants are refitted too, so their directions are projected out.
        nuisance = inverse_root(named).T @ named
        factor = system.factor(output, inputs) if system.known.factors[output] != 1 else None

        def whiten(columns: np.ndarray) -> np.ndarray:
            integrals = self.integrals(columns if factor is None else columns * factor)
            white = np.hstack(list(map(np.matmul, integrals, matrices)))
            return white - (white @ nuisance.T) @ nuisance if len(nuisance) else white

        target = whiten(evaluate(system.sums[output], inputs)[None])[0]
        target += left - (nuisance @ left) @ nuisance
        return Regression(inputs, target, whiten, len(target))
