"""The measurement table of PEtab, whose columns have fixed names."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from symanntex_keras.tables.columns import Column
from symanntex_keras.tables.labels import group_codes
from symanntex_keras.tables.request import Request
from symanntex_keras.tables.sheet import Sheet

_REQUIRED = ("observableid", "measurement", "time")
_CONDITIONS = ("preequilibrationconditionid", "simulationconditionid", "experimentid")


def is_petab(sheet: Sheet) -> bool:
    return set(_REQUIRED) <= set(_fields(sheet))


def read_petab(sheet: Sheet, request: Request) -> None:
    """Make it a long table with a run for each condition. Its rows may come in any order."""
    fields, placed = _fields(sheet), request.placed(sheet)
    sheet.variable, value, time = (fields[name] for name in _REQUIRED)
    steady = sheet.columns[time].cells.str.fullmatch(r"(?i)inf", na=False).to_numpy(bool)
    sheet.skip(steady, "a steady state, at the time inf, cannot be used")
    sheet.time, sheet.columns[time] = time, _as_numbers(sheet.columns[time])
    sheet.labels = tuple(fields[name] for name in _CONDITIONS if name in fields)
    for column in map(sheet.column, sheet.labels):
        # An empty cell means no such condition, and not the one above.
        sheet.columns[column.name] = replace(column, cells=column.cells.fillna("none"))
    sheet.take(np.lexsort([sheet.columns[time].numbers, group_codes(sheet.columns, sheet.labels)]))
    sheet.notes.append("Read a PEtab measurement table. Each condition has a start of its own.")
    noise = fields.get("noiseparameters")
    if noise and noise not in placed and request.sigma is None:
        _read_noise(sheet, value, noise)
    if scales := fields.get("observableparameters"):
        sheet.notes.append(f"The scales and offsets in {scales} are not applied.")
    for name, column in sheet.open.items():
        if name not in {sheet.variable, value, time, *sheet.labels, *placed}:
            sheet.ignore(name, "empty" if column.kind == "empty" else "no measurement")


def _fields(sheet: Sheet) -> dict[str, str]:
    """The non-empty columns, by their names in lower case without spaces or underscores."""
    filled = (name for name, column in sheet.columns.items() if column.kind != "empty")
    return {re.sub(r"[ _]", "", name.lower()): name for name in filled}


def _read_noise(sheet: Sheet, value: str, noise: str) -> None:
    """Use the numeric noise parameters as error bars. Names and lists of values are ignored."""
    sigma = _as_numbers(sheet.columns[noise]).numbers
    if (sigma > 0).any():
        sheet.columns[value] = replace(sheet.columns[value], sigma=sigma)
        sheet.roles[noise] = f"error bars of {value}"
        sheet.notes.append(
            f"Error bars: the numbers in {noise}. If they are no standard deviations of the "
            "values as they stand, give sigma={}."
        )


def _as_numbers(column: Column) -> Column:
    """The column as numbers, even if it was typed as text since most cells are names or `inf`."""
    if column.kind != "text":
        return column
    numbers = pd.to_numeric(column.cells, errors="coerce").to_numpy(float)
    return replace(column, kind="numbers", numbers=numbers)
