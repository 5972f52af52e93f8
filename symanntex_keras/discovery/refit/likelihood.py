"""The likelihood of a system, linearized about an estimate of the true states.

Each step should end at its goal, and its defect is how far it misses. The defects are a linear
function of the noise, and only neighbouring steps share a node. Their covariance is therefore
banded, and one Cholesky factor gives the likelihood, the Gauss-Newton step and the denoised states.
For pairs this is orthogonal-distance regression; for a series it is multiple shooting.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import KDTree

from symanntex_keras.discovery.model.system import System
from symanntex_keras.discovery.numerics import (
    cholesky,
    inverse_root,
    stepwise_product,
    take_rows,
    whiten,
)
from symanntex_keras.discovery.refit.integrators import Prediction
from symanntex_keras.discovery.refit.mixed import RandomEffects
from symanntex_keras.discovery.refit.noise import Noise
from symanntex_keras.discovery.refit.shooting import Problem

# Keeps the covariance positive definite beside the wide variance of unmeasured states.
JITTER = 1e-14
# Whitened residuals should have variance 1. Far below that, they are rounding errors.
LEAST_VARIANCE = 0.1


@dataclass(frozen=True)
class Linearization:
    """A system's predictions from estimated states.

    Attributes:
        integration_variance: (steps, outputs) or 0, which covers the integrator's own error.
    """

    system: System
    problem: Problem
    states: np.ndarray
    prediction: Prediction
    integration_variance: np.ndarray | float

    @cached_property
    def deviations(self) -> np.ndarray:
        """(nodes, states): measured minus estimated, and zero where unmeasured."""
        return np.where(self.problem.missing, 0.0, self.problem.measured - self.states)

    @cached_property
    def columns(self) -> np.ndarray:
        """(constants + run effects + 1, steps, outputs): the slopes, and last the defects.

        The defects are those of typical runs, so that the runs' offsets are estimated anew.
        """
        problem, prediction = self.problem, self.prediction
        carried = np.einsum("kos,ks->ko", prediction.by_state, problem.starts(self.deviations))
        defects = problem.goals(self.states + self.deviations) - prediction.ends - carried
        for place, effect in enumerate(self.system.effects, len(self.system.constants)):
            defects += prediction.by_constant[..., place] * effect.offsets[problem.mesh.runs, None]
        columns = np.empty((prediction.by_constant.shape[2] + 1, *defects.shape))
        columns[:-1], columns[-1] = prediction.by_constant.transpose(2, 0, 1), defects
        return columns

    @cached_property
    def neighbours(self) -> np.ndarray:
        """(steps, 4): the steps whose inputs are nearest, each step itself among them."""
        inputs = self.prediction.middles
        points = inputs.T / np.where(inputs.std(axis=1) > 0, inputs.std(axis=1), 1.0)
        return KDTree(points).query(points, min(4, len(points)))[1]

    def at_nodes(self, weights: np.ndarray) -> np.ndarray:
        """Carry weights on the defects, (steps, outputs, k), back to (nodes, states, k)."""
        first = self.problem.mesh.first
        carried = np.zeros((*self.states.shape, weights.shape[-1]), order="F")
        if self.problem.chained:
            carried.T[..., first + 1] = weights.T
        pulled = np.einsum("kos,koc->ksc", self.prediction.by_state, weights)
        carried.T[..., first] = carried.T.take(first, axis=-1) - pulled.T
        return carried


class LinearSolution:
    """The linearized problem, solved under one model of the noise.

    Args:
        spreads: The run effects' variances, if not the system's own.

    Attributes:
        random: The whitening for the run effects, if there are any.
        slopes: (constants, steps * outputs), each constant's whitened effect.
        defects: (steps * outputs,), whitened.
        step: (constants,), the Gauss-Newton step.
        root: (constants, rank), whose product with its transpose is the constants' covariance.
        residual: (steps * outputs,), the whitened defects after the step.
        squares: Their sum of squares.
        predicted_gain: How much the step takes off that sum.
        log_determinant: Of the covariance of what was measured.

    Raises:
        FloatingPointError: If the system is not finite on these states.
    """

    def __init__(
        self, linear: Linearization, noise: Noise, spreads: np.ndarray | None = None
    ) -> None:
        self.linear, self.noise = linear, noise
        self.problem = problem = linear.problem
        unmeasured = noise.of_unmeasured(problem, linear.states)
        self.variances = np.where(problem.missing, unmeasured, noise.of_states(linear.states))
        self.factor = cholesky(self._covariance())
        whitened = whiten(self.factor, linear.columns.copy())
        if not np.isfinite(np.einsum("ij,ij->", whitened, whitened)):
            raise FloatingPointError
        self.random: RandomEffects | None = None
        if effects := linear.system.effects:
            spreads = np.array([e.variance for e in effects]) if spreads is None else spreads
            runs = np.repeat(problem.mesh.runs, linear.prediction.ends.shape[1])
            self.random = RandomEffects(whitened[-1 - len(effects) : -1], spreads, runs)
            whitened = self.random.whiten(np.delete(whitened, slice(-1 - len(effects), -1), axis=0))
        self.slopes, self.defects = whitened[:-1], whitened[-1]
        self.root = inverse_root(self.slopes)
        explained = (self.slopes @ self.defects) @ self.root
        self.step = self.root @ explained
        self.residual = self.defects - self.step @ self.slopes
        self.squares = float(self.residual @ self.residual)
        self.predicted_gain = float(explained @ explained)
        self.log_determinant = float(
            2 * np.log(self.factor[0]).sum() - problem.missing_counts @ np.log(unmeasured)
        )
        self.log_determinant += noise.of_unknown_starts(problem, linear.states)
        self.log_determinant += self.random.log_determinant if self.random else 0.0

    @property
    def deviance(self) -> float:
        return self.squares + self.log_determinant

    def system(self, share: float = 1.0) -> System:
        """The system after a share of the Gauss-Newton step."""
        system = self.linear.system
        if self.random:
            old = np.array([effect.offsets for effect in system.effects])
            new = self.random.offsets(self.residual[None], old.shape[1])[0]
            system = system.with_effects(self.random.variances, old + share * (new - old))
        return system.with_constants(system.constants + share * self.step)

    def states(self) -> np.ndarray:
        """The best estimate of the true states, (nodes, states)."""
        pull = self.linear.at_nodes(self._weights(self.residual[None]))[..., 0]
        return self.linear.states + self.linear.deviations - self.variances * pull

    def estimation_errors(
        self, defects: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For k draws on one run: the errors of its states, and its estimated offsets.

        Args:
            defects: (steps, outputs, k), what the true states miss the typical equations by.
            noise: (nodes, states, k), the errors of the measurements.

        Returns:
            Arrays of shape (nodes, states, k) and (effects, k).
        """
        first = self.problem.mesh.first
        seen = defects + noise[first + 1] - self.linear.prediction.by_state @ noise[first]
        whitened = whiten_defects(self.factor, self.random, seen.transpose(2, 0, 1))
        errors = noise - self.variances[..., None] * self.linear.at_nodes(self._weights(whitened))
        offsets = self.random.offsets(whitened, 1)[..., 0].T if self.random else whitened.T[:0]
        return errors, offsets

    def level_ratios(self) -> np.ndarray:
        """For each level of the noise, what the residuals show over what it would produce.

        This is the fixed-point update of restricted maximum likelihood, whose traces are
        estimated from a few fixed random vectors.
        """
        linear, noise, problem = self.linear, self.noise, self.linear.problem
        probes = _probes(len(self.residual))
        probes = probes - (probes @ self.slopes.T) @ self.root @ self.root.T @ self.slopes
        weights = self._weights(np.concatenate([self.residual[None], probes]))
        parts = []
        for carried, values, exposure, columns in (
            (linear.at_nodes(weights), linear.states, ~problem.missing, slice(noise.states)),
            (
                weights,
                linear.prediction.ends,
                problem.mesh.durations[:, None],
                slice(noise.states, None),
            ),
        ):
            shown = carried[..., 0] ** 2 * exposure
            expected = np.einsum("ijk,ijk->ij", carried[..., 1:], carried[..., 1:]) * exposure
            growth = noise.growth(values, columns)
            above, below = (
                np.array([each.sum(axis=0), np.einsum("ij,ij->j", each, growth)])
                for each in (shown, expected)
            )
            parts.append(above / (below + 1e-300))
        return np.concatenate(parts, axis=1)

    def _weights(self, whitened: np.ndarray) -> np.ndarray:
        whitened = self.random.whiten(whitened) if self.random else whitened
        solved = lapack.dtbtrs(self.factor, whitened.T, uplo="L", trans="T")[0]
        by_step = solved.T.reshape(len(whitened), len(self.problem.mesh), -1)
        return np.asfortranarray(by_step.transpose(1, 2, 0))

    def _covariance(self) -> np.ndarray:
        """The covariance of the defects, in LAPACK's lower banded layout."""
        problem, prediction = self.linear.problem, self.linear.prediction
        count, outputs = prediction.ends.shape
        height = outputs * (2 if problem.chained else 1)
        spread = prediction.by_state * problem.starts(self.variances)[:, None, :]
        blocks = np.zeros((count, height + outputs, outputs), order="F")
        blocks[:, :outputs] = stepwise_product(spread, prediction.by_state.transpose(0, 2, 1))
        own = self.noise.of_steps(problem.mesh, prediction.ends) + self.linear.integration_variance
        if problem.chained:
            blocks[:-1, outputs:height] = spread[1:] * (-1.0 * problem.linked[:, None, None])
            own += take_rows(self.variances, problem.mesh.first + 1)
        band = np.empty((count, outputs, height))
        for output in range(outputs):
            blocks[:, output, output] = (blocks[:, output, output] + own[:, output]) * (1 + JITTER)
            band[:, output] = blocks[:, output : output + height, output]
        return band.reshape(-1, height).T


def whiten_defects(
    factor: np.ndarray, random: RandomEffects | None, columns: np.ndarray
) -> np.ndarray:
    whitened = whiten(factor, columns)
    return random.whiten(whitened) if random else whitened


def learn_noise(solution: LinearSolution, iterations: int) -> LinearSolution:
    """Move the noise levels towards their most likely values."""
    # The plain update crawls towards a level of zero, so it speeds up while its direction holds.
    speed, before = np.ones_like(solution.noise.levels), np.zeros_like(solution.noise.levels)
    for _ in range(iterations):
        push = np.log(np.clip(solution.level_ratios(), 1e-6, 1e6))
        speed, before = np.where(push * before > 0, np.minimum(2 * speed, 16), 1), push
        limit = np.maximum(np.abs(push), 2.5)
        levels = solution.noise.levels * np.exp(np.clip(speed * push, -limit, limit))
        earlier, random = solution, solution.random
        spreads = random.likelier_variances(solution.residual) if random else None
        solution = LinearSolution(solution.linear, replace(solution.noise, levels=levels), spreads)
        if abs(earlier.deviance - solution.deviance) < 0.1:
            break
    return solution


@lru_cache(maxsize=8)
def _probes(size: int) -> np.ndarray:
    """Rows whose outer products add up to the identity: exactly when it is small."""
    if size <= 64:
        return np.eye(size)
    count = int(np.clip(6000 // size, 4, 24))
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, size)) / np.sqrt(count)
