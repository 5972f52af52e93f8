"""The likelihood of a system, linearized about an estimate of the true states.

Each step should end at its goal. What it misses by, carried to the measurements, is a linear
function of the noise, and neighbouring steps share a node. Its covariance is therefore banded, and
one Cholesky factor gives the likelihood, the Gauss-Newton step and the denoised states. For pairs
this is orthogonal-distance regression; for a series it is multiple shooting.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack

from symanntex_keras.discovery.noise import Noise
from symanntex_keras.discovery.steps import Prediction, Steps

# Keeps the covariance positive definite beside the wide variance of unmeasured states.
JITTER = 1e-14
# Directions of the constants that are this much weaker than the strongest are left alone.
RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Linearization:
    """A system's predictions from estimated states.

    Attributes:
        slack: (steps, outputs) or 0, the variance that covers the integrator's own error.
    """

    steps: Steps
    states: np.ndarray
    prediction: Prediction
    slack: np.ndarray | float

    @cached_property
    def deviations(self) -> np.ndarray:
        """(nodes, states): measured minus estimated, and zero where unmeasured."""
        return np.where(self.steps.missing, 0.0, self.steps.measured - self.states)

    @cached_property
    def columns(self) -> np.ndarray:
        """(constants + 1, steps, outputs): each constant's effect, and last the misses."""
        steps, prediction = self.steps, self.prediction
        carried = np.einsum("kos,ks->ko", prediction.by_state, self.deviations[steps.first])
        misses = steps.goals(self.states + self.deviations) - prediction.ends - carried
        return np.concatenate([prediction.by_constant.transpose(2, 0, 1), misses[None]])

    def at_nodes(self, weights: np.ndarray) -> np.ndarray:
        """Carry weights on the misses, (steps, outputs, k), back to (nodes, states, k)."""
        carried = np.zeros((*self.states.shape, weights.shape[-1]))
        carried[self.steps.first] = -(self.prediction.by_state.transpose(0, 2, 1) @ weights)
        if self.steps.chained:
            carried[self.steps.first + 1] += weights
        return carried


class Solution:
    """The linearized problem, solved under one model of the noise.

    Attributes:
        effects: (constants, steps * outputs), each constant's whitened effect.
        misses: (steps * outputs,), whitened.
        step: (constants,), the Gauss-Newton step.
        root: (constants, rank), whose product with its transpose is the constants' covariance.
        residual: (steps * outputs,), the whitened misses after the step.
        squares: Their sum of squares.
        promise: How much the step takes off that sum.
        log_determinant: Of the covariance of what was measured.

    Raises:
        FloatingPointError: If the system is not finite on these states.
    """

    def __init__(self, linear: Linearization, noise: Noise) -> None:
        self.linear, self.noise = linear, noise
        steps = linear.steps
        unmeasured = noise.of_unmeasured(steps)
        self.variances = np.where(steps.missing, unmeasured, noise.of_states(linear.states))
        self.factor, failed = lapack.dpbtrf(self._covariance(), lower=1, overwrite_ab=1)
        whitened = whiten(self.factor, linear.columns.copy())
        if failed or not np.isfinite(np.einsum("ij,ij->", whitened, whitened)):
            raise FloatingPointError
        self.effects, self.misses = whitened[:-1], whitened[-1]
        self.root = inverse_root(self.effects)
        explained = (self.effects @ self.misses) @ self.root
        self.step = self.root @ explained
        self.residual = self.misses - self.step @ self.effects
        self.squares = float(self.residual @ self.residual)
        self.promise = float(explained @ explained)
        self.log_determinant = float(
            2 * np.log(self.factor[0]).sum() - steps.missing.sum(axis=0) @ np.log(unmeasured)
        )

    @property
    def deviance(self) -> float:
        return self.squares + self.log_determinant

    def states(self) -> np.ndarray:
        """The best estimate of the true states, (nodes, states)."""
        pull = self.linear.at_nodes(self._weights(self.residual[None]))[..., 0]
        return self.linear.states + self.linear.deviations - self.variances * pull

    def evidence(self) -> np.ndarray:
        """For each level of the noise, what the residuals show over what it would produce.

        This is the fixed-point update of restricted maximum likelihood, whose traces are
        estimated from a few fixed random vectors.
        """
        linear, noise, steps = self.linear, self.noise, self.linear.steps
        probes = _probes(len(self.residual))
        probes = probes - (probes @ self.effects.T) @ self.root @ self.root.T @ self.effects
        weights = self._weights(np.vstack([self.residual, probes]))
        parts = []
        for carried, values, exposure, columns in (
            (linear.at_nodes(weights), linear.states, ~steps.missing, slice(noise.states)),
            (weights, linear.prediction.ends, steps.durations[:, None], slice(noise.states, None)),
        ):
            shown = carried[..., 0] ** 2
            expected = np.einsum("ijk,ijk->ij", carried[..., 1:], carried[..., 1:])
            shapes = np.array(
                np.broadcast_arrays(exposure, exposure * noise.growth(values, columns))
            )
            parts.append((shapes * shown).sum(1) / ((shapes * expected).sum(1) + 1e-300))
        return np.hstack(parts)

    def _weights(self, whitened: np.ndarray) -> np.ndarray:
        solved = lapack.dtbtrs(self.factor, whitened.T, uplo="L", trans="T")[0]
        return np.ascontiguousarray(solved).reshape(len(self.linear.steps.first), -1, len(whitened))

    def _covariance(self) -> np.ndarray:
        """The covariance of the misses, in LAPACK's lower banded layout."""
        steps, prediction = self.linear.steps, self.linear.prediction
        count, outputs = prediction.ends.shape
        height = outputs * (2 if steps.chained else 1)
        spread = prediction.by_state * self.variances[steps.first][:, None, :]
        blocks = np.zeros((count, height + outputs, outputs))
        blocks[:, :outputs] = spread @ prediction.by_state.transpose(0, 2, 1)
        own = self.noise.of_steps(steps, prediction.ends) + self.linear.slack
        if steps.chained:
            blocks[:-1, outputs:height] = -spread[1:] * steps.linked[:, None, None]
            own = own + self.variances[steps.first + 1]
        across = np.arange(outputs)[:, None]
        band = blocks[:, across + np.arange(height), across]
        band[..., 0] = (band[..., 0] + own) * (1 + JITTER)
        return band.reshape(-1, height).T


def learn_noise(solution: Solution, iterations: int) -> Solution:
    """Move the noise levels towards their most likely values."""
    # The plain update crawls towards a level of zero, so it speeds up while its direction holds.
    speed, before = np.ones_like(solution.noise.levels), np.zeros_like(solution.noise.levels)
    for _ in range(iterations):
        push = np.log(np.clip(solution.evidence(), 1e-6, 1e6))
        speed, before = np.where(push * before > 0, np.minimum(2 * speed, 16), 1), push
        limit = np.maximum(np.abs(push), 2.5)
        levels = solution.noise.levels * np.exp(np.clip(speed * push, -limit, limit))
        earlier, solution = (
            solution,
            Solution(solution.linear, replace(solution.noise, levels=levels)),
        )
        if abs(earlier.deviance - solution.deviance) < 0.1:
            break
    return solution


def whiten(factor: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Solve by a banded Cholesky factor, overwriting columns of shape (k, ...)."""
    flat = columns.reshape(len(columns), factor.shape[1])
    return lapack.dtbtrs(factor, flat.T, uplo="L", overwrite_b=1)[0].T if len(flat) else flat


def inverse_root(columns: np.ndarray) -> np.ndarray:
    """(k, rank): combinations of k columns, each a row here, that are orthonormal."""
    if not len(columns):
        return np.zeros((0, 0))
    triangle = np.triu(lapack.dgeqrf(columns.T)[0][: len(columns)])
    lengths = np.linalg.norm(triangle, axis=0) + 1e-300
    _, strengths, directions = np.linalg.svd(triangle / lengths, full_matrices=False)
    kept = strengths > RANK_TOLERANCE
    return directions[kept].T / strengths[kept] / np.where(lengths > 1e-300, lengths, 1)[:, None]


@lru_cache(maxsize=8)
def _probes(size: int) -> np.ndarray:
    """Rows whose outer products add up to the identity: exactly when it is small."""
    if size <= 64:
        return np.eye(size)
    count = int(np.clip(6000 // size, 4, 24))
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, size)) / np.sqrt(count)
