"""The noise model: what may separate the measurements from a true law.

Every kind of noise reaches the linear algebra as a pseudo-measurement with a variance, about the
present estimate of each cell's mean. Repeating that is iteratively reweighted least squares.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symanntex_keras.inference.refit.cells import Cells, Column, Weights
from symanntex_keras.inference.refit.densities import (
    MIN_MEAN_SHARE,
    MIN_VALUES_FOR_OUTLIERS,
    OUTLIER_THRESHOLD,
    VAGUE,
    below_counts,
    censor,
    count_deviance,
    likeliest_factors,
    likeliest_overdispersion,
    outlying,
)

# The data choose among these, which a change of units leaves alone. Each has -2 log of its prior
# odds against constant noise, which for proportional noise covers its second parameter.
CHOICES = {"constant": 0.0, "lognormal": 3.0, "proportional": 6.0}
# The floors of proportional noise that are tried, as shares of the way from a column's typical
# size down to its smallest, on a logarithmic scale.
_FLOORS = np.linspace(0, 1, 6)[:, None]


@dataclass(frozen=True, kw_only=True)
class Noise:
    """The noise in each column of cells, and an optional part in the states.

    About a mean m, a cell's variance is a + b m², where constant noise has no b, lognormal noise
    no a, and counts have m for a. A cell with an error bar s has c s².

    The optional part is random forcing in a series, and noise in the measured states of pairs. A
    *strict* model leaves it out, and a *relaxed* one has it.

    Attributes:
        kinds: The kind of each column, or "" for one that is not measured.
        free: (columns,), whether the data may choose that kind.
        levels: (3, columns): a, b and c.
        typical: (columns,), the mean variance.
        floors: (columns,), below which no variance falls.
        sizes: (columns,), the root mean square of each signal.
        smallest: (columns,), a signal below which its noise does not shrink.
        robust: Whether cells may be outliers.
        optional: (2, states): a constant variance, and one for a state at its `scales`, which
            grows with that state's square. Those of forcing are for a unit of time.
        scales: (states,), the root mean square of each state, or 0 if it has no optional part.
        price: What the choice of the kinds adds to a deviance.
    """

    kinds: tuple[str, ...]
    free: np.ndarray
    levels: np.ndarray
    typical: np.ndarray
    floors: np.ndarray
    sizes: np.ndarray
    smallest: np.ndarray
    robust: bool
    optional: np.ndarray
    scales: np.ndarray
    price: float = 0.0

    @cached_property
    def is_relaxed(self) -> bool:
        return bool(self.optional.any())

    @cached_property
    def observed(self) -> np.ndarray:
        return np.array(list(map(bool, self.kinds)))

    def strict(self) -> "Noise":
        return replace(self, optional=np.zeros(self.optional.shape))

    def variances(self, means: np.ndarray) -> np.ndarray:
        """(rows, columns): the variance that a measurement without an error bar would have."""
        constant, growing, _ = self.levels
        variances = constant + growing * np.maximum(means**2, self.smallest**2)
        if "counts" in self.kinds:
            variances += np.maximum(means, 1.0) * (np.array(self.kinds) == "counts")
        return np.maximum(variances, self.floors)

    def usual(self, states: np.ndarray) -> np.ndarray:
        """(nodes, states) in a series: the same, with hidden states as precise as the others."""
        variances = self.variances(states)
        if not (seen := self.observed).all():
            typical = np.mean(self.typical[seen] / self.sizes[seen] ** 2)
            # Where relative noise has become tiny, rounding would drown it beside a wide variance.
            local = VAGUE / 10 * np.min(variances[:, seen] / self.sizes[seen] ** 2, axis=1)
            # A hidden state's size may change by any factor as a refit goes on.
            squares = np.mean(states[:, ~seen] ** 2, axis=0)
            squares = np.where(squares > 0, squares, self.sizes[~seen] ** 2)
            variances[:, ~seen] = np.minimum(local, typical)[:, None] * squares
        return variances

    def growth(self, states: np.ndarray) -> np.ndarray:
        """(rows, states): what multiplies the growing half of the optional part."""
        return (states / np.where(self.scales > 0, self.scales, np.inf)) ** 2

    def of_states(self, states: np.ndarray) -> np.ndarray:
        """(rows, states): the optional part."""
        return self.optional[0] + self.optional[1] * self.growth(states)

    def weigh(self, cells: Cells, means: np.ndarray, blur: np.ndarray | None = None) -> Weights:
        """The pseudo-measurements about these means, which have the further variance `blur`."""
        values, variances = cells.values.copy(order="F"), np.ones(means.shape, order="F")
        outliers, correction = np.zeros(means.shape, bool), 0.0
        for index, column in enumerate(cells.columns):
            if not len(rows := column.rows):
                continue
            mean, kind = means[rows, index], self.kinds[index]
            value, variance, rest = self._normal(index, column, mean)
            if len(below := column.censored) and kind == "counts":
                value[below], variance[below], rest[below] = below_counts(
                    value[below], np.maximum(mean[below], MIN_MEAN_SHARE**2), self.levels[1, index]
                )
            elif len(below):
                censor(value, variance, rest, mean, below)
            if len(below):
                rest[below] -= (value - mean)[below] ** 2 / variance[below]
            if self.robust and kind != "counts":
                total = variance if blur is None else variance + blur[rows, index]
                if len(flagged := outlying((value - mean) ** 2 / total)):
                    rest[flagged] = OUTLIER_THRESHOLD + np.log(total[flagged])
                    value[flagged], variance[flagged] = mean[flagged], VAGUE * total[flagged]
                    outliers[rows[flagged], index] = True
            values[rows, index], variances[rows, index] = value, variance
            correction += rest.sum()
        log_variances = float(np.log(variances).sum())
        return Weights(values, variances, log_variances, correction - log_variances, outliers)

    def fitted(self, cells: Cells, means: np.ndarray, freedom: float) -> "Noise":
        """The maximum-likelihood kinds and levels, about means fitted with `freedom` parameters."""
        kinds, levels, typical = list(self.kinds), self.levels.copy(), self.typical.copy()
        kept = max(1 - freedom / cells.count, 0.5 / cells.count)
        price = 0.0
        for index, column in enumerate(cells.columns):
            if not len(column.rows):
                continue
            mean, bare = means[column.rows, index], np.ones(len(column.rows), bool)
            if len(column.barred):
                bare[column.barred] = False
                plain = np.setdiff1d(column.barred, column.censored, assume_unique=True)
                sigma = column.sigma[np.isin(column.barred, plain)]
                squares = np.sum(((column.values - mean)[plain] / sigma) ** 2)
                # Error bars are widened if the scatter exceeds them, and never narrowed.
                levels[2, index] = max(squares / (kept * max(len(plain), 1)), 1.0)
                levels[:2, index] = levels[2, index] * np.mean(column.sigma**2), 0.0
                # Limits alone cannot measure a noise of their own.
                bare &= np.delete(bare, column.censored).any()
            if not bare.any():
                kinds[index], typical[index] = "constant", levels[0, index]
                continue
            limited = (
                np.isin(np.flatnonzero(bare), column.censored) if len(column.censored) else None
            )
            kinds[index], levels[:2, index], own = self._likeliest(
                index, column.values[bare], mean[bare], limited, kept
            )
            price += own
            typical[index] = levels[0, index] + levels[1, index] * np.mean(mean**2)
            typical[index] += np.abs(mean).mean() * (kinds[index] == "counts")
        typical = np.maximum(typical, self.floors)
        return replace(self, kinds=tuple(kinds), levels=levels, typical=typical, price=price)

    def _normal(self, index: int, column: Column, mean: np.ndarray) -> tuple[np.ndarray, ...]:
        """A column's pseudo-measurements, their variances, and the rest of each cell's deviance.

        That is what the squared residual leaves. Subtracting it later would lose every digit where
        the variance is tiny.
        """
        (constant, growing, widening), kind = self.levels[:, index], self.kinds[index]
        measured, floor = column.values, self.floors[index]
        if kind == "lognormal":
            centre = np.maximum(mean, MIN_MEAN_SHARE * measured)
            relative = np.maximum(growing, floor / measured**2)
            value, variance = centre * (1 + np.log(measured / centre)), relative * centre**2
            rest = np.log(relative * measured**2)
        elif kind == "counts":
            centre = np.maximum(mean, MIN_MEAN_SHARE * np.maximum(measured, MIN_MEAN_SHARE))
            value, variance = measured.copy(), centre + growing * centre**2
            rest = count_deviance(measured, centre, growing) - (value - mean) ** 2 / variance
        else:
            value, variance = measured.copy(), np.maximum(constant + growing * mean**2, floor)
            rest = np.log(variance)
        if len(barred := column.barred):
            value[barred], variance[barred] = measured[barred], widening * column.sigma**2
            rest[barred] = np.log(variance[barred])
        return value, variance, rest

    def _likeliest(
        self,
        index: int,
        values: np.ndarray,
        mean: np.ndarray,
        limited: np.ndarray | None,
        kept: float,
    ) -> tuple[str, tuple[float, float], float]:
        """One column's kind, its a and b, and its price. `limited` marks upper limits."""
        kind, free = self.kinds[index], self.free[index]
        if kind == "counts":
            exact = slice(None) if limited is None else ~limited
            return kind, (0.0, likeliest_overdispersion(values[exact], mean[exact], kept)), 0.0
        # Each option is a kind, its a and b up to one factor, the residuals and their variances.
        names, parts, residuals, shapes = [], [], [], []
        if free or kind == "constant":
            names, parts = ["constant"], [(1.0, 0.0)]
            residuals, shapes = [values - mean], [np.ones(len(mean))]
        if kind == "lognormal" or (free and values.min() > 0):
            names, parts = [*names, "lognormal"], [*parts, (0.0, 1.0)]
            residuals.append(values * np.log(values / np.maximum(mean, MIN_MEAN_SHARE * values)))
            shapes.append(values**2)
        if free or kind == "proportional":
            floors = (
                self.sizes[index] * (self.smallest[index] / self.sizes[index]) ** _FLOORS
            ) ** 2
            names += ["proportional"] * len(floors)
            parts += [(floor, 1.0) for floor in floors[:, 0].tolist()]
            residuals += [values - mean] * len(floors)
            shapes += list(floors + mean**2)
        robust = self.robust and len(values) >= MIN_VALUES_FOR_OUTLIERS
        deviances, factors = likeliest_factors(
            np.array(residuals), np.array(shapes), limited, kept, self.floors[index], robust
        )
        deviances[np.isnan(deviances)] = np.inf
        prices = np.array([CHOICES[name] * free for name in names])
        if prices[best := int(np.argmin(deviances + prices))]:
            # A wrong law's residuals are correlated, and so are weaker evidence about the noise.
            standard = residuals[best] / np.sqrt(shapes[best])
            prices *= max(map(_rows_per_value, (standard, standard[np.argsort(mean)])))
            best = int(np.argmin(deviances + prices))
        constant, growing = (part * factors[best] for part in parts[best])
        return names[best], (constant, growing), float(prices[best])


def _rows_per_value(residuals: np.ndarray) -> float:
    """How many residuals are worth one independent value, under AR(1) if that is significant."""
    correlation = residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300)
    return (1 + correlation) / (1 - correlation) if correlation * len(residuals) ** 0.5 > 2 else 1.0
