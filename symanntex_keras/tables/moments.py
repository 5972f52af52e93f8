"""Dates and clock times as numbers: seconds or days from the first row."""

import numpy as np
import pandas as pd

from symanntex_keras.tables.values import MOMENT, MONTH

DAY = 86_400
_NUMERIC_DATE = r"^([0-9]{1,2})([-/.])([0-9]{1,2})[-/.]([0-9]{2,4})$"
_SHORT_YEAR = rf"(?i)^([0-9]{{1,2}}(?:[-/.][0-9]{{1,2}}[-/.]|[-/ ]?{MONTH}[-/ ]?))([0-9]{{2}})$"


def elapsed(cells: pd.Series, order: str | None, notes: list[str]) -> tuple[np.ndarray, str]:
    """Return the time since the first cell, NaN where a cell is missing, and its unit."""
    present = cells.dropna()
    parts = present.str.extract(MOMENT)
    dated, clocked = parts["date"].notna(), parts["first"].notna()
    _refuse(present, ~dated if dated.any() else ~clocked, "a date or a time like the others")
    days = _days(parts["date"], order, notes) if dated.any() else 0
    if not clocked.any():
        return (days - np.min(np.asarray(days)[:1])).reindex(cells.index).to_numpy(float), "days"
    whole = DAY * (days + parts["days"].astype(float).fillna(0)) + _whole_seconds(
        parts, dated.any(), notes
    )
    sign = np.where(parts["minus"].isna(), 1, -1)
    if not dated.any() and whole.between(0, DAY, "left").all() and (sign > 0).all():
        whole += DAY * _midnights(whole, notes)
    # Whole seconds and fractions are kept apart: 1.7e9 + 1e-6 is at the edge of a float.
    nanoseconds = parts["fraction"].fillna("").map(lambda text: int(text[:9].ljust(9, "0")))
    whole, nanoseconds = sign * whole, sign * nanoseconds
    seconds = ((whole - whole.iloc[0]) * 1e9 + (nanoseconds - nanoseconds.iloc[0])) / 1e9
    return seconds.reindex(cells.index).to_numpy(float), "seconds"


def _refuse(cells: pd.Series, bad: pd.Series, wanted: str) -> None:
    if bad.any():
        line = bad.idxmax()
        raise ValueError(f"Line {line} has {cells[line]!r:.40}, which is not {wanted}.")


def _days(dates: pd.Series, order: str | None, notes: list[str]) -> pd.Series:
    """Days since 1970."""
    distinct = dates.drop_duplicates()
    full = _with_centuries(distinct)
    fields = full.str.extract(_NUMERIC_DATE)
    if fields[0].isna().all():
        days = _day_numbers(full, "mixed")
    else:
        _refuse(distinct, fields[0].isna(), "a date like the others")
        days = _day_or_month_first(distinct, fields, order, notes)
    _refuse(distinct, days.isna(), "a date" + (f" in the order {order}" if order else ""))
    return dates.map(dict(zip(distinct, days, strict=True)))


def _with_centuries(dates: pd.Series) -> pd.Series:
    """Give two-digit years the centuries that keep them closest together."""
    short = dates.str.extract(_SHORT_YEAR).dropna()
    if short.empty:
        return dates
    years = short[1].astype(int)
    seen = np.unique(years)
    first = seen[np.argmax(np.diff(seen, prepend=seen[-1] - 100))]
    centuries = np.where((years >= first) & (first > 0), 1900, 2000)
    return (short[0] + (years + centuries).astype(str)).reindex(dates.index).fillna(dates)


def _day_numbers(dates: pd.Series, pattern: str) -> pd.Series:
    parsed = pd.to_datetime(dates, format=pattern, errors="coerce")
    days = parsed.to_numpy().astype("datetime64[D]").astype(np.int64)
    return pd.Series(days, dates.index, float).where(parsed.notna())


def _day_or_month_first(
    dates: pd.Series, fields: pd.DataFrame, order: str | None, notes: list[str]
) -> pd.Series:
    slashed = fields[0] + "/" + fields[2] + "/" + fields[3]
    readings = {
        "dmy": _day_numbers(slashed, "%d/%m/%Y"),
        "mdy": _day_numbers(slashed, "%m/%d/%Y"),
    }
    if order:
        return readings[order]
    dmy, mdy = readings.values()
    if dmy.count() == mdy.count() == len(dates) and (fields[1] != ".").any():
        differ = dmy - dmy.iloc[0] != mdy - mdy.iloc[0]
        if not differ.any():
            return dmy
        line = differ.idxmax()
        raise ValueError(
            f"Line {line} has the date {dates[line]!r}, and no row shows whether the day or the "
            'month comes first. Say which with dates="dmy" or dates="mdy".'
        )
    # Dates with points are written day first wherever they are used.
    day_first = dmy.count() >= mdy.count()
    notes.append(f"Read dates as {'day, month' if day_first else 'month, day'}, year.")
    return dmy if day_first else mdy


def _whole_seconds(parts: pd.DataFrame, dated: bool, notes: list[str]) -> pd.Series:
    fields = parts[["first", "second", "third", "zone", "zone_minutes"]].astype(float).fillna(0)
    if not dated and parts["third"].isna().all():
        stopwatch = parts["fraction"].notna().any()
        notes.append(f"Read times as {'minutes:seconds' if stopwatch else 'hours:minutes'}.")
        if stopwatch:
            return 60 * fields["first"] + fields["second"]
    half = parts["half"].fillna("").map(str.lower)
    hours = fields["first"].where(half == "", fields["first"] % 12 + 12 * (half == "pm"))
    offset = 60 * fields["zone"] + np.copysign(fields["zone_minutes"], fields["zone"])
    return 3600 * hours + 60 * (fields["second"] - offset) + fields["third"]


def _midnights(seconds: pd.Series, notes: list[str]) -> pd.Series:
    """How often the clock has passed midnight: it falls back by most of a day when it does."""
    passed = seconds.diff().between(-DAY, -0.75 * DAY)
    if passed.any():
        notes.append(f"Took the clock to pass midnight at line {passed.idxmax()}.")
    return passed.cumsum()


def duration_text(seconds: float) -> str:
    """As hours:minutes:seconds, which `elapsed` reads back to the nanosecond."""
    whole, nanoseconds = divmod(round(abs(seconds) * 1e9), 10**9)
    fraction = f".{nanoseconds:09}".rstrip(".0")
    return (
        f"{'-' * bool(seconds < 0)}{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}{fraction}"
    )
