"""What a column's heading says about it."""

import re

_TIME_UNIT = (
    r"[nuµμm]?s|m?secs?|(?:milli|micro)?seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?"
    r"|months?|yrs?|years?"
)
_TIME = re.compile(
    r"(?:(?:elapsed|sample|unix|epoch|relative) )?"
    r"(?:t|time|times|elapsed|date ?time|time ?stamp|date|year"
    r"|zeit|datum|jahr|temps|année|tiempo|tempo|fecha|año|tijd|tid|czas|время|时间|時間)"
    rf"(?: (?:in )?(?:{_TIME_UNIT}|utc))?"
)
_PERHAPS_TIME = re.compile(rf"{_TIME_UNIT}|t|generation|step|iteration|period|age")
_RUN = re.compile(r"(?:run|trial|replicate|experiment|trajectory)(?: ?(?:id|no|number))?")
_UNIT = re.compile(
    rf"[(\[].*[)\]]|.*[/%°²³^].*|[-–1]|1000s?|{_TIME_UNIT}|[kcmµμun]?(?:m|g|l|v|a|w|n|j|pa|hz|mol)"
    r"|k|rad|deg|deg ?[cf]|degrees?|bar|psi|rpm|ppm|ohms?|volts?|amps?|met(?:er|re)s?|counts?"
    r"|thousands?|millions?|cells|units?|a\.?u\.?|ts|rn|smp|avg|y{2,4}.*|hh:mm.*"
)


def is_time(heading: str) -> bool:
    """Whether a heading can only mean time. A capital T may be a temperature."""
    bare = _bare(heading)
    doubtful = heading.startswith("T") and bare == "t" and not _has_time_unit(heading)
    return bool(_TIME.fullmatch(bare)) and not doubtful


def may_be_time(heading: str) -> bool:
    """Whether a heading means time if its column rises: `day` does, and `S` or `H` does not."""
    bare = _bare(heading)
    return bool(_PERHAPS_TIME.fullmatch(bare)) and (len(bare) > 1 or heading == "T")


def is_run(heading: str) -> bool:
    return bool(_RUN.fullmatch(_bare(heading)))


def is_calendar(heading: str) -> bool:
    """Whether a heading is one part of a date that is spread over several columns."""
    return _bare(heading) in {"year", "month", "day", "hour", "minute"}


def is_index(heading: str) -> bool:
    """Whether a heading suits a column that only counts the rows."""
    counters = {"", "index", "idx", "id", "no", "nr", "row", "sample", "frame", "record", "point"}
    return is_unnamed(heading) or _bare(heading) in counters


def is_unnamed(heading: str) -> bool:
    return bool(re.fullmatch(r"column[0-9]+|Unnamed: [0-9]+", heading))


def is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell[:40].casefold()))


def _bare(heading: str) -> str:
    """The heading's words, without its unit in brackets."""
    words = re.split(r"[(\[]", heading[:80], maxsplit=1)[0]
    return " ".join(re.findall(r"[^\W_]+", words.casefold()))


def _has_time_unit(heading: str) -> bool:
    return bool(re.search(rf"[(\[](?:{_TIME_UNIT})[)\]]", heading.casefold()))
