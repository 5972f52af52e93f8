"""Keep a network's values and gradients finite while its weights are still far from any law."""

from typing import Any

import numpy as np
from keras import backend, ops

from symanntex_keras.operators import (
    BUILT_IN,
    LARGEST_EXPONENT,
    REPLACEABLE,
    TINY,
    Operator,
    limit_power,
)

# The slope of arcsin is infinite at 1, and about 700 here.
LARGEST_SINE = 1 - 1e-6


def constant_like(value: Any, x: Any) -> Any:
    """A tensor in the dtype of `x`. Keras would round a bare number through float32."""
    return ops.convert_to_tensor(value, backend.standardize_dtype(x.dtype))


def smallest(x: Any) -> Any:
    """The magnitude below which the guards take an entry of the tensor `x` for zero."""
    return constant_like(TINY ** limit_power(x), x)


def largest(x: Any) -> Any:
    """The magnitude at which exponentials and products of the tensor `x` level off."""
    return constant_like(np.exp(LARGEST_EXPONENT * limit_power(x)), x)


def bounded_exp(x: Any) -> Any:
    """The exponential of a tensor, levelling off before its gradient can overflow."""
    return BUILT_IN["exp"].keras(x)


def guarded(operator: Operator, x: Any) -> Any:
    """An operator of a tensor, whose entries are first moved to where the operator is finite."""
    x = ops.abs(x) if operator.positive else x
    if operator in (REPLACEABLE["sinh"], REPLACEABLE["cosh"]):
        x = ops.clip(x, -LARGEST_EXPONENT * limit_power(x), LARGEST_EXPONENT * limit_power(x))
    elif operator is REPLACEABLE["arcsin"]:
        x = ops.clip(x, smallest(x) - LARGEST_SINE, LARGEST_SINE - smallest(x))
    return operator.keras(x)
