"""Laws as searched terms, so that the search can propose, recognize and extend them."""

import math
from collections.abc import Mapping, Sequence
from functools import cache, lru_cache, reduce
from typing import NamedTuple

import numpy as np
import sympy as sp

from symanntex_keras.inference.library.catalogue import Law
from symanntex_keras.inference.model.constants import Flux
from symanntex_keras.inference.terms.canonical import ABS, LOG, canonical, raised_factor
from symanntex_keras.inference.terms.forms import (
    ONE,
    Factor,
    Number,
    Product,
    Sum,
    Term,
    constants,
    fixed,
    form,
    inner_constants,
    power,
    sites,
    variables,
)
from symanntex_keras.symbolic import tree

# The signs that a law's numbers can have are read from this many draws of its constants.
SIGN_DRAWS = 24
# The values at which a law's fitted exponent is also tried.
SIMPLE_EXPONENTS = (0.5, 1.0, 1.5, 2.0, 3.0, 4.0)
# The share of the law's prior weight that those special cases have together.
SIMPLE_SHARE = 0.5

# For each of a law's variables and then each delayed one, its input's index, or None for zero.
Binding = tuple[int | None, ...]


class Template(NamedTuple):
    """A law's equations in particular variables, with constants that suit variables of size 1."""

    sums: tuple[Sum, ...]

    @property
    def form(self) -> tuple[str, ...]:
        return tuple(map(form, self.sums))

    def sized(self, sizes: np.ndarray) -> tuple[Sum, ...]:
        """With inner constants for variables of these sizes."""
        return tuple(_scaled(terms, sizes, outer=True) for terms in self.sums)


@lru_cache(maxsize=8192)
def template(law: Law, binding: Binding, draw: int = 0) -> Template:
    """The first draw has positive constants near 1, and the later ones range widely."""
    sums = (_renamed(terms, binding) for terms in _unbound(law, draw))
    return Template(tuple(canonical(terms) for terms in sums))


def allows_signs(law: Law, binding: Binding, sums: Sequence[Sum]) -> bool:
    """Whether the numbers in a law's terms can have the signs that they have in these sums."""
    # Without a bracket or a signed constant, no draw can change a sign.
    one = not law.signed and not any("(" in text for text in law.equations.values())
    draws = range(1 if one else SIGN_DRAWS)
    return _signs(sums) in (_drawn_signs(law, binding, draw) for draw in draws)


@lru_cache(maxsize=8192)
def _drawn_signs(law: Law, binding: Binding, draw: int) -> tuple[bool, ...]:
    return _signs(template(law, binding, draw).sums)


def _signs(sums: Sequence[Sum]) -> tuple[bool, ...]:
    return tuple(value > 0 for terms in sums for value in constants(terms))


@cache
def special_cases(law: Law) -> list[tuple[Law, float]]:
    """The law, and the shorter terms that it may take, each with its share of the law's weight."""
    sums = _unbound(law, 0)
    factors = [site.factor for terms in sums for term in terms for site in sites(term)]
    # Where a variable is never negative, the search has no reason to write its absolute value.
    bare = (f.base[0].factors for f in factors if f.operator is ABS and len(f.base) == 1)  # type: ignore[arg-type, index]
    if amounts := [law.variables[own[0].base] for own in bare]:  # type: ignore[index]
        return [(law, 1.0), (law.special(amounts=(*law.amounts, *amounts)), 1.0)]
    if not any(factor.power.free for factor in factors):
        return [(law, 1.0)]
    cases = (law.special(exponent=exponent) for exponent in SIMPLE_EXPONENTS)
    kept = [case for case in cases if list(map(len, _unbound(case, 0))) == list(map(len, sums))]
    return [(law, 1 - SIMPLE_SHARE), *((case, SIMPLE_SHARE / len(kept)) for case in kept)]


@cache
def shared_rates(law: Law) -> list[tuple[Term, tuple[float, ...]]]:
    """Each term that enters several equations at one rate, and its multiple in each."""
    if len(law.equations) < 2:
        return []
    values = _values(law, 0)
    base = _coefficients(_convert(law, values))
    moved = [_coefficients(_convert(law, values | {n: 1.5 * values[n]})) for n in law.constants]
    shared = []
    for key, (term, usual) in base.items():
        changes = (each[key][1] - usual for each in moved if key in each)
        ratios = [c / np.abs(c[np.abs(c) > 1e-9]).min() for c in changes if np.abs(c).max() > 1e-9]
        # A rate is positive, whichever way its constant moves it.
        ratios = [r * np.sign(r @ usual) for r in ratios]
        whole = {tuple((r.round() + 0.0).tolist()) for r in ratios if np.allclose(r, r.round())}
        if (
            np.linalg.matrix_rank([*whole, *ratios, usual], 1e-6)
            == len(whole)
            < np.count_nonzero(usual)
        ):
            shared += [(term, each) for each in sorted(whole)]
    return shared


def fluxes_of(law: Law, binding: Binding, outputs: int) -> list[Flux]:
    fluxes = []
    for term, multiples in shared_rates(law):
        stoichiometry = np.zeros(outputs)
        stoichiometry[list(binding[: len(multiples)])] = multiples  # type: ignore[index]
        if bound := canonical(_renamed((term,), binding)):
            fluxes.append(Flux(form(bound), tuple(stoichiometry.tolist())))
    return fluxes


@cache
def is_faithful(law: Law) -> bool:
    """Whether its terms have no more free constants than the law, which may use one twice."""
    sums = template(law, tuple(range(len(law.variables) + len(law.delayed)))).sums
    # A plain variable, such as a velocity, gets a coefficient for the sake of its units.
    allowed = len(law.constants) - len(law.delayed) + sum(e.is_Symbol for e in law.expressions)
    count = sum(len(constants(terms)) for terms in sums)
    if count <= allowed:
        return True
    for key in {form((term,)) for term, _ in shared_rates(law)}:
        holders = [term for terms in sums for term in terms if form((term,)) == key]
        rates = sum(form((term,)) == key for term, _ in shared_rates(law))
        count -= (
            len(holders) - rates + (len(holders) - 1) * len(inner_constants(holders[0].factors))
        )
    return count <= allowed


@lru_cache(maxsize=4096)
def _unbound(law: Law, draw: int) -> list[Sum]:
    return _convert(law, _values(law, draw))


def _values(law: Law, draw: int) -> dict[str, float]:
    random, count = np.random.default_rng(draw), len(law.constants)
    values = np.exp(random.uniform(-1.5, 1.5, count) if draw else random.uniform(0.1, 0.6, count))
    flipped = (random.random(count) < 0.5 * bool(draw)) & np.isin(law.constants, law.signed)
    return dict(zip(law.constants, np.where(flipped, -values, values).tolist(), strict=True))


def _convert(law: Law, values: Mapping[str, float]) -> list[Sum]:
    leaves: dict[sp.Expr, Sum] = {tree.symbol(n): (Term((), Number(v)),) for n, v in values.items()}
    symbols = [*map(tree.symbol, law.variables), *law.delayed]
    leaves |= {symbol: (Term(power(index), ONE),) for index, symbol in enumerate(symbols)}
    leaves |= {
        sp.Abs(tree.symbol(name), evaluate=False): leaves[tree.symbol(name)] for name in law.amounts
    }
    sums = (_terms(expression, leaves) for expression in law.expressions)
    if law.exponent is not None:
        sums = (_pinned(terms, fixed(law.exponent)) for terms in sums)
    return [canonical(tuple(Term(t.factors, Number(t.coefficient.value)) for t in s)) for s in sums]


def _terms(node: sp.Expr, leaves: Mapping[sp.Expr, Sum]) -> Sum:
    """An expression multiplied out. A number is free if it depends on a constant."""
    if node in leaves:
        return leaves[node]
    if node.is_Atom:
        return (Term((), Number(float(node), free=False)),)
    parts = [_terms(part, leaves) for part in node.args]
    if node.is_Add:
        return _merged(tuple(term for part in parts for term in part))
    if node.is_Mul:
        return _merged(reduce(_product, parts))
    if node.is_Pow:
        (exponent,) = parts[1]
        if len(parts[0]) > 1:
            return (Term((Factor(parts[0], exponent.coefficient),), ONE),)
        ((factors, (value, free)),), raised = parts[0], exponent.coefficient
        size = (value if raised.value % 1 == 0 else abs(value)) ** raised.value
        coefficient = Number(size, free or (raised.free and abs(value) != 1))
        return (Term(tuple(raised_factor(each, raised) for each in factors), coefficient),)
    call = tree.as_call(node)
    assert call, "The parser writes no other function."
    operator, argument = call[0], parts[node.args.index(call[1])]
    if not variables(argument):
        value, free = argument[0].coefficient
        return (Term((), Number(float(operator.numpy(np.array(abs(value)))), free)),)
    if operator is LOG and len(argument) == 1:
        ((factors, (value, free)),) = argument
        logarithms = (
            Term((Factor((Term((each._replace(power=ONE),), ONE),), ONE, LOG),), each.power)
            for each in factors
        )
        return (*[Term((), Number(math.log(abs(value))))] * free, *logarithms)
    return (Term((Factor(argument, ONE, operator),), ONE),)


def _pinned(terms: Sum, exponent: Number) -> Sum:
    def pinned(factor: Factor) -> Factor:
        base, raised, operator = factor
        base = base if isinstance(base, int) else _pinned(base, exponent)
        return Factor(base, exponent if raised.free else raised, operator)

    return tuple(Term(tuple(map(pinned, term.factors)), term.coefficient) for term in terms)


def _product(one: Sum, other: Sum) -> Sum:
    return tuple(
        Term(_joined(a.factors + b.factors), Number(x * y, free or loose))
        for a in one
        for b in other
        for (x, free), (y, loose) in [(a.coefficient, b.coefficient)]
    )


def _joined(factors: Product) -> Product:
    """With one power of each variable, as x x^p is x^(1 + p) for an amount."""
    joined: dict[int, Factor] = {}
    for place, factor in enumerate(factors):
        key = factor.base if isinstance(factor.base, int) else -1 - place
        (value, free), (more, loose) = (
            factor.power,
            joined[key].power if key in joined else (0, False),
        )
        joined[key] = factor._replace(power=Number(value + more, free or loose))
    return tuple(joined.values())


def _merged(terms: Sum) -> Sum:
    return canonical(terms) if len(terms) > 1 else terms


def _coefficients(sums: list[Sum]) -> dict[str, tuple[Term, np.ndarray]]:
    """For each form of term, one such term and its coefficient in every equation."""
    found: dict[str, tuple[Term, np.ndarray]] = {}
    for output, terms in enumerate(sums):
        for term in terms:
            found.setdefault(form((term,)), (term, np.zeros(len(sums))))[1][output] += (
                term.coefficient.value
            )
    return found


def _renamed(terms: Sum, binding: Binding) -> Sum:
    """The terms in other variables, without those that have a factor which is zero."""

    def renamed(factor: Factor) -> Factor:
        base = factor.base
        return factor._replace(
            base=binding[base] if isinstance(base, int) else _renamed(base, binding)  # type: ignore[arg-type]
        )

    kept = (
        t
        for t in terms
        if all(binding[f.base] is not None for f in t.factors if isinstance(f.base, int))
    )
    return tuple(Term(tuple(map(renamed, term.factors)), term.coefficient) for term in kept)


def _scaled(terms: Sum, sizes: np.ndarray, outer: bool) -> Sum:
    """Pinned arguments, as in sin(x), are left as they are."""
    scaled = []
    for factors, (value, free) in terms:
        for factor in factors:
            value /= sizes[factor.base] ** factor.power.value if isinstance(factor.base, int) else 1
        inner = (
            f._replace(base=_scaled(f.base, sizes, False))
            if not isinstance(f.base, int) and constants(f.base)
            else f
            for f in factors
        )
        scaled.append(Term(tuple(inner), Number(value, free)))
    if outer or all(term.coefficient.free or not term.factors for term in scaled):
        return tuple(scaled)
    # A bracket keeps its pinned coefficient, and the others make up for it.
    lead = next(i for i, term in enumerate(terms) if term.factors and not term.coefficient.free)
    ratio = terms[lead].coefficient.value / scaled[lead].coefficient.value
    return tuple(
        Term(new.factors, Number(new.coefficient.value * ratio) if free else Number(value, False))
        for new, (_, (value, free)) in zip(scaled, terms, strict=True)
    )
