"""What the pictures need of a fit beyond its attributes: its data, its runs and its rivals."""

import textwrap
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from symanntex_keras.checks import by_name
from symanntex_keras.inference.data.arguments import time_unit
from symanntex_keras.inference.data.measurement import limits
from symanntex_keras.inference.data.new_data import observe_run, observe_runs
from symanntex_keras.inference.observations import Observations
from symanntex_keras.inference.results.bands import course, rivals
from symanntex_keras.inference.results.new_data_error import best_start
from symanntex_keras.inference.results.report import percent
from symanntex_keras.symbolic.parser import parse

# A picture has room for this many rivals.
MAX_RIVALS = 3
# The most letters of a rival's name in a legend.
NAME_LETTERS = 26

# From a run's states (rows, states), inputs and times to its observed columns (rows, observed).
Readout = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Cells(NamedTuple):
    """One run's error bars, or NaN, and which cells are upper limits. Each is (rows, columns)."""

    sigma: np.ndarray
    censored: np.ndarray


def observations_of(estimator: Any) -> Observations | None:
    """None for an estimator that 0.1.0 stored."""
    return getattr(getattr(estimator, "_result", None), "observations", None)


def refuse_fields(equations: Any) -> None:
    if getattr(equations, "space", ()):
        raise ValueError("This picture is not for fields. `plots.summary` draws those as images.")


def chosen_place(estimator: Any) -> int:
    return estimator._result.findings.chosen if observations_of(estimator) else 0


def date_origin(estimator: Any) -> str | None:
    return seen.first_date if (seen := observations_of(estimator)) else None


def column_names(estimator: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names that the columns of `x` have, and those that are functions of the states."""
    if not (seen := observations_of(estimator)):
        return estimator.equations_.names, ()
    return seen.names, tuple(seen.names[column] for column in seen.derived)


def own_columns(estimator: Any, x: Any) -> Any:
    """Of tables with headings, only the columns that the fit had."""
    seen = observations_of(estimator)
    return by_name(x, seen.names[: seen.columns], "x") if seen else x


def is_fitted_to(estimator: Any, values: list[np.ndarray]) -> bool:
    """Whether these are the runs that the fit was given. An angle may have been unwrapped since."""
    if not (seen := observations_of(estimator)):
        return True
    kept = [name not in seen.turns for name in seen.cell_names[: values[0].shape[1]]]
    return len(values) == seen.run_count and all(
        np.array_equal(run.cells[:, : len(kept)][:, kept], own[:, kept], equal_nan=True)
        for run, own in zip(seen.given_runs, values, strict=True)
    )


def cells_of(estimator: Any, values: list[np.ndarray]) -> list[Cells]:
    """The fit's error bars and limits, if these are the runs that it was given."""
    found = [Cells(np.full(run.shape, np.nan), np.zeros(run.shape, bool)) for run in values]
    if (seen := observations_of(estimator)) and is_fitted_to(estimator, values):
        for cells, run in zip(found, seen.given_runs, strict=True):
            for blank, own in zip(cells, (run.sigma, run.censored), strict=True):
                blank[:] = own[:, : blank.shape[1]] if own.size else blank
    return found


def limits_of(censored: Any, x: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Which cells of one run are upper limits."""
    (below,) = limits(censored, [x], names[: x.shape[1]], False)
    return below if below.size else np.zeros(x.shape, bool)


def new_start(estimator: Any, x: np.ndarray, t: np.ndarray, u: Any, censored: Any) -> np.ndarray:
    """(states,): the start from which `validate` simulates a run that the fit has not seen."""
    with estimator._reading():
        seen = estimator._result.observations
        ((run, origin),) = observe_runs(x, None, t, u, censored, seen, None, several=False)
        return best_start(estimator._result, run, origin)[1].linear.states[0, seen.states]


def relative_columns(estimator: Any) -> set[str]:
    """Those whose noise grows in proportion to them."""
    if not (seen := observations_of(estimator)):
        return set()
    kinds, found = estimator._result.findings.noise_kinds, set()
    for column, name in enumerate(seen.cell_names):
        grows = kinds.get(name) in ("lognormal", "proportional")
        if kinds.get(name) == "error bars" and seen.runs[0].sigma.size:
            cells, bars = np.hstack([[r.cells[:, column], r.sigma[:, column]] for r in seen.runs])
            grows = np.nanmin(cells) > 0 and np.nanstd(np.log(bars / cells)) < np.nanstd(
                np.log(bars)
            )
        found |= {name} if grows else set()
    return found


def own_constants(estimator: Any) -> dict[str, np.ndarray]:
    """Each constant that differs by run, with its values (runs,)."""
    if not ((seen := observations_of(estimator)) and (model := estimator._result.model)):
        return {}
    with estimator._reading():
        by_run = model.system(seen).by_run
    return {"Pace" if i is None else model.labels[i][1]: values for i, (values, _, _) in by_run}


def rival_names(estimator: Any) -> dict[int, str]:
    """By their places, what a legend calls the likeliest rivals of the choice."""
    names = {}
    for place in rivals(estimator._result)[:MAX_RIVALS] if observations_of(estimator) else ():
        each = estimator.candidates_[place]
        name = textwrap.shorten(each.name or "no name", NAME_LETTERS, placeholder="…")
        names[place] = f"{place + 1}. {name}, {percent(each.probability)}"
    return names


def rival_forecasts(estimator: Any, data: dict[str, Any]) -> dict[str, np.ndarray]:
    """By those names, the rivals' means for the arguments of `forecast`."""
    found = {}
    for place, name in rival_names(estimator).items():
        with estimator._reading(), suppress(ValueError), warnings.catch_warnings(action="ignore"):
            seen, unit = estimator._result.observations, time_unit(estimator.units)
            run, origin = observe_run(**data, fitted=seen, unit=unit)
            mean = course(estimator._result, place, run, origin, draws=0).mean
            found[name] = mean[:, [*seen.states, *seen.derived]]
    return found


def readout_of(estimator: Any, run: int | None) -> Readout | None:
    """A run's observed columns, with the constants as they are printed unless they vary by run.

    A run with no number is a typical one.
    """
    if not ((seen := observations_of(estimator)) and seen.derived):
        return None
    findings = estimator._result.findings
    model = estimator._result.models[findings.chosen]
    values = np.array([float(parse(text)) for text in findings.printed])
    varying = [index for index, *_ in model.effects if index is not None]
    values[varying] = model.values[varying]
    with estimator._reading():
        system = model.system(seen).with_constants(values)

    def readout(states: np.ndarray, u: np.ndarray, t: np.ndarray) -> np.ndarray:
        wide = np.zeros((len(seen.names), len(t)))
        wide[seen.states] = states.T
        columns = [*wide, *u.T, *[t - seen.time_origin] * bool(seen.time)]
        runs = None if run is None else np.full(len(t), run)
        return system.programs.readouts.values(columns, system.numbers(runs))

    return readout
