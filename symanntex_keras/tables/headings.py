"""What a column's heading says about it."""

import re

_TIME_UNIT = (
    r"[nuµμm]?s|m?secs?|(?:milli|micro)?seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?"
    r"|months?|yrs?|years?"
)
_TIME = re.compile(
    r"(?:(?:elapsed|sample|unix|epoch|relative) )?"
    r"(?:t|time|times|elapsed|date ?time|time ?stamp|date|year"
    r"|zeit|datum|jahr|temps|année|tiempo|tempo|fecha|año|tijd|tid|czas|время|时间|時間|時刻|日期|日付|시간|날짜)"
    rf"(?: (?:in )?(?:{_TIME_UNIT}|utc))?"
)
_PERHAPS_TIME = re.compile(rf"{_TIME_UNIT}|t|generation|step|iteration|period|age")
_RUN = re.compile(
    r"(?:run|trial|replicate|experiment|trajectory|subject|patient|participant)"
    r"(?: ?(?:id|no|number))?"
)
_GROUP = re.compile(
    r"(?:\w+ )*(?:id|no|nr|number|code|subj|individual|tree|plant|animal|mouse|rat"
    r"|treatment|condition|group|cohort|arm|sex|strain|genotype|batch|sample|rep|repl|well|plate"
    r"|flask|plot|site|station|location|country|region|city)s?"
)
_VARIABLE = re.compile(
    r"(?:(?:variable|var|species|state|series|analyte|compound|substance|component|quantity"
    r"|parameter|measure|measurement|metric|signal|channel|sensor|observable|key"
    r"|compartment|organism|taxon|chemical|metabolite|gene|protein)(?: name)?|name)"
)
_AMOUNT = re.compile(r"dose|conc\w*|weight|wt|mass|temp\w*|age|ph|level|load|voltage|pressure")
_COUNTED = r"record|rec|sample|scan|cycle|frame|(?:data ?)?point|row|line|packet|seq|sequence|tick"
_COUNTER = re.compile(
    rf"(?:{_COUNTED}|reading|measurement|obs|event|step) ?(?:no|nr|num|number|id|index|idx|count)"
    rf"|{_COUNTED}|step|iteration|(?:\w+ )?counter"
)
_WELL = re.compile(r"[A-Pa-p](?:0?[1-9]|1[0-9]|2[0-4])")
_TEMPERATURE = re.compile(
    r"(?i:.*(?<![a-z])temp(?:erature?|\b|_).*)|[Tt] ?°.*|T ?[(\[]°?[CFK][)\]]"
)
# Such as `12`, `t12`, `Day 3`, `0.5 h` or `weight_week2`. Plain x1 or T1 is a state's name.
_TIMED_HEADING = re.compile(
    r"(?:(?P<name>.*?)[ _.])??"
    rf"(?:(?P<before>t|(?i:time|day|week|month|year|hour|min))[ _.=]?|(?P<r>X))?"
    rf"(?P<time>-?[0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9][0-9]?)?)(?:[ _]?(?P<after>{_TIME_UNIT}))?"
)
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


def is_group(heading: str) -> bool:
    """Whether a heading suits labels of subjects or treatments."""
    return is_run(heading) or bool(_GROUP.fullmatch(_bare(heading)))


def is_variable(heading: str) -> bool:
    """Whether a heading suits the column of a long table that says what each row measures."""
    return bool(_VARIABLE.fullmatch(_bare(heading)))


def is_any_value(heading: str) -> bool:
    """Whether a heading is generic, such as "value", so that a label must say what was measured."""
    vague = {"value", "values", "val", "y", "reading", "measurement", "result", "count", "n"}
    return _bare(heading) in vague | {"amount", "abundance", "population", "number"}


def is_error_bar(heading: str) -> bool:
    return _bare(heading) in {"sd", "se", "sem", "std", "stdev", "err", "error", "uncertainty"}


def is_amount(heading: str) -> bool:
    """Whether a heading names a quantity, so that even values 1, 2 and 3 are not labels."""
    return bool(_AMOUNT.fullmatch(_bare(heading)) or split_unit(heading)[1])


def is_row_names(heading: str) -> bool:
    return _bare(heading) in {"rownames", "row names", "rowname", "unnamed 0", "index level 0"}


def timed_heading(heading: str) -> re.Match | None:
    """The `time` in a heading of a wide table, and the `name` of what was measured, if any."""
    match = _TIMED_HEADING.fullmatch(heading)
    return match if match and (match["before"] or match["after"] or not match["name"]) else None


def split_unit(heading: str) -> tuple[str, str]:
    """`Vin (V)`, `Vin [V]` and `Vin / V` give `Vin` and `V`. Without a unit, the second is ''."""
    match = re.fullmatch(r"(.*?\S) ?(?:\((.+)\)|\[(.+)\])|(.+?) / (.+)", heading)
    if not match or heading.endswith(("(t)", "[k]", "[n]")):
        return heading, ""
    name, unit = filter(None, match.groups())
    return name, unit.strip()


def is_calendar(heading: str) -> bool:
    """Whether a heading is one part of a date that is spread over several columns."""
    return _bare(heading) in {"year", "month", "day", "hour", "minute"}


def is_index(heading: str) -> bool:
    """Whether a heading suits a column that only counts the rows."""
    counters = {"", "index", "idx", "id", "no", "nr", "row", "sample", "frame", "record", "point"}
    return is_unnamed(heading) or _bare(heading) in counters


def is_counter(heading: str) -> bool:
    """Whether a heading suits a column that counts samples, perhaps with gaps and restarts."""
    return is_index(heading) or bool(_COUNTER.fullmatch(_bare(heading)))


def is_symbol(heading: str) -> bool:
    """Whether a heading is a variable's letter, such as x or y2, but not i, j, k or n."""
    return bool(re.fullmatch(r"[^\W\d_ijkn]_?[0-9]*", heading))


def is_temperature(heading: str) -> bool:
    return bool(_TEMPERATURE.fullmatch(heading))


def is_blank(heading: str) -> bool:
    return bool(re.fullmatch(r"(?:blank|blk)(?: ?[0-9]+)?", _bare(heading)))


def is_well(heading: str) -> bool:
    """Whether a heading is a place on a plate, from A1 to P24."""
    return bool(_WELL.fullmatch(heading))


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
