"""Constants that differ by run, as random effects.

The runs are independent, so the effects add one small block to the covariance of each run's
defects. A second whitening removes those blocks, at a cost that is linear in the number of runs.
"""

import numpy as np


class RandomEffects:
    """The whitening for run effects.

    Args:
        columns: (effects, values), each effect's influence on defects that are otherwise white.
        variances: (effects,), among the runs.
        runs: (values,), the run of each value, with those of one run together.
    """

    def __init__(self, columns: np.ndarray, variances: np.ndarray, runs: np.ndarray) -> None:
        self.variances = variances
        self.scaled = columns * np.sqrt(variances)[:, None]
        self.starts = np.flatnonzero(np.diff(runs, prepend=-1))
        self.runs, self.lengths = runs[self.starts], np.diff(self.starts, append=len(runs))
        information = np.add.reduceat(self.scaled[:, None] * self.scaled, self.starts, axis=2)
        strengths, self.axes = np.linalg.eigh(information.transpose(2, 0, 1))
        self.strengths = np.maximum(strengths, 0.0)
        self.log_determinant = float(np.log1p(self.strengths).sum())
        self.freedom = float(np.sum(self.strengths / (1 + self.strengths)))
        roots = np.sqrt(1 + self.strengths)
        self.shrinkage = self._matrices(1 / (roots * (roots + 1)))

    def whiten(self, columns: np.ndarray) -> np.ndarray:
        """Apply the symmetric whitening to columns (k, values)."""
        weights = np.einsum("ref,fkr->ekr", self.shrinkage, self._sums(columns))
        for own, effect in zip(weights, self.scaled, strict=True):
            columns = columns - np.repeat(own, self.lengths, axis=1) * effect
        return columns

    def offsets(self, residuals: np.ndarray, count: int) -> np.ndarray:
        """(k, effects, count): the likeliest offsets, from whitened residuals (k, values)."""
        offsets = np.zeros((len(residuals), len(self.variances), count))
        offsets[..., self.runs] = self._sums(self.whiten(residuals)).swapaxes(0, 1)
        return offsets * np.sqrt(self.variances)[:, None]

    def uninformed(self, count: int) -> np.ndarray:
        """(effects, count): each run's posterior variance of an effect, over the prior's."""
        shares = np.ones((len(self.variances), count))
        shares[:, self.runs] = np.einsum("ree->er", self._matrices(1 / (1 + self.strengths)))
        return shares

    def likelier_variances(self, residual: np.ndarray) -> np.ndarray:
        """The variances' fixed-point update, less one run's freedom for the typical value."""
        offsets = self.offsets(residual[None], self.runs.max() + 1)[0]
        informed = self._matrices(self.strengths / (1 + self.strengths))
        freedom = np.einsum("ree->e", informed) * max(1 - 1 / len(self.runs), 0.5)
        variances = np.sum(offsets**2, axis=1) / (freedom + 1e-300)
        return np.clip(variances, 1e-3 * self.variances, 1e3 * self.variances)

    def _sums(self, columns: np.ndarray) -> np.ndarray:
        """(effects, k, runs): each run's product of the effects with the columns."""
        return np.array([np.add.reduceat(columns * z, self.starts, axis=1) for z in self.scaled])

    def _matrices(self, spectrum: np.ndarray) -> np.ndarray:
        return (self.axes * spectrum[:, None]) @ self.axes.transpose(0, 2, 1)
