"""From the options of `fit` to an estimator, with each name as the table spells it."""

import re
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import symanntex_keras as sx
from symanntex_cli import console
from symanntex_keras.symbolic.parser import spelling
from symanntex_keras.tables.headings import split_unit
from symanntex_keras.tables.roles import match_name
from symanntex_keras.units import interpret

# In a file's heading these are arbitrary units or absorbance, and seldom astronomical ones.
_ARBITRARY = re.compile(r"a ?u\.?", re.IGNORECASE)


def build_estimator(options: Namespace, table: sx.Table) -> sx.SymANNTEx:
    hidden = options.hidden
    if hidden and len(hidden) == 1 and hidden[0].isdecimal():
        hidden = int(hidden[0])
    settings: dict[str, Any] = {
        "input_kinds": table.input_kinds | (_by_column(options.input_kinds, table.inputs) or {})
        or None,
        "hidden": hidden,
        "known": options.known and _known(options.known, table, options.hidden or []),
        "bounds": options.bounds and {name: _bounds(text) for name, text in options.bounds},
        "conserved": options.conserved and [_with_units(e, table) for e in options.conserved],
        "units": None if options.units is None else _units(options.units, table),
        "random_state": options.seed,
    }
    for key in ("order", "discrete", "time_dependent", "delays", "varying", "operators"):
        settings[key] = getattr(options, key)
    return sx.SymANNTEx(**settings, max_time=options.max_time)


def _by_column(pairs: list[tuple[str, str]] | None, names: Iterable[str]) -> dict[str, str] | None:
    """A name that matches no column is passed on, for the estimator to refuse."""
    return {match_name(key, list(names)) or key: value for key, value in pairs} if pairs else None


def unit_labels(table: sx.Table) -> dict[str, str]:
    """The table's units, with the time's under the name that the library gives it."""
    return {"t" if name == table.time else name: unit for name, unit in table.units.items()}


def _units(pairs: list[tuple[str, str]], table: sx.Table) -> dict[str, str]:
    """Those of the table's units that mean something, and then those that the user gave."""
    given = _by_column(pairs, [*table.names, *table.targets, *filter(None, [table.time])]) or {}
    given = {"t" if name == table.time else name: unit for name, unit in given.items()}
    labels = {name: label for name, label in unit_labels(table).items() if name not in given}
    readings, units = interpret(labels), {}
    for name, label in labels.items():
        if name in readings and readings[name].text and not _ARBITRARY.fullmatch(label):
            units[name] = label
        else:
            console.say(f"The unit {label} of {name} is not known, so it stays a label.")
    if not units | given:
        raise ValueError("The table gives no unit that is known. Name them, as in --units x=m t=s.")
    return units | given


def _bounds(text: str) -> tuple[float | None, ...]:
    try:
        low, high = text.split(":")
        return tuple(float(end) if end.strip() else None for end in (low, high))
    except ValueError:
        raise ValueError(f"--bounds takes LOW:HIGH, such as k=0:5 or k=0:, not {text!r}.") from None


def _known(equations: list[str], table: sx.Table, hidden: list[str]) -> dict[str, str]:
    """Split each at the `=` after a name, which may be written `x`, `x'` or `dx/dt`."""
    names = table.targets or (*table.states, *(f"{name}_dot" for name in table.states))
    names = (*names, *hidden, *(f"h{number}" for number in range(1, 10)))
    forms = ("d{}/dt", "d[{}]/dt", "{}'", "{}''", "{}[k+1]", "[{}]", "{}")
    spellings = {split_unit(name)[0]: name for name in names} | {name: name for name in names}
    sides = {form.format(text): name for form in forms for text, name in spellings.items()}
    known = {}
    for equation in equations:
        cuts = [place for place, character in enumerate(equation) if character == "="]
        cut = next((place for place in cuts if equation[:place].strip() in sides), cuts[0])
        left = equation[:cut].strip()
        if sides.get(left, left) in known:
            raise ValueError(f"--known gives two equations for {left}.")
        known[sides.get(left, left)] = _with_units(equation[cut + 1 :].strip(), table)
    return known


def _with_units(expression: str, table: sx.Table) -> str:
    """Write `Vin` as the column `Vin (V)`, since it would otherwise be a constant to fit."""
    bare = [split_unit(name)[0] for name in table.names]
    meant = {b: spelling(n) for b, n in zip(bare, table.names, strict=True) if bare.count(b) == 1}
    for name in table.names:
        meant |= {text: text for text in (name, spelling(name), f"{name}_dot")}
        meant.setdefault(f"{split_unit(name)[0]}_dot", spelling(f"{name}_dot"))
    words = "|".join(map(re.escape, sorted(meant, key=len, reverse=True)))
    return re.sub(rf"(?<![\w\[])(?:{words})(?!\w)", lambda match: meant[match[0]], expression)
