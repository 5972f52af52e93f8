"""What a cell can look like: missing, a number in either convention, a date or a clock time."""

import re

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nan", "-nan", "nat", "null", "none"}
    | {"-", "--", "–", "—", ".", "?", "#div/0!", "#value!", "#num!", "#ref!", "ovrflw"}
)
# What laboratories write for a value below the limit of their assay.
BELOW_LIMIT = frozenset(
    {"blq", "bql", "bloq", "blod", "bld", "bdl", "nd", "n.d.", "n.d", "n/d", "not detected"}
    | {f"{sign}{word}" for sign in ("<", "< ", "") for word in ("loq", "lloq", "lod", "dl")}
)
# Stands for a workbook's formula whose value was never worked out.
UNCALCULATED = "=?"
# Spaces of every width and apostrophes group digits in either convention.
GROUPING = " \u00a0\u202f\u2009'’"


def _number(decimal: str, thousands: str) -> re.Pattern:
    mark = f"[{thousands}{GROUPING}]"
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}}"
    digits = rf"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    # Accounts write a negative number in brackets, or with the sign behind it.
    signed = rf"[-+−]?(?:{digits})(?:[eEdD][-+−]?[0-9]+)?"
    return re.compile(rf"{signed}|\((?:{digits})\)|(?:{digits})[-−]")


NUMBER = {".": _number(".", ","), ",": _number(",", ".")}
# 1.234 and 1,234 are each a number in both conventions, and not the same one.
TWO_WAY = re.compile(r"[-+−(]?[1-9][0-9]{0,2}[.,][0-9]{3}[-−)]?")
_PLUS_MINUS = re.compile(r"±|\+/?-")
_LESS = re.compile(r"(?:<=?|[≤＜])\s?(.+)")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}

MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DATE = (
    r"[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{4}-[0-9]{2}"
    r"|[0-9]{1,2}[-/.][0-9]{1,2}[-/.](?:[0-9]{4}|[0-9]{2})"
    rf"|[0-9]{{1,2}}[-/ ]?{MONTH}[-/ ]?(?:[0-9]{{4}}|[0-9]{{2}})"
    rf"|{MONTH}[- ](?:[0-9]{{1,2}},? )?[0-9]{{4}}"
)
_CLOCK = (
    r"(?:(?P<days>-?[0-9]{1,5}) days?,? \+?|^(?P<minus>[-−]))?"
    r"(?P<first>[0-9]{1,6}):(?P<second>[0-5][0-9])(?::(?P<third>[0-5][0-9]|60))?"
    r"(?:[.,](?P<fraction>[0-9]{1,18}))?\s?(?P<half>[ap]m)?"
    r"\s?(?:z|utc|gmt)?(?:(?P<zone>[-+][0-9]{2}):?(?P<zone_minutes>[0-9]{2})?)?"
)
MOMENT = re.compile(
    rf"^(?=.)(?:(?P<date>{_DATE})(?:$|[T_,\s]{{1,8}}(?=[0-9])))?(?:{_CLOCK})?$", re.IGNORECASE
)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def is_value(cell: str) -> bool:
    """Whether a cell holds data, as a heading or a label does not."""
    return _is_amount(cell) or bool(MOMENT.match(cell) or with_bar(cell)) or cell == UNCALCULATED


def with_bar(cell: str) -> tuple[str, str] | None:
    """The value and the error bar of a cell such as `3.1 ± 0.2`."""
    parts = [part.strip() for part in _PLUS_MINUS.split(cell, maxsplit=1)]
    return (parts[0], parts[1]) if len(parts) == 2 and all(map(_is_amount, parts)) else None


def upper_limit(cell: str) -> str | None:
    """The number of a cell such as `<0.5`, or "" for one such as `BLQ`."""
    if cell.lower() in BELOW_LIMIT:
        return ""
    match = _LESS.fullmatch(cell)
    return match[1] if match and _is_amount(match[1]) else None


def _is_amount(cell: str) -> bool:
    return is_number(cell.removesuffix("%").rstrip())


def narrowed(cell: str) -> str:
    """A value in East Asian full-width characters as ASCII. Names stay as they are."""
    narrow = cell.translate(_FULL_WIDTH)
    return narrow if narrow != cell and is_value(narrow) else cell
