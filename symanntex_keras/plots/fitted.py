"""What the pictures need of a fit beyond its attributes: how its data were measured."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from symanntex_keras.inference.observations import Observations
from symanntex_keras.symbolic.parser import parse

# From a run's states (rows, states), inputs and times to its observed columns (rows, observed).
Readout = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Cells(NamedTuple):
    """One run's error bars, or NaN, and which cells are upper limits. Each is (rows, columns)."""

    sigma: np.ndarray
    censored: np.ndarray


def observations_of(estimator: Any) -> Observations | None:
    """None for an estimator that 0.1.0 stored."""
    return getattr(getattr(estimator, "_result", None), "observations", None)


def chosen_place(estimator: Any) -> int:
    return estimator._result.findings.chosen if observations_of(estimator) else 0


def date_origin(estimator: Any) -> str | None:
    return seen.first_date if (seen := observations_of(estimator)) else None


def column_names(estimator: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names that the columns of `x` have, and those that are functions of the states."""
    if not (seen := observations_of(estimator)):
        return estimator.equations_.names, ()
    return seen.names, tuple(seen.names[column] for column in seen.derived)


def cells_of(estimator: Any, values: list[np.ndarray]) -> list[Cells]:
    """The fit's error bars and limits, if these runs are shaped as the ones that it was given."""
    found = [Cells(np.full(run.shape, np.nan), np.zeros(run.shape, bool)) for run in values]
    runs = seen.given_runs if (seen := observations_of(estimator)) else []
    if [len(run.times) for run in runs] == list(map(len, values)):
        for cells, run in zip(found, runs, strict=True):
            for blank, own in zip(cells, (run.sigma, run.censored), strict=True):
                blank[:] = own[:, : blank.shape[1]] if own.size else blank
    return found


def readout_of(estimator: Any, run: int) -> Readout | None:
    """A run's observed columns, with the constants as they are printed unless they vary by run."""
    if not ((seen := observations_of(estimator)) and seen.derived):
        return None
    findings = estimator._result.findings
    model = estimator._result.models[findings.chosen]
    values = np.array([float(parse(text)) for text in findings.printed])
    varying = [index for index, *_ in model.effects if index is not None]
    values[varying] = model.values[varying]
    system = model.system(seen).with_constants(values)

    def readout(states: np.ndarray, u: np.ndarray, t: np.ndarray) -> np.ndarray:
        wide = np.zeros((len(seen.names), len(t)))
        wide[seen.states] = states.T
        columns = [*wide, *u.T, *[t - seen.time_origin] * bool(seen.time)]
        return system.programs.readouts.values(columns, system.numbers(np.full(len(t), run)))

    return readout
