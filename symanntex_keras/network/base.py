"""What the four operational layers share: a kernel, its initial weights, and the saved form.

The paper gives the shape of the initial weights and the gates' mean, but no spread.
"""

from typing import Any

import keras
from keras import ops

from symanntex_keras.checks import check_count
from symanntex_keras.network.regularizers import LHalf

# Stands for the paper's choice, since None already means "no regularizer" in Keras.
PAPER = "paper"
# The standard deviation of the initial weights. Sines must start in their nonlinear range: from
# 0.05, the pendulum mostly settles for a straight line.
SPREAD = 0.5
# Exponents act on logarithms, so a wide start would span orders of magnitude.
EXPONENT_SPREAD = 0.05
# The spread falls as this power of the stack's number, because a later stack takes in exponentials
# and products.
NARROWING = 3
# The mean initial logit of a gate. At -1 it is about a quarter open.
GATE_MEAN = -1.0


class OperationalLayer(keras.layers.Layer):
    """A layer from (batch, d) to (batch, units), with a kernel (d, units) and no bias.

    Args:
        units: The number of outputs.
        kernel_initializer: Any Keras initializer, in place of the paper's.
        kernel_regularizer: Any Keras regularizer or None, in place of the paper's.
        kernel_constraint: Any Keras constraint.
        stack: How deep the layer stands, from 1. The paper's initializer narrows with it.
        seed: The seed of the paper's initializer.
    """

    def __init__(
        self,
        units: int = 1,
        *,
        kernel_initializer: Any = PAPER,
        kernel_regularizer: Any = PAPER,
        kernel_constraint: Any = None,
        stack: int = 1,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.units = check_count(units, "units")
        self.stack = check_count(stack, "stack")
        self.kernel_initializer = keras.initializers.get(
            self._initializer(seed) if kernel_initializer == PAPER else kernel_initializer
        )
        self.kernel_regularizer = keras.regularizers.get(
            self._regularizer() if kernel_regularizer == PAPER else kernel_regularizer
        )
        self.kernel_constraint = keras.constraints.get(kernel_constraint)
        self.input_spec = keras.InputSpec(min_ndim=2)
        self.supports_masking = True

    def build(self, input_shape: tuple) -> None:
        self.kernel = self.add_weight(
            name="kernel",
            shape=(input_shape[-1], self.units),
            initializer=self.kernel_initializer,
            regularizer=self.kernel_regularizer,
            constraint=self.kernel_constraint,
        )
        self.input_spec = keras.InputSpec(min_ndim=2, axes={-1: input_shape[-1]})

    def call(self, inputs: Any) -> Any:
        weights = [ops.convert_to_tensor(weight) for weight in self.weights]
        columns = ops.expand_dims(ops.cast(inputs, self.compute_dtype), -1)
        return ops.squeeze(self.combine(columns, *weights), -1)

    def combine(self, columns: Any, *weights: Any) -> Any:
        """The layer's formula, from (..., d, rows) to (..., units, rows).

        Leading axes may be shared with the weights, which is how a population trains. The rows
        come last because they are the only axis that is long enough to fill a CPU's vectors.
        """
        raise NotImplementedError

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return (*input_shape[:-1], self.units)

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "units": self.units,
            "stack": self.stack,
            "kernel_initializer": keras.initializers.serialize(self.kernel_initializer),
            "kernel_regularizer": keras.regularizers.serialize(self.kernel_regularizer),
            "kernel_constraint": keras.constraints.serialize(self.kernel_constraint),
        }

    def _initializer(self, seed: int | None) -> keras.Initializer:
        return near_zero(self.stack, seed)

    def _regularizer(self) -> keras.Regularizer | None:
        return LHalf()


def weighted_sums(columns: Any, kernel: Any) -> Any:
    """Apply a kernel (..., d, units) to columns (..., d, rows), giving (..., units, rows)."""
    if len(kernel.shape) == 2 and columns.shape[-1] == 1:
        # A single network keeps its batch in front, where one plain product serves.
        return ops.expand_dims(ops.matmul(ops.squeeze(columns, -1), kernel), -1)
    return ops.matmul(ops.swapaxes(kernel, -1, -2), columns)


def near_zero(stack: int, seed: int | None) -> keras.Initializer:
    """Weights around zero, which narrow in later stacks because errors compound there."""
    return keras.initializers.RandomNormal(0.0, SPREAD / stack**NARROWING, seed)


def nearly_flat(stack: int, seed: int | None) -> keras.Initializer:
    """Exponents so near zero that a product of powers starts close to 1."""
    return keras.initializers.RandomNormal(0.0, EXPONENT_SPREAD / stack, seed)


def nearly_shut(stack: int, seed: int | None) -> keras.Initializer:
    """Gates that lean towards leaving their input out, and lean further in later stacks."""
    return keras.initializers.RandomNormal(GATE_MEAN * stack, SPREAD / stack, seed)
