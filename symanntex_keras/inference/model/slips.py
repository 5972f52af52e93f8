"""Detect names that are probably typos of other names."""

import re
from collections.abc import Collection, Iterable

from sympy.core.alphabets import greeks

# Shorter names than this differ by one letter on purpose, as k and x do.
MIN_TYPO_LENGTH = 4


def suggestion(name: object, choices: Iterable[str]) -> str:
    """A sentence that offers the choice which is one edit away from a name, or nothing."""
    text = str(name).lower()
    for choice in choices:
        if text == choice.lower() or (len(choice) > 2 and _is_one_edit(text, choice.lower())):
            return f" Did you mean {choice!r}?"
    return ""


def check_constants(constants: Iterable[str], variables: Collection[str], used: set[str]) -> None:
    """Raise if a constant looks like a mistyped variable. `used` has the names in the texts."""
    for name in constants:
        for variable in variables:
            if _is_typo(name, variable, variable in used):
                raise ValueError(
                    f"{name!r} is not a column, so it would be a constant to fit. Did you mean "
                    f"{variable!r}? If it is a constant, give it a name that is less alike."
                )


def _is_typo(name: str, variable: str, is_used: bool) -> bool:
    # People call constants omega0, Omega and mass_a on purpose.
    on_purpose = _letters(name) == _letters(variable) or name.lower() in greeks
    if on_purpose and (is_used or name.lower() != variable.lower()):
        return False
    if name.lower() == variable.lower():
        return len(variable) >= MIN_TYPO_LENGTH - 1 or not is_used
    return len(variable) >= MIN_TYPO_LENGTH and _is_one_edit(name.lower(), variable.lower())


def _letters(name: str) -> str:
    return re.sub(r"[\d_]", "", name)


def _is_one_edit(one: str, other: str) -> bool:
    """Whether one letter was added, dropped or changed, or two neighbours were swapped."""
    same = next((i for i, (a, b) in enumerate(zip(one, other, strict=False)) if a != b), None)
    if same is None:
        return abs(len(one) - len(other)) == 1
    one, other = one[same:], other[same:]
    swapped = one[1:2] + one[:1] + one[2:]
    return other in (one[1:], swapped) or other[1:] in (one, one[1:])
