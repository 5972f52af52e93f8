"""Train many sets of weights of one Keras model together."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import ops

from symanntex_keras.training.backend import compiled, gradient

# The defaults of `keras.optimizers.Adam`.
BETA_1, BETA_2, EPSILON = 0.9, 0.999, 1e-7


class Trained(NamedTuple):
    """Weights, each (members, ...), and each member's final data loss (members,)."""

    weights: list[np.ndarray]
    losses: np.ndarray


class Population:
    """Many sets of weights for one model, trained side by side with Adam in one XLA program."""

    def __init__(self, model: keras.Model, loss: Callable[[Any, Any], Any]) -> None:
        self.model, self.loss = model, loss
        self._run = compiled(self._loop)

    def train(
        self,
        weights: Sequence[np.ndarray],
        x: np.ndarray,
        y: np.ndarray,
        batches: np.ndarray,
        learning_rates: np.ndarray,
        penalties: np.ndarray,
    ) -> Trained:
        dtype = self.model.compute_dtype
        steps = np.arange(1, len(batches) + 1)
        rates = learning_rates * np.sqrt(1 - BETA_2**steps) / (1 - BETA_1**steps)
        weights, losses = self._run(
            [np.asarray(w, dtype) for w in weights],
            np.asarray(x, dtype),
            np.asarray(y, dtype),
            np.asarray(batches, "int32"),
            np.asarray(rates, dtype),
            np.asarray(penalties, dtype),
        )
        return Trained([np.array(w) for w in weights], np.array(losses))

    def _member(self, member: Any) -> Any:
        weights, x, y = member
        variables = self.model.trainable_weights
        with keras.StatelessScope(list(zip(variables, weights, strict=True))):
            loss = self.loss(y, self.model(x))
        return loss, sum(
            v.regularizer(w) for v, w in zip(variables, weights, strict=True) if v.regularizer
        )

    def _loop(self, weights: Any, x: Any, y: Any, batches: Any, rates: Any, penalties: Any) -> Any:
        def step(index: Any, state: Any) -> Any:
            weights, means, squares = state
            rows = batches[index]
            batch = ops.take(x, rows, axis=1), ops.take(y, rows, axis=1)

            def objective(weights: Any) -> Any:
                loss, penalty = ops.vectorized_map(self._member, (weights, *batch))
                return ops.sum(loss + penalties[index] * penalty)

            slopes = gradient(objective, weights)
            means = [m + (g - m) * (1 - BETA_1) for m, g in zip(means, slopes, strict=True)]
            squares = [v + (g * g - v) * (1 - BETA_2) for v, g in zip(squares, slopes, strict=True)]
            weights = [
                w - rates[index] * m / (ops.sqrt(v) + EPSILON)
                for w, m, v in zip(weights, means, squares, strict=True)
            ]
            return weights, means, squares

        zeros = [ops.zeros_like(w) for w in weights]
        weights = ops.fori_loop(0, batches.shape[0], step, (weights, zeros, zeros))[0]
        return weights, ops.vectorized_map(self._member, (weights, x, y))[0]
