"""A system's steps, to first order about an estimate of the true states."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symanntex_keras.inference.model.system import System
from symanntex_keras.inference.refit.cells import Weights
from symanntex_keras.inference.refit.noise import Noise
from symanntex_keras.inference.refit.shooting import Prediction, Problem


@dataclass(frozen=True)
class Linearization:
    """A system's predictions from estimated states (nodes, states)."""

    system: System
    problem: Problem
    states: np.ndarray
    prediction: Prediction

    @classmethod
    def of(cls, system: System, problem: Problem, states: np.ndarray) -> "Linearization":
        states = np.asfortranarray(states)
        return cls(system, problem, states, problem.predict(system, states))

    def carried(self, changes: np.ndarray) -> np.ndarray:
        """(steps, outputs): what changes (nodes, states) to the states do to the steps' ends."""
        return np.einsum("kos,ks->ko", self.prediction.by_state, self.problem.starts(changes))

    def weigh(self, noise: Noise) -> Weights:
        """The cells' weights, about this system's predictions of them."""
        problem = self.problem
        if problem.chained:
            # A value that one step of random forcing could explain is no outlier.
            pushes = noise.of_states(self.states) * problem.mesh.usual_duration
            return noise.weigh(problem.cells, self.states, pushes if noise.is_relaxed else None)
        blur = np.einsum("kos,ks->ko", self.prediction.by_state**2, noise.of_states(self.states))
        return noise.weigh(problem.cells, self.targets, blur)

    @cached_property
    def targets(self) -> np.ndarray:
        """For pairs, (steps, outputs): what the measured states predict."""
        return self.prediction.ends + self.carried(self.problem.measured - self.states)

    def pulled_back(self, weights: np.ndarray) -> np.ndarray:
        """Carry weights on the defects, (steps, outputs, k), back to each step's start."""
        return np.einsum("kos,koc->ksc", self.prediction.by_state, weights)

    def at_nodes(self, weights: np.ndarray) -> np.ndarray:
        """The adjoint of the defects: from weights (steps, outputs, k) to (nodes, states, k)."""
        if not self.problem.chained:
            return -self.pulled_back(weights)
        first = self.problem.mesh.first
        carried = np.zeros((*self.states.shape, weights.shape[-1]), order="F")
        carried.T[..., first + 1] = weights.T
        carried.T[..., first] = carried.T.take(first, axis=-1) - self.pulled_back(weights).T
        return carried
