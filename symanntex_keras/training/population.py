"""Train many sets of weights of one Keras model together."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import ops

from symanntex_keras.network.base import OperationalLayer, weighted_sums
from symanntex_keras.network.graph import propagate
from symanntex_keras.network.layers import AppendConstant
from symanntex_keras.training.backend import compiled, gradient

# The defaults of `keras.optimizers.Adam`.
BETA_1, BETA_2, EPSILON = 0.9, 0.999, 1e-7


class Trained(NamedTuple):
    """The weights, each (members, ...), and each member's final data loss (members,)."""

    weights: list[np.ndarray]
    losses: np.ndarray


class State(NamedTuple):
    """Training under way: the weights, Adam's moments, the last data losses, the steps taken."""

    weights: tuple
    means: tuple
    squares: tuple
    losses: np.ndarray
    steps: int


class Population:
    """Many sets of weights for one model, trained side by side with Adam in one XLA program.

    The members share the model's layers, regularizers and constraints, and nothing else: one that
    diverges leaves the others as they were. The model's own weights do not change.

    Args:
        model: A model from `build_model`, or another made of the same kinds of layers.
        loss: A Keras loss, or a function from targets and predictions (rows, outputs) to a scalar.
        through: Makes the predictions, given the model as a function and the inputs. Both have the
            layout (members, columns, rows). By default the model is applied once.

    Example:
        >>> model = sx.build_model(1, layers=2, seed=0)
        >>> weights = [np.stack([weight] * 4) for weight in model.get_weights()]
        >>> x = np.ones((4, 8, 1))
        >>> population = Population(model, sx.SummedAbsoluteError())
        >>> steps = np.zeros((50, 8), int), np.full(50, 0.01), np.ones((50, 4))
        >>> population.train(weights, x, 3 * x, *steps).losses.shape
        (4,)
    """

    def __init__(
        self,
        model: keras.Model,
        loss: Callable[[Any, Any], Any],
        through: Callable[[Callable, Any], Any] = operator.call,
    ) -> None:
        self.model, self.loss, self.through = model, loss, through
        self._variables = model.trainable_weights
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
        """Train from `weights`. A second call with the same shapes does not compile again.

        Args:
            weights: One array (members, ...) for each of the model's trainable weights.
            x: Each member's inputs (members, rows, inputs).
            y: Each member's targets (members, rows, outputs).
            batches: The rows of each step (steps, batch).
            learning_rates: The rate of each step (steps,).
            penalties: What multiplies the regularizers (steps, members).
        """
        state = self.advance(self.start(weights), x, y, batches, learning_rates, penalties)
        return Trained(list(state.weights), state.losses)

    def start(self, weights: Sequence[np.ndarray]) -> State:
        """The state before the first step, for training in several calls of `advance`."""
        arrays = tuple(np.asarray(weight, self.model.variable_dtype) for weight in weights)
        zeros = tuple(map(np.zeros_like, arrays))
        return State(arrays, zeros, zeros, np.full(len(arrays[0]), np.nan), 0)

    def advance(
        self,
        state: State,
        x: np.ndarray,
        y: np.ndarray,
        batches: np.ndarray,
        learning_rates: np.ndarray,
        penalties: np.ndarray,
    ) -> State:
        """Take further steps. The other arguments are those of `train`."""
        steps = state.steps + np.arange(1, len(batches) + 1)
        rates = learning_rates * np.sqrt(1 - BETA_2**steps) / (1 - BETA_1**steps)
        dtype = state.weights[0].dtype
        results = self._run(
            (state.weights, state.means, state.squares),
            np.asarray(batches, "int32"),
            *(np.asarray(array, dtype) for array in (x, y, rates, penalties)),
        )
        (weights, means, squares), losses = keras.tree.map_structure(np.array, results)
        return State(weights, means, squares, losses, state.steps + len(batches))

    def _loop(self, start: Any, batches: Any, x: Any, y: Any, rates: Any, penalties: Any) -> Any:
        def step(index: Any, state: Any) -> Any:
            rate, rows, strengths = rates[index], batches[index], penalties[index]
            inputs, targets = (ops.take(array, rows, axis=1) for array in (x, y))
            slopes = self._slopes(state[0], inputs, targets, strengths)
            updates = [
                _adam(rate, *parts) for parts in zip(self._variables, slopes, *state, strict=True)
            ]
            return tuple(zip(*updates, strict=True))

        state = ops.fori_loop(0, batches.shape[0], step, start)
        pairs = y, self._predict(state[0], x)
        return tuple(state), ops.vectorized_map(lambda pair: self.loss(*pair), pairs)

    def _slopes(self, weights: Any, x: Any, y: Any, strengths: Any) -> list:
        # Every gradient is taken inside its map. One taken through a map makes TensorFlow treat
        # the data as constants, and compile again whenever they change.
        def loss_slope(pair: Any) -> Any:
            return gradient(lambda guess: self.loss(pair[0], guess), pair[1])

        def penalty_slopes(member: Any) -> Any:
            return gradient(lambda own: member[0] * self._penalty(own), member[1])

        def pulled_back(weights: Any) -> Any:
            guess = self._predict(weights, x)
            pull = ops.vectorized_map(loss_slope, (y, ops.stop_gradient(guess)))
            return ops.sum(guess * ops.stop_gradient(pull))

        priced = ops.vectorized_map(penalty_slopes, (strengths, weights))
        return [a + b for a, b in zip(gradient(pulled_back, weights), priced, strict=True)]

    def _predict(self, weights: Any, x: Any) -> Any:
        values = {id(old): new for old, new in zip(self._variables, weights, strict=True)}

        def apply(layer: Any, inputs: list) -> Any:
            return _on_columns(layer, inputs, [values.get(id(w), w.value) for w in layer.weights])

        def model(columns: Any) -> Any:
            return propagate(self.model, [columns], apply)[0]

        return ops.swapaxes(self.through(model, ops.swapaxes(x, 1, 2)), 1, 2)

    def _penalty(self, weights: Any) -> Any:
        pairs = zip(self._variables, weights, strict=True)
        terms = (variable.regularizer(value) for variable, value in pairs if variable.regularizer)
        return sum(terms, ops.zeros((), weights[0].dtype))


def _on_columns(layer: Any, inputs: list, weights: list) -> Any:
    """Apply a layer to tensors (members, d, rows).

    Mapping the whole model over the members is more general, but puts the few units last. That
    took up to twice as long, both to compile and to run.
    """
    if isinstance(layer, OperationalLayer):
        return layer.combine(*inputs, *weights)
    if isinstance(layer, AppendConstant):
        return ops.swapaxes(layer.call(ops.swapaxes(*inputs, 1, 2)), 1, 2)
    if isinstance(layer, keras.layers.Concatenate):
        return ops.concatenate(inputs, axis=1)
    if isinstance(layer, keras.layers.Dense) and layer.activation is keras.activations.linear:
        kernel, *bias = weights
        return sum((ops.expand_dims(b, -1) for b in bias), weighted_sums(inputs[0], kernel))
    raise ValueError(
        f"A population cannot train the layer {layer.name!r}. Use this library's layers, "
        "`Concatenate`, and `Dense` without an activation."
    )


def _adam(rate: Any, variable: Any, slope: Any, weight: Any, mean: Any, square: Any) -> tuple:
    mean = mean + (slope - mean) * (1 - BETA_1)
    square = square + (slope * slope - square) * (1 - BETA_2)
    weight = weight - rate * mean / (ops.sqrt(square) + EPSILON)
    if variable.constraint:
        weight = ops.vectorized_map(variable.constraint, weight)
    return weight, mean, square
