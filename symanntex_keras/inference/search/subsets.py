"""Where a search starts: the best short sums of a vocabulary's terms, by linear algebra alone."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from symanntex_keras.inference.numerics import inverse_root
from symanntex_keras.inference.search.regression import Regression
from symanntex_keras.inference.search.screening import (
    RESOLUTION,
    Columns,
    predicted_deviance,
    smallest,
)
from symanntex_keras.inference.search.vocabulary import FEW_INPUTS
from symanntex_keras.inference.terms.canonical import COS
from symanntex_keras.inference.terms.forms import (
    Factor,
    Product,
    Sum,
    Term,
    inner_constants,
    is_linear,
    is_monomial,
)

# The beam width. Greedy forward selection, of width 1, fails among correlated columns.
BEAM_WIDTH = 24
# The most terms in a sum.
MAX_TERMS = 8
# The most terms with one kind of function that are added to the linear terms.
MAX_TERMS_OF_A_KIND = 3


def seeds_from(regression: Regression, columns: Columns) -> Iterator[Sum]:
    """The best sums of polynomials, of terms with no constant inside, of all, and of each kind."""
    products, target = columns.products, regression.target
    kinds = list(map(_kinds, products))
    # In one list with all others, plain terms lose to those that an inner constant has tuned.
    families = [[not own for own in kinds]]
    if any(kinds):
        families += [[not inner_constants(p) for p in products], [True] * len(products)]
    for family in families:
        yield from _best_sums(regression, columns.where(family), target, MAX_TERMS)
    if not any(kinds) or len(regression.inputs) > FEW_INPUTS:
        return
    # Two kinks or two powers are of use only together and beside a line, and among all kinds they
    # lose to a mixture that fits a little better. So each kind also has a turn alone.
    linear = columns.where([is_linear(product) for product in products])
    basis = inverse_root(linear.unit).T @ linear.unit
    for kind in sorted(set().union(*kinds)):
        own = columns.where([each == {kind} for each in kinds])
        own = own._replace(unit=own.unit - (own.unit @ basis.T) @ basis)
        left = target - (basis @ target) @ basis
        for terms in _best_sums(regression, own, left, MAX_TERMS_OF_A_KIND, keep=1):
            yield (*map(Term, linear.products), *terms)


def _best_sums(
    regression: Regression, columns: Columns, target: np.ndarray, longest: int, keep: int = 2
) -> list[Sum]:
    subsets = best_subsets(regression, columns, target, longest, keep)
    return [tuple(Term(columns.products[place]) for place in subset) for subset in subsets]


def best_subsets(
    regression: Regression, columns: Columns, target: np.ndarray, longest: int, keep: int
) -> list[tuple[int, ...]]:
    """A beam search: the best few subsets of each size, until two sizes in a row gain nothing."""
    unit = columns.unit
    chosen: list[tuple[int, ...]] = [()]
    overlaps = np.zeros((1, 0, len(unit)))
    pull, room = (unit @ target)[None], np.einsum("ij,ij->i", unit, unit)[None]
    squares, prices = np.array([target @ target]), np.zeros(1)
    found: list[tuple[int, ...]] = []
    gram: dict[int, np.ndarray] = {}
    history = [float(predicted_deviance(regression, squares, np.zeros(1), np.ones(1))[0])]
    for _ in range(min(longest, len(unit))):
        totals = prices[:, None] + columns.prices + regression.prices.constant
        scores = predicted_deviance(regression, squares[:, None], pull, room) + totals
        grown: dict[tuple[int, ...], tuple[int, int]] = {}
        for flat in smallest(scores.ravel(), 4 * BEAM_WIDTH):
            parent, column = divmod(flat, len(unit))
            if len(grown) < BEAM_WIDTH:
                grown.setdefault(tuple(sorted((*chosen[parent], column))), (parent, column))
        history.append(scores.min())
        if not grown or min(history[-2:]) > min(history):
            break
        chosen = list(grown)
        found += chosen[:keep]
        parents, added = np.array(list(grown.values())).T
        length = np.sqrt(room[parents, added])[:, None]
        earlier = np.einsum("bs,bsc->bc", overlaps[parents, :, added], overlaps[parents])
        # The sums of a beam share most of their columns.
        if new := sorted(set(added.tolist()) - gram.keys()):
            gram.update(zip(new, unit[new] @ unit.T, strict=True))
        overlap = (np.array([gram[column] for column in added.tolist()]) - earlier) / length
        gain = pull[parents, added][:, None] / length
        overlaps = np.concatenate([overlaps[parents], overlap[:, None]], axis=1)
        pull, room = pull[parents] - gain * overlap, room[parents] - overlap**2
        squares = np.maximum(squares[parents] - gain[:, 0] ** 2, RESOLUTION * (target @ target))
        prices = totals[parents, added]
    return found


@lru_cache(maxsize=4096)
def _kinds(product: Product) -> frozenset[str]:
    return frozenset(_kind(factor) for factor in product if not is_monomial((factor,)))


def _kind(factor: Factor) -> str:
    if factor.operator is None:
        return "power" if isinstance(factor.base, int) else f"^{factor.power.value}"
    return "sin" if factor.operator is COS else factor.operator.name
