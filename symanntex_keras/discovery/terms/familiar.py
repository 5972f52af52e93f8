"""The one table of what is common in science: building blocks, and whole laws made of them.

A block costs less than other terms of its size, and a law less than the sum of its blocks. Both
are written in `X`, the state whose equation it is, and `Y`, any other variable. Their inner
constants are starting values for variables of size 1.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from symanntex_keras.discovery.observations import NOISE_DIP
from symanntex_keras.discovery.terms.canonical import ABS, EXP, LOG, SIGN, SIN, canonical
from symanntex_keras.discovery.terms.forms import (
    ONE,
    Factor,
    Number,
    Product,
    Sum,
    Term,
    fixed,
    inner_constants,
    monomial,
    product_form,
    variables,
)
from symanntex_keras.operators import Operator

X, Y = 0, 1


def power(index: int, exponent: float = 1) -> Product:
    return (Factor(index, fixed(exponent)),)


def call(operator: Operator, index: int) -> Product:
    return (Factor((Term(power(index), ONE),), ONE, operator),)


def saturation(index: int) -> Product:
    """x/(K + x), as in enzyme kinetics, binding and feeding."""
    return (*power(index), Factor((Term((), Number(0.4)), Term(power(index), ONE)), fixed(-1)))


def repression(index: int) -> Product:
    """1/(K + x^n), Hill's function."""
    below = (Term((), Number(1.0)), Term((Factor(index, Number(4.0)),), ONE))
    return (Factor(below, fixed(-1)),)


def decline(index: int, exponent: float = 1) -> Product:
    """exp(-c x), or with an exponent of -1 Arrhenius's exp(-c/x)."""
    return (Factor((Term(power(index, exponent), Number(-1.5)),), ONE, EXP),)


BLOCKS: dict[str, Product] = {
    "saturation": saturation(X),
    "Hill repression": repression(X),
    "Gompertz growth": power(X) + call(LOG, X),
    "square-root outflow": power(X, 0.5),
    "quadratic drag": power(X) + call(ABS, X),
    "dry friction": call(SIGN, X),
    "cubic spring": power(X, 3),
    "sine of an angle": call(SIN, X),
    "Arrhenius": decline(X, -1),
}


class Law(NamedTuple):
    """A familiar right-hand side.

    Attributes:
        products: Its terms without their coefficients.
        signs: The sign of each coefficient, or ? for either.
        usual: Its customary constants, from those of its terms in order.
        lowest: Its variables are never below this.
        motion: Whether it is a law of motion, in which X is the velocity of Y.
        driven: Whether terms linear in an input may be added.
        formula: Whether it is also a law for a target that is not the rate of X.
    """

    name: str
    products: tuple[Product, ...]
    signs: str
    usual: Callable[..., dict[str, float]] = lambda *_: {}
    lowest: float = -math.inf
    motion: bool = False
    driven: bool = True
    formula: bool = False


def _of_amounts(*law: Any, driven: bool = False, formula: bool = False) -> Law:
    return Law(*law)._replace(lowest=0.0, driven=driven, formula=formula)


def _of_kelvins(*law: Any) -> Law:
    """A law of absolute temperatures, which few experiments take below 150 K."""
    return Law(*law)._replace(lowest=150.0)


def _of_motion(*law: Any) -> Law:
    return Law(*law)._replace(motion=True)


_x, _y, _xx, _xy = power(X), power(Y), power(X, 2), monomial([X, Y])

# fmt: off
LAWS = (
    Law("exponential decay", (_x,), "-", lambda a: {"k": -a, "half-life": -math.log(2) / a}),
    Law("exponential growth", (_x,), "+", lambda a: {"r": a, "doubling time": math.log(2) / a}),
    Law("relaxation", ((), _x), "?-", lambda a, b: {"time constant": -1 / b, "level": -a / b}),
    Law("proportional rate", (_y,), "?"),
    Law("linear response", (_x, _y), "-?", lambda a, b: {"decay rate": -a}),
    Law("exchange with surroundings", ((), _x, _y), "?-+",
        lambda a, b, c: {"time constant": -1 / b}),

    _of_amounts("logistic growth", (_x, _xx), "+-", lambda a, b: {"r": a, "K": -a / b}),
    _of_amounts("Gompertz growth", (_x, BLOCKS["Gompertz growth"]), "?-",
                lambda a, b: {"r": -b, "K": np.exp(-a / b)}),
    _of_amounts("logistic growth with competition", (_x, _xx, _xy), "+--",
                lambda a, b, c: {"r": a, "K": -a / b, "alpha": c / b}),
    _of_amounts("growth with mass-action loss", (_x, _xy), "+-",
                lambda a, b: {"growth": a, "k": -b}),
    _of_amounts("mass action", (_xy,), "?", lambda a: {"k": abs(a)}),
    _of_amounts("mass action with first-order loss", (_x, _xy), "-+",
                lambda a, b: {"loss": -a, "k": b}),
    _of_amounts("second-order decay", (_xx,), "-", lambda a: {"k": -a}),
    _of_amounts("Michaelis-Menten kinetics", (saturation(X),), "?",
                lambda a, k: {"Vmax": abs(a), "Km": k}, driven=True, formula=True),
    _of_amounts("Hill repression with decay", (_x, repression(Y)), "-+",
                lambda a, b, k, n: {"decay": -a, "K": k ** (1 / n), "n": n}),
    _of_amounts("Mackey-Glass production with decay", (_x, _y + repression(Y)), "-+",
                lambda a, b, k, n: {"decay": -a, "K": k ** (1 / n), "n": n}),
    _of_amounts("Ricker recruitment with deaths", (_x, _y + decline(Y)), "-+",
                lambda a, b, c: {"deaths": -a, "P": b, "N0": -1 / c}),
    _of_amounts("square-root outflow", (power(X, 0.5),), "-", lambda a: {"k": -a},
                driven=True),
    _of_amounts("tanks in series", (power(X, 0.5), power(Y, 0.5)), "-+",
                lambda a, b: {"outflow": -a, "inflow": b}),
    _of_amounts("fall with quadratic drag", ((), _xx), "+-",
                lambda a, b: {"terminal speed": (-a / b) ** 0.5}),

    _of_kelvins("radiative cooling", ((), power(X, 4)), "+-",
                lambda a, b: {"k": -b, "ambient": (-a / b) ** 0.25}),
    _of_amounts("Arrhenius kinetics", (_x + decline(Y, -1),), "?",
                lambda a, b: {"A": abs(a), "E/R": -b}, formula=True),

    _of_motion("pendulum", (call(SIN, Y),), "-", lambda a: {"g/L": -a}),
    _of_motion("damped pendulum", (_x, call(SIN, Y)), "--",
               lambda a, b: {"g/L": -b, "damping": -a}),
    _of_motion("Duffing spring", (_y, power(Y, 3)), "??", lambda a, b: {"k": -a, "beta": -b}),
    _of_motion("damped Duffing spring", (_x, _y, power(Y, 3)), "-??",
               lambda a, b, c: {"k": -b, "beta": -c, "damping": -a}),
    _of_motion("van der Pol oscillator", (_x, _y, _x + power(Y, 2)), "+--",
               lambda a, b, c: {"mu": a, "k": -b}),
    _of_motion("spring with quadratic drag", (_y, BLOCKS["quadratic drag"]), "--",
               lambda a, b: {"k": -a, "drag": -b}),
    _of_motion("spring with dry friction", (_y, call(SIGN, X)), "--",
               lambda a, b: {"k": -a, "friction": -b}),
)
# fmt: on

# With Y hidden: how it acts on X, beside X's own decay, and the terms of its rate over itself.
HIDDEN_LAWS: dict[str, tuple[Product, tuple[Product, ...]]] = {
    "two compartments": ((), ((),)),
    "an epidemic's unseen susceptibles": (_x, (_x,)),
    "an unseen predator or prey": (_x, ((), _x)),
}


class Instance(NamedTuple):
    """A law in particular variables, with its terms in the table's order."""

    law: Law
    terms: Sum

    @property
    def usual_constants(self) -> dict[str, float]:
        values = ([term.coefficient.value, *inner_constants(term.factors)] for term in self.terms)
        return self.law.usual(*np.concatenate(list(values)))


def instances(law: Law, own: int, others: Sequence[int], sizes: Sequence[float]) -> Iterator[Sum]:
    """The law's terms for a state and each other variable, with constants to suit their sizes."""
    template = tuple(map(Term, law.products))
    for other in others if Y in variables(template) else [own]:
        yield tuple(canonical(_renamed((term,), (own, other), sizes))[0] for term in template)


def least_values(inputs: np.ndarray) -> np.ndarray:
    """The least value of each variable in (variables, rows), or 0 where noise explains the rest."""
    lows, below = inputs.min(axis=1), -np.minimum(inputs, 0).sum(axis=1)
    return np.where(below <= NOISE_DIP * np.abs(inputs).sum(axis=1), np.maximum(lows, 0), lows)


def recognized(terms: Sum, own: int, inputs: Sequence[int], lows: np.ndarray) -> Instance | None:
    """The law that a state's equation is, apart from terms that are linear in the inputs.

    `lows` has the least value of each variable.
    """
    driven = {power(index) for index in inputs}
    by_form = {product_form(term.factors): term for term in terms if term.factors not in driven}
    others = tuple(sorted(variables(tuple(by_form.values())) - {own}))
    if len(others) > 1 or len(by_form) < len(terms) - len(driven):
        return None
    for law, forms in _laws_in(own, others).get(frozenset(by_form), ()):
        ordered = tuple(by_form[each] for each in forms)
        signs = ("+" if term.coefficient.value > 0 else "-" for term in ordered)
        fitting = lows[list(variables(ordered))].min() >= law.lowest
        fitting &= law.driven or len(by_form) == len(terms)
        if fitting and all(
            wanted in (sign, "?") for wanted, sign in zip(law.signs, signs, strict=True)
        ):
            return Instance(law, ordered)
    return None


@cache
def block_forms(inputs: int) -> frozenset[str]:
    """The form of every block in any of so many variables."""
    blocks = (
        _renamed((Term(b),), (i,), [1.0] * inputs) for b in BLOCKS.values() for i in range(inputs)
    )
    return frozenset(product_form(canonical(block)[0].factors) for block in blocks)


@cache
def _laws_in(
    own: int, others: tuple[int, ...]
) -> dict[frozenset[str], list[tuple[Law, list[str]]]]:
    found = defaultdict(list)
    for law in LAWS:
        for terms in instances(law, own, others, [1.0] * (max((own, *others)) + 1)):
            forms = [product_form(term.factors) for term in terms]
            found[frozenset(forms)].append((law, forms))
    return found


def _renamed(terms: Sum, indices: Sequence[int], sizes: Sequence[float]) -> Sum:
    """A template in other variables. Pinned arguments, as in sin(x), are left unscaled."""

    def renamed(term: Term, scaled: bool) -> Term:
        factors, coefficient = [], term.coefficient
        for factor in term.factors:
            if isinstance(factor.base, int):
                factors.append(factor._replace(base=indices[factor.base]))
                size = sizes[indices[factor.base]] ** factor.power.value
                coefficient = Number(coefficient.value / size) if scaled else coefficient
            else:
                inner = any(each.coefficient.free for each in factor.base)
                factors.append(factor._replace(base=tuple(renamed(t, inner) for t in factor.base)))
        return Term(tuple(factors), coefficient)

    return tuple(renamed(term, False) for term in terms)
