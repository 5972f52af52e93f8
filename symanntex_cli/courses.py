"""What `fit` knows of each run's course, as CSV: the denoised states, and a forecast."""

import numpy as np

import symanntex_keras as sx
from symanntex_cli import console
from symanntex_cli.files import write_csv
from symanntex_cli.simulate import DEFAULT_STEPS, even_times, with_more_rows

# By default a forecast goes on for this share of the run's own length.
AHEAD = 0.5


def write_denoised(estimator: sx.SymANNTEx, table: sx.Table, path: str) -> None:
    runs = [np.column_stack(run) for run in zip(_times(table), estimator.states_, strict=True)]
    _write(table, list(estimator.equations_.names), runs, path)


def write_forecast(
    estimator: sx.SymANNTEx, table: sx.Table, path: str, ahead: float | None
) -> None:
    equations, runs = estimator.equations_, []
    for number, (x, t) in enumerate(zip(table.x, _times(table), strict=True)):
        # Rows at the end that give only inputs already say how far to go.
        span = ahead or AHEAD * (t[-1] - t[0]) * (not np.isnan(x[-1]).all())
        step = float(np.median(np.diff(np.unique(t))))
        step = step if equations.discrete else min(max(step, span / DEFAULT_STEPS), span or step)
        later, u = even_times(t[-1], t[-1] + span, step)[1:], None
        if table.u:
            kinds = list(equations.input_kinds.values())
            u = with_more_rows(t, table.u[number], kinds, later)[1]
        t = np.append(t, later)
        more = [(0, len(later)), (0, 0)]
        forecast = estimator.forecast(
            np.pad(x, more, constant_values=np.nan),
            t=t,
            u=u,
            sigma=table.sigma and np.pad(table.sigma[number], more, constant_values=np.nan),
            censored=table.censored and np.pad(table.censored[number], more),
        )
        band = np.stack([forecast.mean, forecast.low, forecast.high], axis=2)
        runs.append(np.column_stack([t, band.reshape(len(t), -1)]))
    if set(table.inputs) - set(table.covariates):
        console.say(
            "Past the table's last row, inputs keep their last value. Impulses do not recur."
        )
    names = [*equations.names, *(n for n in table.states if n in (estimator.observed or ()))]
    header = [name + edge for name in names for edge in ("", " low", " high")]
    _write(table, header, runs, path)


def _times(table: sx.Table) -> list[np.ndarray]:
    return table.t or [np.arange(len(x), dtype=float) for x in table.x]


def _write(table: sx.Table, names: list[str], runs: list[np.ndarray], path: str) -> None:
    several = len(runs) > 1
    header = ["run"] * several + [table.time or "t" + "_" * ("t" in names), *names]
    labelled = zip(table.runs, runs, strict=True)
    rows = ([label] * several + row for label, run in labelled for row in run.tolist())
    write_csv(header, rows, path)
    console.say(f"Wrote {path}.")
