"""Fit the constants of one equation by variable projection."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import lapack

from symanntex_keras.discovery.numerics import PRECISION
from symanntex_keras.discovery.terms.derivatives import ForwardPass
from symanntex_keras.discovery.terms.dimensions import Dimensions
from symanntex_keras.discovery.terms.forms import (
    ONE,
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
# The columns of this many products are kept.
REMEMBERED = 512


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
    _blocks: dict[Product, np.ndarray] = field(default_factory=dict, init=False, repr=False)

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
        """Whitened columns: one for each term, then its slope by each inner constant.

        The inner constants are the terms' own, unless others are given. The target comes last.
        """
        blocks = [self._blocks.get(term.factors) for term in terms]
        if inner is not None:
            blocks = [block if block is not None and len(block) == 1 else None for block in blocks]
        new = [place for place, block in enumerate(blocks) if block is None]
        products = [terms[place].factors for place in new]
        moved = inner or [value for product in products for value in inner_constants(product)]
        for place, block in zip(new, self._whitened(products, moved), strict=True):
            blocks[place] = block
            # A form's neighbours start with most of its terms unchanged.
            if inner is None:
                self._remember(terms[place].factors, block)
        found = cast(list[np.ndarray], blocks)
        values, slopes = [block[:1] for block in found], [block[1:] for block in found]
        return np.concatenate([*values, *slopes, self.target[None]])

    def _whitened(self, products: list[Product], inner: list[float]) -> list[np.ndarray]:
        """For each product, (1 + inner constants, values): itself and its slopes."""
        if not products:
            return []
        walk = ForwardPass(self.inputs, inner)
        raw = np.empty((len(products) + len(inner), self.inputs.shape[1]))
        ends = [0]
        for product in products:
            raw[ends[-1]], partials = walk.product(product)
            for row, slot in enumerate(sorted(partials), ends[-1] + 1):
                raw[row] = partials[slot]
            ends.append(ends[-1] + 1 + len(partials))
        whitened = self.whiten(raw)
        return [whitened[start:end] for start, end in pairwise(ends)]

    def _remember(self, product: Product, block: np.ndarray) -> None:
        if len(self._blocks) >= REMEMBERED:
            self._blocks.clear()
        self._blocks[product] = block.copy()

    def fit(self, terms: Sum, score_to_beat: Callable[[float], float]) -> EquationFit | None:
        """Refit a form by Levenberg-Marquardt on its inner constants, solving for the outer ones.

        Gives up early on a form whose score will not reach `score_to_beat(price)`, and
        returns None for one that is not finite or has a redundant term.
        """
        own = [inner_constants(term.factors) for term in terms]
        owners = [place for place, values in enumerate(own) for _ in values]
        inner = np.array([value for values in own for value in values])
        term_prices = list(map(self._price, terms))
        price = corrected(sum(term_prices), len(terms) + len(inner), self.count)
        best = self._project(terms, None, owners) if price < math.inf else None
        if best is None:
            return None
        damping, goal = 1e-4, score_to_beat(price)
        for iteration in range(ITERATIONS if owners else 0):
            step, promised = best.step(damping)
            now, then = self.deviance(best.squares), self.deviance(best.squares - promised)
            if now - then < CONVERGED or (iteration > 2 and now - 5 * (now - then) + price > goal):
                break
            trial = self._project(terms, (inner + step).tolist(), owners)
            if trial is not None and trial.squares < best.squares:
                best, inner, damping = trial, inner + step, damping / 30
            else:
                damping = max(damping * 30, 1e-2)
        values = iter(inner.tolist())
        fitted = tuple(
            Term(_with_inner(term.factors, values) if constants else term.factors, Number(outer))
            for term, constants, outer in zip(terms, own, best.outer.tolist(), strict=True)
        )
        misfit = self.deviance(best.squares)
        savings = tuple(
            term_price + misfit - self.deviance(best.squares + loss)
            for term_price, loss in zip(term_prices, best.losses(), strict=True)
        )
        return EquationFit(fitted, best.squares, price, misfit + price, savings)

    def _price(self, term: Term) -> float:
        discount = self.dimensions.discount(term, self.prices) if self.dimensions else 0.0
        return self.prices.sum((term,)) - discount

    def _project(self, terms: Sum, inner: list | None, owners: list[int]) -> "_Projection | None":
        columns = self.jacobian(terms, inner)
        size, width = len(terms), len(columns)
        if width > columns.shape[1]:
            return None
        triangle = lapack.dgeqrf(columns.T, overwrite_a=True)[0][:width] * _upper(width)
        lengths = np.sqrt(np.einsum("ij,ij->j", triangle, triangle))
        independent = np.abs(triangle.diagonal()[:size]) > INDEPENDENT * lengths[:size]
        if not (math.isfinite(lengths.sum()) and independent.all()):
            return None
        outer = (
            lapack.dtrtrs(triangle[:size, :size], triangle[:size, -1])[0] if size else lengths[:0]
        )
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


def _with_inner(product: Product, values: Iterator[float]) -> Product:
    return with_constants((Term(product, ONE),), values)[0].factors


_UPPER = np.triu(np.ones((128, 128)))


def _upper(width: int) -> np.ndarray:
    return _UPPER[:width, :width]
