"""The measurement table of PEtab, whose columns have fixed names."""

from dataclasses import replace

import numpy as np
import pandas as pd

from symanntex_keras.tables.labels import group_codes
from symanntex_keras.tables.request import Request
from symanntex_keras.tables.sheet import Sheet

_OBSERVABLE, _VALUE, _TIME, _NOISE = "observableId", "measurement", "time", "noiseParameters"
_CONDITIONS = ("preequilibrationConditionId", "simulationConditionId", "experimentId")


def is_petab(sheet: Sheet) -> bool:
    return {_OBSERVABLE, _VALUE, _TIME} <= set(sheet.columns)


def read_petab(sheet: Sheet, request: Request) -> None:
    """Make it a long table with a run for each condition. Its rows may come in any order."""
    steady = sheet.columns[_TIME].cells.str.fullmatch(r"(?i)inf", na=False).to_numpy(bool)
    if steady.all():
        raise ValueError("Every measurement is of a steady state, at the time inf. Give a series.")
    sheet.skip(steady, "a steady state, at the time inf, cannot be used")
    time = sheet.columns[_TIME]
    if time.kind == "text":  # As it seems to be where most rows were of steady states.
        time = replace(time, kind="numbers", numbers=_as_numbers(time.cells))
    sheet.columns[_TIME] = time
    filled = [name for name, column in sheet.columns.items() if column.kind != "empty"]
    sheet.labels = tuple(name for name in _CONDITIONS if name in filled)
    for name in sheet.labels:
        # An empty cell means no such condition, and not the one above.
        sheet.columns[name] = replace(
            sheet.columns[name], cells=sheet.columns[name].cells.fillna("none")
        )
    sheet.take(np.lexsort([time.numbers, group_codes(sheet.columns, sheet.labels)]))
    sheet.time, sheet.variable = _TIME, _OBSERVABLE
    sheet.notes.append("Read a PEtab measurement table. Each condition has a start of its own.")
    placed = request.placed(sheet)
    if _NOISE in filled and _NOISE not in placed and request.sigma is None:
        _read_noise(sheet)
    if "observableParameters" in filled:
        sheet.notes.append("The scales and offsets in observableParameters are not applied.")
    for name in sorted(set(sheet.open) - {_OBSERVABLE, _VALUE, _TIME, *sheet.labels, *placed}):
        sheet.ignore(name, "no measurement" if name in filled else "empty")


def _read_noise(sheet: Sheet) -> None:
    """A name stands for a size that is to be fitted, and several values for a formula."""
    noise = sheet.columns[_NOISE]
    sigma = noise.numbers if noise.kind == "numbers" else _as_numbers(noise.cells)
    if (sigma > 0).any():
        sheet.columns[_VALUE] = replace(sheet.columns[_VALUE], sigma=sigma)
        sheet.roles[_NOISE] = f"error bars of {_VALUE}"
        sheet.notes.append(
            f"Error bars: the numbers in {_NOISE}. If they are no standard deviations of the "
            "values as they stand, give sigma={}."
        )


def _as_numbers(cells: pd.Series) -> np.ndarray:
    return pd.to_numeric(cells, errors="coerce").to_numpy(float)
