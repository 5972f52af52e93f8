"""From a network that Adam has trained to its exact form: refit, prune, snap and round.

Adam under the paper's penalties stops near a law, but with shrunken weights, leftovers, and units
that imitate plainer ones. Every term here is the network's own, or a snapped version of one.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from symanntex_keras.symbolic import tree
from symanntex_keras.symbolic.numerals import short_decimal, simple_value
from symanntex_keras.training.conversion import to_expression, to_network
from symanntex_keras.training.marquardt import Examples, train_members
from symanntex_keras.training.pruning import RESOLUTION, covariance_of, prune, with_fixed
from symanntex_keras.training.terms import Terms, complexity, is_monomial, write

# Noise in x biases a regression, and with enough rows a needless term gains from that bias. So the
# rows count for this many at most, at which a parameter must cut the squared error by about 8%.
MAX_COUNT = 100
# The same bias limits the digits of a constant, though less.
MAX_ROUNDING_COUNT = 400
# Further rows would change no decision, and only the last digit of a constant.
MAX_ROWS = 4000
# A term has survived Adam if it is above this share of its output.
SURVIVING = 0.005
# The most terms that are refitted with their inner weights, and the most of all kinds.
MAX_CURVED, MAX_TERMS = 6, 60
# Errors beyond this many standard deviations count as in the paper's loss, by their size alone.
OUTLYING = 5.0
# Snapping and refitting alternate, and seldom gain after this many turns.
TURNS = 3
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


class Polisher:
    """Polishes networks on the same evidence, so that their scores can be compared.

    Args:
        evidence: The data.
        names: The columns of x.
        networks: For each network, an expression for each output. Their errors mark the outliers.
    """

    @np.errstate(all="ignore")
    def __init__(self, evidence: Evidence, names: Sequence[str], networks: list[list[sp.Expr]]):
        x, y, mixing = evidence
        if mixing is None and len(x) > MAX_ROWS:
            rows = np.random.default_rng(0).choice(len(x), MAX_ROWS, replace=False)
            x, y = x[rows], y[rows]
        self.terms = Terms(names, x.T)
        inputs = np.vstack([x.T, np.ones(len(x))])
        mixing = sparse.eye_array(len(x), format="csr") if mixing is None else mixing
        self.outputs = [
            _Output(self.terms, Examples(inputs, target[None], mixing), guesses)
            for target, guesses in zip(y.T, zip(*networks, strict=True), strict=True)
        ]

    @np.errstate(all="ignore")
    def polish(self, network: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The polished expression of each output. One that cannot be polished stays as it is."""
        try:
            expanded = list(map(self.terms.expand, network))
            survivors = [
                out.survivors(own) for out, own in zip(self.outputs, expanded, strict=True)
            ]
        except (ArithmeticError, ValueError):
            return list(network)
        # The output layer is dense, so a unit that serves one output is there for all.
        shared = [term for own in survivors for term in own]
        return [
            output.polish(own, [*output.monomials(every), *shared])
            for output, own, every in zip(self.outputs, survivors, expanded, strict=True)
        ]

    @np.errstate(all="ignore")
    def score(self, expressions: Sequence[sp.Expr]) -> float:
        """-2 log likelihood plus the price of the parameters. Lower is better."""
        return sum(out.score(expr) for out, expr in zip(self.outputs, expressions, strict=True))


class _Output:
    """The polishing of one output."""

    def __init__(self, terms: Terms, examples: Examples, guesses: Iterable[sp.Expr]) -> None:
        self.terms, self.direct = terms, [sp.S.One, *map(tree.symbol, terms.names)]
        misses = (np.abs(examples.weigh(examples.y[0] - terms.values(expr))) for expr in guesses)
        errors = min((np.nan_to_num(miss, nan=np.inf) for miss in misses), key=np.mean)
        weights = np.nan_to_num(
            np.minimum(1, OUTLYING * np.median(errors) / _MEDIAN / errors), nan=1
        )
        weights = weights if np.median(errors) > 0 else np.ones_like(errors)
        self.examples = examples._replace(
            precision=sparse.diags_array(weights) @ examples.precision
        )
        self.target = self.examples.weigh(examples.y[0])
        self.size = float(np.linalg.norm(self.target))
        self.floor = (RESOLUTION * self.size) ** 2 + 1e-300
        self.count = min(terms.rows, MAX_COUNT)
        self.price = math.log(self.count) + 4

    def score(self, expr: sp.Expr) -> float:
        errors = self.target - self._column(expr)
        score = self.count * np.log(errors @ errors + self.floor) + self._charge(complexity(expr))
        return float(score) if np.isfinite(score) else math.inf

    def survivors(self, terms: dict[sp.Expr, float]) -> dict[sp.Expr, float]:
        """The terms that matter, tidied."""
        sizes = self._sizes(terms)
        kept = [term for term, size in sizes.items() if size > SURVIVING * self.size]
        curved = [term for term in kept if not is_monomial(term)]
        kept = [term for term in kept if term not in curved[MAX_CURVED:]][:MAX_TERMS]
        tidied = (self.terms.tidy(write({term: terms[term]})) for term in kept)
        return self.terms.expand(tree.add(*tidied))

    def monomials(self, terms: dict[sp.Expr, float]) -> list[sp.Expr]:
        """The direct connections, and the largest terms of the product units however small."""
        return [*self.direct, *list(filter(is_monomial, self._sizes(terms)))[: MAX_TERMS // 3]]

    def polish(self, survivors: dict[sp.Expr, float], others: list[sp.Expr]) -> sp.Expr:
        """Refit the survivors, and then see if snapped versions or `others` do their work."""
        best = min([write(survivors), self._refit(survivors)], key=self.score)
        for _ in range(TURNS):
            own = list(self.terms.expand(best))
            curved = [term for term in (*own, *others) if not is_monomial(term)]
            plain = [new for term in dict.fromkeys(curved) for new in self._plain(term)]
            plain = list(dict.fromkeys([*filter(is_monomial, (*own, *others)), *plain]))[:MAX_TERMS]
            # A curved term may do the work of its neighbours once its inner weights have moved.
            lone = [[*filter(is_monomial, own), term] for term in own if not is_monomial(term)]
            # Dropping terms one by one can go astray in a large pool, so small ones compete.
            pools = [plain, [*plain, *own], [*self.direct, *own], *lone[:MAX_CURVED]]
            starts = {tuple(each): each for each in map(self._eliminate, pools)}
            trial = min(map(self._refit, starts.values()), key=self.score)
            if not self.score(trial) < self.score(best) - 1:
                break
            best = trial
        try:
            return self._round(self.terms.expand(best))
        except (ArithmeticError, ValueError):
            return self._round_coefficients(best)

    def _charge(self, parameters: float) -> float:
        """Their price, with the AIC's correction, so that few rows are never just interpolated."""
        spare = self.terms.rows - parameters - 1
        correction = 2 * parameters * (parameters + 1) / spare if spare > 0 else math.inf
        return self.price * parameters + correction

    def _plain(self, term: sp.Expr) -> list[sp.Expr]:
        try:
            return self.terms.plain_versions(term)
        except (ArithmeticError, ValueError):
            return []

    def _column(self, expr: sp.Expr) -> np.ndarray:
        return self.examples.weigh(self.terms.values(expr))

    def _sizes(self, terms: dict[sp.Expr, float]) -> dict[sp.Expr, float]:
        """What each finite term adds to the output, the largest first."""
        sizes = {term: abs(c) * np.linalg.norm(self._column(term)) for term, c in terms.items()}
        finite = (pair for pair in sizes.items() if np.isfinite(pair[1]))
        return dict(sorted(finite, key=lambda pair: -pair[1]))

    def _refit(self, terms: dict[sp.Expr, float]) -> sp.Expr:
        """Train every weight of the terms to the optimum, then prune and snap."""
        try:
            network = prune(
                to_network(terms, self.terms.names), self.examples, self.price, self.count
            )
            return write(self.terms.expand(to_expression(network, self.terms.names)))
        except (ArithmeticError, ValueError):
            return write(terms)

    def _eliminate(self, pool: list[sp.Expr]) -> dict[sp.Expr, float]:
        """Drop the term that is least worth its price, until none is left. Keep the best stage."""
        sizes = self._sizes(dict.fromkeys(pool, 1.0))
        pool = [term for term in dict.fromkeys(pool) if sizes.get(term)][: self.terms.rows // 2]
        columns = [*(self._column(term) / sizes[term] for term in pool), self.target]
        # The ridge keeps terms that repeat each other apart.
        ridge = RESOLUTION / 100 * np.eye(len(pool) + 1)
        table = qr(np.vstack([np.column_stack(columns), ridge]), mode="r")[0][: len(ridge)]
        costs = np.array(list(map(complexity, pool)))
        kept = list(range(len(pool)))
        best: tuple[float, dict] = self.count * math.log(self.size**2 + self.floor), {}
        while kept:
            factor = qr(table[:, [*kept, -1]], mode="r")[0][: len(kept) + 1]
            inverse = solve_triangular(factor[:-1, :-1], np.eye(len(kept)))
            weights, squares = inverse @ factor[:-1, -1], factor[-1, -1] ** 2 + self.floor
            if (score := self.count * math.log(squares) + self._charge(costs[kept].sum())) < best[
                0
            ]:
                pairs = zip(kept, weights, strict=True)
                best = score, {pool[index]: weight / sizes[pool[index]] for index, weight in pairs}
            losses = self.count * np.log1p(weights**2 / np.sum(inverse**2, axis=1) / squares)
            del kept[int(np.argmin(losses - self.price * costs[kept]))]
        return best[1]

    def _round(self, terms: dict[sp.Expr, float]) -> sp.Expr:
        """Write each constant as simply as its own error allows, refitting the others each time."""
        network = to_network(terms, self.terms.names)
        numbers = [sp.Rational(v) if v % 0.5 == 0 else tree.number(v) for v in network.values]
        count = min(self.terms.rows, MAX_ROUNDING_COUNT)
        while network.free.any():
            fit = train_members(network, network.values[None], self.examples, 10, 1e-7)
            network, places = network.with_weights(fit.weights[0]), np.flatnonzero(network.free)
            covariance = covariance_of(fit) * (fit.squares[0] + self.floor) / count
            values, errors = network.values[places], np.sqrt(covariance.diagonal())
            simple = list(map(simple_value, values, errors))
            # The least certain go first, since they move the others most.
            slot = max(
                range(len(places)), key=lambda i: (bool(simple[i]), errors[i] / abs(values[i]))
            )
            number = numbers[places[slot]] = _written(values[slot], errors[slot])
            network = with_fixed(network, slot, float(number), covariance[slot])
        return to_expression(network, self.terms.names, numbers)

    def _round_coefficients(self, expr: sp.Expr) -> sp.Expr:
        """For a form that the trainer has no units for, such as x^y: each with the others held."""
        error = np.linalg.norm(self.target - self._column(expr)) / math.sqrt(self.terms.rows)
        pairs = (term.as_coeff_Mul() for term in sp.Add.make_args(expr))
        return tree.add(
            *(
                tree.multiply(_written(float(c), error / np.linalg.norm(self._column(term))), term)
                for c, term in pairs
            )
        )


def _written(value: float, error: float) -> sp.Expr:
    """A simple value if there is one, with halves and quarters as the paper's fractions."""
    if (simple := simple_value(value, error)) is None:
        return tree.number(short_decimal(value, error))
    return sp.Rational(simple) if simple.is_Float else simple
