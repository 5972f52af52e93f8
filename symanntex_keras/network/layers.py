"""The paper's four operational layers, and the layer that appends its constant."""

import math
from collections.abc import Iterable
from typing import Any

import keras
from keras import ops

from symanntex_keras.network.base import (
    PAPER,
    OperationalLayer,
    near_zero,
    nearly_flat,
    nearly_shut,
    weighted_sums,
)
from symanntex_keras.network.guards import bounded_exp, constant_like, guarded, largest, smallest
from symanntex_keras.network.regularizers import OPERATOR_STRENGTH, LHalf, LPoly
from symanntex_keras.operators import (
    BUILT_IN,
    OPERATORS,
    Operator,
    find_operator,
    fingerprint,
    get_operators,
    register_operator,
)

PAPER_OPERATORS = ("exp", "sin", "sign")


@keras.saving.register_keras_serializable("symanntex_keras")
class LinearComb(OperationalLayer):
    """Linear combinations `sum(w[i] * x[i])`, from (batch, d) to (batch, units).

    The kernel (d, units) carries `LHalf(0.05)`. The arguments are those of `OperationalLayer`.

    Example:
        >>> tuple(sx.LinearComb(4)(keras.ops.ones((8, 3))).shape)
        (8, 4)
    """

    def combine(self, columns: Any, *weights: Any) -> Any:
        return weighted_sums(columns, *weights)


@keras.saving.register_keras_serializable("symanntex_keras")
class PolyComb(OperationalLayer):
    """Products of powers `prod(abs(x[i]) ** w[i])`, from (batch, d) to (batch, units).

    The kernel (d, units) carries `LPoly(0.01)`. Other arguments are those of `OperationalLayer`.

    Args:
        constant_index: Which input is the constant 2, or None if there is none.

    Example:
        >>> square = sx.PolyComb(kernel_initializer=keras.initializers.Constant(2.0))
        >>> round(float(square(keras.ops.convert_to_tensor([[-3.0]]))[0, 0]))
        9
    """

    def __init__(self, units: int = 1, *, constant_index: int | None = -1, **kwargs: Any) -> None:
        self.constant_index = constant_index
        super().__init__(units, **kwargs)

    def build(self, input_shape: tuple) -> None:
        width = input_shape[-1]
        if self.constant_index not in (None, *range(-width, width)):
            raise ValueError(
                f"constant_index is {self.constant_index!r}, but the layer has {width} inputs. "
                "Give the position of the constant, or None if there is none."
            )
        super().build(input_shape)

    def combine(self, columns: Any, *weights: Any) -> Any:
        logarithms = ops.log(ops.maximum(ops.abs(columns), smallest(columns)))
        return bounded_exp(weighted_sums(logarithms, *weights))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "constant_index": self.constant_index}

    def _initializer(self, seed: int | None) -> keras.Initializer:
        return nearly_flat(self.stack, seed)

    def _regularizer(self) -> keras.Regularizer:
        return LPoly(constant_index=self.constant_index)


@keras.saving.register_keras_serializable("symanntex_keras")
class SimpleProduct(OperationalLayer):
    """Gated products `prod(g[i] * x[i] + 1 - g[i])`, from (batch, d) to (batch, units).

    The gates `g` are the sigmoid of the kernel (d, units), which has no penalty. The arguments
    are those of `OperationalLayer`.

    Example:
        >>> both = sx.SimpleProduct(kernel_initializer=keras.initializers.Constant(30.0))
        >>> round(float(both(keras.ops.convert_to_tensor([[-3.0, 2.0]]))[0, 0]))
        -6
    """

    def combine(self, columns: Any, *weights: Any) -> Any:
        gates = ops.expand_dims(ops.sigmoid(*weights), -1)
        factors = gates * ops.expand_dims(columns, -2) + (1 - gates)
        return ops.squeeze(_bounded_product(factors), -3)

    def _initializer(self, seed: int | None) -> keras.Initializer:
        return nearly_shut(self.stack, seed)

    def _regularizer(self) -> None:
        return None


@keras.saving.register_keras_serializable("symanntex_keras")
class CommonOps(OperationalLayer):
    """Mixtures `sum(v[j] * operator[j](w . x))`, from (batch, d) to (batch, units).

    The weights are `kernel` (d, units) with `LHalf(0.05)`, then `mixture` (operators, units) with
    `LHalf(0.0375)`. Other arguments are those of `OperationalLayer`.

    Args:
        operators: Names from the table of operators, or an `Operator` of your own.
        mixture_initializer: Any Keras initializer, in place of the paper's.
        mixture_regularizer: Any Keras regularizer or None, in place of the paper's.
        mixture_constraint: Any Keras constraint.

    Example:
        >>> tuple(sx.CommonOps(4, operators=("sin", "tanh"))(keras.ops.ones((8, 3))).shape)
        (8, 4)
    """

    def __init__(
        self,
        units: int = 1,
        operators: Iterable[str | Operator] = PAPER_OPERATORS,
        *,
        mixture_initializer: Any = PAPER,
        mixture_regularizer: Any = PAPER,
        mixture_constraint: Any = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(units, seed=seed, **kwargs)
        self.operators = get_operators(operators)
        if not self.operators:
            raise ValueError(f"operators is empty. Choose from {', '.join(OPERATORS)}.")
        # Saved models and equations know an operator by its name.
        for operator in self.operators:
            register_operator(operator)
        if mixture_initializer == PAPER:
            # With the kernel's seed, the mixture would repeat the kernel's values.
            mixture_initializer = near_zero(self.stack, None if seed is None else seed + 1)
        self.mixture_initializer = keras.initializers.get(mixture_initializer)
        self.mixture_regularizer = keras.regularizers.get(
            LHalf(OPERATOR_STRENGTH) if mixture_regularizer == PAPER else mixture_regularizer
        )
        self.mixture_constraint = keras.constraints.get(mixture_constraint)

    def build(self, input_shape: tuple) -> None:
        super().build(input_shape)
        self.mixture = self.add_weight(
            name="mixture",
            shape=(len(self.operators), self.units),
            initializer=self.mixture_initializer,
            regularizer=self.mixture_regularizer,
            constraint=self.mixture_constraint,
        )

    def combine(self, columns: Any, *weights: Any) -> Any:
        kernel, mixture = weights
        argument = weighted_sums(columns, kernel)
        shares = ops.unstack(ops.expand_dims(mixture, -1), axis=-3)
        first, *others = (
            share * guarded(operator, argument)
            for operator, share in zip(self.operators, shares, strict=True)
        )
        return sum(others, first)

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "operators": [operator.name for operator in self.operators],
            **fingerprints(self.operators),
            "mixture_initializer": keras.initializers.serialize(self.mixture_initializer),
            "mixture_regularizer": keras.regularizers.serialize(self.mixture_regularizer),
            "mixture_constraint": keras.constraints.serialize(self.mixture_constraint),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "CommonOps":
        config = dict(config)
        saved = config.pop("fingerprints", {})
        config["operators"] = [find_operator(name, saved.get(name)) for name in config["operators"]]
        return super().from_config(config)


@keras.saving.register_keras_serializable("symanntex_keras")
class AppendConstant(keras.layers.Layer):
    """Add a constant as the last column, from (batch, d) to (batch, d + 1).

    It stands in for every bias, and its powers scale the units of `PolyComb`.

    Example:
        >>> keras.ops.convert_to_numpy(sx.AppendConstant()(keras.ops.zeros((1, 2))))
        array([[0., 0., 2.]], dtype=float32)
    """

    def __init__(self, value: float = 2.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not math.isfinite(value):
            raise ValueError(f"The constant must be a finite number, not {value!r}.")
        self.value = float(value)
        self.supports_masking = True

    def call(self, inputs: Any) -> Any:
        inputs = ops.cast(inputs, self.compute_dtype)
        column = ops.ones_like(inputs[..., :1]) * constant_like(self.value, inputs)
        return ops.concatenate([inputs, column], axis=-1)

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return (*input_shape[:-1], input_shape[-1] + 1)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "value": self.value}


def fingerprints(operators: Iterable[Operator]) -> dict[str, Any]:
    """The entry of a config that identifies each operator whose name another could take."""
    values = {each.name: fingerprint(each) for each in operators if each.name not in BUILT_IN}
    return {"fingerprints": values} if values else {}


def _bounded_product(factors: Any) -> Any:
    """Multiply (..., d, units, rows) out to (..., 1, units, rows), half of the factors at a time.

    The gradient of `ops.prod` costs two cumulative products, and could not be kept finite.
    """
    count = factors.shape[-3]
    if count == 1:
        return factors
    half, odd = divmod(count, 2)
    left, right, *spare = ops.split(factors, [half, 2 * half] if odd else 2, axis=-3)
    product = _bounded_product(_bounded(left * right))
    return _bounded(product * spare[0]) if odd else product


def _bounded(x: Any) -> Any:
    return ops.clip(x, -largest(x), largest(x))
