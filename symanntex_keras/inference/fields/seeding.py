"""Starting sums for the search, whose terms help only together and so are not found singly."""

from collections.abc import Iterator, Sequence

import numpy as np

from symanntex_keras.inference.fields.jets import Jet
from symanntex_keras.inference.search.regression import Regression
from symanntex_keras.inference.search.screening import Library
from symanntex_keras.inference.search.vocabulary import Vocabulary
from symanntex_keras.inference.terms.canonical import EXP
from symanntex_keras.inference.terms.forms import (
    Product,
    Sum,
    Term,
    inner_constants,
    is_monomial,
    monomial,
    variables,
)

# Backward elimination starts from at most this many terms for each test function.
MAX_TERMS_PER_TEST = 0.3
# The sizes at which it passes its sum to the search, which prunes it further.
SIZES = (10, 6)
# The ridge penalty, under which a term that is a sum of others is dropped first.
RIDGE = 1e-10


def eliminated(regression: Regression, products: Sequence[Product], states: int) -> Iterator[Sum]:
    """Backward elimination from the simplest polynomial terms. Yields a sum for each of `SIZES`."""
    plain = sorted(filter(is_monomial, products), key=regression.prices.product)
    plain.sort(key=lambda product: not variables((Term(product),)) <= set(range(states)))
    columns = Library(regression, plain[: int(MAX_TERMS_PER_TEST * regression.count)]).columns()
    kept, pull = list(columns.products), columns.unit @ regression.target
    inverse = np.linalg.inv(columns.unit @ columns.unit.T + RIDGE * np.eye(len(kept)))
    while len(kept) > min(SIZES):
        worst = int(np.argmin((inverse @ pull) ** 2 / inverse.diagonal()))
        inverse -= np.outer(inverse[worst], inverse[worst] / inverse[worst, worst])
        inverse, pull = np.delete(np.delete(inverse, worst, 0), worst, 1), np.delete(pull, worst)
        del kept[worst]
        if len(kept) in SIZES:
            yield tuple(map(Term, kept))


def fluxes(jet: Jet, field: int, vocabulary: Vocabulary, base: Sum) -> Iterator[Sum]:
    """A form's terms without derivatives, and div(g(u) grad u) for a power or an exponential g."""
    name, index = jet.fields[field], jet.variables.index
    if len(jet.space) == 1:
        pair = [index(f"{name}_{jet.space[0] * 2}")], [index(f"{name}_{jet.space[0]}")] * 2
    else:
        pair = [index(f"{name}_laplacian")], [index(f"{name}_steepness")]
    rest = tuple(term for term in base if variables((term,)) <= set(range(len(jet.states))))
    for factor, *others in vocabulary.factors:
        fitted = inner_constants((factor,)) and variables((Term((factor,)),)) == {field}
        if fitted and not others and (factor.operator is EXP or isinstance(factor.base, int)):
            yield (*rest, *(Term((factor, *monomial(each))) for each in pair))
