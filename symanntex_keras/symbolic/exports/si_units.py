"""The labels of units as products of SI base units, where there is no doubt of their meaning."""

import re
from functools import cache
from typing import Any, NamedTuple

_BASE_UNITS = {name: name for name in ("kilogram", "second", "ampere", "kelvin", "mole", "candela")}
_BASE_UNITS |= {"meter": "metre", "radian": "radian", "count": "item"}
# Only products of powers go to Pint, which would compute 9^9^9 and read a.u. as years times masses.
_FACTOR = r"(?:[^\W\d]+|%|1)(?:(?:\^|\*\*)-?\d)?"
_PRODUCT = rf"{_FACTOR}(?:[ */·]{_FACTOR})*"
_PLAIN_UNIT = re.compile(rf"{_PRODUCT}(?:/\({_PRODUCT}\))?")
# People mean degrees and arbitrary units by these, and Pint reads coulombs, farads and distances.
_AMBIGUOUS = re.compile(r"\b(?:C|F|au|AU)\b")


class InBaseUnits(NamedTuple):
    size: float
    powers: dict[str, float]  # by SBML's name for the base unit


def in_base_units(label: str) -> InBaseUnits | None:
    """What a label means, or None if it is unknown or has an offset, as degrees Celsius have."""
    if not _PLAIN_UNIT.fullmatch(label) or _AMBIGUOUS.search(label):
        return None
    try:
        unit = _registry().parse_units(label)
        one, zero = (_registry().Quantity(value, unit).to_base_units() for value in (1.0, 0.0))
        powers = {_BASE_UNITS[name]: power for name, power in one.unit_items()}
    except Exception:  # Pint's parser raises errors of many kinds.
        return None
    return None if zero.magnitude else InBaseUnits(one.magnitude, powers)


@cache
def _registry() -> Any:
    import pint  # It takes a third of a second to load.

    return pint.UnitRegistry()
