"""Fit the constants of one equation by variable projection."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from symanntex_keras.discovery.numerics import PRECISION
from symanntex_keras.discovery.terms.derivatives import ForwardPass
from symanntex_keras.discovery.terms.forms import (
    Number,
    Product,
    Sum,
    Term,
    inner_constants,
    with_constants,
)
from symanntex_keras.discovery.terms.prior import Prices, corrected, deviance

# A column with less than this share of its length outside the others adds nothing to them.
INDEPENDENT = 1e-7
ITERATIONS = 25
# A refit stops once a step promises less than this much -2 log likelihood.
CONVERGED = 0.05


class EquationFit(NamedTuple):
    """A form with its best constants.

    Attributes:
        score: Deviance plus price: lower is better.
        savings: For each term, about how much the score would fall without it.
    """

    terms: Sum
    squares: float
    price: float
    score: float
    savings: tuple[float, ...]


@dataclass
class Regression:
    """Find `f` such that `whiten(f(inputs))` is close to `target` in least squares.

    Given derivatives, integrals over windows and linearized trajectories all take this shape, so
    one search serves them all.

    Attributes:
        inputs: (inputs, rows).
        target: (values,).
        whiten: A linear map from (columns, rows) to (columns, values).
        count: How many of the values are independent.
        noise_floor: The variance of a value is known to be no less than this.
    """

    inputs: np.ndarray
    target: np.ndarray
    whiten: Callable[[np.ndarray], np.ndarray]
    count: int
    noise_floor: float = 0.0
    _columns: dict[Product, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def prices(self) -> Prices:
        return Prices(self.count, len(self.inputs))

    @cached_property
    def least_variance(self) -> float:
        rounding = PRECISION**2 * float(self.target @ self.target) / self.count
        return self.noise_floor or rounding or 1.0

    def deviance(self, squares: float) -> float:
        return deviance(squares, self.count, self.least_variance)

    def jacobian(self, terms: Sum, inner: list[float] | None = None) -> np.ndarray:
        """Whitened columns: one for each term, then its slope by each inner constant."""
        columns: list = []
        values, slopes, places = [], [], []
        if inner is None:
            inner = [value for term in terms for value in inner_constants(term.factors)]
        walk = ForwardPass(self.inputs, inner)
        for place, term in enumerate(terms):
            columns.append(self._columns.get(term.factors))
            if columns[-1] is None:
                value, partials = walk.product(term.factors)
                values.append(value)
                places.append((place, not partials))
                slopes += [partials[slot] for slot in sorted(partials)]
        if values:
            raw = np.empty((len(values) + len(slopes), self.inputs.shape[1]))
            for row, value in zip(raw, values + slopes, strict=True):
                row[:] = value
            whitened = self.whiten(raw)
            for (place, reusable), column in zip(places, whitened, strict=False):
                columns[place] = column
                if reusable:
                    self._columns[terms[place].factors] = column.copy()
            columns += list(whitened[len(values) :])
        return np.array([*columns, self.target])

    def fit(self, terms: Sum, score_to_beat: Callable[[float], float]) -> EquationFit | None:
        """Refit a form by Levenberg-Marquardt on its inner constants, solving for the outer ones.

        Gives up early on a form whose score will not reach `score_to_beat(price)`, and
        returns None for one that is not finite or has a redundant term.
        """
        own = [inner_constants(term.factors) for term in terms]
        owners = [place for place, values in enumerate(own) for _ in values]
        inner = np.array([value for values in own for value in values])
        term_prices = [self.prices.sum((term,)) for term in terms]
        price = corrected(sum(term_prices), len(terms) + len(inner), self.count)
        best = self._project(terms, inner, owners) if price < math.inf else None
        if best is None:
            return None
        damping, goal = 1e-4, score_to_beat(price)
        for iteration in range(ITERATIONS if owners else 0):
            step, promised = best.step(damping)
            now, then = self.deviance(best.squares), self.deviance(best.squares - promised)
            if now - then < CONVERGED or (iteration > 2 and now - 5 * (now - then) + price > goal):
                break
            trial = self._project(terms, inner + step, owners)
            if trial is not None and trial.squares < best.squares:
                best, inner, damping = trial, inner + step, damping / 30
            else:
                damping = max(damping * 30, 1e-2)
        values = iter(inner)
        fitted = tuple(
            Term(with_constants((Term(term.factors, Number(0, False)),), values)[0].factors, outer)
            for term, outer in zip(terms, map(Number, best.outer.tolist()), strict=True)
        )
        misfit = self.deviance(best.squares)
        savings = tuple(
            term_price + misfit - self.deviance(best.squares + loss)
            for term_price, loss in zip(term_prices, best.losses(), strict=True)
        )
        return EquationFit(fitted, best.squares, price, misfit + price, savings)

    def _project(self, terms: Sum, inner: np.ndarray, owners: list[int]) -> "_Projection | None":
        columns = self.jacobian(terms, inner.tolist())
        size, width = len(terms), len(columns)
        if width > columns.shape[1]:
            return None
        triangle = lapack.dgeqrf(columns.T, overwrite_a=True)[0][:width] * _upper(width)
        lengths = np.sqrt(np.einsum("ij,ij->j", triangle, triangle))
        independent = np.abs(triangle.diagonal()[:size]) > INDEPENDENT * lengths[:size]
        if not (math.isfinite(lengths.sum()) and independent.all()):
            return None
        outer = lapack.dtrtrs(triangle[:size, :size], triangle[:size, -1])[0] if size else inner
        rest = triangle[size:, -1]
        slopes = triangle[size:, size:-1] * outer[owners]
        return _Projection(outer, float(rest @ rest), slopes, rest, triangle[:-1, :-1])


class Rates(NamedTuple):
    """One output's regression, and a plain estimate of the output at its rows for the networks."""

    regression: Regression
    values: np.ndarray


class _Projection(NamedTuple):
    """The best outer coefficients, and the problem left for the inner constants."""

    outer: np.ndarray
    squares: float
    slopes: np.ndarray
    residual: np.ndarray
    triangle: np.ndarray

    def losses(self) -> list[float]:
        """How much the sum of squares would rise without each term, by Wald's approximation."""
        if not len(self.outer):
            return []
        inverse = lapack.dtrtri(self.triangle)[0][: len(self.outer)]
        return (self.outer**2 / np.einsum("ij,ij->i", inverse, inverse)).tolist()

    def step(self, damping: float) -> tuple[np.ndarray, float]:
        """The damped step, and the fall in the sum of squares that it promises."""
        normal = self.slopes.T @ self.slopes
        normal.flat[:: len(normal) + 1] = normal.diagonal() * (1 + damping + 1e-13) + 1e-300
        step = lapack.dposv(normal, self.slopes.T @ self.residual)[1]
        left = self.residual - self.slopes @ step
        return step, self.squares - float(left @ left)


_UPPER = np.triu(np.ones((128, 128)))


def _upper(width: int) -> np.ndarray:
    return _UPPER[:width, :width]
