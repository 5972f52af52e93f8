"""What the exports to C, MATLAB and SBML share: their names, their functions and their impulses."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING

import sympy as sp

from symanntex_keras.operators import OPERATORS
from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.drive import RightSides
from symanntex_keras.symbolic.latex import GREEK
from symanntex_keras.symbolic.printing import Printer

if TYPE_CHECKING:
    from symanntex_keras.symbolic.equations import Equations

# MATLAB reads 63 characters of a name. This leaves room for a prefix and a count.
MAX_IDENTIFIER = 40
# The functions that C, MATLAB and SymPy call by one name. The C file defines its own sign.
COMMON_FUNCTIONS = {
    function: function.__name__
    for function in (
        *(sp.exp, sp.log, sp.erf, sp.erfc, sp.floor, sp.sign),
        *(sp.sin, sp.cos, sp.tan, sp.asin, sp.acos, sp.atan),
        *(sp.sinh, sp.cosh, sp.tanh, sp.asinh, sp.acosh, sp.atanh),
    )
}


def identifiers(names: Iterable[str], reserved: Collection[str] = ()) -> dict[str, str]:
    """A different word of ASCII letters, digits and underscores for each name, close to it."""
    words = {name: _word(name) for name in names}
    result: dict[str, str] = {}
    taken = set(reserved)
    # A name that is such a word already has the first claim to it.
    for name in sorted(words, key=lambda name: words[name] != name):
        word, count = words[name], 1
        while word in taken:
            count += 1
            word = f"{words[name]}_{count}"
        taken.add(word)
        result[name] = word
    return result


def check_function_name(name: str, keywords: Collection[str]) -> None:
    """Refuse what cannot name the exported function."""
    if not isinstance(name, str) or _word(name) != name or name in keywords:
        raise ValueError(
            f"{name!r:.60} cannot name the function. Give a word of up to {MAX_IDENTIFIER} "
            "letters, digits and inner underscores that the language does not use itself."
        )


def meaning(equations: "Equations") -> str:
    """What the right-hand sides are."""
    return (
        "targets" if equations.targets else "next states" if equations.discrete else "derivatives"
    )


def labels(equations: "Equations", sides: RightSides) -> dict[str, list[str]]:
    """The lists of text that go with an exported function, without the empty ones."""
    groups = {"state": equations.names, "input": equations.inputs, "target": equations.targets}
    lists = {f"{group}s": list(names or ()) for group, names in groups.items()}
    lists["input_kinds"] = list(equations.input_kinds.values())
    lists["delayed"] = [past.name for past in sides.delayed]
    if units := equations.units:
        for group, names in groups.items():
            lists[f"{group}_units"] = [units.get(name, "") for name in names or ()]
        lists["time_units"] = [time_unit(equations)]
    return {key: texts for key, texts in lists.items() if texts}


def time_unit(equations: "Equations") -> str:
    return equations.units.get(equations.time or "t") or equations.units.get("t", "")


def impulse_jumps(equations: "Equations", sides: RightSides) -> dict[str, dict[str, sp.Expr]]:
    """By impulse, how far each state that feels it jumps: the amount times the slope by it."""
    if equations.discrete or equations.targets:
        return {}
    impulses = [name for name, kind in sides.input_kinds.items() if kind == "impulse"]
    impulses += [past.label for past in sides.delayed if past.name in impulses]
    at_rest = dict.fromkeys(impulses, sp.S.Zero)
    jumps: dict[str, dict[str, sp.Expr]] = {impulse: {} for impulse in impulses}
    for impulse in map(tree.symbol, impulses):
        for state, expr in zip(sides.states, sides.expressions, strict=True):
            if (slope := tree.rebuild(_slope(expr, impulse), at_rest)) != 0:
                jumps[impulse.name][state] = tree.multiply(slope, impulse)
    return jumps


def no_such_function(language: str, expr: sp.Expr) -> ValueError:
    return ValueError(
        f"{language} has no function for {expr.func}, so it cannot hold these equations. "
        "Write that function in terms of others, or use to_keras()."
    )


class SourcePrinter(Printer):
    """Arithmetic in a programming language, in which no name of the user's stands as it is."""

    language: str
    functions: Mapping[type, str]

    def __init__(self, sides: RightSides) -> None:
        super().__init__(sides.columns)
        self.arrays = {
            "x": sides.states,
            "u": tuple(sides.input_kinds),
            "delayed": tuple(past.label for past in sides.delayed),
        }
        # With a prefix, no word can be a keyword, a macro or a function of the language.
        self.words = {
            name: f"{array}_{word}"
            for array, names in self.arrays.items()
            for name, word in identifiers(names).items()
        }

    def reads(self, expressions: Iterable[sp.Expr]) -> list[tuple[str, str, int]]:
        """Each variable that the expressions use: its word, its array and its place there."""
        used = {symbol.name for expr in expressions for symbol in expr.free_symbols}
        return [
            (self.words[name], array, place)
            for array, names in self.arrays.items()
            for place, name in enumerate(names)
            if name in used
        ]

    def name(self, name: str) -> str:
        return self.words.get(name, "t")

    def times(self, factors: list[str]) -> str:
        return " * ".join(factors)

    def function(self, name: str, argument: sp.Expr) -> str:
        if name == "sqrt":
            return super().function(name, argument)
        return self.foreign(tree.call(OPERATORS[name], argument))

    def foreign(self, expr: sp.Expr) -> str:
        if expr.func not in self.functions:
            raise no_such_function(self.language, expr)
        name = self.functions[expr.func]
        *first, text = (self.sum(part, inner=True) for part in expr.args)
        for part in reversed(first):  # max and min take two arguments at a time.
            text = f"{name}({part}, {text})"
        return text if first else f"{name}({text})"


def _word(name: str) -> str:
    spelled = "".join(GREEK.get(letter, letter) for letter in unicodedata.normalize("NFKD", name))
    plain = "".join(letter for letter in spelled if not unicodedata.combining(letter))
    word = "_".join(re.findall("[A-Za-z0-9]+", plain))
    return (word if word[:1].isalpha() else f"v{word}")[:MAX_IDENTIFIER].rstrip("_")


def _slope(expr: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """SymPy's derivative at 0, with the constant parts hidden so that it cannot rewrite them."""
    constant = (part for part in sp.preorder_traversal(expr) if not part.has(symbol))
    stand_ins = {part: sp.Dummy(real=True) for part in constant if part.args}
    slope = tree.replace(expr, stand_ins).diff(symbol).subs(symbol, 0)
    return tree.rebuild(slope, {dummy.name: part for part, dummy in stand_ins.items()})
