"""Measured values, and the pseudo-measurements that stand for them in a linear problem."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Cells:
    """Measured values (rows, columns), NaN where there is none, and how each was measured.

    Attributes:
        sigma: Error bars of the same shape, NaN where there is none; or (rows, 0).
        censored: Which values are upper limits; or (rows, 0).
    """

    values: np.ndarray
    sigma: np.ndarray
    censored: np.ndarray

    @cached_property
    def seen(self) -> np.ndarray:
        return np.asfortranarray(~np.isnan(self.values))

    @cached_property
    def counts(self) -> np.ndarray:
        return self.seen.sum(axis=0)

    @cached_property
    def count(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def variances(self) -> np.ndarray:
        """(columns,), of the values, and zero for a column that has none."""
        return np.array([column.values.var() if len(column.rows) else 0 for column in self.columns])

    @cached_property
    def columns(self) -> list["Column"]:
        found = []
        for index, seen in enumerate(self.seen.T):
            rows = np.flatnonzero(seen)
            sigma = self.sigma[rows, index] if self.sigma.size else np.full(len(rows), np.nan)
            censored = (
                np.flatnonzero(self.censored[rows, index]) if self.censored.size else rows[:0]
            )
            barred = np.flatnonzero(sigma > 0)
            found.append(Column(rows, self.values[rows, index], barred, sigma[barred], censored))
        return found

    def rows(self, chosen: np.ndarray) -> "Cells":
        return Cells(self.values[chosen], self.sigma[chosen], self.censored[chosen])

    def padded(self, before: np.ndarray) -> "Cells":
        """The cells with an empty row before each of these."""
        values, sigma = (np.insert(a, before, np.nan, axis=0) for a in (self.values, self.sigma))
        return Cells(np.asfortranarray(values), sigma, np.insert(self.censored, before, False, 0))


class Column(NamedTuple):
    """One column's measured rows and values.

    `barred` has the indices among them of the values with error bars, and `censored` those of the
    upper limits.
    """

    rows: np.ndarray
    values: np.ndarray
    barred: np.ndarray
    sigma: np.ndarray
    censored: np.ndarray


class Weights(NamedTuple):
    """Cells as a linear problem sees them.

    Attributes:
        values: (rows, columns), the pseudo-measurements, NaN where there is none.
        variances: The variances of the pseudo-measurements.
        log_variances: The sum of the logarithms of those.
        correction: The true deviance less the pseudo-measurements', at the means.
        outliers: Which cells were set aside.
    """

    values: np.ndarray
    variances: np.ndarray
    log_variances: float
    correction: float
    outliers: np.ndarray
