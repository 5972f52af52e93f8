"""How far the choice misses new data, with its constants held."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from symanntex_keras.inference.observations import Run
from symanntex_keras.inference.refit.likelihood import LinearSolution
from symanntex_keras.inference.results.conclusion import Result
from symanntex_keras.inference.results.forecasting import Forecaster
from symanntex_keras.inference.results.stored import Model
from symanntex_keras.inference.results.uncertainty import CHUNK_CELLS

# If no start lets the equations follow a run, the start is fitted to this share of its rows, and so
# on until one does.
SHRINK_FACTOR = 0.25


def validate(result: Result, runs: list[tuple[Run, float]]) -> dict[str, float]:
    """By column that has values, the RMS error as a share of its spread."""
    observations = result.observations
    assert observations
    measured = np.vstack([run.cells for run, _ in runs])
    if np.isnan(measured).all():
        raise ValueError("x has only NaN, so there is nothing to compare the equations with.")
    misses = measured - np.vstack([_simulated(result, *run) for run in runs])
    misses = np.where(np.isnan(misses), np.inf, misses)
    if (below := np.vstack([run.censored for run, _ in runs])).size:
        misses = np.where(below & np.isfinite(misses), np.minimum(misses, 0), misses)
    fitted, shares = np.vstack([run.cells for run in observations.runs]), {}
    for column, name in enumerate(observations.cell_names):
        if (seen := ~np.isnan(measured[:, column])).any() and name in result.findings.noise:
            # A column that stands still has no spread of its own.
            spread = measured[seen, column].std() * (np.ptp(measured[seen, column]) > 0)
            spread = spread or np.nanstd(fitted[:, column])
            shares[name] = float(np.sqrt(np.mean(misses[seen, column] ** 2)) / spread)
    return shares


def best_start(result: Result, run: Run, origin: float) -> tuple[Forecaster, LinearSolution]:
    """Fit a run's start with the constants held, and return the forecaster and its solution."""
    assert result.model and result.observations
    forecaster = Forecaster(_rigid(result.model), result.observations, run, origin, draws=0)
    rows = min(len(run.times), CHUNK_CELLS // run.states.shape[1])
    fewest = int(np.isnan(run.states).all(axis=1).argmin()) + 1
    while rows > fewest:
        with suppress(ValueError):
            if (solution := forecaster.head_solution(rows)).gaps < 1:
                return forecaster, solution
        rows = int(SHRINK_FACTOR * rows)
    return forecaster, forecaster.head_solution(fewest)


def _simulated(result: Result, run: Run, origin: float) -> np.ndarray:
    """What the equations give for a run's cells."""
    if not result.findings.series:
        equations = result.findings.candidates[result.findings.chosen].equations
        return equations(run.states, run.drives[:, : len(equations.inputs)], origin + run.times)
    with warnings.catch_warnings(action="ignore"):
        forecaster, solution = best_start(result, run, origin)
        return forecaster.course_from(solution).mean


def _rigid(model: Model) -> Model:
    """The model without run effects, forcing or outliers, any of which could hide a misfit."""
    noise = model.as_noise()
    plain = {
        "kinds": [kind and "constant" for kind in noise.kinds],
        "levels": np.array([noise.typical, 0 * noise.typical, np.ones(len(noise.typical))]),
        "optional": 0 * noise.optional,
        "robust": False,
    }
    return replace(model, effects=[], noise=model.noise | plain)
