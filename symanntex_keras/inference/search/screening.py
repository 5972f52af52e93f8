"""Predict, by linear algebra alone, which of many terms are worth a refit."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from symanntex_keras.inference.search.regression import Regression
from symanntex_keras.inference.terms.derivatives import evaluate_products
from symanntex_keras.inference.terms.forms import Product, Sum, inner_constants
from symanntex_keras.inference.terms.prior import Prices

# Below this, the squared share of a column outside a span is lost in rounding.
RESOLUTION = 1e-12


class Columns(NamedTuple):
    """Products with their prices and whitened columns, scaled to length 1, or zero if unusable."""

    products: Sequence[Product]
    prices: np.ndarray
    unit: np.ndarray
    lengths: np.ndarray

    def where(self, kept: Sequence[bool]) -> "Columns":
        if all(kept):
            return self
        rows = np.flatnonzero(kept).tolist()
        products = [self.products[row] for row in rows]
        return Columns(products, self.prices[rows], self.unit[rows], self.lengths[rows])


class Library:
    """Products evaluated once on a regression's inputs."""

    def __init__(self, regression: Regression, products: Sequence[Product]) -> None:
        self.regression = regression
        self.products = products
        self.prices = np.array([_price(regression.prices, product) for product in products])
        self.values = evaluate_products(products, regression.inputs)

    def columns(self, times: np.ndarray | None = None) -> Columns:
        """The whitened products, each first multiplied by a column if one is given."""
        unit = self.regression.whiten(self.values.copy() if times is None else self.values * times)
        lengths = np.sqrt(np.einsum("ij,ij->i", unit, unit))
        useless = ~((lengths > 0) & (lengths < np.inf))
        unit[useless], lengths[useless] = 0.0, 1.0
        unit *= 1 / lengths[:, None]
        return Columns(self.products, self.prices, unit, lengths)


# Every search of a fit prices the same vocabulary again.
@lru_cache(maxsize=2**14)
def _price(prices: Prices, product: Product) -> float:
    return prices.product(product)


class Screened(NamedTuple):
    """For each column: the score if it joins, less the other terms' price, and its coefficient."""

    scores: np.ndarray
    coefficients: np.ndarray


class LinearizedFit:
    """A fitted sum, linearized in all of its constants."""

    def __init__(self, regression: Regression, terms: Sum) -> None:
        self.regression = regression
        jacobian = regression.jacobian(terms)
        owners = np.array(
            [*range(len(terms))]
            + [place for place, term in enumerate(terms) for _ in inner_constants(term.factors)]
        )
        basis, triangle = np.linalg.qr(jacobian.T)
        self.explained = regression.target @ basis
        residual = regression.target - basis @ self.explained
        self.squares = residual @ residual
        self.directions = np.column_stack([basis, residual])
        self.released = [
            np.linalg.qr(triangle[:, owners != place], "complete")[0][:, np.sum(owners != place) :]
            for place in range(len(terms))
        ]

    def screen(self, columns: Columns, without: Sequence[int | None]) -> list[Screened]:
        """What each column would achieve in place of each listed term, or beside all for None."""
        overlaps = columns.unit @ self.directions
        inside, toward = overlaps[:, :-1], overlaps[:, -1]
        outside = 1 - np.einsum("ij,ij->i", inside, inside)
        results = []
        for place in without:
            squares, pull, room = self.squares, toward, outside
            if place is not None:
                lost, shared = self.explained @ self.released[place], inside @ self.released[place]
                squares += lost @ lost
                pull, room = toward + shared @ lost, outside + np.einsum("ij,ij->i", shared, shared)
            scores = predicted_deviance(self.regression, squares, pull, room) + columns.prices
            results.append(Screened(scores, pull / room / columns.lengths))
        return results


def smallest(scores: np.ndarray, count: int) -> list[int]:
    """Where the lowest finite scores are, lowest first."""
    places = np.argpartition(scores, min(count, len(scores) - 1))[:count]
    places = np.sort(places[scores[places] < np.inf])
    return places[np.argsort(scores[places], kind="stable")].tolist()


def predicted_deviance(
    regression: Regression, squares: np.ndarray, pull: np.ndarray, room: np.ndarray
) -> np.ndarray:
    """The deviance after adding each column to a fit with this residual sum of squares.

    `pull` is a column's inner product with the residual, and `room` is the squared length of its
    part that is orthogonal to the fit's columns.
    """
    left = np.maximum(squares - pull**2 / room, RESOLUTION * squares) / regression.count
    scores = regression.count * np.log(np.maximum(left, regression.least_variance))
    return np.where(room > RESOLUTION, scores, np.inf)
