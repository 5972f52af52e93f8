"""The paper's two penalties."""

import math
from numbers import Real
from typing import Any

import keras
import numpy as np
from keras import ops

from symanntex_keras.network.guards import bounded_exp, constant_like, smallest

# The paper's strengths, which it calls alpha 1, 2 and 3.
LINEAR_STRENGTH = 0.05
POLY_STRENGTH = 0.01
OPERATOR_STRENGTH = 0.0375
# In the paper, each further degree multiplies the penalty on a product of powers by this.
DEGREE_PRICE = 1.1


@keras.saving.register_keras_serializable("symanntex_keras")
class LHalf(keras.regularizers.Regularizer):
    """The penalty `strength * sum(sqrt(abs(w)))`, on weights of any shape.

    Example:
        >>> float(sx.LHalf(0.5)(keras.ops.convert_to_tensor([4.0, -9.0, 0.0])))
        2.5
    """

    def __init__(self, strength: float = LINEAR_STRENGTH) -> None:
        self.strength = _check_strength(strength)

    def __call__(self, x: Any) -> Any:
        size = ops.abs(x)
        # The penalty's slope is infinite at zero, exactly where pruned weights sit.
        roots = ops.sqrt(ops.maximum(size, smallest(size))) * ops.sign(size)
        return constant_like(self.strength, size) * ops.sum(roots)

    def get_config(self) -> dict[str, Any]:
        return {"strength": self.strength}


@keras.saving.register_keras_serializable("symanntex_keras")
class LPoly(keras.regularizers.Regularizer):
    """The penalty `strength * 1.1 ** degree` for each unit of a kernel (d, units) of exponents.

    The degree adds the absolute exponents of the variables and the signed exponent of the
    constant, so a unit can lower its price by fading away.

    Args:
        strength: The price of a unit whose exponents are all zero.
        constant_index: The row that belongs to the constant input, or None if there is none.

    Example:
        >>> round(float(sx.LPoly(1.0)(keras.ops.convert_to_tensor([[-3.0], [-1.0]]))), 2)
        1.21
    """

    def __init__(self, strength: float = POLY_STRENGTH, constant_index: int | None = -1) -> None:
        self.strength = _check_strength(strength)
        self.constant_index = constant_index

    def __call__(self, x: Any) -> Any:
        x = ops.convert_to_tensor(x)
        x = ops.reshape(x, (x.shape[0], -1))
        signed = np.zeros((x.shape[0], 1), bool)
        if self.constant_index is not None:
            signed[self.constant_index] = True
        degrees = ops.sum(ops.where(signed, x, ops.abs(x)), axis=0)
        prices = bounded_exp(degrees * constant_like(math.log(DEGREE_PRICE), x))
        return constant_like(self.strength, x) * ops.sum(prices)

    def get_config(self) -> dict[str, Any]:
        return {"strength": self.strength, "constant_index": self.constant_index}


def _check_strength(strength: float) -> float:
    if not (isinstance(strength, Real) and 0 <= float(strength) < math.inf):
        raise ValueError(f"A penalty's strength must be a number of 0 or more, not {strength!r}.")
    return float(strength)
