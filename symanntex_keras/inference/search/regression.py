"""Fit the constants of one equation by variable projection."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from symanntex_keras.inference.numerics import PRECISION, qr_triangle
from symanntex_keras.inference.terms.derivatives import ForwardPass
from symanntex_keras.inference.terms.dimensions import Dimensions
from symanntex_keras.inference.terms.forms import (
    Number,
    Product,
    Sum,
    Term,
    inner_constants,
    with_inner_constants,
)
from symanntex_keras.inference.terms.prior import Prices, corrected, deviance

# A column is linearly dependent if less than this share of its length is orthogonal to the others.
RANK_TOLERANCE = 1e-7
# The most Levenberg-Marquardt steps of a refit.
ITERATIONS = 25
# A refit stops once a step promises less than this much -2 log likelihood.
CONVERGED = 0.05
# A refit takes this many steps before it can be abandoned.
MIN_STEPS = 1
# It is abandoned if this many times a step's predicted gain would not reach the score to beat.
STEPS_AHEAD = 5
# The most products whose columns are cached.
CACHE_SIZE = 512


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
        dimensions: The units, which make some terms cheaper.
    """

    inputs: np.ndarray
    target: np.ndarray
    whiten: Callable[[np.ndarray], np.ndarray]
    count: int
    noise_floor: float = 0.0
    dimensions: Dimensions | None = None
    _blocks: dict[Product, "_Block"] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def prices(self) -> Prices:
        return Prices(self.count, len(self.inputs))

    @cached_property
    def least_variance(self) -> float:
        rounding = PRECISION**2 * float(self.target @ self.target) / self.count
        return self.noise_floor or rounding or 1.0

    def deviance(self, squares: float) -> float:
        return deviance(squares, self.count, self.least_variance)

    def jacobian(self, terms: Sum) -> np.ndarray:
        """Whitened columns: one for each term, then its slope by each inner constant."""
        return self._stacked([self._block(term.factors) for term in terms])[:-1]

    def fit(self, terms: Sum, score_to_beat: Callable[[float], float]) -> EquationFit | None:
        """Refit a form by Levenberg-Marquardt on its inner constants, solving for the outer ones.

        Gives up early on a form whose score will not reach `score_to_beat(price)`, and
        returns None for one that is not finite or has a redundant term.
        """
        blocks = [self._block(term.factors) for term in terms]
        owners = [place for place, block in enumerate(blocks) for _ in block.inner]
        price = corrected(sum(b.price for b in blocks), len(terms) + len(owners), self.count)
        columns = self._stacked(blocks)
        if price == math.inf or (best := _project(columns, owners)) is None:
            return None
        products = [term.factors for term in terms]
        if owners:
            start = np.array([value for block in blocks for value in block.inner])
            goal = score_to_beat(price) - price
            best, products = self._descend(best, products, columns, owners, start, goal)
        misfit = self.deviance(best.squares)
        savings = tuple(
            block.price + misfit - self.deviance(best.squares + loss)
            for block, loss in zip(blocks, best.losses(), strict=True)
        )
        fitted = tuple(map(Term, products, map(Number, best.outer.tolist())))
        return EquationFit(fitted, best.squares, price, misfit + price, savings)

    def _descend(
        self,
        best: "_Projection",
        products: list[Product],
        columns: np.ndarray,
        owners: list[int],
        start: np.ndarray,
        goal: float,
    ) -> tuple["_Projection", list[Product]]:
        """Move the inner constants for as long as the deviance may reach a goal."""
        moving = sorted(set(owners))
        rows = np.array([*moving, *range(len(products), len(columns) - 1)])
        own, inner, damping = [products[place] for place in moving], start, 1e-4
        for iteration in range(ITERATIONS):
            step, promised = best.step(damping)
            now = self.deviance(best.squares)
            gain = now - self.deviance(best.squares - promised)
            if gain < CONVERGED or (iteration >= MIN_STEPS and now - STEPS_AHEAD * gain > goal):
                break
            columns[rows] = self._whitened(own, (inner + step).tolist())
            if (trial := _project(columns, owners)) and trial.squares < best.squares:
                best, inner, damping = trial, inner + step, damping / 30
            else:
                damping = max(damping * 30, 1e-2)
        if inner is start:
            return best, products
        values = iter(inner.tolist())
        return best, [
            with_inner_constants(product, values) if place in moving else product
            for place, product in enumerate(products)
        ]

    def _block(self, product: Product) -> "_Block":
        # A form's neighbours start with most of its terms unchanged.
        if (block := self._blocks.get(product)) is None:
            if len(self._blocks) >= CACHE_SIZE:
                self._blocks.clear()
            price, inner = (
                self.prices.constant + self.prices.product(product),
                inner_constants(product),
            )
            if self.dimensions:
                price -= self.dimensions.discount(Term(product), self.prices)
            columns = self._whitened([product], inner)
            block = self._blocks[product] = _Block(columns[:1], columns[1:], inner, price)
        return block

    def _stacked(self, blocks: list["_Block"]) -> np.ndarray:
        slopes = [block.slopes for block in blocks if block.inner]
        return np.concatenate([*(block.value for block in blocks), *slopes, self.target[None]])

    def _whitened(self, products: list[Product], inner: list[float]) -> np.ndarray:
        """(products + inner constants, values): the products at these constants, and the slopes."""
        walk = ForwardPass(self.inputs, inner)
        raw = np.empty((len(products) + len(inner), self.inputs.shape[1]))
        for row, product in enumerate(products):
            raw[row], partials = walk.product(product)
            for slot, partial in partials.items():
                raw[len(products) + slot] = partial
        return self.whiten(raw)


class _Block(NamedTuple):
    """A product's whitened column, its slopes by its inner constants, their values, its price."""

    value: np.ndarray
    slopes: np.ndarray
    inner: list[float]
    price: float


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
        return (self.outer**2 / (inverse * inverse).sum(axis=1)).tolist()

    def step(self, damping: float) -> tuple[np.ndarray, float]:
        """The damped step, and the fall in the sum of squares that it promises."""
        normal, pull = self.slopes.T.dot(self.slopes), self.residual.dot(self.slopes)
        diagonal = normal.ravel()[:: len(normal) + 1]
        diagonal *= 1 + damping + 1e-13
        diagonal += 1e-300
        step = lapack.dposv(normal, pull)[1]
        left = self.residual - self.slopes.dot(step)
        return step, self.squares - float(left.dot(left))


def _project(columns: np.ndarray, owners: list[int]) -> _Projection | None:
    """Solve for the outer coefficients. The columns are the terms, their slopes and the target."""
    size = len(columns) - len(owners) - 1
    if len(columns) > columns.shape[1]:
        return None
    triangle = qr_triangle(columns)
    squares = triangle * triangle
    lengths = squares.sum(axis=0).tolist()
    pairs = zip(squares.diagonal().tolist()[:size], lengths, strict=False)
    if not math.isfinite(sum(lengths)) or any(
        own <= RANK_TOLERANCE**2 * all_ for own, all_ in pairs
    ):
        return None
    outer, rest = triangle[:size, -1], triangle[size:, -1]
    if size:
        outer = lapack.dtrtrs(triangle[:size, :size], outer)[0]
    slopes = triangle[size:, size:-1] * outer.take(owners) if owners else triangle[size:, :0]
    return _Projection(outer, float(rest.dot(rest)), slopes, rest, triangle[:-1, :-1])
