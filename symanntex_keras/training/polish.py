"""From networks that Adam has trained to an exact form: refit, prune, snap, regrow and round.

Adam under the paper's penalties stops near a law, but with shrunken weights, small needless terms,
and units that approximate simpler ones. Every term here is a network's own, a simpler version of
one, or one that an unused unit could compute.

To *snap* a weight is to fix it at a simple value, such as a whole exponent. A *curved* term is one
with inner weights, which is any but a monomial.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy import sparse
from scipy.linalg import qr, solve_triangular
from scipy.optimize import nnls

from symanntex_keras.symbolic import tree
from symanntex_keras.training.conversion import to_expression, to_network
from symanntex_keras.training.forward_selection import best_subsets
from symanntex_keras.training.marquardt import Examples
from symanntex_keras.training.pruning import RESOLUTION, prune
from symanntex_keras.training.short_numbers import with_short_numbers
from symanntex_keras.training.spare_units import Capacity, spare_terms
from symanntex_keras.training.terms import (
    Sum,
    Terms,
    complexity,
    family,
    is_monomial,
    rescaled,
    write,
)

# Noise in x biases a regression, and with enough rows a needless term gains from that bias. So the
# score counts at most this many rows. A parameter must then cut the squared error by about 8%.
MAX_EFFECTIVE_ROWS = 100
# Further rows would change no decision, and only the last digit of a constant.
MAX_ROWS = 4000
# A term of a trained network is kept if its size is above this share of its output's.
MIN_TERM_SHARE = 0.005
# The most terms that are refitted with their inner weights.
MAX_CURVED = 6
# The most terms of all kinds in one regression.
MAX_TERMS = 60
# Choosing terms and refitting them alternate, and seldom gain after this many turns.
TURNS = 4
# Of each size, this many of the best subsets are refitted, since their inner weights are rough.
REFITS = 5
# An error beyond this many standard deviations is weighted down, as in the paper's absolute loss.
OUTLIER_DEVIATIONS = 5.0
# No row's variance is below this share of the median, which a wrong fit could otherwise claim.
MIN_VARIANCE_SHARE = 0.1
# The rounds of the iteratively reweighted regression that fits the variances.
VARIANCE_ROUNDS = 3
# The median absolute value of a standard normal variable.
_MEDIAN = 0.6745


class Evidence(NamedTuple):
    """What the equations are polished on.

    Attributes:
        x: (rows, columns).
        y: (rows, outputs).
        mixing: A matrix (rows, rows) that turns the errors into ones that are independent.
    """

    x: np.ndarray
    y: np.ndarray
    mixing: sparse.csr_array | None = None

    def thinned(self) -> "Evidence":
        """A random sample of `MAX_ROWS` rows, if there are more and they are independent."""
        if self.mixing is not None or len(self.x) <= MAX_ROWS:
            return self
        rows = np.random.default_rng(0).choice(len(self.x), MAX_ROWS, replace=False)
        return Evidence(self.x[rows], self.y[rows])


@np.errstate(all="ignore")
def polished(
    networks: Sequence[Sequence[sp.Expr]],
    names: Sequence[str],
    evidence: Evidence,
    capacity: Capacity,
) -> list[sp.Expr]:
    """The best form of each output that the networks lead to.

    Args:
        networks: For each network, an expression for each output.
        names: The columns of x.
        evidence: The data.
        capacity: What the networks' units can compute.
    """
    x, y, mixing = evidence.thinned()
    # Forms are chosen on columns scaled to about 1. Powers of two scale back without rounding.
    scales, sizes = (np.ldexp(1.0, np.frexp(np.sqrt(np.mean(a**2, axis=0)))[1] - 1) for a in (x, y))
    terms, users = Terms(names, (x / scales).T), Terms(names, x.T)
    spare = spare_terms(capacity, terms, scales)
    outputs = [_Output(terms, target, mixing) for target in (y / sizes).T]
    expanded = []
    for network in networks:
        with suppress(ArithmeticError, ValueError):  # A coefficient may be beyond any float.
            expanded.append(terms.expand_all(rescaled(network, names, scales, 1 / sizes)))
    survivors = [[out.survivors(each[i]) for each in expanded] for i, out in enumerate(outputs)]
    # The output layer is dense, so a unit that serves one output is there for all.
    shared = [term for own in survivors for each in own for term in each]
    forms = []
    for output, own in zip(outputs, survivors, strict=True):
        forms.append(output.polish(own, shared, spare, capacity))
        shared = [*forms[-1], *shared]
    found = rescaled(list(map(write, forms)), names, 1 / scales, sizes)
    inputs = np.vstack([x.T, np.ones(len(x))])
    return [
        with_short_numbers(expr, users, Examples(inputs, target[None], output.examples.precision))
        for expr, target, output in zip(found, y.T, outputs, strict=True)
    ]


class _Output:
    """The polishing of one output."""

    def __init__(self, terms: Terms, y: np.ndarray, mixing: sparse.csr_array | None) -> None:
        self.terms, self.direct = terms, [sp.S.One, *map(tree.symbol, terms.names)]
        self.unweighted = Examples(np.vstack([terms.x, np.ones(terms.rows)]), y[None], mixing)
        self.count = min(terms.rows, MAX_EFFECTIVE_ROWS)
        self.price = math.log(self.count) + 4
        self._weigh(np.ones(terms.rows))

    def survivors(self, terms: Sum) -> Sum:
        """The terms that matter, tidied."""
        kept = [
            term for term, size in self._sizes(terms).items() if size > MIN_TERM_SHARE * self.size
        ]
        curved = [term for term in kept if not is_monomial(term)]
        kept = [term for term in kept if term not in curved[MAX_CURVED:]][:MAX_TERMS]
        try:
            return self.terms.expand(
                tree.add(*(self.terms.tidy(write({t: terms[t]})) for t in kept))
            )
        except (ArithmeticError, ValueError):
            return {term: terms[term] for term in kept}

    def polish(
        self, survivors: list[Sum], shared: list[sp.Expr], spare: list[sp.Expr], capacity: Capacity
    ) -> Sum:
        """Refit the surviving terms, and then try to replace them with better ones."""
        self._reweigh(min(survivors or [{}], key=self._squares), through_slopes=False)
        starts = [self._eliminate([*own, *self.direct]) for own in survivors]
        best = min([{}, *map(self._refit, starts)], key=self.score)
        tried: set[frozenset] = set()
        for turn in range(TURNS):
            trials = [best]
            for start in self._starts(best, shared, spare, capacity):
                if (key := frozenset(start)) not in tried:
                    tried.add(key)
                    trials.append(self._refit(start))
            trial = min(trials, key=self.score)
            if turn and not self.score(trial) < self.score(best) - 1:
                break
            self._reweigh(trial)
            best = self._refit(trial)
        return best

    def score(self, terms: Sum) -> float:
        """-2 log likelihood plus the price of the parameters. Lower is better."""
        if any(map(self.terms.has_pole, terms)):
            # A pole can fit any single row, and reweighting would then discount the rows beside it.
            return math.inf
        return float(self._score(self._squares(terms), sum(map(complexity, terms))))

    def _starts(
        self, best: Sum, shared: list[sp.Expr], spare: list[sp.Expr], capacity: Capacity
    ) -> Iterator[Sum]:
        own = list(best)
        known = [*own, *self.direct, *shared]
        snapped = [new for term in own for new in self._plain(term)]
        plain = list(dict.fromkeys([*snapped, *filter(is_monomial, known)]))[:MAX_TERMS]
        # One curved term may replace several, once its inner weights are refitted.
        lone = [[*filter(is_monomial, own), term] for term in own if not is_monomial(term)]
        for pool in (plain, [*snapped, *own], *lone[:MAX_CURVED]):
            yield self._eliminate(pool)
        yield from self._select([*known, *snapped, *spare], len(best) + 1)
        if lone:
            yield {self.terms.widened(term, capacity.powers): c for term, c in best.items()}
        for term in own[:MAX_CURVED] if capacity.powers else ():
            if (loose := self.terms.loosened(term)) != term:
                yield {loose if each == term else each: c for each, c in best.items()}

    def _weigh(self, weights: np.ndarray) -> None:
        mixing = self.unweighted.precision
        precision = weights if mixing is None else sparse.diags_array(weights) @ mixing
        self.examples = self.unweighted._replace(precision=precision)
        self.target = self.examples.weigh(self.examples.y[0])
        self.size = float(np.linalg.norm(self.target))
        self.floor = (RESOLUTION * self.size) ** 2 + 1e-300

    def _reweigh(self, terms: Sum, through_slopes: bool = True) -> None:
        expr, examples = write(terms), self.unweighted
        errors = examples.weigh(examples.y[0] - self.terms.values(expr))
        # In the integral form the errors are the states' own noise, whatever the slopes.
        steep = through_slopes and examples.precision is None
        self._weigh(_row_weights(errors, self.terms.slopes(expr) if steep else examples.x[:0]))

    def _score(self, squares: Any, parameters: Any) -> np.ndarray:
        # The AIC's small-sample correction prevents interpolating a few rows.
        spare = np.asarray(self.terms.rows - parameters - 1, float)
        correction = np.where(spare > 0, 2 * parameters * (parameters + 1) / spare, np.inf)
        return self.count * np.log(squares + self.floor) + self.price * parameters + correction

    def _squares(self, terms: Sum) -> float:
        errors = self.target - self._column(write(terms))
        return float(np.nan_to_num(errors @ errors, nan=np.inf, posinf=np.inf))

    def _plain(self, term: sp.Expr) -> list[sp.Expr]:
        try:
            return [term] if is_monomial(term) else self.terms.plain_versions(term)
        except (ArithmeticError, ValueError):
            return []

    def _column(self, expr: sp.Expr) -> np.ndarray:
        return self.examples.weigh(self.terms.values(expr))

    def _columns(self, pool: Iterable[sp.Expr]) -> tuple[list[sp.Expr], np.ndarray, np.ndarray]:
        """The finite terms, their columns (terms, rows) scaled to length 1, and their lengths."""
        pool = list(dict.fromkeys(pool))
        table = np.reshape(list(map(self.terms.values, pool)), (len(pool), self.terms.rows))
        table = self.examples.weigh(table)
        lengths = np.linalg.norm(table, axis=1)
        kept = np.flatnonzero((lengths > 0) & (lengths < np.inf))
        return [pool[index] for index in kept], table[kept] / lengths[kept, None], lengths[kept]

    def _sizes(self, terms: Sum) -> Sum:
        """What each finite term adds to the output, the largest first."""
        pool, _, lengths = self._columns(terms)
        sizes = {term: abs(terms[term]) * size for term, size in zip(pool, lengths, strict=True)}
        return dict(sorted(sizes.items(), key=lambda pair: -pair[1]))

    def _refit(self, terms: Sum) -> Sum:
        """Train every weight of the terms to the optimum, then prune and snap."""
        try:
            network = prune(
                to_network(terms, self.terms.names), self.examples, self.price, self.count
            )
            found = self.terms.expand(to_expression(network, self.terms.names))
            return self.terms.expand(write({self.terms.unsigned(t): c for t, c in found.items()}))
        except (ArithmeticError, ValueError):
            return terms

    def _select(self, pool: list[sp.Expr], most: int) -> Iterator[Sum]:
        """The best subsets of each size up to `most`, and the best of all sizes."""
        pool, columns, lengths = self._columns(pool)
        costs, families = np.array(list(map(complexity, pool))), list(map(family, pool))
        by_size = best_subsets(columns, self.target, costs, families, self._score)
        ranked = sorted(subset for subsets in by_size for subset in subsets)
        size = min(most, len(ranked[0][1])) if ranked else 0
        short = [subset for subsets in by_size[:size] for subset in subsets[:REFITS]]
        for _, chosen in [*ranked[:1], *short]:
            weights = np.linalg.lstsq(columns[list(chosen)].T, self.target)[0]
            yield {pool[i]: weight / lengths[i] for i, weight in zip(chosen, weights, strict=True)}

    def _eliminate(self, pool: list[sp.Expr]) -> Sum:
        """Backward elimination: drop terms one at a time, and return the best-scoring stage."""
        pool, columns, lengths = self._columns(list(dict.fromkeys(pool))[: self.terms.rows // 2])
        # The ridge keeps the factorization regular when terms are collinear.
        ridge = RESOLUTION / 100 * np.eye(len(pool) + 1)
        table = np.vstack([np.column_stack([*columns, self.target]), ridge])
        table = qr(table, mode="r")[0][: len(ridge)]
        costs = np.array(list(map(complexity, pool)))
        kept = list(range(len(pool)))
        best: tuple[float, Sum] = self.score({}), {}
        while kept:
            factor = qr(table[:, [*kept, -1]], mode="r")[0][: len(kept) + 1]
            inverse = solve_triangular(factor[:-1, :-1], np.eye(len(kept)))
            weights, squares = inverse @ factor[:-1, -1], factor[-1, -1] ** 2 + self.floor
            if (score := float(self._score(squares, costs[kept].sum()))) < best[0]:
                pairs = zip(kept, weights, strict=True)
                best = score, {pool[index]: weight / lengths[index] for index, weight in pairs}
            losses = self.count * np.log1p(weights**2 / np.sum(inverse**2, axis=1) / squares)
            del kept[int(np.argmin(losses - self.price * costs[kept]))]
        return best[1]


def _row_weights(errors: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """One factor for each of the errors (rows,), which is about 1 for a typical row.

    Noise in x passes through the slopes (columns, rows) of the fit, so rows where a law is steep
    are the least certain. Their variance is fitted as a constant plus multiples of the squared
    slopes (the effective variance of Orear, 1982).
    """
    typical = np.median(np.abs(errors)) / _MEDIAN
    if not (0 < typical < np.inf and np.isfinite(errors).all()):
        return np.ones_like(errors)
    squares, variances = (errors / typical) ** 2, np.ones_like(errors)
    sources = np.vstack([variances, *(row**2 for row in slopes if np.isfinite(row**2).all())]).T
    for _ in range(VARIANCE_ROUNDS):
        shares = nnls(
            sources / variances[:, None], np.minimum(squares / variances, OUTLIER_DEVIATIONS**2)
        )[0]
        variances = sources @ shares
        variances = np.maximum(variances, MIN_VARIANCE_SHARE * np.median(variances) + 1e-12)
    return np.sqrt(np.median(variances) / np.maximum(variances, squares / OUTLIER_DEVIATIONS**2))
