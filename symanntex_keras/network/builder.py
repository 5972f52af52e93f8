"""The paper's network as a functional Keras model."""

from collections.abc import Iterable
from typing import Any

import keras
import numpy as np

from symanntex_keras.checks import check_array, check_count
from symanntex_keras.network.base import near_zero
from symanntex_keras.network.layers import (
    PAPER_OPERATORS,
    AppendConstant,
    CommonOps,
    LinearComb,
    PolyComb,
    SimpleProduct,
)
from symanntex_keras.network.model import OUTPUT_SCALE, FastModel, unused_name
from symanntex_keras.network.regularizers import LHalf
from symanntex_keras.operators import Operator, get_operators

# Keras's seeds are 32-bit integers, and `CommonOps` also takes the one after its own.
SEED_LIMIT = 2**31 - 2


def build_model(
    num_inputs: int,
    stacks: int = 1,
    layers: int = 10,
    *,
    num_outputs: int | None = None,
    operators: Iterable[str | Operator] = PAPER_OPERATORS,
    adapt: tuple[Any, Any] | None = None,
    seed: int | None = None,
    dtype: str | None = None,
    name: str | None = None,
) -> keras.Model:
    """Build the paper's network, from (batch, num_inputs) to (batch, num_outputs).

    It also maps (batch, time, num_inputs) to (batch, time, num_outputs), row by row.

    The layer `constant` appends 2 to the inputs. Stack k, from 1, has the layers `linear_k`,
    `poly_k`, `product_k` and `operators_k`. `stack_k` concatenates their units in that order and
    then the stack's own input, so the inputs and the constant always come last. The dense layer
    `output` ends the model. The weights come in the same order.

    Args:
        num_inputs: The number of columns of x: states, and any inputs or time.
        stacks: The paper's K. Each further stack nests the terms one level deeper.
        layers: The paper's L: the units of each of the four kinds in a stack.
        num_outputs: The number of columns of y; by default that of x.
        operators: The functions of `CommonOps`.
        adapt: The data `(x, y)`, from which the model takes its scales. The layer `input_scale`
            then divides each column of x by its root mean square, and `output_scale` multiplies
            each output by that of y. The model takes and gives the data's own units, and its loss
            is measured in those scales.
        seed: Fixes the initial weights. With None they follow `keras.utils.set_random_seed`.
        dtype: "float32", "float64" or a mixed policy; by default Keras's.
        name: The model's name; by default `symanntex`, then `symanntex_1` and so on.

    Example:
        >>> sx.build_model(3, stacks=1, layers=10, seed=0).count_params()
        322
        >>> x = np.linspace(0, 1e6, 50)
        >>> sx.build_model(1, adapt=(x, -1e-9 * x)).layers[-1].name
        'output_scale'
    """
    num_inputs = check_count(num_inputs, "num_inputs")
    num_outputs = check_count(num_inputs if num_outputs is None else num_outputs, "num_outputs")
    stacks, units = check_count(stacks, "stacks"), check_count(layers, "layers")
    operators = get_operators(operators)
    rng = np.random.default_rng(seed)

    def next_seed() -> int | None:
        return None if seed is None else int(rng.integers(SEED_LIMIT))

    def options(kind: str, stack: int) -> dict[str, Any]:
        return {"name": f"{kind}_{stack}", "stack": stack, "seed": next_seed(), "dtype": dtype}

    policy = keras.dtype_policies.get(dtype)
    inputs = keras.Input((num_inputs,), name="x", dtype=dtype and policy.variable_dtype)
    scaled = inputs
    if adapt is not None:
        x_scales, y_scales = _scales(adapt, num_inputs, num_outputs)
        scaled = _rescaling(1 / x_scales, "input_scale", policy)(inputs)
    terms = AppendConstant(name="constant", dtype=dtype)(scaled)
    for stack in range(1, stacks + 1):
        grown = [
            LinearComb(units, **options("linear", stack))(terms),
            PolyComb(units, **options("poly", stack))(terms),
            SimpleProduct(units, **options("product", stack))(terms),
            CommonOps(units, operators, **options("operators", stack))(terms),
        ]
        terms = keras.layers.Concatenate(name=f"stack_{stack}", dtype=dtype)([*grown, terms])
    outputs = keras.layers.Dense(
        num_outputs,
        use_bias=False,
        kernel_initializer=near_zero(1, next_seed()),
        kernel_regularizer=LHalf(),
        name="output",
        dtype=dtype,
    )(terms)
    if adapt is not None:
        outputs = _rescaling(y_scales, OUTPUT_SCALE, policy)(outputs)
    model = FastModel(inputs, outputs, name=name or unused_name("symanntex"))
    # Keras reads from the model's own policy whether the loss needs scaling.
    model.dtype_policy = policy
    return model


def column_scales(table: np.ndarray) -> np.ndarray:
    """The root mean square of each column, or 1 if it has none. Missing cells do not count.

    There is no shift, since in shifted variables a product such as x y has four terms.
    """
    scales = np.sqrt(np.ma.masked_invalid(table**2).mean(axis=0).filled(0))
    return np.where(scales > 0, scales, 1.0)


def _scales(data: Any, *widths: int) -> list[np.ndarray]:
    if not (isinstance(data, tuple | list) and len(data) == 2):
        raise ValueError(
            f"adapt must be the pair (x, y), not {data!r:.60}. For series, give `Segments.slopes`."
        )
    return [
        column_scales(check_array(table, f"{what} in adapt", columns=width, allow_nan=True))
        for what, table, width in zip("xy", data, widths, strict=True)
    ]


def _rescaling(factors: np.ndarray, name: str, policy: keras.DTypePolicy) -> keras.Layer:
    # The layer rounds its factors through float32, and the read-out must see the same ones. The
    # data's own units may be beyond half precision.
    rounded = factors.astype("float32").tolist()
    return keras.layers.Rescaling(rounded, name=name, dtype=policy.variable_dtype)
