"""A first equation for a hidden state.

Most hidden states are linear in themselves, h' = a(x) h + b(x, u), and act on a measured one
as x' = f(x, u) + c(x) h. For a given a, h is a filter of what was measured, and the terms of f and
b enter x' linearly. So a scan over a and c, with a sparse regression at each point, shortlists
forms for shooting to decide.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.special import exprel

from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.pipeline.projection import regression_about, tempered
from symanntex_keras.inference.pipeline.searching import Searcher
from symanntex_keras.inference.refit.estimation import Guess
from symanntex_keras.inference.refit.fitter import relaxed_start
from symanntex_keras.inference.search.regression import Regression
from symanntex_keras.inference.search.vocabulary import monomials
from symanntex_keras.inference.terms.canonical import SQRT, canonical
from symanntex_keras.inference.terms.derivatives import evaluate_products
from symanntex_keras.inference.terms.forms import Number, Product, Term, fixed, power

# The filter decays at most this many times as fast as the measured state moves. A faster one would
# only differentiate that state, and so explain any smooth series.
MAX_DECAY_RATIO = 12.0
# The cap on the regression's effective sample size, since the regression is only approximate.
MAX_EFFECTIVE_COUNT = 30
# The most terms that forward selection adds.
MAX_TERMS = 7
# The decay rates that are tried, in units of `Scan.pace`.
DECAYS = np.array([0.03, 0.1, 0.3, 1.0, 3.0])
# How many forms go on to a refit.
FINALISTS = 4
# The filter may grow by at most e to this power over a run.
MAX_LOG_GROWTH = 25.0


class Filter(NamedTuple):
    """The products in a(x) with their coefficients, the coupling c(x), and the chosen columns."""

    products: tuple[Product, ...]
    rates: np.ndarray
    coupling: Product
    chosen: tuple[int, ...] = ()
    score: float = np.inf


def with_hidden_equation(
    system: System, guess: Guess, state: int, searcher: Searcher
) -> list[tuple[System, Guess]]:
    """Starting points in which a hidden state has an equation and a trajectory."""
    observations = searcher.observations
    visible = [i for i in observations.usable if i != state]
    solution, ranked, shortest = guess.relaxed().solve(system), [], []
    for output in (i for i in system.known.searched if i not in observations.hidden):
        regression = regression_about(solution, output)
        # The other measured equations' residuals would swamp the gains in this one.
        others = observations.observed & (np.arange(len(system.sums)) != output)
        regression = replace(
            regression, target=regression.target * np.tile(~others, len(guess.problem.mesh))
        )
        scan = Scan.of(regression, system, guess, output, visible, searcher)
        best = sorted(scan.best_filters(), key=_by_score)
        ranked += [(place, each, scan) for place, each in enumerate(best)]
        # The library's laws with a hidden state are only tried if they fit all the columns.
        shortest += [(each, scan) for each in scan.per_capita_filter() if others.any()]
    # The scores of different equations do not compare, so the equations take turns.
    found = [(each, scan) for _, each, scan in sorted(ranked, key=lambda entry: entry[0])]
    starts = [_start(each, scan, state, searcher) for each, scan in found[:FINALISTS]]
    for each, scan in shortest[:FINALISTS]:
        starts.append(relaxed_start(*_start(each, scan, state, searcher)))
    return starts


def _start(best: Filter, scan: "Scan", state: int, searcher: Searcher) -> tuple[System, Guess]:
    own, states = scan.system_of(best, state)
    moved = scan.guess._replace(states=states)
    return _with_other_equations(own, moved, scan.output, searcher), moved


def _with_other_equations(system: System, guess: Guess, done: int, searcher: Searcher) -> System:
    """Polynomials for the measured states without terms, now that all states have values."""
    empty = [i for i in system.known.searched if i != done and not system.sums[i]]
    if not empty:
        return system
    solution = guess.relaxed().solve(system)
    regressions = {i: tempered(regression_about(solution, i), MAX_EFFECTIVE_COUNT) for i in empty}
    plain = searcher.polynomials(solution.linear.prediction.middles)
    for output, fits in searcher.search(regressions, {i: plain[i] for i in empty}, {}).items():
        system = system.with_sum(output, fits[0].terms)
    return system


@dataclass(frozen=True, kw_only=True)
class Scan:
    """The regression of one measured equation on its own terms and on filtered ones.

    Attributes:
        direct: The products that f may have, with their whitened columns and then the target's.
        sources: The products that b may have, with their values (products, steps).
    """

    regression: Regression
    system: System
    guess: Guess
    output: int
    measured: list[int]
    direct: list[Product]
    whitened: np.ndarray
    sources: list[Product]
    values: np.ndarray

    @classmethod
    def of(
        cls,
        regression: Regression,
        system: System,
        guess: Guess,
        output: int,
        visible: list[int],
        searcher: Searcher,
    ) -> "Scan":
        observations, inputs = searcher.observations, regression.inputs
        measured = [
            i for i in visible if i < len(observations.names) and i not in observations.hidden
        ]
        plain = [i for i in visible if i not in observations.hidden] + observations.linear
        sources = list(dict.fromkeys(monomials(plain, 1) + monomials(measured, 2)))
        direct = [*sources, power(output, 3), *(term.factors for term in system.sums[output])]
        if SQRT in searcher.operators and observations.never_negative[output]:
            direct.append(power(output, 0.5))
        direct = list(dict.fromkeys(direct))
        whitened = np.vstack(
            [regression.whiten(evaluate_products(direct, inputs)), regression.target]
        )
        return cls(
            regression=regression,
            system=system,
            guess=guess,
            output=output,
            measured=measured,
            direct=direct,
            whitened=whitened,
            sources=sources,
            values=evaluate_products(sources, inputs),
        )

    def best_filters(self) -> Iterator[Filter]:
        """For each coupling and each form of a, the best point of a grid, with its best terms."""
        everything = tuple(range(len(self.direct) + len(self.sources)))
        for coupling in ((), power(self.output)):
            for grid in self._grids():
                points = [Filter(products, rates, coupling) for products, rates in grid]
                grams = [(each, gram) for each in points if (gram := self._gram(each)) is not None]
                # Forward selection fails on correlated columns, and backward elimination on few
                # rows.
                added = [
                    self._pruned(each, self._forward_selected(gram), gram) for each, gram in grams
                ]
                options = [min(added, key=_by_score)] if added else []
                if grams and len(everything) < self.regression.count / 4:
                    full = min(grams, key=lambda pair: _solved(pair[1], list(everything))[0])[0]
                    full = self._polished(full._replace(chosen=everything))
                    options.append(self._pruned(full, list(everything)))
                if options:
                    best = min(map(self._polished, options), key=_by_score)
                    yield self._pruned(best, list(best.chosen))

    def per_capita_filter(self) -> Iterator[Filter]:
        """The filter of x' = x (f + h), h' = h (a + b x), if it is finite.

        With no source, it never forgets the errors of the smoothed states, so the regression
        scores it too badly to compete with the others.
        """
        own = power(self.output)
        points = [
            Filter(products, rates, own, (self.direct.index(own),))
            for grid in self._grids()
            for products, rates in grid
            if products == ((), own)
        ]
        if points and np.isfinite(self._score_at(best := min(points, key=self._score_at))):
            yield self._polished(best)

    def system_of(self, best: Filter, state: int) -> tuple[System, np.ndarray]:
        """The system that a filter stands for, and the states at the nodes."""
        problem, chosen = self.guess.problem, list(best.chosen)
        columns, free = self._columns(best)
        apart = self._without_free_response(columns, free)
        weights = np.zeros(len(columns) - 1)
        weights[chosen] = np.linalg.lstsq(apart[chosen].T, apart[-1])[0]
        left = columns[-1] - weights @ columns[:-1]
        starts = self._sums(left * free) / (self._sums(free**2) + 1e-300)
        at_starts, at_ends, _ = self._filtered(best)
        piece = np.cumsum(np.append(0, ~problem.linked))
        states = self.guess.states.copy()
        for nodes, values in ((problem.mesh.first + 1, at_ends), (problem.mesh.first, at_starts)):
            states[nodes, state] = (
                weights[len(self.direct) :] @ values[:-1] + starts[piece] * values[-1]
            )
        # A hidden state is most often an amount, so it is made positive on the whole.
        sign = 1.0 if states[:, state].mean() >= 0 else -1.0
        states[:, state] *= sign
        weights[len(self.direct) :] *= sign
        products = self.direct + self.sources
        terms = {index: Term(products[index], Number(float(weights[index]))) for index in chosen}
        own = [term for index, term in terms.items() if index < len(self.direct)]
        hidden = [term for index, term in terms.items() if index >= len(self.direct)]
        pairs = zip(best.products, best.rates.tolist(), strict=True)
        hidden += [Term(product + power(state), Number(rate)) for product, rate in pairs]
        system = self.system.with_sum(
            self.output, canonical((*own, Term(best.coupling + power(state), fixed(sign))))
        )
        return system.with_sum(state, canonical(tuple(hidden))), states

    @cached_property
    def pace(self) -> float:
        """The measured state's mean speed over its standard deviation, which is a rate."""
        problem, states = self.guess.problem, self.guess.states[:, [self.output]]
        moves = np.abs(problem.goals(states) - problem.starts(states)).sum()
        return float(moves / problem.mesh.durations.sum() / (states.std() or 1.0))

    def _grids(self) -> Iterator[list[tuple[tuple[Product, ...], np.ndarray]]]:
        decays = self.pace * DECAYS
        signed = np.concatenate([-decays[:-1], decays[:-1]])
        yield [(((),), np.array([-rate])) for rate in (*decays, 3 * decays[-1])]
        for index in self.measured:
            column = self.regression.inputs[index]
            size, mean, spread = np.sqrt(np.mean(column**2)), column.mean(), column.std()
            yield [((power(index),), np.array([rate / size])) for rate in signed]
            slopes = [(level, slope / spread) for level in (0, *-decays[1:-1]) for slope in signed]
            yield [(((), power(index)), np.array([level - s * mean, s])) for level, s in slopes]

    def _filtered(self, each: Filter) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """h at the starts and ends of the steps, and its means over them: (sources + 1, steps).

        Each source drives h from 0, and in the last row h runs freely from 1.
        """
        problem = self.guess.problem
        durations, opens = problem.mesh.spans, problem.mesh.opens
        growth = each.rates @ evaluate_products(each.products, self.regression.inputs) * durations
        factors, means = np.exp(growth), exprel(growth)
        pushes = np.vstack([self.values * durations, np.zeros(len(growth))])
        forcing = pushes * means
        forcing[-1] = opens * factors
        band = np.array([np.ones(len(growth)), np.append(-factors[1:] * ~opens[1:], 0)])
        ends = lapack.dtbtrs(band, forcing.T, uplo="L")[0].T
        starts = np.roll(ends, 1, axis=1) * ~opens
        starts[-1] += opens
        second = np.where(np.abs(growth) > 1e-6, (means - 1) / growth, 0.5)
        return starts, ends, starts * means + pushes * second

    def _columns(self, each: Filter) -> tuple[np.ndarray, np.ndarray]:
        """The whitened terms of f and b and then the target, and the free response."""
        coupling = evaluate_products([each.coupling], self.regression.inputs)
        *filtered, free = self.regression.whiten(self._filtered(each)[2] * coupling)
        return np.vstack([self.whitened[:-1], *filtered, self.whitened[-1]]), free

    def _gram(self, each: Filter) -> np.ndarray | None:
        rates = each.rates @ evaluate_products(each.products, self.regression.inputs)
        growth = self._sums(rates * self.guess.problem.mesh.durations, width=1)
        if growth.max() > MAX_LOG_GROWTH or -rates.mean() > MAX_DECAY_RATIO * self.pace:
            return None
        apart = self._without_free_response(*self._columns(each))
        gram = apart @ apart.T
        return gram if np.isfinite(gram).all() else None

    def _without_free_response(self, columns: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The columns with each run's free response, from its initial h, projected out."""
        weights = self._sums(columns * free) / (self._sums(free**2) + 1e-300)
        lengths = np.diff(self._openings, append=len(self.guess.problem.mesh))
        return columns - np.repeat(weights, lengths * len(self.system.sums), axis=1) * free

    def _sums(self, values: np.ndarray, width: int | None = None) -> np.ndarray:
        """Sums over each run, of an array with `width` values for each step."""
        return np.add.reduceat(values, self._openings * (width or len(self.system.sums)), axis=-1)

    @cached_property
    def _openings(self) -> np.ndarray:
        return np.flatnonzero(self.guess.problem.mesh.opens)

    @cached_property
    def _prices(self) -> np.ndarray:
        prices = tempered(self.regression, MAX_EFFECTIVE_COUNT).prices
        return np.array([prices.sum((Term(product),)) for product in self.direct + self.sources])

    def _score(self, each: Filter, squares: float) -> float:
        count = min(MAX_EFFECTIVE_COUNT, self.regression.count)
        floor = 1e-6 * self.regression.target @ self.regression.target
        size = len(each.products) + len(each.coupling) / 3
        price = self._prices[list(each.chosen)].sum() + self._prices[1] * size
        return count * np.log(max(squares, floor)) + price

    def _score_at(self, each: Filter) -> float:
        gram = self._gram(each)
        return np.inf if gram is None else self._score(each, _solved(gram, list(each.chosen))[0])

    def _forward_selected(self, gram: np.ndarray) -> list[int]:
        """The columns that forward selection chooses, in order."""
        rest, chosen = gram, []
        for _ in range(min(MAX_TERMS, self.regression.count // 3)):
            room = rest.diagonal()[:-1]
            gains = rest[-1, :-1] ** 2 / np.where(room > 1e-9 * gram.diagonal()[:-1], room, np.inf)
            scores = (
                MAX_EFFECTIVE_COUNT * np.log(np.maximum(rest[-1, -1] - gains, 1e-300))
                + self._prices
            )
            best = int(np.argmin(np.where(gains > 0, scores, np.inf)))
            if not gains[best] > 0:
                break
            chosen.append(best)
            rest = rest - np.outer(rest[best], rest[best] / rest[best, best])
        return chosen

    def _pruned(self, each: Filter, chosen: list[int], gram: np.ndarray | None = None) -> Filter:
        """The best-scoring set of columns on the path of backward elimination."""
        if (gram := self._gram(each) if gram is None else gram) is None:
            return each._replace(score=np.inf)
        options = []
        while True:
            squares, losses = _solved(gram, chosen)
            trial = each._replace(chosen=tuple(chosen))
            options.append(trial._replace(score=self._score(trial, squares)))
            if not chosen:
                return min(options, key=_by_score)
            del chosen[
                int(
                    np.argmin(MAX_EFFECTIVE_COUNT * np.log(squares + losses) - self._prices[chosen])
                )
            ]

    def _polished(self, each: Filter) -> Filter:
        """The filter with its rates refined by a few Nelder-Mead steps."""
        ones = np.ones(len(each.rates))
        simplex = np.vstack([ones, ones + 0.3 * np.diag(ones)])
        best = minimize(
            lambda shares: min(self._score_at(each._replace(rates=each.rates * shares)), 1e9),
            ones,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "xatol": 0.02, "fatol": 0.3, "maxfev": 30},
        )
        return each._replace(rates=each.rates * best.x, score=best.fun)


def _by_score(each: Filter) -> float:
    return each.score


def _solved(gram: np.ndarray, chosen: list[int]) -> tuple[float, np.ndarray]:
    """The sum of squares with these columns, and how much it would rise without each."""
    normal = gram[np.ix_(chosen, chosen)] * (1 + 1e-11 * np.eye(len(chosen)))
    inverse = np.linalg.inv(normal + 1e-300 * np.eye(len(chosen)))
    weights = inverse @ gram[chosen, -1]
    squares = max(gram[-1, -1] - weights @ gram[chosen, -1], 1e-300)
    return squares, weights**2 / np.abs(inverse.diagonal())
