"""One figure that sums up a fit."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from sklearn.utils.validation import check_is_fitted

from symanntex_keras.checks import by_name, check_array, outputs_by_name
from symanntex_keras.inference.data.intake import is_list_of_runs
from symanntex_keras.plots import fitted, phase, progress, series, style, typeset
from symanntex_keras.plots.comparison import (
    compare_fit,
    elapsed,
    for_each_run,
    own_equations,
    times_of,
)
from symanntex_keras.symbolic.printing import Printer

# In inches: a full page's width, and the height of a row of panels.
WIDTH = 9.0
SERIES_HEIGHT = 1.5
PANEL_HEIGHT = 2.9
# Up to this many states, each has the full width.
STACKED = 3


def summary(
    estimator: Any,
    x: Any,
    y: Any = None,
    *,
    t: Any = None,
    u: Any = None,
    time_label: str | None = None,
) -> Figure:
    """Draw the equations, the data against the model, the residuals and the candidates.

    Each run is simulated with its own constants, within its 95% band, hidden states included.

    Args:
        estimator: A fitted `SymANNTEx`.
        x: The data as it was given to `fit`; `y`, `t` and `u` likewise.
        time_label: The label of the time axis.

    Example:
        >>> t = np.linspace(0, 4, 40)
        >>> x = np.exp(-t)
        >>> estimator = sx.SymANNTEx(known={"x": "-k*x"}, verbose=0).fit(x, t=t, names=["x"])
        >>> sx.plots.summary(estimator, x, t=t).savefig("fit.pdf")
    """
    check_is_fitted(estimator)
    equations = estimator.equations_
    runs = compare_fit(estimator, x, t, u) if y is None else None
    shown = runs.shown if runs else []
    outputs = len(shown or equations.sympy())
    columns = (1 if outputs <= STACKED else 2) if runs else min(outputs, STACKED)
    rows = math.ceil(outputs / columns)
    lines = typeset.break_lines(equations, WIDTH - 1.2)
    middle_height = SERIES_HEIGHT * rows + 0.7 if runs else PANEL_HEIGHT * rows
    heights = [typeset.LINE_HEIGHT * len(lines), middle_height, PANEL_HEIGHT]
    figure = plt.figure(figsize=(WIDTH, sum(heights) + 0.4), layout="constrained")
    bands = figure.add_gridspec(3, height_ratios=[heights[0] + 0.4, *heights[1:]])
    top, middle, bottom = (figure.add_subfigure(bands[band]) for band in range(3))

    heading = top.add_subplot()
    heading.set_title(_headline(estimator), parse_math=False, loc="right", fontsize="medium")
    typeset.draw_lines(heading, lines)
    grid = middle.subplots(rows, columns, sharex=bool(runs), squeeze=False).ravel()
    for spare in grid[outputs:]:
        spare.remove()
    panels = list(grid[:outputs])
    details = list(map(style.new_axes, bottom.subplots(1, 3 if runs else 2)))
    if runs:
        time = time_label or series.time_name(equations)
        series.draw_simulation(panels, runs, shown, time)
        for ax in panels[-columns:]:
            ax.set_xlabel(time, parse_math=False)
            ax.tick_params(labelbottom=True)
        phase.draw_phase(details[0], runs)
        series.draw_residuals(details[1], runs, time)
    else:
        draw_targets(panels, details[0], estimator, x, y, t, u)
    weighed = getattr(estimator.candidates_[0], "probability", None) is not None
    draw = progress.probabilities if weighed else progress.candidates
    draw(estimator.candidates_, chosen=fitted.chosen_place(estimator), ax=details[-1])
    middle.align_ylabels(panels)
    return figure


def _headline(estimator: Any) -> str:
    name = getattr(estimator.candidates_[fitted.chosen_place(estimator)], "name", None)
    return f"Law: {name}. " * bool(name) + f"Verdict: {estimator.verdict_}"


def draw_targets(panels: list, below: Any, estimator: Any, x: Any, y: Any, t: Any, u: Any) -> None:
    """Without a series, measured targets stand against predicted ones."""
    several, equations = is_list_of_runs(x, t), estimator.equations_
    x, y = by_name(x, equations.names, "x"), outputs_by_name(y, equations.names, equations.targets)
    groups = [check_array(group, "x") for group in (x if several else [x])]
    inputs = u if several and u is not None else [u] * len(groups)
    laws = for_each_run(own_equations(estimator), len(groups))
    times = times_of(groups, elapsed(estimator, t), several, None)
    predicted = np.vstack(
        [law(*data) for law, *data in zip(laws, groups, inputs, times, strict=True)]
    )
    values = [check_array(group, "y") for group in (y if several else [y])]
    sigma, censored = map(np.vstack, zip(*fitted.cells_of(estimator, values), strict=True))
    measured, limits = (np.where(drop, np.nan, np.vstack(values)) for drop in (censored, ~censored))
    names = equations.targets or Printer().left_sides(equations)
    names = [style.with_unit(name, equations.units.get(name)) for name in names]
    for column, (ax, name) in enumerate(zip(panels, names, strict=True)):
        data, model = measured[:, column], predicted[:, column]
        ends = style.limits(data, model)
        style.new_axes(ax).plot(ends, ends, color=style.MODEL, lw=1)
        style.dots(ax, model, data)
        series.draw_measurement(ax, model, data, sigma[:, column], limits[:, column])
        style.label(ax, f"predicted {name}", f"measured {name}")
    series.scatter_residuals(below, np.arange(len(measured))[:, None], measured, predicted, names)
    below.set_xlabel("row")
