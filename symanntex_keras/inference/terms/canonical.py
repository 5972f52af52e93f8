"""A canonical way to write each form, so that no constant is redundant and no fit is repeated."""

import math
from functools import lru_cache

import numpy as np

from symanntex_keras.inference.terms.forms import (
    ONE,
    Factor,
    Number,
    Product,
    Sum,
    Term,
    base_form,
    inner_constants,
    negated,
    product_form,
    replaced,
)
from symanntex_keras.operators import Operator, get_operators

EXP, SIN, COS, ABS, SIGN, LOG = get_operators(("exp", "sin", "cos", "abs", "sign", "log"))
TANH, SQRT, RECIPROCAL = get_operators(("tanh", "sqrt", "reciprocal"))


def canonical(terms: Sum) -> Sum:
    """Merge what repeats, pull redundant scales outwards, and sort."""
    merged: dict[Product, Number] = {}
    for term in map(_canonical_term, terms):
        if (earlier := merged.get(term.factors)) is None:
            merged[term.factors] = term.coefficient
        else:
            merged[term.factors] = Number(earlier.value + term.coefficient.value)
    return tuple(Term(product, merged[product]) for product in sorted(merged, key=product_form))


# A form's neighbours share most of its terms.
@lru_cache(maxsize=1024)
def _canonical_term(term: Term) -> Term:
    scale = 1.0
    factors: Product = ()
    for factor in term.factors:
        pulled, parts = _canonical_factor(factor)
        scale *= pulled
        for part in parts:
            factors = _multiply(factors, part)
    coefficient = term.coefficient
    if scale != 1:
        coefficient = Number(coefficient.value * scale, coefficient.free or abs(scale) != 1)
    return Term(tuple(sorted(factors, key=base_form)), coefficient)


def _multiply(factors: Product, new: Factor) -> Product:
    for index, old in enumerate(factors):
        if old.operator is EXP and new.operator is EXP:
            assert not isinstance(old.base, int) and not isinstance(new.base, int)
            return replaced(factors, index, old._replace(base=canonical(old.base + new.base)))
        same = old.base == new.base and old.operator is new.operator
        if same and old.whole == new.whole and not inner_constants((old._replace(power=ONE),)):
            power = Number(old.power.value + new.power.value, old.power.free or new.power.free)
            rest = replaced(factors, index)
            cancels = power.value == 0 or old.operator is SIGN
            # Two roots can make a whole power, which then merges with another.
            return rest if cancels else _multiply(rest, old._replace(power=power))
    return (*factors, new)


def _canonical_factor(factor: Factor) -> tuple[float, Product]:
    """A scale, and the factors that it multiplies."""
    if factor.power.value == 0:
        return 1.0, ()
    if isinstance(factor.base, int):
        return 1.0, (factor,)
    base, operator = canonical(factor.base), factor.operator
    if not any(term.factors for term in base):
        return 1.0, ()
    if operator is ABS and factor.whole and factor.power.value % 2 == 0:
        operator = None
    offset = 0.0 if base[0].factors else base[0].coefficient.value
    scale = 1.0
    if operator is EXP and offset:
        scale, base = float(np.exp(offset)), base[1:]
    elif operator in (SIN, COS, TANH):
        scale, base = _reduced_argument(operator, base)
    elif operator is LOG and base[0] == Term((), ONE):
        pass  # log(1 + c x) is zero at zero, and so spares the term that log(c + x) would need.
    elif operator is None or operator.scale_free:
        scale, base = _normalized(base, keep_sign=operator not in (None, ABS, SIGN, LOG))
        if operator is not None:
            # A logarithm's scale turns into a constant term, which the search adds if needed.
            scale = 1.0 if operator is LOG else _scaling(factor, scale)
    scale = float(np.power(scale if factor.whole else abs(scale), factor.power.value))
    if operator is None and len(base) == 1:
        return scale, tuple(raised_factor(inner, factor.power) for inner in base[0].factors)
    return scale, (Factor(base, factor.power, operator),)


def _reduced_argument(operator: Operator, base: Sum) -> tuple[float, Sum]:
    """Use an operator's symmetries to make the first slope positive and the phase small."""
    sign = 1.0
    if next(term for term in base if term.factors).coefficient.value < 0:
        sign, base = (1.0 if operator is COS else -1.0), negated(base)
    phase = 0.0 if base[0].factors or operator is TANH else base[0].coefficient.value
    if math.pi / 2 < abs(phase) < math.inf:
        turns = round(phase / math.pi)
        return sign * (-1) ** (turns % 2), (Term((), Number(phase - turns * math.pi)), *base[1:])
    return sign, base


def _normalized(base: Sum, keep_sign: bool) -> tuple[float, Sum]:
    """Divide a sum by one of its coefficients, to give `c + x` or `1 + c exp(x)`."""
    plain = [
        index
        for index, term in enumerate(base)
        if term.factors and not inner_constants(term.factors)
    ]
    lead = min(plain, key=lambda i: any(f.operator for f in base[i].factors), default=0)
    scale = base[lead].coefficient.value or 1.0
    scale = abs(scale) if keep_sign else scale
    # Coefficients that are fixed relative to the leading one, as in x - y, stay fixed.
    loose = abs(scale) != 1 or base[lead].coefficient.free
    return scale, tuple(
        Term(factors, Number(value / scale, index != lead and (free or loose)))
        for index, (factors, (value, free)) in enumerate(base)
    )


def _scaling(factor: Factor, scale: float) -> float:
    """f(scale x) / f(x), for the factor's homogeneous operator f."""
    assert factor.operator is not None
    scaled, unit = factor.operator.numpy(np.array([scale, 1.0]))
    return float(scaled / unit) if unit else 1.0


def raised_factor(factor: Factor, power: Number) -> Factor:
    if factor.operator is EXP and not isinstance(factor.base, int):
        scaled = (Term(t.factors, Number(t.coefficient.value * power.value)) for t in factor.base)
        return factor._replace(base=tuple(scaled))
    free = factor.power.free or power.free
    return factor._replace(power=Number(factor.power.value * power.value, free))
