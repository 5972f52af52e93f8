"""Dosing tables in NONMEM's conventions: which rows are doses, and which are measurements."""

from dataclasses import replace

import numpy as np
import pandas as pd

from symanntex_keras.tables.columns import computed
from symanntex_keras.tables.headings import is_group, split_unit
from symanntex_keras.tables.labels import group_codes
from symanntex_keras.tables.request import Request
from symanntex_keras.tables.sheet import Sheet

# Each of NONMEM's data items, with the headings that it goes by, the likeliest first.
_HEADINGS = {
    "AMT": ("AMT", "AMOUNT", "DOSE"),
    "DV": ("DV", "CONC", "CP", "CONCENTRATION", "OBS", "OBSERVATION", "Y"),
    "ID": ("ID", "SUBJECT", "SUBJ"),
    "DUR": ("DUR", "TINF"),
    "DVID": ("DVID", "YTYPE"),
    "CENS": ("CENS", "BLQ", "BQL", "BLOQ"),
    "LLOQ": ("LLOQ", "LOQ"),
} | {item: (item,) for item in ("EVID", "MDV", "RATE", "SS", "ADDL", "II", "CMT", "IGNORE")}
_FLAGS = {
    "EVID": "tells doses from measurements",
    "MDV": "marks rows without a measurement",
    "RATE": "gives the rates of infusions",
    "DUR": "gives the lengths of infusions",
    "ADDL": "repeats doses",
    "II": "spaces repeated doses",
    "SS": "marks no steady state",
    "CMT": "names compartments",
    "DVID": "names what is measured",
    "CENS": "marks values below the limit",
    "LLOQ": "gives the limit",
    "IGNORE": "marks rows to skip",
}
# nlmixr writes a dose into the first compartment as 101.
_DOSES, _RESETS, _OTHERS = (1, 4, 101), (3, 4), (0, 2)

# The column of each data item that the table has.
Items = dict[str, str]


def find_items(sheet: Sheet, request: Request) -> Items:
    """The columns of a dosing table, or {} if it has no doses or the user gave them a role."""
    # dV is a change of volume or voltage.
    spelled = {split_unit(n)[0].upper(): n for n in reversed(sheet.columns) if n[:2] != "dV"}
    items = {
        item: spelled[heading]
        for item, headings in _HEADINGS.items()
        for heading in reversed(headings)
        if heading in spelled
    }
    if "AMT" not in items or request.targets or request.step:
        return {}
    if items["AMT"] in request.mentioned(sheet, request.states, request.run):
        return {}
    if not _has_doses(sheet, items, items["AMT"] in request.mentioned(sheet, request.inputs)):
        return {}
    placed = request.mentioned(sheet, request.states, request.run)
    return {item: n for item, n in items.items() if item in ("DV", "ID") or n not in placed}


def _has_doses(sheet: Sheet, items: Items, is_input: bool) -> bool:
    """Whether the amounts are doses, and not a state, a covariate or a level that is held."""
    column = sheet.columns[items["AMT"]]
    if "EVID" in items:
        return column.kind != "text"
    subjects = group_codes(sheet.columns, [name for name in sheet.columns if is_group(name)])
    amounts, given = column.numbers, column.numbers > 0
    if pd.Series(given).groupby(subjects).nunique().max() < 2:
        return False
    headings = {split_unit(name)[0].upper() for name in items.values()}
    if headings & {"DV", "MDV", "ADDL", "CMT"} or {"AMT", "RATE"} <= headings:
        return True
    if "AMT" in headings and (is_input or ("DV" in items and given.mean() <= 0.5)):
        return True
    if not np.isnan(amounts[~given]).all():
        return False
    if "DV" in items and sheet.columns[items["DV"]].cells[given].isna().all():
        return True
    # A held level is written only when it changes, so a repeated amount is a dose.
    again = (np.diff(amounts[given]) == 0) & (np.diff(subjects[given]) == 0)
    return bool(again.any() and "AMOUNT" not in headings)


def read_flags(sheet: Sheet, items: Items) -> None:
    """Skip the rows that are marked so, and say which columns label runs and which are flags."""
    sheet.skip(_marked_rows(sheet, items), "marked to be ignored")
    for item in items.keys() - {"DV", "ID", "LLOQ", "CMT", "DVID"}:
        column = sheet.columns[items[item]]
        numbers = np.where(column.cells.isna(), 0, column.numbers)
        kind = "numbers" if column.kind == "empty" else column.kind
        sheet.columns[column.name] = replace(
            column, cells=column.cells.fillna("0"), numbers=numbers, kind=kind
        )
    sheet.roles |= {name: _FLAGS[item] for item, name in items.items() if item in _FLAGS}
    sheet.input_kinds[items["AMT"]] = "impulse"
    sheet.states = (items["DV"],) if "DV" in items else ()
    sheet.labels = (items["ID"],) if "ID" in items else ()
    resets = pd.Series(np.isin(values_of(sheet, items, "EVID"), _RESETS))
    subjects = group_codes(sheet.columns, sheet.labels)
    resets &= pd.Series(subjects).duplicated()
    if resets.any():
        occasions = resets.groupby(subjects).cumsum().to_numpy() + 1.0
        sheet.labels += (sheet.add(computed("occasion", occasions, sheet.lines)),)
        sheet.notes.append(f"A reset, where {items['EVID']} is 3 or 4, begins a new run.")


def _marked_rows(sheet: Sheet, items: Items) -> np.ndarray:
    """(rows,): those that begin with C or @, in a column of its own or before a number."""
    lead = next(iter(sheet.columns.values()))
    marked = lead.cells.str.match(r"C(?![a-z])|@", na=False).to_numpy(bool)
    if lead.name == "C" and (marked | lead.cells.isna() | (lead.numbers == 0)).all():
        sheet.roles[lead.name] = _FLAGS["IGNORE"]
    elif lead.kind != "numbers":
        marked = np.zeros(len(marked), bool)
    return marked | (values_of(sheet, items, "IGNORE") != 0)


def values_of(sheet: Sheet, items: Items, item: str) -> np.ndarray:
    """(rows,), and 0 where the table has none."""
    if item not in items or sheet.columns[items[item]].kind == "empty":
        return np.zeros(len(sheet.lines))
    return np.nan_to_num(sheet.numbers((items[item],), np.arange(len(sheet.lines)))[:, 0])


def find_doses(sheet: Sheet, items: Items) -> np.ndarray:
    """(rows,): which rows give a dose. One that cannot be honoured is refused."""
    events, amounts = (values_of(sheet, items, item) for item in ("EVID", "AMT"))
    dosed = np.isin(events, _DOSES) if "EVID" in items else amounts != 0
    rates, lengths, repeats, intervals, steady, censored = (
        values_of(sheet, items, item) for item in ("RATE", "DUR", "ADDL", "II", "SS", "CENS")
    )
    for item, wrong, meaning, remedy in (
        ("SS", steady != 0, "a steady-state dose", "List the doses before it, or use ADDL and II"),
        ("EVID", ~np.isin(events, _DOSES + _RESETS + _OTHERS), "no known event", "Use 0 to 4"),
        (
            "RATE",
            dosed & (rates < 0) & (lengths <= 0),
            "an infusion that a model times",
            "Give its rate",
        ),
        ("AMT", dosed & (amounts < 0), "a negative dose", "Correct it"),
        ("DUR", dosed & (lengths < 0), "a negative length of time", "Correct it"),
        ("ADDL", dosed & ((repeats < 0) | (repeats % 1 != 0)), "no number of doses", "Correct it"),
        ("ADDL", dosed & (repeats > 0) & (intervals <= 0), "doses with no interval", "Give II"),
        ("CENS", censored < 0, "a value above a limit", "Leave that measurement out"),
    ):
        for line, cell in sheet.columns[items[item]].cells[wrong].items() if wrong.any() else ():
            raise ValueError(
                f"Line {line} has {cell} in {items[item]!r}, which means {meaning}. "
                f"That cannot be fitted. {remedy}."
            )
    return dosed & (amounts > 0)


def keep_measurements(sheet: Sheet, items: Items, dosed: np.ndarray, names: list[str]) -> None:
    """Empty the cells of these columns that are no measurements, and mark the censored ones."""
    absent = (values_of(sheet, items, "MDV") != 0) | (values_of(sheet, items, "EVID") != 0)
    flagged, limits = values_of(sheet, items, "CENS") > 0, values_of(sheet, items, "LLOQ")
    for name in names:
        column, numbers = sheet.columns[name], sheet.columns[name].numbers
        # Without an MDV column, a 0 in a dose's row is a placeholder and not a measurement.
        filler = dosed & (numbers == 0) & ("MDV" not in items)
        below = (column.is_below | flagged) & ~dosed
        if below.any():
            # With CENS the value is the limit. With BLQ it is only a placeholder.
            is_limit = ~flagged | (items.get("CENS", "").upper() == "CENS")
            own = np.where(is_limit, numbers, np.nan)
            numbers = np.where(below, np.where(np.isnan(own) & (limits > 0), limits, own), numbers)
            cells = column.cells.mask(flagged & column.cells.isna(), "BLQ")
            column = replace(column, cells=cells, numbers=numbers, below=below)
        kept = below | ~(absent | filler)
        sheet.columns[name] = column.take(np.where(kept, np.arange(len(kept)), -1), sheet.lines)
