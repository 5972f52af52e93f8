"""The columns that a fit explains, with their error bars and their limits."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from symanntex_keras.tables.request import Limit
from symanntex_keras.tables.roles import match_name
from symanntex_keras.tables.sheet import Sheet


class Measured(NamedTuple):
    """Each is (rows, columns). A censored value is its limit."""

    values: np.ndarray
    sigma: np.ndarray
    censored: np.ndarray


def read_measured(sheet: Sheet, names: tuple[str, ...], used: np.ndarray, limit: Limit) -> Measured:
    values, limits = sheet.numbers(names, used, measured=True), _limits(limit, names)
    sigma, censored = np.full(values.shape, np.nan), np.zeros(values.shape, bool)
    for place, name in enumerate(names):
        column = sheet.columns[name]
        unknown = column.is_below & np.isnan(column.numbers)
        values[unknown, place] = limits.get(name, np.nan)
        present = ~np.isnan(values[:, place])
        censored[:, place] = column.is_below & present
        sigma[:, place] = np.where(
            present & (column.bars > 0) & (column.bars < np.inf), column.bars, np.nan
        )
        if count := censored[used, place].sum():
            sheet.notes.append(f"Censored, as below a limit: {count:,} in {name}.")
        if count := (unknown & ~present)[used].sum():
            sheet.notes.append(
                f"Left out, as below a limit that the file does not give: {count:,} in {name}. "
                "To use them, give limit=."
            )
        if count := (present & (column.bars == 0))[used].sum():
            sheet.notes.append(f"Error bars of 0 are taken as not known: {count:,} in {name}.")
    barred = [name for name, column in sheet.columns.items() if column.sigma is not None]
    if unused := [name for name in barred if name not in names and name not in sheet.roles]:
        sheet.notes.append(f"The error bars of {', '.join(unused):.200} are not used.")
    return Measured(values, sigma, censored)


def _limits(limit: Limit, names: tuple[str, ...]) -> dict[str, float]:
    if not isinstance(limit, Mapping):
        return {} if limit is None else dict.fromkeys(names, limit)
    limits = {}
    for key, value in limit.items():
        if (name := match_name(str(key), names)) is None:
            raise ValueError(
                f"There is a limit for {key!r}, but only {', '.join(names)} can have one."
            )
        limits[name] = value
    return limits
