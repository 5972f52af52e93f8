"""Write each run's denoised states, or its forecast, as CSV."""

from typing import Any

import numpy as np

import symanntex_keras as sx
from symanntex_cli import console
from symanntex_cli.files import write_csv
from symanntex_cli.simulate import DEFAULT_STEPS, even_times, with_more_rows
from symanntex_keras.inference.finder import Finder

# By default a forecast goes on for this share of the run's own length.
AHEAD = 0.5


def write_denoised(estimator: Finder, table: sx.Table, path: str) -> None:
    runs = [np.column_stack(run) for run in zip(_times(table), estimator.states_, strict=True)]
    _write(table, list(estimator.equations_.names), runs, path)


def continued(
    estimator: Finder, table: sx.Table, data: dict[str, Any], ahead: float | None
) -> list[dict[str, Any]]:
    """For each run of `data`, the arguments of a forecast, with empty rows for its future."""
    equations, runs = estimator.equations_, []
    for number, t in enumerate(_times(table)):
        # Rows at the end that give only inputs already say how far to go.
        planned = np.isnan(table.x[number][-1]).all()
        if not (ahead or t[-1] > t[0]):
            raise ValueError("A run has only one time. Say how far to go with --ahead.")
        span = ahead or AHEAD * (t[-1] - t[0]) * (not planned)
        step = (
            float(np.median(np.diff(np.unique(t)))) if t[-1] > t[0] else float(equations.discrete)
        )
        step = step if equations.discrete else min(max(step, span / DEFAULT_STEPS), span or step)
        later = even_times(t[-1], t[-1] + span, step)[1:]
        run = {"t": np.append(t, later)}
        if table.u:
            kinds = list(equations.input_kinds.values())
            run["u"] = with_more_rows(t, table.u[number], kinds, later)[1]
        for key, empty in (("x", np.nan), ("sigma", np.nan), ("censored", False)):
            if data[key]:
                run[key] = data[key][number].reindex(range(len(run["t"])), fill_value=empty)
        runs.append(run)
    if set(table.inputs) - set(table.covariates):
        console.say(
            "Past the table's last row, inputs keep their last value. Impulses do not recur."
        )
    return runs


def write_forecast(
    estimator: Finder, table: sx.Table, runs: list[dict], path: str | None, level: float
) -> None:
    bands = (np.stack(estimator.forecast(**run, level=level), axis=2) for run in runs)
    rows = [
        np.column_stack([run["t"], band.reshape(len(band), -1)])
        for run, band in zip(runs, bands, strict=True)
    ]
    names = [
        *estimator.equations_.names,
        *(n for n in estimator.noise_ if n in (estimator.observed or ())),
    ]
    _write(table, [name + edge for name in names for edge in ("", " low", " high")], rows, path)


def _times(table: sx.Table) -> list[np.ndarray]:
    return table.t or [np.arange(len(x), dtype=float) for x in table.x]


def _write(table: sx.Table, names: list[str], runs: list[np.ndarray], path: str | None) -> None:
    several = len(runs) > 1
    header = ["run"] * several + [table.time or "t" + "_" * ("t" in names), *names]
    labelled = zip(table.runs, runs, strict=True)
    rows = ([label] * several + row for label, run in labelled for row in run.tolist())
    write_csv(header, rows, path)
    if path:
        console.say(f"Wrote {path}.")
