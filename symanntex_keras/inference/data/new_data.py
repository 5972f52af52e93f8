"""Check new data for `forecast` and `validate`, and lay them out as the fitted data were."""

from functools import partial
from typing import Any

from symanntex_keras.checks import as_elapsed, as_frame, by_name, check_array, outputs_by_name
from symanntex_keras.inference.data.arguments import make_run
from symanntex_keras.inference.data.intake import is_list_of_runs, tables_beside, times_of_runs
from symanntex_keras.inference.data.measurement import error_bars, limits, noise_kinds
from symanntex_keras.inference.data.readings import unwrapped
from symanntex_keras.inference.observations import Kind, Observations, Run


def observe_run(
    x: Any, t: Any, u: Any, sigma: Any, censored: Any, fitted: Observations, unit: str | None
) -> tuple[Run, float]:
    """One run to forecast, and the time of its first row."""
    if fitted.kind is Kind.PAIRS:
        raise ValueError("A forecast needs a fit to a series, without y. Use predict instead.")
    ((run, origin),) = observe_runs(x, None, t, u, censored, fitted, unit, sigma, several=False)
    columns = fitted.names[: fitted.columns]
    kinds = dict(zip(columns, fitted.noise_kinds, strict=False))
    noise_kinds(kinds, [run.states[:, : len(columns)]], [run.censored[:, : len(columns)]], columns)
    return run, origin


def observe_runs(
    x: Any,
    y: Any,
    t: Any,
    u: Any,
    censored: Any,
    fitted: Observations,
    unit: str | None,
    sigma: Any = None,
    several: bool = True,
) -> list[tuple[Run, float]]:
    """Each run with the time of its first row. Without `several`, x is one run."""
    pairs, columns = fitted.kind is Kind.PAIRS, fitted.names[: fitted.columns]
    if (y is None) == pairs:
        raise ValueError("y must be given if and only if the fit was given one.")
    if t is None and (fitted.kind is Kind.FLOW or (pairs and fitted.time)):
        raise ValueError("These equations need the time of each row, or their step. Pass t.")
    if (u is None) == bool(fitted.inputs):
        raise ValueError(f"u must be given if and only if there are inputs, here {fitted.inputs}.")
    x, t = by_name(as_frame(x), columns, "x"), as_elapsed(t, unit, fitted.first_date)
    several = several and is_list_of_runs(x, t)
    states = [
        check_array(run, "x", columns=len(columns), allow_nan=not pairs)
        for run in (x if several else [x])
    ]
    lengths = [len(run) for run in states]
    times = times_of_runs(t, lengths, several, 1.0)
    inputs = tables_beside(by_name(u, fitted.inputs, "u"), "u", lengths, several)
    if inputs[0].shape[1] != len(fitted.inputs):
        raise ValueError(f"u must have a column for each of the inputs {fitted.inputs}.")
    goals = tables_beside(outputs_by_name(y, columns, fitted.targets), "y", lengths, several)
    cells, names = (goals, fitted.outputs) if pairs else (states, columns)
    if cells[0].shape[1] != len(names):
        raise ValueError(f"y must have a column for each of {', '.join(names)}.")
    bars, below = error_bars(sigma, cells, names, several), limits(censored, cells, names, several)
    origin = fitted.time_origin if fitted.time else None
    run_of = partial(make_run, 0, width=len(fitted.names), origin=origin)
    runs = map(run_of, times, states, inputs, goals, bars, below)
    return [
        (unwrapped(run, fitted.names, fitted.turns), float(own[0]))
        for run, own in zip(runs, times, strict=True)
    ]
