"""A forecast with its band, beside those of the choice's likely rivals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from symanntex_keras.checks import by_name, check_array
from symanntex_keras.plots import fitted, series, style
from symanntex_keras.plots.comparison import (
    MAX_BAND_ROWS,
    Comparison,
    elapsed,
    hidden_states,
    measured_columns,
    spread_out,
    times_of,
    with_more_times,
)

# Rivals are followed beyond the data for this share of the run's length.
AHEAD = 0.5
# The number of steps in which that continuation is drawn.
STEPS = 100


def forecast(
    estimator: Any,
    x: Any,
    *,
    t: Any = None,
    u: Any = None,
    sigma: Any = None,
    censored: Any = None,
    level: float = 0.95,
    axes: Sequence[Axes] | Axes | None = None,
) -> list[Axes]:
    """Draw the forecast of one run with its band, on one axes for each column and hidden state.

    The forecasts of likely rivals are dashed. A new figure also has the inputs.

    Args:
        estimator: A fitted `SymANNTEx`.
        x: One run (rows, measured), whose first rows are numbers and the rest NaN.
        t: The times of all the rows, or the step.
        u: The inputs (rows, inputs).
        sigma: Error bars of x, as in `fit`.
        censored: Which cells of x are upper limits.
        level: The probability that the band holds the true state.
        axes: One axes for each state that is drawn. By default, those of a new figure.

    Example:
        >>> t = np.linspace(0, 4, 40)
        >>> estimator = sx.SymANNTEx(known={"x": "-k*x"}, verbose=0)
        >>> estimator = estimator.fit(np.exp(-t).round(2), t=t, names=["x"])
        >>> (ax,) = sx.plots.forecast(estimator, np.where(t < 1, 2 * np.exp(-t), np.nan), t=t)
    """
    fitted.refuse_fields(getattr(estimator, "equations_", None))
    picture = Forecasts(
        estimator, {"x": x, "t": t, "u": u, "sigma": sigma, "censored": censored}, level
    )
    equations, count = estimator.equations_, len(picture.shown)
    inputs = np.empty((0, 0)) if u is None else check_array(by_name(u, equations.inputs, "u"), "u")
    driving = np.flatnonzero(np.ptp(inputs, axis=0)).tolist() if u is not None else []
    panels, below = series.panels(
        axes, count, len(driving), f"{count} states are measured or hidden"
    )
    for column, ax in zip(picture.shown, panels, strict=True):
        picture.draw(ax, column, "")
    for place, ax in zip(driving, below, strict=False):
        series.draw_input(ax, equations, place, picture.times, inputs[:, place])
    [*panels, *below][-1].set_xlabel(series.time_name(equations), parse_math=False)
    return panels


def of_rivals(estimator: Any, runs: Comparison) -> "Forecasts | None":
    """The first run and its future, if the choice has likely rivals."""
    run, equations = runs.parts[0], runs.equations
    if not fitted.rival_names(estimator) or len(run.t) > MAX_BAND_ROWS:
        return None
    steps = int(AHEAD * (len(run.t) - 1)) if equations.discrete else STEPS
    later = run.t[-1] + np.linspace(0, AHEAD * np.ptp(run.t), steps + 1)[1:]
    kept = run.u[-1] * [kind != "impulse" for kind in equations.input_kinds.values()]
    t, u = np.append(run.t, later), np.vstack([run.u, np.tile(kept, (len(later), 1))])
    t, u, rows = with_more_times(equations, t, u, np.append(run.dosed, 0 * later) > 0)
    names = fitted.column_names(estimator)[0]
    columns = [runs.names.index(name) for name in names[: len(runs.with_data)]]

    def spread(values: np.ndarray) -> np.ndarray:
        table = np.full((len(t), len(columns)), np.nan)
        table[rows[: len(values)]] = values[:, columns]
        return table

    data = {"x": spread(np.fmax(run.x, run.limits)), "t": t, "u": u if equations.inputs else None}
    data["sigma"] = None if np.isnan(run.sigma).all() else spread(run.sigma)
    data["censored"] = ~np.isnan(spread(run.limits))
    try:
        return Forecasts(
            estimator, data, 0.95, "forecast" + " of the first run" * (len(runs.parts) > 1)
        )
    except ValueError:  # The other pictures of a poor fit are still wanted.
        return None


class Forecasts:
    """Those of the choice and of its rivals, from the arguments of `SymANNTEx.forecast`."""

    def __init__(
        self, estimator: Any, data: dict[str, Any], level: float, label: str = "forecast"
    ) -> None:
        self.estimator, self.level, self.label = estimator, level, label
        self.result, equations = estimator.forecast(**data, level=level), estimator.equations_
        self.rivals = fitted.rival_forecasts(estimator, data)
        names, self.observed = fitted.column_names(estimator)
        x = measured_columns(fitted.own_columns(estimator, data["x"]), names)
        self.names = (*equations.names, *self.observed)
        (self.times,) = times_of([x], elapsed(estimator, data["t"]), False, None)
        self.measured = x.shape[1] - len(self.observed)
        self.with_data = [*range(self.measured), *range(len(equations.names), len(self.names))]
        self.shown = self.with_data + hidden_states(equations.names, self.measured)
        below = fitted.limits_of(data["censored"], x, names)
        self.x, self.limits = (
            spread_out(np.where(drop, np.nan, x), names, self.names) for drop in (below, ~below)
        )

    def draw(self, ax: Axes, column: int, time: str) -> None:
        data, limits, mean = self.x[:, column], self.limits[:, column], self.result.mean[:, column]
        edges = np.column_stack([self.result.low[:, column], self.result.high[:, column]])
        handles = series.draw_state(style.new_axes(ax), self.times, data, self.times, mean, edges)
        names = ["data", self.label, f"{100 * self.level:g}% band"][: len(handles)]
        series.draw_measurement(ax, self.times, data, np.nan * data, limits)
        # Hidden states mean different things in different candidates, so rivals omit them.
        rivals = self.rivals if column in self.with_data else {}
        courses = [each[:, column] for each in rivals.values()]
        handles += style.dashed(ax, self.times, courses)
        relative = self.names[column] in fitted.relative_columns(self.estimator)
        known = np.fmax(data, limits)
        style.scale(ax, known, np.append(edges, courses), relative, kept=mean)
        name = series.state_name(self.estimator.equations_, column, self.measured, self.observed)
        style.label(ax, time, name)
        if column == self.shown[0]:
            style.legend(ax, handles, [*names, *rivals])
