"""From the arguments of `Equations` to checked expressions in its own symbols."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from symanntex_keras.checks import as_names, check_names
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.drive import RightSides
from symanntex_keras.symbolic.parser import parse
from symanntex_keras.symbolic.spatial.partials import MAX_DIMENSIONS, MAX_ORDER, spellings


def check_space(space: Iterable[str], **others: Any) -> tuple[str, ...]:
    """Check the axes' names. `others` are the options that cannot be combined with `space`."""
    axes = as_names(space)
    if len(axes) > MAX_DIMENSIONS or "t" in axes:
        raise ValueError(f"space must name one or two axes other than t, not {list(axes)!r:.80}.")
    for option, value in others.items():
        if axes and value:
            raise ValueError(f"Equations in space cannot have `{option}`. Leave out one of them.")
    return axes


def symbols(
    variables: Sequence[str], fields: Sequence[str], space: Sequence[str]
) -> dict[str, sp.Symbol]:
    """Each word that an expression may use, with the symbol that it stands for."""
    check_names(variables, len(variables))
    result = {name: tree.symbol(name) for name in variables}
    for word, label in spellings(fields, space):
        if word in result:
            raise ValueError(f"{word!r} would be a derivative in space, and more. Rename it.")
        result[word] = tree.symbol(label)
    return result


def bind(given: Any, words: Mapping[str, sp.Symbol], clock: str, delays: bool) -> sp.Expr:
    """Text, SymPy or a number, as a tree in the symbols of `words` and the time `clock`."""
    if isinstance(given, str):
        expr = parse(given, words, delays_in=clock if delays else None)
        others = {s: words[s.name] for s in expr.free_symbols if words.get(s.name, s) != s}
        return tree.replace(expr, others)
    if isinstance(given, sp.Expr):
        # Beside a variable called pi, the constant could not be told from it in print.
        given = given.xreplace({sp.pi: sp.Float(np.pi)}) if "pi" in words else given
        return tree.rebuild(given, {clock: tree.symbol(clock), **words})
    if isinstance(given, int | float | np.integer | np.floating):
        return tree.number(float(given))
    raise ValueError(f"An expression must be text or SymPy, not {given!r:.60}.")


def check_symbols(sides: RightSides, variables: Sequence[str]) -> None:
    """Refuse a symbol that nothing gives a value."""
    check_names(sides.columns, len(sides.columns))
    used = {symbol.name for expr in sides.expressions for symbol in expr.free_symbols}
    if not (unknown := sorted(used - set(sides.columns))):
        return
    hint = " For a delay such as x(t - 1), pass delays=True." * (unknown[0] == "t")
    if sides.space:
        first = f"{sides.states[0]}_{sides.space[0]}"
        hint = f" Derivatives in space go from {first} to {first}{sides.space[0] * (MAX_ORDER - 1)}"
        hint += ", and that of a product is written out."
    elif unknown[0].rpartition("_")[0] in sides.states:
        hint = " For a derivative in space, name the axes in `space`."
    raise ValueError(
        f"An expression uses {unknown[0]!r}, which is not among {list(variables)}. "
        f"Give it a value, or list it in `names`, `inputs` or `time`.{hint}"
    )


def check_units(units: Any, quantities: tuple[str, ...]) -> dict[str, str]:
    """The labels that are not empty, in the order of `quantities`."""
    if not isinstance(units, Mapping) or not all(isinstance(u, str) for u in units.values()):
        raise ValueError(f"units must be a dictionary such as {{'x': 'm'}}, not {units!r:.60}.")
    for name in units.keys() - set(quantities):
        raise ValueError(f"units names {name!r:.60}, which is not among {quantities}.")
    return {name: units[name] for name in quantities if units.get(name)}


def pack(expr: sp.Expr) -> Any:
    """A tree for pickling. SymPy's own unpickling would evaluate each node, and expand `t - c`."""
    if expr.args and all(isinstance(part, sp.Expr) for part in expr.args):
        return expr.func, [pack(part) for part in expr.args]
    return expr


def unpack(node: Any) -> sp.Expr:
    if not isinstance(node, tuple):
        return node
    head, parts = node
    return tree.assemble(head, [unpack(part) for part in parts])
