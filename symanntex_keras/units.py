"""Units as people write them, read into text that means the same to Pint."""

import re
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

# Far above any real unit. Pint works out whatever arithmetic it is given, however long it takes.
MAX_UNIT_LENGTH = 100
MAX_POWER = 20

# Logarithmic and arbitrary units, which cannot be multiplied. Pint would read pH as picohenries.
_LABEL = re.compile(
    r"(?<!\w)(?:(?i:a\. ?u|arb\w*|r[fl]u|od[0-9]*)|pH|PH|dB\w*|decibel\w*|Np|neper)(?!\w)"
)
_DEGREES = re.compile(r"(?<!\w)(?:(?i:deg(?:rees?)?)[ ._]*|[°ºo] ?)([CF])(?!\w)")
_TEMPERATURE = re.compile(r"T(?:[^a-z].*|[a-z]?)|(?i:.*(?<![a-z])temp.*)")
_CHARGE = re.compile(r"[qQ](?:[^a-z].*)?|(?i:.*charge.*)")
_WORD = re.compile(r"([^\W\d_]+)(-?[1-9](?![\w.]))?(?!\w)")
_SHORT = {"y": "year", "mo": "month", "wk": "week", "wks": "week"}
_NUMBER = r"[-+]?[0-9]*\.?[0-9]+\.?"
_EXPONENT = re.compile(rf"\*\* ?(?:{_NUMBER}|\({_NUMBER}(?: ?/ ?{_NUMBER})?\))(?![\w.]| ?\*\*)")
_PRODUCT = re.compile(r"(?:[^\W\d]\w*+|1(?:\.0)?(?!\w)|\*(?!\*)|[%‰/() ])*")


class Reading(NamedTuple):
    """What a unit means, as `text` for Pint, or None for a mere label. `note` is for the user."""

    text: str | None
    note: str = ""


def interpret(units: Mapping[str, str]) -> dict[str, Reading]:
    """Read the unit of each name, where "t" is time. One that means nothing is left out.

    Example:
        >>> readings = interpret({"t": "Min", "Temp": "C", "acidity": "pH", "x": "sparkles"})
        >>> {name: reading.text for name, reading in readings.items()}
        {'t': 'min', 'Temp': 'degC', 'acidity': None}
    """
    readings = {}
    for name, unit in units.items():
        if not isinstance(unit, str) or len(unit) > MAX_UNIT_LENGTH:
            continue
        if _LABEL.search(unit):
            note = f"The unit {unit} of {name} cannot be multiplied, so it stays a label."
            readings[name] = Reading(None, note)
        elif _is_readable(text := _respelled(unit, time=name == "t")):
            readings[name] = Reading(text)
    texts = {name: reading.text for name, reading in readings.items() if reading.text}
    return readings | _as_degrees(texts, "C", "coulomb") | _as_degrees(texts, "F", "farad")


def seconds_in(unit: str) -> float:
    """The length of a unit of time. A year has 365.25 days, and a month a twelfth of that."""
    text = interpret({"t": unit}).get("t", Reading(None)).text
    if text is None or not _is_time(text):
        raise ValueError(
            f"t holds dates or durations, but its unit {unit!r:.60} is not one of time. "
            "Give a unit such as 'day' or 'min', or give t as numbers."
        )
    return float(size_of(text).m_as("s"))


@cache
def size_of(text: str) -> Any:
    """A Pint quantity of one such unit. A degree Celsius or Fahrenheit counts as a difference."""
    one, none = (registry().Quantity(value, registry().parse_units(text)) for value in (1.0, 0.0))
    return one - none


@cache
def registry() -> Any:
    # Pint takes a third of a second to load, and most fits have no units.
    import pint

    return pint.UnitRegistry()


def _respelled(unit: str, time: bool) -> str:
    text = _DEGREES.sub(r"deg\1", unit.strip().replace("℃", "°C").replace("℉", "°F")) or "1"
    # As a unit of time, H means hours and S seconds, not henries and siemens.
    if time and not _is_time(text) and _is_time(text.lower()):
        return text.lower()
    return _WORD.sub(_word, text)


def _word(match: re.Match) -> str:
    """One word of a unit, with any power that is written as in `cm3` or `s-1`."""
    word, power = _SHORT.get(match[1], match[1]), match[2]
    own, lower = (registry().parse_unit_name(each) for each in (word, word.lower()))
    # "Min" is a capitalized minute, not a megainch. But "mM" is not "mm", nor "Mbar" "mbar".
    plain = any(not prefix for prefix, *_ in lower)
    prefixed = len(word) > 2 and word[0].isupper() and all(prefix for prefix, *_ in own)
    if (lower and not own) or (plain and prefixed):
        word = word.lower()
    known = power and registry().parse_unit_name(match[0])
    return match[0] if known else f"{word}**{power}" if power else word


def _is_readable(text: str) -> bool:
    """Whether text is a product of small powers of units that Pint knows."""
    from pint.util import string_preprocessor

    if not _PRODUCT.fullmatch(_EXPONENT.sub("", string_preprocessor(text))):
        return False
    try:
        powers = registry().parse_units_as_container(text).values()
        return all(abs(power) <= MAX_POWER for power in powers) and size_of(text).m == 1
    except Exception:  # Pint's parser raises errors of many kinds, its tokenizer's among them.
        return False


def _is_time(text: str) -> bool:
    return _is_readable(text) and size_of(text).check("[time]")


def _as_degrees(texts: dict[str, str], letter: str, electrical: str) -> dict[str, Reading]:
    """Reread the letter C or F as degrees, unless the names or other units are electrical."""
    alone = re.compile(rf"(?<![\w°]){letter}(?!\w)")
    own = [name for name, text in texts.items() if alone.search(text)]
    if any(map(_CHARGE.fullmatch, own)) and letter == "C":
        own = [name for name in own if _TEMPERATURE.fullmatch(name) and texts[name] == letter]
    sure = any(_TEMPERATURE.fullmatch(name) and texts[name] == letter for name in own)
    others = (size_of(text) for name, text in texts.items() if name not in own)
    if not sure and any("[current]" in size.dimensionality for size in others):
        return {}
    note = "Took {} in the unit of {} for degrees. If it is not, write {}."
    return {
        name: Reading(
            alone.sub(f"deg{letter}", texts[name]),
            "" if sure else note.format(letter, name, electrical),
        )
        for name in own
    }
