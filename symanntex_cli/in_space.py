"""What `fit`, `validate` and `forecast` do for fields, whose runs are written as long tables."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np

import symanntex_keras as sx
from symanntex_cli import console
from symanntex_cli.courses import AHEAD
from symanntex_cli.files import write_csv
from symanntex_cli.simulate import even_times
from symanntex_keras.inference.finder import Finder

# The most times that a forecast adds.
MAX_ADDED_TIMES = 200


def space_of(options: Namespace) -> list | None:
    """`--space` as `read_table` takes it: names, or else numbers."""
    if options.space is None:
        return None
    try:
        places = [float(word) for text in options.space for word in text.split(",")]
    except ValueError:
        return options.space
    # One or two numbers are column positions, not places. With no value, the places are detected.
    return places if len(places) > 2 else options.space or ["auto"]


def write_denoised_fields(estimator: Finder, table: sx.Table, path: str) -> None:
    assert table.t
    runs = zip(table.t, estimator.states_, strict=True)
    _write(table, list(estimator.equations_.names), runs, path)


def write_field_forecast(
    estimator: Finder, table: sx.Table, options: Namespace, path: str | None
) -> None:
    assert table.t and table.space
    runs = []
    for x, t, space in zip(table.x, table.t, table.space, strict=True):
        if not (options.ahead or len(t) > 1):
            raise ValueError("A run has only one time. Say how far to go with --ahead.")
        # Rows at the end that give only the edges already say how far to go.
        span = options.ahead or AHEAD * np.ptp(t) * (np.isnan(x[-1]).mean() < 0.5)
        step = max(np.median(np.diff(t)) if len(t) > 1 else 0, span / MAX_ADDED_TIMES)
        t = np.append(t, even_times(t[-1], t[-1] + span, min(step, span or step))[1:])
        x = np.concatenate([x, np.full((len(t) - len(x), *x.shape[1:]), np.nan)])
        band = np.stack(estimator.forecast(x, t=t, space=space, level=options.level), axis=-1)
        runs.append((t, band))
    names = [name + edge for name in estimator.equations_.names for edge in ("", " low", " high")]
    _write(table, names, runs, path)


def _write(table: sx.Table, names: list[str], runs: Iterable[Any], path: str | None) -> None:
    assert table.space
    several, rows = len(table.runs) > 1, []
    for label, space, (t, values) in zip(table.runs, table.space, runs, strict=True):
        where = [each.ravel() for each in np.meshgrid(t, *space.values(), indexing="ij")]
        cells = np.column_stack([*where, values.reshape(-1, len(names))])
        rows += [[label] * several + row for row in cells.tolist()]
    write_csv(["run"] * several + [table.time or "t", *table.space[0], *names], rows, path)
    if path:
        console.say(f"Wrote {path}.")
