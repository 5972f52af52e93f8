"""Columns of error bars, and the column that each belongs to."""

import re
from dataclasses import replace

import numpy as np

from symanntex_keras.tables.columns import Column
from symanntex_keras.tables.headings import is_group, is_time, may_be_time, split_unit
from symanntex_keras.tables.request import Request
from symanntex_keras.tables.roles import look_up
from symanntex_keras.tables.sheet import Sheet

# A column called `error` may be a controller's error, and `sigma` a stress. It is taken for error
# bars only if it stays below this share of the largest value.
MAX_BAR_SHARE = 0.5
# A column N with values from this up is more likely a population than the size of a sample.
MAX_REPLICATES = 100

_OF_MEAN = r"sem|s e m|s e|(?:standard|std|st) ?err(?:or)?"
_SURE = rf"{_OF_MEAN}|sd|s d|(?:standard|std|st) ?dev(?:iation)?|uncertainty|unc|±"
_BAR = re.compile(rf"\b(?:(?P<sure>{_SURE})|se|std|sigma|σ|err(?:or)?s?(?: bars?)?|rsd|cv)\b|±")
_MEAN = re.compile(r"\b(?:mean|avg|average)\b")


def attach_error_bars(sheet: Sheet, request: Request) -> None:
    """Make each column of error bars the `sigma` of its values."""
    if request.sigma is None:
        pairs = _find_pairs(sheet, request)
    else:
        owners, bars = (look_up(n, sheet.columns) for n in (request.sigma, request.sigma.values()))
        pairs = list(zip(owners, bars, strict=True))
    # Prefer the standard error of a mean to a standard deviation.
    pairs.sort(key=lambda pair: not re.search(rf"\b(?:se|{_OF_MEAN})\b", _words(pair[1])))
    used = {}
    for name, bar in pairs:
        if name in used:
            sheet.ignore(bar, f"{name} has other error bars")
        else:
            used[name] = bar
            _attach(sheet, name, bar)
    if used:
        listed = ", ".join(f"{bar} for {name}" for name, bar in used.items())
        advice = " If that is wrong, pair them with sigma=, or name a state with states=."
        sheet.notes.append(f"Error bars: {listed:.300}." + advice * (request.sigma is None))
    # Beside a mean and its error, n is the number of replicates.
    if any(_MEAN.search(_words(owner)) for owner in used):
        for name in sorted({"n", "N"} & set(sheet.open) - {*used, *request.placed(sheet)}):
            if np.isin(sheet.columns[name].numbers, range(MAX_REPLICATES)).all():
                sheet.ignore(name, "the size of each sample")


@np.errstate(over="ignore")
def _attach(sheet: Sheet, name: str, bar: str) -> None:
    column, bars = sheet.columns[name], sheet.columns[bar]
    if bars.kind != "empty" and bars.problem:
        raise ValueError(bars.problem)
    for line, cell in bars.cells[bars.numbers < 0].items():
        raise ValueError(f"Line {line} has the error bar {cell} in {bar!r}. It cannot be negative.")
    sigma = bars.numbers
    if _is_relative(sheet, bars, column):
        sigma = sigma * np.abs(column.numbers) / 100
        sheet.notes.append(f"Took {bar} for per cent of {name}.")
    sheet.columns[name] = replace(column, sigma=sigma)
    sheet.roles[bar] = f"error bars of {name}"


def _find_pairs(sheet: Sheet, request: Request) -> list[tuple[str, str]]:
    placed = request.placed(sheet)
    numeric = [name for name, column in sheet.open.items() if column.kind == "numbers"]
    plain = [name for name in numeric if sheet.columns[name].sigma is None and name != sheet.index]
    bars = [name for name in plain if name not in placed and _BAR.search(_words(name))]
    others = [
        n for n, c in sheet.open.items() if c.kind in ("numbers", "moments") and n not in bars
    ]
    if len(others) + bool(request.step) < 2:  # The one that is left would be the time.
        return []
    values = [name for name in plain if name not in bars]
    pairs = [(_owner(bar, values, list(sheet.columns)), bar) for bar in bars]
    return [(name, bar) for name, bar in pairs if name and _suits(sheet, bar, name)]


def _owner(bar: str, values: list[str], order: list[str]) -> str | None:
    """The column that error bars belong to: named by their heading, or to their left, or alone."""
    left = [name for name in values if order.index(name) < order.index(bar)][::-1]
    named = _subject(bar)
    subjects = {name: _subject(name) for name in [*left, *values]}
    for matches in (
        lambda subject: subject == named,
        lambda subject: subject.endswith(named) and named.isdecimal(),
        lambda subject: subject.startswith(named) and len(named) > 2,
    ):
        for name in subjects:
            if matches(subjects[name]) and (named or _MEAN.search(_words(name)) and name in left):
                return name
    if named and not named.isdecimal():  # A second column called sd has been given a number.
        return None
    measured = [
        name for name in values if not (is_group(name) or is_time(name) or may_be_time(name))
    ]
    nearest = next((name for name in left if not is_group(name)), None)
    return nearest if nearest in measured else measured[0] if len(measured) == 1 else None


@np.errstate(over="ignore")
def _suits(sheet: Sheet, bar: str, name: str) -> bool:
    """Whether a column's numbers and unit could be those of another's error bars."""
    bars, column = sheet.columns[bar], sheet.columns[name]
    sizes, values = (each[np.isfinite(each)] for each in (bars.numbers, column.numbers))
    if not sizes.size or not values.size or sizes.min() < 0 or not np.median(sizes):
        return False
    if _is_relative(sheet, bars, column):
        return bool(np.median(sizes) <= 100 * MAX_BAR_SHARE)
    units = {sheet.units.get(each) for each in (bar, name)} - {None}
    if len(units) > 1 or re.search(r"\b(?:cv|rsd)\b", _words(bar)) or re.match(r"Se\b", bar):
        return False
    if any(match["sure"] for match in _BAR.finditer(_words(bar))):
        return bool(np.median(sizes) <= np.abs(values).max())
    return bool(values.min() < values.max() and sizes.max() <= MAX_BAR_SHARE * np.abs(values).max())


def _is_relative(sheet: Sheet, bars: Column, column: Column) -> bool:
    def in_per_cent(each: Column) -> bool:
        return each.per_cent or "%" in each.name + sheet.units.get(each.name, "")

    return in_per_cent(bars) and not in_per_cent(column)


def _words(heading: str) -> str:
    """Without the unit, and split where `xErr`, `yerr` and `sd2` join two words."""
    bare = split_unit(re.sub(r"_[0-9]+$", "", heading) if ")_" in heading else heading)[0]
    apart = re.sub(r"(?<=[a-z])(?=[A-Z0-9]|err\b)|(?<=[A-Z])(?=[0-9]|err\b)", " ", bare)
    return " ".join(re.findall(r"[^\W_]+|±", apart.replace("+/-", "±").casefold()))


def _subject(heading: str) -> str:
    """The quantity that a heading names, without words such as "mean" and "error"."""
    return "".join(
        re.sub(r"\bof\b|\bthe\b", "", _MEAN.sub("", _BAR.sub("", _words(heading)))).split()
    )
