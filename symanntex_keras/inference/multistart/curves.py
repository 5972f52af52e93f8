"""Fit right-hand sides directly to target values, solving exactly for the linear constants."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.multistart.batch import (
    Batch,
    damped_solve,
    numbers_of,
    shortening,
    step_sizes,
    stepped,
)


@dataclass(frozen=True)
class Curves:
    """An `Objective`: weighted least squares by variable projection.

    Attributes:
        inputs: (inputs, rows).
        values: (rows, outputs).
        weights: The same shape, with zeros for what does not count.
    """

    system: System
    inputs: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    tightens: ClassVar[bool] = False

    @cached_property
    def linear(self) -> np.ndarray:
        """(constants,): which of them the outputs are linear in."""
        others = np.ones(len(self.system.slots), bool)
        others[self.system.programs.rates.linear_slots] = False
        return np.count_nonzero(self.system.table.loadings[others], axis=0) == 0

    def evaluate(self, batch: Batch) -> Batch:
        constants, linear = batch.constants.copy(), self.linear
        residuals, slopes = self.linearized(constants)
        if linear.any():
            own = slopes[..., linear]
            step = damped_solve(_gram(own, own), _gram(own, residuals[..., None])[..., 0], 0.0)
            (low, high), before = self.system.table.limits[linear].T, constants[:, linear]
            # A constant that would cross its bound only approaches it, since at a bound of zero the
            # slopes by the others would vanish.
            nearest = (before + step).clip(low, high)
            constants[:, linear] = np.where(
                nearest == before + step, nearest, (before + 9 * nearest) / 10
            )
            residuals, slopes = self.linearized(constants)
        costs = np.fmin(np.einsum("bi,bi->b", residuals, residuals), np.inf)
        return batch._replace(constants=constants, costs=costs, parts=(residuals, slopes))

    def improve(self, batch: Batch, damping: np.ndarray, progress: float) -> tuple[Batch, Batch]:
        residuals, slopes = batch.parts
        slopes = slopes * step_sizes(self.system, batch)[:, None]
        pull = _gram(slopes, residuals[..., None])[..., 0]
        step = damped_solve(
            _gram(slopes, slopes), pull, np.outer(damping * batch.costs, ~self.linear)
        )
        step *= ~self.linear
        moved = np.where(
            self.linear, batch.constants, stepped(self.system, batch, step * shortening(step))
        )
        trial = Batch(moved, batch.origins.copy(), batch.states, batch.costs)
        return batch, self.evaluate(trial)

    def linearized(self, constants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted residuals (draws, cells), and their slopes (draws, cells, constants)."""
        system = self.system
        values, slopes = system.programs.rates.slopes(self.inputs, numbers_of(system, constants))
        slopes = slopes[..., system.known.states :] * self.weights[..., None]
        slopes = slopes @ system.table.loadings if system.fluxes else slopes
        slopes[np.isnan(slopes)] = 0.0
        residuals = ((self.values - values) * self.weights).reshape(len(constants), -1)
        return residuals, slopes.reshape(*residuals.shape, -1)


def _gram(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return one.transpose(0, 2, 1) @ other
