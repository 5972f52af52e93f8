"""The variables as the networks see them: scaled to about 1, with a constant and their signs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from symanntex_keras.inference.numerics import inverse_root
from symanntex_keras.inference.terms.derivatives import evaluate_products
from symanntex_keras.inference.terms.forms import Product
from symanntex_keras.training.marquardt import Examples
from symanntex_keras.training.wiring import Network

# Residuals below this share of the values are rounding error.
ROUNDING_SHARE = 1e-6
# Residuals with more than this share of the variance are never taken for noise, since they may hide
# an oscillation too fast for the tests.
MAX_UNEXPLAINED = 0.25
# The z-score above which a test finds a pattern in the residuals.
PATTERN_THRESHOLD = 4.5
# Local exponents are fitted around this many rows.
REGIONS = 60
# Each such fit has this many rows for each of its unknowns.
NEIGHBOURS = 3
# A local exponent that is this close to an integer is rounded to it.
NEARLY_WHOLE = 0.15


@dataclass(frozen=True)
class View:
    """The problem `values ** exponent = prefactor * f(products)`, for networks that stand for f.

    Without units the products are the variables and there is no prefactor. With units they are
    dimensionless groups, and the prefactor has the dimension of the values.

    Attributes:
        variables: (variables, rows).
        values: (rows,).
        weights: (rows,), one over the size of each value's noise, up to a common factor.
        exponent: At -1 a fraction becomes a sum, and at 2 a root does.
    """

    variables: np.ndarray
    values: np.ndarray
    products: Sequence[Product]
    weights: np.ndarray
    prefactor: Product = ()
    exponent: int = 1

    @property
    def width(self) -> int:
        return len(self.products)

    @cached_property
    def columns(self) -> np.ndarray:
        """(width, rows): the products, before scaling."""
        return evaluate_products(self.products, self.variables)

    @cached_property
    def signed(self) -> list[int]:
        """The products that take both signs, or reach zero."""
        return [i for i, column in enumerate(self.columns) if column.min() <= 0 <= column.max()]

    @cached_property
    def scales(self) -> np.ndarray:
        """(width,): what each product is divided by, which makes it positive if any can."""
        sizes = np.sqrt(np.mean(self.columns**2, axis=1)) + 1e-300
        typical = np.sign(self.columns[:, 0]) * np.exp(np.log(np.abs(self.columns)).mean(axis=1))
        typical[self.signed] = sizes[self.signed]
        return typical

    @cached_property
    def size(self) -> float:
        """What the values are divided by, after the prefactor."""
        return float(np.linalg.norm(self._goals * self._precision) / len(self.values) ** 0.5) or 1.0

    @cached_property
    def examples(self) -> Examples:
        """The inputs are the scaled products, then 1, then the sign of each signed product."""
        scaled = self.columns / self.scales[:, None]
        x = np.vstack([scaled, np.ones(len(self.values)), np.sign(scaled[self.signed])])
        even = np.ptp(self._precision) == 0
        return Examples(x, (self._goals / self.size)[None], None if even else self._precision)

    def sample(self, rows: np.ndarray) -> Examples:
        """Some of the examples, in float32, which is twice as fast and enough for a rough fit."""
        x, y, precision = self.examples
        few = None if precision is None else precision[rows].astype("float32")
        return Examples(x[:, rows].astype("float32"), y[:, rows].astype("float32"), few)

    def exponents(self, examples: Examples, factors: np.ndarray) -> np.ndarray:
        """(members, width): the powers that best make up what factors (members, rows) lack.

        They come from a regression of log |y / factor| on log |x|.
        """
        x, (y,), precision = examples
        magnitudes = np.abs(x[: self.width])
        logarithms = np.vstack([np.log(np.where(magnitudes > 0, magnitudes, 1)), np.ones(len(y))])
        # Noise swamps the logarithm of a small value.
        sizes = np.abs(y) * (1.0 if precision is None else precision)
        weights = np.minimum(sizes, np.quantile(sizes, 0.7))
        goals = np.nan_to_num(np.log(np.abs(y / factors)), posinf=0, neginf=0)
        return ((goals * weights) @ np.linalg.pinv(logarithms * weights))[:, :-1]

    @cached_property
    def local_exponents(self) -> np.ndarray:
        """(found, width): the integer exponents of the monomials that dominate in some region.

        Where the variables span decades, a sum of powers is nearly one of them around most rows.
        """
        x, (y,), _ = self.examples
        points = np.log(np.abs(np.vstack([x[: self.width], y]))).T
        points = points[np.isfinite(points).all(axis=1)]
        count = min(NEIGHBOURS * (self.width + 1), len(points))
        if count <= self.width + 1:
            return np.empty((0, self.width))
        centres = points[:: max(len(points) // REGIONS, 1), :-1]
        near = points[KDTree(points[:, :-1]).query(centres, count)[1]]
        near -= near.mean(axis=1, keepdims=True)
        slopes = (np.linalg.pinv(near[..., :-1]) @ near[..., -1:])[..., 0]
        whole = np.abs(slopes - np.rint(slopes)).max(axis=1, initial=0) < NEARLY_WHOLE
        return np.unique(np.rint(slopes[whole]), axis=0)

    def values_of(self, network: Network) -> np.ndarray:
        """(rows,): what a network gives, in the units of the values."""
        return (network(self.examples.x)[0] * self._prefactor * self.size) ** (1 / self.exponent)

    def is_explained_by(self, fitted: np.ndarray) -> bool:
        """Whether what is left of the values is small, and shows no smooth pattern."""
        values, fitted = self.values * self.weights, fitted * self.weights
        left, level = values - fitted, np.average(self.values, weights=self.weights**2)
        if not left.var() < MAX_UNEXPLAINED * np.mean((values - level * self.weights) ** 2):
            return False
        if np.linalg.norm(left) < ROUNDING_SHARE * np.linalg.norm(values):
            return True
        signs = np.sign(left)
        # Most nearest neighbours are mutual, so each pair counts about twice.
        if signs @ signs[self._neighbours] > PATTERN_THRESHOLD * np.sqrt(1.6 * len(left)):
            return False
        x = np.vstack([self._coordinates, np.ones(len(left))])
        pairs = np.array([x[i] * x[j] for i in range(len(x)) for j in range(i + 1)])
        probes = np.vstack([pairs * fitted, x, x**3 * fitted])
        basis = inverse_root(probes).T @ probes
        # A score test with heteroscedasticity-robust variances, as noise may grow with the values.
        chi_square = np.sum((basis @ left) ** 2 / (basis**2 @ left**2))
        return bool(chi_square < len(basis) + PATTERN_THRESHOLD * np.sqrt(2 * len(basis)))

    @cached_property
    def _coordinates(self) -> np.ndarray:
        """(width, rows): the signed products and the logarithms of the others, standardized."""
        x = self.examples.x[: self.width].copy()
        positive = [index for index in range(self.width) if index not in self.signed]
        x[positive] = np.log(x[positive])
        return x / (x.std(axis=1, keepdims=True) + 1e-300)

    @cached_property
    def _neighbours(self) -> np.ndarray:
        """(rows,): the nearest other row."""
        points = np.vstack([self._coordinates, np.zeros(len(self.values))]).T
        first, second = KDTree(points).query(points, 2)[1].T
        return np.where(first == np.arange(len(points)), second, first)

    @cached_property
    def _goals(self) -> np.ndarray:
        return self.values**self.exponent / self._prefactor

    @cached_property
    def _precision(self) -> np.ndarray:
        """(rows,): the weights, carried to the goals to first order."""
        carried = self.weights * np.abs(self._prefactor * self.values ** (1 - self.exponent))
        carried = carried / carried.max()
        return carried / np.sqrt(np.mean(carried**2))

    @cached_property
    def _prefactor(self) -> np.ndarray:
        return evaluate_products([self.prefactor], self.variables)[0]
