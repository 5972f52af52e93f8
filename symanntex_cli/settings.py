"""From the options of `fit` to an estimator, with each name as the table spells it."""

import os
import re
from argparse import Namespace
from collections.abc import Iterable
from itertools import compress
from typing import Any

import symanntex_keras as sx
from symanntex_cli import console
from symanntex_keras.inference.finder import Finder
from symanntex_keras.symbolic.parser import spelling
from symanntex_keras.tables.headings import split_unit
from symanntex_keras.tables.roles import match_name
from symanntex_keras.units import interpret

# In a file's heading these are arbitrary units or absorbance, and seldom astronomical ones.
_ARBITRARY = re.compile(r"a ?u\.?", re.IGNORECASE)
_AS_GIVEN = (
    "order",
    "discrete",
    "time_dependent",
    "delays",
    "varying",
    "operators",
    "topic",
    "search",
    "max_time",
)


def read_saved_form(options: Namespace) -> None:
    """Load a file that `--known` names. Its inputs and targets are then the table's by default."""
    if not any(map(os.path.isfile, options.known or ())):
        return
    if len(options.known) > 1:
        raise ValueError("--known takes equations, or one saved file and nothing else.")
    options.known = saved = sx.Equations.load(options.known[0])
    options.inputs = list(saved.inputs) if options.inputs is None else options.inputs
    options.targets = options.targets or saved.targets
    options.discrete |= saved.discrete


def build_estimator(options: Namespace, table: sx.Table) -> Finder:
    hidden, known = options.hidden, options.known
    if isinstance(known, list):
        known = _equations("--known", known, table, hidden)
    laws = options.laws and _laws(options.laws, table, hidden)
    observed = options.observed and _equations("--observed", options.observed, table, hidden)
    if options.starts is None:
        starts = {} if options.since else _empty_at_first(table, known, laws, hidden or observed)
    else:
        starts = _by_column(options.starts, table.states) or {}
    if hidden and len(hidden) == 1 and hidden[0].isdecimal():
        hidden = int(hidden[0])
    settings: dict[str, Any] = {
        "input_kinds": table.input_kinds | (_by_column(options.input_kinds, table.inputs) or {})
        or None,
        "starts": {name: _with_units(text, table) for name, text in starts.items()} or None,
        "noise": options.noise and _noise(options.noise, table),
        "bounds": options.bounds and {name: _bounds(text) for name, text in options.bounds},
        "conserved": options.conserved and [_with_units(e, table) for e in options.conserved],
        "units": None if options.units is None else _units(options.units, table),
        "random_state": options.seed,
    }
    return Finder(
        **settings,
        **{key: getattr(options, key) for key in _AS_GIVEN},
        hidden=hidden,
        known=known,
        observed=observed,
        laws=laws,
    )


def _empty_at_first(table: sx.Table, known: Any, laws: Any, indirect: object) -> dict[str, str]:
    """A start of 0 for each dosed state, unless it was measured above 0 before its first dose."""
    if not (table.input_kinds and table.u):
        return {}
    if isinstance(known, sx.Equations):
        known = dict(zip(known.names, map(str, known.sympy()), strict=True))
    forms = [known, *(laws.values() if isinstance(laws, dict) else ())]
    doses = "|".join(map(re.escape, table.input_kinds))
    dosed = [
        state
        for form in forms
        if isinstance(form, dict)
        for state, text in form.items()
        if re.search(rf"(?<!\w)({doses})(?!\w)", text)
    ]
    if not (dosed or indirect) and len(table.states) == 1:
        dosed = list(table.states)
    routes = [table.inputs.index(name) for name in table.input_kinds]
    for number, (x, u) in enumerate(zip(table.x, table.u, strict=True)):
        present = (x > 0) & ~table.censored[number] if table.censored else x > 0
        before = ~u[:, routes].any(axis=1).cumsum().astype(bool)
        seen = set(compress(table.states, present[before].any(axis=0)))
        dosed = [state for state in dosed if state not in seen]
    if starts := dict.fromkeys(dosed, "0"):
        console.say(
            f"Taken to be 0 before the first dose: {', '.join(starts)}. "
            "To fit each run's start instead, give --starts alone."
        )
    return starts


def _noise(texts: list[str], table: sx.Table) -> str | dict[str, str] | None:
    pairs = [(name.strip(), kind.strip()) for name, _, kind in (t.rpartition("=") for t in texts)]
    if all(name for name, _ in pairs):
        return _by_column(pairs, table.targets or table.states)
    if len(texts) > 1:
        raise ValueError("--noise takes one kind for all columns, or COLUMN=KIND for each.")
    return texts[0]


def _laws(texts: list[str], table: sx.Table, hidden: list[str] | None) -> str | dict[str, Any]:
    """The path of a library file, or by name each law's equations or its saved file."""
    if len(texts) == 1 and os.path.isfile(texts[0]):
        return texts[0]
    laws: dict[str, Any] = {}
    for text in texts:
        name, _, body = map(str.strip, text.partition(":"))
        equations = list(filter(str.strip, body.split(";")))
        if name in laws:
            raise ValueError(f"--laws has {name!r} twice. Join one law's equations with ';'.")
        if name and os.path.isfile(body):
            laws[name] = body
        elif name and equations and all("=" in equation for equation in equations):
            laws[name] = _equations(f"The law {name!r}", equations, table, hidden)
        else:
            raise ValueError(
                '--laws takes "NAME: STATE = EXPRESSION" or "NAME: SAVED-FILE" for each law, or '
                f"one library file alone, but {text!r} is none of these."
            )
    return laws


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


def _equations(
    source: str, equations: list[str], table: sx.Table, hidden: list[str] | None
) -> dict[str, str]:
    """Split each at the `=` after a name, which may be written `x`, `x'` or `dx/dt`."""
    names = table.targets or (*table.states, *(f"{name}_dot" for name in table.states))
    names = (*names, *(hidden or ()), *(f"h{number}" for number in range(1, 10)))
    forms = ("d{}/dt", "d[{}]/dt", "{}'", "{}''", "{}[k+1]", "[{}]", "{}")
    spellings = {split_unit(name)[0]: name for name in names} | {name: name for name in names}
    sides = {form.format(text): name for form in forms for text, name in spellings.items()}
    known = {}
    for equation in equations:
        cuts = [place for place, character in enumerate(equation) if character == "="]
        cut = next((place for place in cuts if equation[:place].strip() in sides), cuts[0])
        left = equation[:cut].strip()
        if sides.get(left, left) in known:
            raise ValueError(f"{source} gives two equations for {left}.")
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
