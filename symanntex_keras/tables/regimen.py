"""From the records of a dosing table to inputs: doses as impulses, and infusions as held rates."""

from dataclasses import replace

import numpy as np
import pandas as pd

from symanntex_keras.tables.columns import computed
from symanntex_keras.tables.dosing import Items, find_doses, keep_measurements, values_of
from symanntex_keras.tables.labels import MAX_LONG_STATES, group_codes
from symanntex_keras.tables.request import Request
from symanntex_keras.tables.sheet import Sheet
from symanntex_keras.tables.source import check_shape

# Sums are rounded to this many digits, so that a dose at 0.1 + 0.2 is in the row of 0.3.
DIGITS = 12
# Beside dates and clock times, NONMEM's intervals and rates are in hours.
_HOUR = {"seconds": 3600.0, "days": 1 / 24, None: 1.0}


def read_regimen(sheet: Sheet, items: Items, labels: tuple[str, ...], request: Request) -> None:
    """Give each dose a row, and each route an input."""
    if sheet.time is None:
        raise ValueError(f"The doses in {items['AMT']!r} have no time. Name its column with time=.")
    runs, times = group_codes(sheet.columns, labels), sheet.columns[sheet.time].numbers
    for rows in pd.Series(runs).groupby(runs).indices.values():
        sheet.check_order(rows[~np.isnan(times[rows])])
    dosed = find_doses(sheet, items)
    for line in sheet.lines[dosed & np.isnan(times)][:1]:
        raise ValueError(f"Line {line} has a dose, but no time. Fill it in.")
    named = request.mentioned(sheet, request.states)
    keep_measurements(sheet, items, dosed, [*named] or [*sheet.states] or _varying(sheet, runs))
    doses = _doses(sheet, items, dosed, runs, times)
    _split_measurements(sheet, items)
    rows = _with_events(
        sheet, doses, runs, times, {*labels, *request.mentioned(sheet, request.inputs)}
    )
    _make_inputs(sheet, items, doses, rows)
    said = [f"{name} {sheet.roles[name]}" for name in sheet.columns if name in sheet.roles]
    sheet.notes.append(
        f"Read a dosing table, in which an empty {items['AMT']} is no dose"
        + "".join(f", {each}" for each in said if "ignored" not in each and "error" not in each)
        + f". If {items['AMT']} is measured instead, name it with states=."
    )


def _varying(sheet: Sheet, runs: np.ndarray) -> list[str]:
    """The columns that may be measured, in a table that has no DV."""
    frame = pd.DataFrame({name: column.numbers for name, column in sheet.open.items()})
    varies = frame.groupby(runs).nunique().max() > 1
    return [name for name in frame if varies[name] and name not in (sheet.time, *sheet.input_kinds)]


@np.errstate(all="ignore")
def _doses(
    sheet: Sheet, items: Items, dosed: np.ndarray, runs: np.ndarray, times: np.ndarray
) -> pd.DataFrame:
    """Every dose up to its run's last row. `row` is its record, or -1 for one that is repeated."""
    amount, rate, length, repeats, interval = (
        values_of(sheet, items, item)[dosed] for item in ("AMT", "RATE", "DUR", "ADDL", "II")
    )
    hour, last = _HOUR[sheet.time_unit], pd.Series(times).groupby(runs).transform("max")[dosed]
    length, interval = hour * np.where(rate > 0, amount / rate, length), hour * interval
    repeats = np.fmin(repeats, np.floor(_rounded((last - times[dosed]) / interval))).clip(0)
    check_shape(len(times) + 2 * (repeats.sum() + len(repeats)), len(sheet.columns))
    doses = pd.DataFrame(
        {"row": np.flatnonzero(dosed), "run": runs[dosed], "start": times[dosed], "amount": amount}
        | {"length": length, "interval": interval, "last": last.to_numpy()}
        | {"route": _labels_of(sheet, items.get("CMT"))[dosed]}
    )
    doses = doses.loc[doses.index.repeat(repeats.astype(int) + 1)]
    count = doses.groupby(level=0).cumcount().to_numpy()
    start = np.where(count, _rounded(doses["start"] + count * doses["interval"]), doses["start"])
    end = np.where(doses["length"] > 0, _rounded(start + doses["length"]), start)
    return doses.assign(row=np.where(count, -1, doses["row"]), start=start, end=end).reset_index(
        drop=True
    )


def _labels_of(sheet: Sheet, name: str | None) -> np.ndarray:
    if name is None:
        return np.full(len(sheet.lines), "")
    column = sheet.columns[name]
    texts = column.cells if column.problem else computed(name, column.numbers, sheet.lines).cells
    return texts.where(column.cells.notna(), "1").to_numpy(str)


def _split_measurements(sheet: Sheet, items: Items) -> None:
    """Give a state to each compartment or type that is measured."""
    if "DV" not in items:
        return
    name = items["DV"]
    column, kinds = sheet.columns[name], _labels_of(sheet, items.get("DVID", items.get("CMT")))
    measured = pd.unique(kinds[column.cells.notna()])
    if len(measured) < 2:
        return
    check_shape(len(kinds), len(sheet.columns) + len(measured))
    rows = (np.where(kinds == kind, np.arange(len(kinds)), -1) for kind in measured)
    sheet.states = tuple(
        sheet.add(column.take(own, sheet.lines), f"{name:.150}_{kind:.40}")
        for kind, own in zip(measured, rows, strict=True)
    )
    sheet.roles[name] = f"holds {' and '.join(sheet.states[:MAX_LONG_STATES])}"
    sheet.units |= dict.fromkeys(sheet.states, sheet.units[name]) if name in sheet.units else {}


def _with_events(
    sheet: Sheet, doses: pd.DataFrame, runs: np.ndarray, times: np.ndarray, carried: set[str]
) -> pd.DataFrame:
    """Add a row for each repeated dose and each end of an infusion, and list what each row is.

    They follow the file's own rows of that time, so a measurement there is a trough.
    """
    own = pd.DataFrame({"run": runs, "time": times, "row": np.arange(len(runs)), "dose": -1})
    own.loc[doses["row"][doses["row"] >= 0], "dose"] = doses.index[doses["row"] >= 0]
    repeated = doses[doses["row"] < 0]
    ended = doses[(doses["end"] > doses["start"]) & (doses["end"] < doses["last"])]
    added = [
        pd.DataFrame({"run": part["run"], "time": part[edge], "row": -1, "dose": dose})
        for part, edge, dose in ((repeated, "start", repeated.index), (ended, "end", -1))
    ]
    rows = pd.concat([own, *added], ignore_index=True).sort_values(["run", "time"], kind="stable")
    rows = rows[(rows["row"] >= 0) | (rows["dose"] >= 0) | ~rows.duplicated(["run", "time"])]
    places = rows["row"].to_numpy()
    above = places[np.maximum.accumulate(np.where(places >= 0, np.arange(len(places)), 0))]
    lines, time = sheet.lines[above], str(sheet.time)
    columns = {
        n: c.take(above if n in carried else places, lines) for n, c in sheet.columns.items()
    }
    numbers = rows["time"].to_numpy()
    cells = sheet.columns[time].take(above).cells
    sheet.replace(columns | {time: replace(columns[time], cells=cells, numbers=numbers)}, lines)
    if count := np.count_nonzero(places < 0):
        sheet.notes.append(f"Added rows for repeated doses and the ends of infusions: {count:,}.")
    return rows.reset_index(drop=True)


def _make_inputs(sheet: Sheet, items: Items, doses: pd.DataFrame, rows: pd.DataFrame) -> None:
    amounts, several = items["AMT"], doses["route"].nunique() > 1
    routes = doses.groupby([doses["end"] > doses["start"], "route"])
    check_shape(len(rows), len(sheet.columns) + len(routes))
    sheet.input_kinds, sheet.roles[amounts] = {}, "gives the amounts"
    for (infused, route), own in routes:
        name = items.get("RATE", "RATE") if infused else amounts
        name = f"{name:.150}_{route:.40}" if several else name
        values = _rates(own, rows) if infused else rows["dose"].map(own["amount"]).fillna(0)
        column = computed(name, np.asarray(values, float), sheet.lines)
        if name in items.values():
            sheet.columns[name] = column
            del sheet.roles[name]
        else:
            name = sheet.add(column)
        sheet.input_kinds[name] = "held" if infused else "impulse"


@np.errstate(over="ignore")
def _rates(infusions: pd.DataFrame, rows: pd.DataFrame) -> np.ndarray:
    """(rows,): the sum of the rates that hold from each row's time on."""
    rates, places = np.zeros(len(rows)), rows.groupby("run").indices
    for run, own in infusions.groupby("run"):
        times = rows["time"].to_numpy()[places[run]]
        for start, end, amount, length in own[["start", "end", "amount", "length"]].to_numpy():
            rates[places[run][slice(*np.searchsorted(times, [start, end]))]] += amount / length
    return _rounded(rates)


def _rounded(values: np.ndarray | pd.Series) -> np.ndarray:
    return np.array([float(f"{value:.{DIGITS}g}") for value in values])
