"""The one representation of a term: a small immutable tree with its constants in it.

A right-hand side is a `Sum` of `Term`s, a term is a coefficient times `Factor`s, and a factor is
a power of an input, of an inner sum, or of an operator applied to an inner sum.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from symanntex_keras.operators import Operator


class Number(NamedTuple):
    """A constant, which a refit may move only if it is free."""

    value: float
    free: bool = True


ONE = Number(1.0, free=False)


class Factor(NamedTuple):
    """`operator(base) ** power`, where the base is an input's index or an inner sum."""

    base: "int | Sum"
    power: Number = ONE
    operator: Operator | None = None

    @property
    def whole(self) -> bool:
        """Whether the power is a fixed integer. Any other applies to the absolute value."""
        return not self.power.free and self.power.value % 1 == 0


Product = tuple[Factor, ...]


class Term(NamedTuple):
    """A coefficient times a product. With no factors, it is a constant."""

    factors: Product = ()
    coefficient: Number = Number(1.0)


Sum = tuple[Term, ...]


def fixed(value: float) -> Number:
    return Number(float(value), free=False)


def power(index: int, exponent: float = 1) -> Product:
    return (Factor(index, fixed(exponent)),)


def monomial(indices: Iterable[int]) -> Product:
    """The product of the listed inputs, in which an index may repeat."""
    indices = list(indices)
    return tuple(Factor(index, fixed(indices.count(index))) for index in sorted(set(indices)))


@lru_cache(maxsize=4096)
def is_monomial(product: Product) -> bool:
    return all(isinstance(f.base, int) and f.whole and f.power.value > 0 for f in product)


def is_linear(product: Product) -> bool:
    """Whether a product is one input or a constant."""
    return is_monomial(product) and sum(factor.power.value for factor in product) <= 1


def constants(terms: Sum) -> list[float]:
    """The free constants, in the order that every function in this package uses."""
    found = []
    for term in terms:
        if term.coefficient.free:
            found.append(term.coefficient.value)
        found += inner_constants(term.factors)
    return found


def inner_constants(product: Product) -> list[float]:
    found = []
    for factor in product:
        if not isinstance(factor.base, int):
            found += constants(factor.base)
        if factor.power.free:
            found.append(factor.power.value)
    return found


def with_constants(terms: Sum, values: Iterator[float]) -> Sum:
    """The same form, with its free constants drawn from `values`."""
    return tuple(
        Term(
            coefficient=Number(float(next(values))) if coefficient.free else coefficient,
            factors=with_inner_constants(factors, values),
        )
        for factors, coefficient in terms
    )


def with_inner_constants(product: Product, values: Iterator[float]) -> Product:
    factors = []
    for factor in product:
        base, power, operator = factor
        if not isinstance(base, int):
            base = with_constants(base, values)
        elif not power.free:
            factors.append(factor)
            continue
        factors.append(Factor(base, Number(float(next(values))) if power.free else power, operator))
    return tuple(factors)


def form(terms: Sum) -> str:
    """A key that two sums share when they differ in their free constants alone."""
    return "+".join(_number_form(term.coefficient) + product_form(term.factors) for term in terms)


@lru_cache(maxsize=4096)
def product_form(product: Product) -> str:
    return "".join(f"*{base_form(f)}^{_number_form(f.power)}" for f in product)


def base_form(factor: Factor) -> str:
    if isinstance(factor.base, int):
        return f"#{factor.base:04}"
    return f"{factor.operator.name if factor.operator else '_'}({form(factor.base)})"


def _number_form(number: Number) -> str:
    return "c" if number.free else f"{number.value:g}"


def negated(terms: Sum) -> Sum:
    return tuple(Term(t.factors, Number(-t.coefficient.value, t.coefficient.free)) for t in terms)


def depth(terms: Sum) -> int:
    """How many sums are nested, this one included."""
    inner = [f.base for term in terms for f in term.factors if not isinstance(f.base, int)]
    return 1 + max(map(depth, inner), default=0)


def replaced(items: tuple, index: int, *new: object) -> tuple:
    """The tuple with one item replaced by any number of others."""
    return (*items[:index], *new, *items[index + 1 :])


class Site(NamedTuple):
    """A factor somewhere in a term, and how to rebuild the term with others in its place."""

    factor: Factor
    rebuild: Callable[..., Term]


def sites(term: Term) -> Iterator[Site]:
    """Every factor of a term, at any depth."""
    for index, factor in enumerate(term.factors):

        def rebuild(*new: Factor, index: int = index) -> Term:
            return Term(replaced(term.factors, index, *new), term.coefficient)

        yield Site(factor, rebuild)
        if not isinstance(factor.base, int):
            yield from _inner_sites(Site(factor, rebuild), factor.base)


def _inner_sites(outer: Site, base: Sum) -> Iterator[Site]:
    for index, term in enumerate(base):
        for site in sites(term):

            def rebuild(*new: Factor, index: int = index, site: Site = site) -> Term:
                inner = replaced(base, index, site.rebuild(*new))
                return outer.rebuild(outer.factor._replace(base=inner))

            yield Site(site.factor, rebuild)


def variables(terms: Sum) -> set[int]:
    """The inputs that a sum uses, at any depth."""
    bases = (factor.base for term in terms for factor in term.factors)
    return set().union(*({base} if isinstance(base, int) else variables(base) for base in bases))
