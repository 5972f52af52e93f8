"""Several runs, each in a small panel of its own and in a row of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from symanntex_keras.plots import fitted, series, style
from symanntex_keras.plots.comparison import Comparison
from symanntex_keras.symbolic.numerals import numeral

# More panels than this, over all columns, are too small to read and too slow to draw.
MAX_PANELS = 36
# An input takes up this share of a panel's height, along its foot.
INPUT_HEIGHT = 0.2


def labels_of(runs: Comparison, given: Sequence[str] | None) -> list[str]:
    if given is not None and len(given) != len(runs.parts):
        raise ValueError(f"x has {len(runs.parts)} runs, but run_labels has {len(given)}.")
    return list(map(str, given or range(1, len(runs.parts) + 1)))


def shown(runs: Comparison) -> int:
    """How many runs get panels."""
    count = min(len(runs.parts), MAX_PANELS // max(len(runs.with_data), 1))
    return count if count > 1 else 0


def draw_subjects(
    grid: np.ndarray, runs: Comparison, column: int, labels: dict[int, str], time: str
) -> None:
    """One column of the runs that have labels, on a grid of axes that share their scales."""
    panels = list(map(style.new_axes, grid.ravel()))
    for ax, (number, label) in zip(panels, labels.items(), strict=False):
        run = runs.parts[number]
        series.draw_column(ax, run, column)
        ax.set_title(label, parse_math=False, fontsize="small", pad=2)
        ax.tick_params(labelsize="x-small")
        for place in runs.driving[:1]:
            _draw_foot(ax, run, place, np.nanmin(runs.u[:, place]), np.nanmax(runs.u[:, place]))
    series.scale_column(panels[0], runs, column)
    panels[0].locator_params(axis="x", nbins=4)
    for place in range(len(labels), len(panels)):
        panels[place].remove()
        panels[place - grid.shape[1]].tick_params(labelbottom=True)
    driven = "".join(f", with {runs.equations.inputs[i]} in orange" for i in runs.driving[:1])
    name = series.state_name(runs.equations, column, runs.measured, runs.observed)
    panels[0].figure.supxlabel(time + driven, parse_math=False, fontsize="medium")
    panels[0].figure.supylabel(name, parse_math=False, fontsize="medium")


def _draw_foot(ax: Axes, run: Comparison, place: int, low: float, high: float) -> None:
    shares = INPUT_HEIGHT * (run.u[:, place] - low) / (high - low)
    kind = run.equations.input_kinds[run.equations.inputs[place]]
    series.draw_drive(ax, run.t, shares, kind, transform=ax.get_xaxis_transform())


def table(estimator: Any, runs: Comparison, labels: list[str]) -> tuple[list[str], list[list[str]]]:
    """The headings, and for each run its covariates, its own constants, its start and its error."""
    equations, spreads = runs.equations, np.nanstd(runs.x[:, runs.with_data], axis=0)
    columns: dict[str, Any] = {}
    for place, name in enumerate(equations.inputs):
        if place not in runs.driving:
            columns[name] = [run.u[0, place] for run in runs.parts]
    columns |= fitted.own_constants(estimator)
    starts = np.transpose([run.start for run in runs.parts])
    for name, values in zip(equations.names, starts, strict=True):
        if np.ptp(values):
            columns[f"First {name}"] = values
    rows = []
    for number, (label, run) in enumerate(zip(labels, runs.parts, strict=True)):
        misses = ((run.x - run.fitted)[:, runs.with_data] / spreads)[
            ~np.isnan(run.x[:, runs.with_data])
        ]
        error = f"{100 * np.sqrt(np.mean(misses**2)):.3g}%" if misses.size else ""
        own = (numeral(values[number]) for values in columns.values())
        rows.append([label, str(misses.size), *own, error])
    return ["Run", "Values", *columns, "Error"], rows
