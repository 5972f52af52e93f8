"""A law's residual against test functions, and the covariance that noise gives it.

The residual u_t - f is linearized about a smoothed field, so noise enters it linearly and no
measured value is differentiated. Its chi-square is then the squared distance, in units of the
noise, from the measurements to the nearest field that obeys the law against every test function.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement, product

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cho_solve, cholesky, solve, solve_triangular

from symanntex_keras.inference.fields.condensing import DIFFERENCES, differences
from symanntex_keras.inference.fields.gridded import along, transform
from symanntex_keras.inference.fields.jets import PLACES_FOR_HIGH_ORDERS, Jet
from symanntex_keras.inference.fields.spectra import Axis, Orders, Smoother
from symanntex_keras.inference.model.system import System
from symanntex_keras.symbolic.spatial.partials import MAX_ORDER

# The most test functions along an axis, for each of its places.
TESTS_PER_PLACE = 0.6
# The fewest test functions along an axis.
MIN_TESTS = 3
# The relative step of the differences by which a law is linearized.
STEP = 1e-5
# The number of iterations that estimate the size of a law's own error.
RELAXATIONS = 4
# The median size of a standard normal value.
QUARTILE = 0.6745


def used_by(system: System) -> set[int]:
    """The variables in a system, given or searched."""
    known = system.known
    return system.variables | set(filter(known.mentions, range(len(known.variables))))


def slopes_of(system: System, columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The right-hand sides (outputs, rows), and their slopes (constants, outputs, rows)."""
    values, slopes = system.programs.rates.slopes(columns, system.numbers())
    return values.T, system.table.loadings.T.dot(slopes.T[system.known.states :].swapaxes(0, 1))


def weak_derivatives(axis: Axis, count: int, highest: int) -> list[np.ndarray]:
    """By order, the integrals (count, places) of B-splines times the derivative of any values.

    The splines vanish at both ends to the order that integration by parts needs, so the boundary
    does not matter.
    """
    places, degree = axis.places, highest + 1 + (highest < 2)
    positions = np.linspace(0, len(places) - 1, count + 2 * highest - degree + 1)
    knots = np.pad(np.interp(positions, np.arange(len(places)), places), degree, "edge")
    # This is exact, so a large level, as in kelvins, does not leak into a derivative.
    nodes, weights = np.polynomial.legendre.leggauss(6)
    edges = np.union1d(places, knots)[:, None]
    halves = np.diff(edges, axis=0) / 2
    points, weights = (edges[:-1] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    tests = BSpline(knots, np.eye(count + 2 * highest)[:, highest:-highest], degree)
    values = axis.interpolant(5)(points) * weights[:, None]
    return [(-1) ** order * tests(points, order).T @ values for order in range(highest + 1)]


@dataclass(frozen=True)
class WeakForm:
    """One window with its test functions, of which there are at most `most` for each field."""

    smoother: Smoother
    jet: Jet
    most: int

    @cached_property
    def matrices(self) -> list[list[np.ndarray]]:
        """For each axis, its `weak_derivatives`. Test functions are as fine as the signal is."""
        axes = self.smoother.axes
        limits = [int(TESTS_PER_PLACE * len(axis.places)) for axis in axes]
        counts = np.maximum(np.minimum(self.smoother.bands, limits), MIN_TESTS).astype(float)
        while np.prod(counts.round()) > self.most and counts.max() > MIN_TESTS:
            counts = np.maximum(0.97 * counts, np.minimum(counts, 2 * MIN_TESTS) - 0.05)
            counts = np.maximum(counts, MIN_TESTS)
        highest = [
            self.jet.order,
            *(MAX_ORDER // (1 + (n < PLACES_FOR_HIGH_ORDERS)) for n in self.jet.counts),
        ]
        return list(map(weak_derivatives, axes, counts.round().astype(int).tolist(), highest))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return self.smoother.window.field.values.shape[1:]

    @cached_property
    def tests(self) -> tuple[int, ...]:
        return tuple(len(each[0]) for each in self.matrices)

    @cached_property
    def places(self) -> dict[str, np.ndarray]:
        mesh = np.meshgrid(*self.smoother.window.field.axes, indexing="ij")
        return {name: each.ravel() for name, each in zip(("t", *self.jet.space), mesh, strict=True)}

    @cached_property
    def offsets(self) -> np.ndarray:
        """(fields,): how large the sensors' steady errors may be, by the mean field's roughness."""
        axes, values = self.smoother.window.field
        means = values.mean(axis=1)
        rough = (along(differences(own, DIFFERENCES), means, i) for i, own in enumerate(axes) if i)
        return (
            np.min([np.median(np.abs(r).reshape(len(r), -1), axis=1) for r in rough], axis=0)
            / QUARTILE
        )

    def along_axes(self, orders: Orders) -> list[np.ndarray]:
        return [each[order] for each, order in zip(self.matrices, orders, strict=True)]

    def integrate(self, values: np.ndarray, orders: Orders | None = None) -> np.ndarray:
        """(..., tests): each test function against a derivative of values (..., cells)."""
        matrices = self.along_axes(orders or (0,) * len(self.shape))
        lead = values.shape[:-1]
        if not values.size:
            return np.zeros((*lead, math.prod(self.tests)))
        return transform(matrices, values.reshape(*lead, *self.shape)).reshape(*lead, -1)

    def variables(self, spectrum: np.ndarray, names: Iterable[str]) -> dict[str, np.ndarray]:
        """The places and these derivatives of a smoothed field, each (cells,)."""
        own = ((name, *self.jet.derivatives[name]) for name in names)
        derivative = self.smoother.derivative
        return self.places | {n: derivative(spectrum[i], orders).ravel() for n, i, orders in own}

    def covariance(self, first: Orders, second: Orders, weights: np.ndarray) -> np.ndarray:
        """Of two weak derivatives of noise whose variances are `weights`, with axes in pairs."""
        pairs = zip(self.along_axes(first), self.along_axes(second), strict=True)
        products = [(a[:, None] * b).reshape(-1, a.shape[1]) for a, b in pairs]
        return transform(products, weights.reshape(self.shape))


class Residual:
    """One system's weak residual in one window, linearized about the field with this spectrum.

    Attributes:
        operator: For each equation, by field and weak derivative, the coefficient (cells,) with
            which noise enters it.
        values: (equations times tests,).
        factor: The lower Cholesky factor of their covariance.
    """

    def __init__(self, form: WeakForm, system: System, spectrum: np.ndarray) -> None:
        jet, self.form, fields = form.jet, form, len(form.jet.fields)
        smoother, change = form.smoother, (jet.order, *[0] * len(jet.space))
        measured = smoother.window.field.values.reshape(fields, -1)
        smooth = smoother.derivative(spectrum, (0,) * len(form.shape)).reshape(fields, -1)
        names = jet.parts(used_by(system))
        variables = form.variables(spectrum, names)

        def rates(changed: dict[str, np.ndarray]) -> np.ndarray:
            return system.evaluate(jet.columns(variables | changed)).T[-fields:]

        self.operator: list[dict] = [defaultdict(float) for _ in range(fields)]
        errors = [smoother.truncation(spectrum, change).reshape(fields, -1)]
        linear = np.zeros(smooth.shape)
        for name in names:
            field, orders = jet.derivatives[name]
            step = STEP * np.abs(variables[name]).max() or STEP
            above, below = (rates({name: variables[name] + each}) for each in (step, -step))
            slopes = (above - below) / (2 * step)
            linear += slopes * variables[name]
            for own, slope in zip(self.operator, slopes, strict=True):
                self._add(own, slope, field, orders)
            if any(orders):
                errors.append(slopes * smoother.truncation(spectrum[field], orders).ravel())
        values = form.integrate(measured, change) - form.integrate(rates({}))
        values += self._applied(measured - smooth)
        # At a front the grid breaks the product rule, and integration by parts shows by how much.
        aliasing = form.integrate(linear) + self._applied(smooth)
        for equation, own in enumerate(self.operator):
            own[equation, change] += np.ones(measured.shape[1])
        # The grid's truncation errors are added to the covariance, so that no term is fitted to
        # them.
        truncation = form.integrate(np.array(errors)).reshape(len(errors), -1)
        systematic = np.vstack([truncation, aliasing.ravel(), self._offsets()])
        self.values, covariance = values.ravel(), self._covariance() + systematic.T @ systematic
        if not np.isfinite(values).all():
            raise FloatingPointError
        self.factor = _cholesky(covariance)

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """Columns (..., values), as multiples of their noise."""
        return solve_triangular(self.factor, columns.T, lower=True, check_finite=False).T

    def relaxed(self) -> np.ndarray:
        """The Cholesky factor with a white model error added, sized to explain the residual."""
        gram = reduce(np.kron, (each[0] @ each[0].T for each in self.form.matrices))
        own, noise = self.values.reshape(len(self.operator), -1), self.factor @ self.factor.T
        sizes = np.mean(own * solve(gram, own.T, assume_a="pos").T, axis=1)
        for _ in range(RELAXATIONS):
            factor = _cholesky(noise + np.kron(np.diag(sizes), gram))
            weights = cho_solve((factor, True), self.values).reshape(own.shape)
            sizes = sizes * np.clip(np.mean(own * weights, axis=1), 1e-3, 1)
        return factor

    def corrected(self) -> np.ndarray:
        """The spectrum of the measurements without the noise that the residual reveals.

        Terms that are read on it are independent of the residual, and so are not biased towards 0.
        """
        form, window = self.form, self.form.smoother.window
        weights = cho_solve((self.factor, True), self.values, check_finite=False)
        # A wrong law leaves more than the expected chi-square, and that excess is not noise.
        weights *= min(1.0, len(weights) / (weights @ self.values + 1e-300))
        pull = np.zeros(window.variance.shape)
        for own, weight in zip(self.operator, weights.reshape(-1, *form.tests), strict=True):
            for (field, orders), coefficient in own.items():
                spread = transform([matrix.T for matrix in form.along_axes(orders)], weight)
                pull[field] += coefficient.reshape(form.shape) * spread
        return form.smoother.spectrum(window.field.values - window.variance * pull)

    def _add(self, operator: dict, slope: np.ndarray, field: int, orders: Orders) -> None:
        """Subtract slope times a derivative, rewritten by Leibniz's rule as derivatives of
        products.
        """
        form = self.form
        if np.ptp(slope) <= STEP * np.abs(slope).max():
            if slope.any():
                operator[field, orders] -= slope
            return
        for moved in product(*(range(order + 1) for order in orders)):
            axes = zip(form.smoother.axes, moved, strict=True)
            matrices = [axis.derivatives[n] if n else None for axis, n in axes]
            size = (-1) ** sum(moved) * math.prod(map(math.comb, orders, moved))
            kept = tuple(order - n for order, n in zip(orders, moved, strict=True))
            operator[field, kept] -= size * transform(matrices, slope.reshape(form.shape)).ravel()

    def _applied(self, fields: np.ndarray) -> np.ndarray:
        """(equations, tests): the operator on values (fields, cells)."""
        result = np.zeros((len(fields), math.prod(self.form.tests)))
        for row, own in zip(result, self.operator, strict=True):
            for (field, orders), weight in own.items():
                row += self.form.integrate(weight * fields[field], orders)
        return result

    def _offsets(self) -> np.ndarray:
        """(fields times places, values): the effect of each sensor's own steady error."""
        form, count = self.form, len(self.operator)
        effects = np.zeros(
            (count, math.prod(form.shape[1:]), count, form.tests[0], math.prod(form.tests[1:]))
        )
        for equation, own in enumerate(self.operator):
            for (field, (rate, *orders)), weight in own.items():
                in_time = form.matrices[0][rate] @ weight.reshape(form.shape[0], -1)
                in_space = reduce(np.kron, form.along_axes((0, *orders))[1:]) * form.offsets[field]
                effects[field, :, equation] += in_time.T[:, :, None] * in_space.T[:, None]
        return effects.reshape(count * effects.shape[1], -1)

    def _covariance(self) -> np.ndarray:
        form, count = self.form, len(self.operator)
        variance = form.smoother.window.variance.reshape(count, -1)
        parts: list[tuple] = [
            (i, *key, own) for i, each in enumerate(self.operator) for key, own in each.items()
        ]
        blocks: dict[tuple[int, int], np.ndarray] = {}
        for one, other in combinations_with_replacement(parts, 2):
            (row, field, first, left), (column, same, second, right) = one, other
            if field == same:
                weights = left * right * variance[field] / (1 + (one is other))
                block = form.covariance(first, second, weights)
                blocks[row, column] = np.add(block, blocks.get((row, column), 0.0), out=block)
        size, axes = math.prod(form.tests), len(form.tests)
        half, order = np.zeros((count, size, count, size)), np.arange(2 * axes).reshape(-1, 2).T
        for (row, column), block in blocks.items():
            paired = block.reshape(np.repeat(form.tests, 2)).transpose(order.ravel())
            half[row, :, column] = paired.reshape(size, size)
        square = half.reshape(count * size, -1)
        return square + square.T


def _cholesky(covariance: np.ndarray) -> np.ndarray:
    covariance.flat[:: len(covariance) + 1] *= 1 + 1e-10
    try:
        return cholesky(covariance, lower=True)
    except ValueError:  # It is not finite, or not positive.
        raise FloatingPointError from None
