"""The one safe parser: text becomes a tree by the rules of arithmetic, and is never run."""

import keyword
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import sympy as sp

from symanntex_keras.operators import readable
from symanntex_keras.symbolic import tree

# An unrounded network of ten layers prints in a few thousand characters.
MAX_LENGTH = 100_000
# Laws nest three or four deep. Thirty-two keeps every walk of the tree inside Python's stack.
MAX_DEPTH = 32

# With products written by a space, `import os` would otherwise be a product of two constants.
_NOT_CONSTANTS = {*keyword.kwlist, "nan", "inf", "oo"} - {"lambda"}
_WORD = r"[^\W\d]\w*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SIGN = r"\*\*|[-+*/^()−×·]"
_SPELLINGS = {"**": "^", "−": "-", "×": "*", "·": "*"}


def parse(text: str, names: Iterable[str] = (), *, delays_in: str | None = None) -> sp.Expr:
    """Read arithmetic on `names`, numbers, `pi` and the operators' functions.

    Any other word is a real symbol. Powers are `^` or `**`, and a space multiplies. A name that
    is not a plain word may be written as it is or in square brackets. Nothing is simplified.

    With the name of time as `delays_in`, `x(t - c)` is a delayed variable and not a product.

    Example:
        >>> parse("-k sin(angle (rad))", ["angle (rad)"])
        -k*sin(angle (rad))
        >>> parse("x(t - lag)", ["x"], delays_in="t")
        x(-lag + t)
    """
    if not isinstance(text, str):
        raise ValueError(f"An expression must be text such as '-k*x', not {text!r:.60}.")
    try:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"It has {len(text):,} characters, and the limit is {MAX_LENGTH:,}.")
        if delays_in is None:
            return _Parser(list(_tokens(text, set(names)))).whole()
        return _Parser(_mark_delays(list(_tokens(text, {*names, delays_in})), delays_in)).whole()
    except ValueError as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise ValueError(f"Cannot read the expression {shown!r}. {error}") from None


def spelling(name: str) -> str:
    """A name as it stands in a formula: in square brackets, unless it is like `word` or `[A]`."""
    if re.fullmatch(rf"{_WORD}|\[{_WORD}\]", name) and name.strip("[]") not in readable():
        return name
    return f"[{''.join(c if c.isprintable() else repr(c)[1:-1] for c in name)}]"


class _Token(NamedTuple):
    kind: str  # "name", "delayed", "word", "number", "function", "end", or the sign itself
    text: str
    position: int
    called: bool = False  # "(" follows, with no space


def _tokens(text: str, names: set[str]) -> Iterator[_Token]:
    spellings = {name: name for name in names if not _reads_as_arithmetic(name, names)}
    spellings |= {spelling(name): name for name in names if spelling(name) != name}
    awkward = "|".join(
        re.escape(written) + (r"(?!\w)" if re.match(r"\w", written[-1]) else "")
        for written in sorted(spellings, key=len, reverse=True)
    )
    pattern = (
        rf"(?P<name>{awkward or '(?!)'})|(?P<number>{_NUMBER})|(?P<word>{_WORD})"
        rf"|(?P<sign>{_SIGN})|(?P<other>\S)"
    )
    for match in re.finditer(pattern, text):
        kind, found = str(match.lastgroup), match.group()
        called = text.startswith("(", match.end())
        if kind == "name":
            found = spellings[found]
        elif kind == "sign":
            kind = _SPELLINGS.get(found, found)
        elif found in readable() and (called or found not in names):
            kind = "function"
        elif kind == "word" and found in names:
            kind = "name"
        elif kind == "word" and called:
            raise ValueError(
                f"Unknown function {found!r}. Choose from {', '.join(readable())}, add your own "
                f"with `register_operator`, or write {found}*(...) for a product."
            )
        elif kind == "other" or found in _NOT_CONSTANTS or found.startswith("__"):
            raise ValueError(f"{found!r} at character {match.start() + 1} is not mathematics.")
        yield _Token(kind, found, match.start(), called)
    yield _Token("end", "", len(text))


def _mark_delays(tokens: list[_Token], time: str) -> list[_Token]:
    """Mark each variable that is called with time, as in `x(t - 1)`, but not `x(1 - x)`."""
    for place, (token, inside) in enumerate(zip(tokens, tokens[2:], strict=False)):
        if (
            token.kind == inside.kind == "name"
            and token.called
            and inside.text == time != token.text
        ):
            tokens[place] = token._replace(kind="delayed")
    return tokens


def _reads_as_arithmetic(name: str, names: set[str]) -> bool:
    """Whether the name has a meaning already, as `2` has, or `x y` beside `x` and `y`."""
    words = re.findall(_WORD, re.sub(rf"(?<!\w){_NUMBER}", " ", name))
    rest = re.sub(rf"{_WORD}|{_NUMBER}|{_SIGN}|\s", "", name)
    return not rest and all(word in names or word in readable() or word == "pi" for word in words)


class _Parser:
    """Recursive descent: one method for each level of precedence."""

    def __init__(self, tokens: list[_Token]) -> None:
        self.tokens = tokens[::-1]
        self.depth = 0

    def whole(self) -> sp.Expr:
        expr = self.sum()
        self.expect("end", "an operation such as + or *")
        return expr

    def sum(self) -> sp.Expr:
        terms = [self.product()]
        while self.next in ("+", "-"):
            terms.append(self.product())
        return tree.add(*terms)

    def product(self) -> sp.Expr:
        factors = [self.factor()]
        while self.next in ("*", "/", "(", "name", "delayed", "word", "function"):
            if self.take("/"):
                factors.append(tree.power(self.factor(), sp.S.NegativeOne))
            else:
                self.take("*")
                factors.append(self.factor())
        return tree.multiply(*factors)

    def factor(self) -> sp.Expr:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise ValueError(f"It is nested deeper than the limit of {MAX_DEPTH} levels.")
        negative = self.take("-")
        if not negative:
            self.take("+")
        expr = self.factor() if self.next in ("+", "-") else self.atom()
        if self.take("^"):
            expr = tree.power(expr, self.factor())
        self.depth -= 1
        return tree.multiply(sp.S.NegativeOne, expr) if negative else expr

    def atom(self) -> sp.Expr:
        text = self.tokens[-1].text
        if self.take("number"):
            exact = text.isdigit() and float(text) <= tree.LARGEST_EXACT
            return sp.Integer(text.lstrip("0") or 0) if exact else tree.number(float(text))
        if self.take("name"):
            return tree.symbol(text)
        if self.take("delayed"):
            moment = self.bracket("'('")
            return tree.symbol(text) if moment.is_Symbol else sp.Function(text)(moment)
        if self.take("word"):
            return sp.pi if text in ("pi", "π") else tree.symbol(text)
        if self.take("function"):
            return tree.call(readable()[text], self.bracket(f"'(' after {text}"))
        return self.bracket("a number, a name or '('")

    def bracket(self, wanted: str) -> sp.Expr:
        self.expect("(", wanted)
        expr = self.sum()
        self.expect(")", "')'")
        return expr

    @property
    def next(self) -> str:
        return self.tokens[-1].kind

    def take(self, kind: str) -> bool:
        return self.next == kind and bool(self.tokens.pop())

    def expect(self, kind: str, wanted: str) -> None:
        token = self.tokens[-1]
        if not self.take(kind):
            found = repr(token.text[:40]) if token.text else "the end"
            raise ValueError(
                f"Expected {wanted} at character {token.position + 1}, but found {found}."
            )
