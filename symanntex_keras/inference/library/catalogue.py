"""Read the library's files. docs/laws.md describes their format."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from symanntex_keras.symbolic.delays import is_delayed
from symanntex_keras.symbolic.parser import parse

TOPICS = (
    "growth",
    "ecology",
    "epidemics",
    "physiology",
    "pharmacology",
    "chemistry",
    "mechanics",
    "circuits",
    "heat",
    "fluids",
    "control",
    "physics",
)
KINDS = ("flow", "map", "curve", "field")
# From the least common up.
WEIGHTS = ("rare", "usual", "common")
# The whole of the built-in library takes a tenth of this.
MAX_BYTES = 1_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Law:
    """One entry. Any word of its equations that is no variable is a constant.

    Attributes:
        name: What it is called where no topic says better.
        kind: Whether its equations give rates, next values, a target or the rates of fields.
        topics: Its name in each field that uses it.
        equations: By state, or for a curve by its target.
        others: The variables that have no equation here.
        inputs: Those that must be inputs, and are zero if there are none.
        hidden: The states that are not measured.
        amounts: The variables that are never negative.
        kelvin: The variables that are absolute temperatures.
        signed: The constants that may be negative.
        starts: First values that the law fixes.
        customary: What the field quotes, as text in the constants.
        driven: Whether terms proportional to the inputs may be added.
        own: Whether it is the user's, which no file says.
        exponent: In a special case of a law, the value that its exponents are held at.
        zeros: In a special case, the constants that are zero.
    """

    name: str
    equations: Mapping[str, str]
    kind: str = "flow"
    weight: str = "common"
    topics: Mapping[str, str] = field(default_factory=dict)
    others: Sequence[str] = ()
    inputs: Sequence[str] = ()
    hidden: Sequence[str] = ()
    amounts: Sequence[str] = ()
    kelvin: Sequence[str] = ()
    signed: Sequence[str] = ()
    starts: Mapping[str, str] = field(default_factory=dict)
    customary: Mapping[str, str] = field(default_factory=dict)
    driven: bool = False
    own: bool = False
    exponent: float | None = None
    zeros: Sequence[str] = ()

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return (*(() if self.kind == "curve" else self.equations), *self.others, *self.inputs)

    @cached_property
    def expressions(self) -> list[sp.Expr]:
        return [parse(text, self.variables, delays_in="t") for text in self.equations.values()]

    @cached_property
    def delayed(self) -> list[sp.Expr]:
        """Each variable at an earlier time, such as `x(t - L)`."""
        if not any("(t" in text.replace(" ", "") for text in self.equations.values()):
            return []
        calls = {call for each in self.expressions for call in each.atoms(AppliedUndef)}
        return sorted((call for call in calls if is_delayed(call, self.variables)), key=str)

    @cached_property
    def constants(self) -> list[str]:
        symbols = {symbol.name for each in self.expressions for symbol in each.free_symbols}
        return sorted(symbols - {*self.variables, "t"})

    def special(self, **changes: Any) -> "Law":
        """A special case, whose equations need not be parsed again."""
        case = replace(self, **changes)
        vars(case)["expressions"] = self.expressions
        return case


@cache
def built_in() -> tuple[Law, ...]:
    return tuple(law for topic in TOPICS for law in read(Path(__file__).with_name(f"{topic}.toml")))


def read(path: str | os.PathLike) -> list[Law]:
    """The laws of one file. Nothing in it is run."""
    try:
        with open(path, "rb") as file:
            contents = file.read(MAX_BYTES + 1)
        if len(contents) > MAX_BYTES:
            raise ValueError(f"It is larger than the limit of {MAX_BYTES:,} bytes.")
        entries = tomllib.loads(contents.decode("utf-8-sig")).get("law")
        if not (
            isinstance(entries, list) and entries and all(isinstance(e, dict) for e in entries)
        ):
            raise ValueError("It has no [[law]] entries.")
        return list(map(_checked, entries))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"Cannot read the laws in {os.fspath(path)}. {error}") from None


def _checked(entry: dict[str, Any]) -> Law:
    name, allowed = entry.get("name", "A law"), {each.name: each for each in fields(Law)[:-3]}
    for key in entry.keys() - allowed.keys():
        raise ValueError(f"{name} has the unknown field {key!r}. Choose from {', '.join(allowed)}.")
    for key, about in allowed.items():
        if key not in entry and about.default is MISSING and about.default_factory is MISSING:
            raise ValueError(f"{name} lacks the field {key!r}.")
        if key in entry and not _is_of_type(entry[key], str(about.type)):
            raise ValueError(f"The field {key!r} of {name} is of the wrong type.")
    law = Law(**entry)
    for key, values, choices in (
        ("kind", [law.kind], KINDS),
        ("weight", [law.weight], WEIGHTS),
        ("topics", law.topics, TOPICS),
        ("hidden", [*law.hidden, *law.starts], law.equations),
        ("amounts", [*law.amounts, *law.kelvin], law.variables),
    ):
        for value in set(values) - set(choices):
            raise ValueError(
                f"{name} has {value!r} for its {key}. Choose from {', '.join(choices)}."
            )
    if not law.equations or (law.kind == "curve" and len(law.equations) > 1):
        raise ValueError(f"{name} needs equations, and only one if it is a curve.")
    return law


def _is_of_type(value: Any, annotation: str) -> bool:
    if "Mapping" in annotation:
        return isinstance(value, dict) and all(isinstance(each, str) for each in value.values())
    if "Sequence" in annotation:
        return isinstance(value, list) and all(isinstance(each, str) for each in value)
    return isinstance(value, bool if "bool" in annotation else str)
